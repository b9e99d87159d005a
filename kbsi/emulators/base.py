"""What an emulator of one scalar provides. Validation, AFs, many outputs and files are shared."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, Self

import numpy as np

from kbsi.base.arrays import Array
from kbsi.inputs.law import InputLaw

POOR_Q2 = 0.9

State = dict[str, Any]  # nested dicts and lists of arrays, numbers and text
Members = tuple[int, ...]


@dataclass(frozen=True)
class Task:
    """What stays the same while an emulator is fitted to more and more of the runs."""

    law: InputLaw
    lowest: float  # of the output, over all runs
    highest: float
    runs: int  # of the last fit
    options: Mapping[str, Any]
    gradients: Array | None = None  # (runs, d): the output's derivatives at all the runs, with NaN for none


class Cost(IntEnum):
    """Of a value on a grid or in a pick-freeze sample. It sets how many an integral takes."""

    LOW = 0  # a sum over the inputs
    MODERATE = 1  # a sum of kernels
    HIGH = 2


class SamplePaths(ABC):
    """An emulator's mean and, after it, its sample paths: c functions of the inputs, in the output's units.

    Only `__call__` is required. The rest can be overridden with faster ways.
    """

    cost = Cost.HIGH

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """(N, d) to (N, c)."""

    def pick_freeze(self, subsets: Sequence[Members], a: Array, b: Array) -> Array:
        """(subsets, N, c), at the points a with each subset's values taken from b."""
        return np.stack(
            [self(np.where(np.isin(np.arange(a.shape[1]), members), b, a)) for members in subsets]
        )

    def exact_functionals(self, subsets: Sequence[Members], x: Array) -> tuple[Array, Array, Array]:
        """For an additive emulator: the centred output (N, c), and both AFs, each (subsets, N, c)."""
        raise NotImplementedError


@dataclass
class FunctionPaths(SamplePaths):
    """From a function that gives all the values."""

    function: Callable[[Array], Array]
    cost: Cost = Cost.HIGH

    def __call__(self, x: Array) -> Array:
        return self.function(x)


class Regressor(ABC):
    """A fitted emulator of one scalar."""

    x: Array
    y: Array
    chooses_runs: ClassVar[bool] = False  # whether its paths know where it is unsure
    additive: ClassVar[bool] = False  # its noise is then the inputs' interactions, and it has no total AFs

    @classmethod
    @abstractmethod
    def fit(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        """`previous` was fitted to the first of these runs, and may serve as a start."""

    @abstractmethod
    def conditioned(self, x: Array, y: Array) -> Self:
        """With the same tuning, on other runs."""

    @abstractmethod
    def predict(self, x: Array) -> Array: ...

    @abstractmethod
    def leave_one_out(self) -> tuple[Array, Array]:
        """For each run, the prediction from the others, and its standard deviation."""

    @abstractmethod
    def noise(self) -> float:
        """The variance of the output that the inputs do not explain."""

    @abstractmethod
    def sample_paths(self, paths: int, inflation: float, rng: np.random.Generator) -> SamplePaths:
        """The paths' distance from the mean is multiplied by `inflation`."""

    def sample(self, x: Array, noise: Array, inflation: float, rng: np.random.Generator) -> Array:
        """Returns what the simulator might give, (N, paths), from as many standard normal `noise` scores."""
        paths = self.sample_paths(noise.shape[1], inflation, rng)(x)[:, 1:]
        return np.asarray(paths + inflation * np.sqrt(self.noise() + self.bias()) * noise)

    def bias(self) -> float:
        """The variance of the output that the inputs explain, and that the emulator smooths away."""
        return 0.0

    def interaction_bounds(self, law: InputLaw, level: float) -> Array:
        """For an additive one: an upper limit of each input's total less its first-order Sobol' index."""
        raise NotImplementedError

    @abstractmethod
    def describe(self) -> str:
        """What was chosen, in a few words."""

    def state(self) -> State:
        """What is saved. The default suits a dataclass of arrays and numbers."""
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**state)
