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
GridFunction = Callable[[Members, Array], Array]


@dataclass(frozen=True)
class Task:
    """What stays the same while an emulator is fitted to more and more of the runs."""

    law: InputLaw
    lowest: float  # of the output, over all runs
    highest: float
    options: Mapping[str, Any]
    unit: float | None = None  # of a principal component: the change that moves some output by its own std
    # All the runs' inputs, in their order, and the output's derivatives there: both (N, d), with NaN for
    # none.
    gradients: tuple[Array, Array] | None = None


def typical_error(errors: Array) -> float:
    """√(mean absolute error × root mean square error). The second alone would let one run decide."""
    return float(np.sqrt(abs(errors).mean() * np.sqrt(np.mean(errors**2))))


class Cost(IntEnum):
    """Of a value on a grid or in a pick-freeze sample. It sets how many an integral takes."""

    LOW = 0  # a product over the inputs, so that points share most of the work
    MODERATE = 1  # a sum of kernels
    HIGH = 2


class SamplePaths(ABC):
    """An emulator's mean and, after it, its sample paths: c functions of the inputs, up to a constant.

    Only `__call__` is required. The rest can be overridden with faster ways.
    """

    cost = Cost.HIGH

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """(N, d) to (N, c)."""

    def on_grids(self, for_z: Array) -> GridFunction:
        """Gives (K, N, c): the values at some members from each of K points, and the rest from these N."""

        def crossed(members: Members, for_u: Array) -> Array:
            mask = np.isin(np.arange(for_u.shape[1]), members)
            grid = np.where(mask, for_u[:, None], for_z[None])
            return self(grid.reshape(-1, len(mask))).reshape(len(for_u), len(for_z), -1)

        return crossed

    def pick_freeze(self, subsets: Sequence[Members], a: Array, b: Array) -> Array:
        """(subsets, N, c), at the points a with each subset's values taken from b."""
        return np.stack(
            [self(np.where(np.isin(np.arange(a.shape[1]), members), b, a)) for members in subsets]
        )

    def exact_functionals(self, subsets: Sequence[Members], x: Array) -> tuple[Array, Array, Array]:
        """For independent inputs: the centred output (N, c), and both AFs, each (subsets, N, c)."""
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

    def restricted(self, rows: Array) -> Self:
        """With the same tuning, on these of its own runs."""
        return self.conditioned(self.x[rows], self.y[rows])

    @abstractmethod
    def predict(self, x: Array) -> Array: ...

    @abstractmethod
    def leave_one_out(self) -> tuple[Array, Array]:
        """For each run, the prediction from the others, and its error in predicted standard deviations."""

    @abstractmethod
    def noise(self) -> float:
        """The variance of the output that the inputs do not explain."""

    @abstractmethod
    def sample_paths(
        self, law: InputLaw, paths: int, inflation: float, rng: np.random.Generator
    ) -> SamplePaths:
        """The paths' distance from the mean is multiplied by `inflation`."""

    def bias(self) -> float:
        """The variance of the output that the inputs explain, and that the emulator smooths away."""
        return 0.0

    def interaction_bounds(self, law: InputLaw, level: float) -> Array:
        """For an additive one: an upper limit of each input's total less its first-order Sobol' index."""
        raise NotImplementedError

    def integrable(self) -> bool:
        """Whether its paths have `exact_functionals`."""
        return False

    @abstractmethod
    def describe(self) -> str:
        """What was chosen, in a few words."""

    def state(self) -> State:
        """What is saved. The default suits a dataclass of arrays and numbers."""
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: State) -> Self:
        return cls(**state)
