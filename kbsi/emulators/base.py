"""What an emulator provides. Validation, AFs, many outputs and files are shared."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import ndtri

from kbsi.base.arrays import Array, generator
from kbsi.base.workers import Report, unreported
from kbsi.inputs.law import InputLaw

POOR_Q2 = 0.9

State = dict[str, Any]  # nested dicts and lists of arrays, numbers and text
Members = tuple[int, ...]
# Takes an input and some rows of its values, (R, N), to the paths at N points with each row, (c, R × N, m).
Varying = Callable[[int, Array], Array]


@dataclass(frozen=True)
class Task:
    """What stays the same while an emulator is fitted to more and more of the runs."""

    law: InputLaw
    lowest: Array  # (m,): of each output, over all runs
    highest: Array
    runs: int  # of the last fit
    options: Mapping[str, Any]
    gradients: Array | None = None  # (runs, d): the output's derivatives at all the runs, with NaN for none
    report: Report = unreported


def noise_scores(paths: int, outputs: int, rng: np.random.Generator) -> Array:
    """Returns evenly spread normal scores, (paths, 1, outputs)."""
    return np.asarray(
        rng.permuted(np.tile(ndtri((np.arange(paths) + 0.5) / paths), (outputs, 1)), axis=1).T[:, None]
    )


class SamplePaths(ABC):
    """An emulator's mean and, after it, its sample paths: c functions of the inputs, in the outputs' units.

    Only `__call__` is required. The rest can be overridden with faster ways.
    """

    cost = 1000.0  # about the nanoseconds for one point, which limit an integral's size

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """(N, d) to (c, N, m)."""

    def pick_freeze(self, subsets: Sequence[Members], a: Array, b: Array) -> Array:
        """(subsets, c, N, m), at the points a with each subset's values taken from b."""
        return np.stack(
            [self(np.where(np.isin(np.arange(a.shape[1]), members), b, a)) for members in subsets]
        )

    def varying(self, x: Array) -> Varying:
        """For inputs that are screened out, each of which then costs little."""
        raise NotImplementedError

    def exact_functionals(self, subsets: Sequence[Members], x: Array) -> tuple[Array, Array, Array]:
        """For an additive one: the centred output (c, N, m), and both AFs, each (subsets, c, N, m)."""
        raise NotImplementedError


@dataclass
class FunctionPaths(SamplePaths):
    """From a function that gives all the values."""

    function: Callable[[Array], Array]
    cost: float = SamplePaths.cost

    def __call__(self, x: Array) -> Array:
        return self.function(x)


class Regressor(ABC):
    """A fitted emulator of m outputs or components. Unless `can_share` is overridden, m is 1.

    A subclass is a dataclass. It is saved as its fields, under the name of its class.
    """

    x: Array
    y: Array  # (runs, m)
    chooses_runs: ClassVar[bool] = False  # whether its paths know where it is unsure
    additive: ClassVar[bool] = False  # its noise is then the inputs' interactions, and it has no total AFs

    @classmethod
    def load(cls) -> None:
        """Does the slow imports of a fit, so that the processes that are forked later have them."""
        import_module("torch")

    @classmethod
    def can_share(cls, y: Array) -> bool:
        """Whether an output with these values may be fitted together with similar ones."""
        return False

    @classmethod
    def step_costs(cls, sizes: Sequence[int], d: int) -> list[float]:
        """Returns about the seconds of the fits to so many runs of d inputs, each after the one before."""
        return [1e-6 * size * d for size in sizes]

    @classmethod
    def most_active(cls, runs: int, d: int) -> int:
        """Returns about how many inputs it will not screen out."""
        return d

    @classmethod
    def point_cost(cls, runs: int, d: int) -> float:
        """Returns about the `cost` of its mean, before there is a fit."""
        return SamplePaths.cost

    @classmethod
    def megabytes(cls, runs: int) -> float:
        """Returns about the memory that one such emulator takes, while it is fitted or used."""
        return 0.0

    @classmethod
    @abstractmethod
    def fit(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        """`previous` was fitted to the first of these runs, and may serve as a start."""

    @property
    def screened_out(self) -> frozenset[int]:
        """The inputs of which it has only a small and simple effect. Their other effects are in its noise."""
        return frozenset()

    @property
    def least_inflation(self) -> float:
        """Held-out runs may narrow the paths only where these know of fewer runs than the mean does."""
        return 1.0

    @abstractmethod
    def conditioned(self, x: Array, y: Array) -> Self:
        """With the same tuning, on other runs."""

    def of_output(self, j: int) -> Self:
        """Returns the emulator of only one of its outputs."""
        return self

    @abstractmethod
    def predict(self, x: Array) -> Array:
        """Returns (N, m)."""

    @abstractmethod
    def leave_one_out(self) -> tuple[Array, Array]:
        """Returns each run's prediction from the others, and its standard deviation, both (runs, m)."""

    @abstractmethod
    def noise(self) -> Array:
        """The variance of each output that the inputs do not explain."""

    @abstractmethod
    def sample_paths(self, paths: int, inflation: Array, rng: np.random.Generator) -> SamplePaths:
        """The paths' distance from the mean is multiplied by each output's `inflation`."""

    def mean_path(self) -> SamplePaths:
        return self.sample_paths(0, np.ones(self.y.shape[1]), generator(0))

    def sample(self, x: Array, noise: Array, inflation: Array, rng: np.random.Generator) -> Array:
        """Returns what the simulator might give, (paths, N, m), from as many normal `noise` scores."""
        paths = self.sample_paths(len(noise), inflation, rng)(x)[1:]
        return np.asarray(paths + inflation * np.sqrt(self.noise() + self.bias()) * noise)

    def noisy_paths(self, paths: int, inflation: Array, rng: np.random.Generator) -> Callable[[Array], Array]:
        """As `sample_paths`, but each path has a noise too, which is the same quantile at every point."""
        found, scores = self.sample_paths(paths, inflation, rng), noise_scores(paths, len(inflation), rng)
        noise = np.pad(scores, ((1, 0), (0, 0), (0, 0))) * inflation * np.sqrt(self.noise() + self.bias())
        return lambda x: found(x) + noise

    def bias(self) -> Array:
        """The variance of each output that the inputs explain, and that the emulator smooths away."""
        return np.zeros(self.y.shape[1])

    def interaction_bounds(self, law: InputLaw, level: float) -> Array:
        """For an additive one: an upper limit of each input's total less its first-order Sobol' index."""
        raise NotImplementedError

    @abstractmethod
    def describe(self) -> str:
        """What was chosen, in a few words."""
