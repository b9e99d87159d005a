"""The sizes of the integrals over an emulator, and their points.

A sample has a level, and each level has four times the points of the one before. `kbsi.indices.refinement`
goes up the levels until the integration's error is small beside the emulator's, as far as the effort allows.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass

import numpy as np

from kbsi.anova.coalitions import COALITION_REPLICATES, coalition_count
from kbsi.anova.functionals import Kind, Role
from kbsi.base.arrays import Array, floor_power_of_two, generator
from kbsi.inputs.law import InputLaw, InputSubset
from kbsi.inputs.sequences import sobol_pairs, sobol_points

REPLICATES = 8  # the mean has so many grids, and its plain and pick-freeze samples so many blocks
MOST_PLAIN_POINTS = 2**20  # reached only by a study with a tolerance
COALITION_CELLS = 1024
UNUSUAL = 0.05  # the probability below which an event's samples start a level higher
# The budgets and costs are in the units of a path's `cost`, which are about nanoseconds.
_BUDGET = 9e7  # for the finest sample of one subset and part
_COALITIONS_BUDGET = 6e8  # for all the samples of Shapley effects
_POINT_COST, _DEPENDENT_POINT_COST = 300, 1500
_FINEST_GRIDS, _FINEST_PICK_FREEZE = 3, 5  # levels
_USUAL_LOAD = 24  # subsets × parts; beyond it, each has a smaller budget
_FOR_A_QUESTION = 1 / 4  # of the budget
_FOR_A_TOLERANCE = 16  # times the budget, since paid-for runs should not make up for a rough integral


def pick_freeze_points(level: int) -> int:
    return int(512 * 4**level)


def grid_shape(subset: InputSubset, level: int) -> tuple[int, int]:
    """Returns a grid's number of values of X_u (for a pair, of each input) and its number of values of Z."""
    if subset.interaction:
        return 2 * round(4 * 2 ** (level / 2)), 16 << level
    return (16 << level, 64 << level) if len(subset.members) == 1 else (32 << level, 32 << level)


def kept_values(role: Role, level: int) -> int:
    """Returns how many values of the total AF are kept from one grid.

    Neighbouring cells add little information, and each kept value must be sorted for each output.
    """
    return 512 << level if role == "paths" else 1024 << level


@dataclass(frozen=True)
class Effort:
    """The numbers of paths and points that a study's integrals may use."""

    load: int  # subsets × parts
    rough: bool  # for a learning curve
    brief: bool  # for a question to a finished study, which gets the effort of a large one
    has_tolerance: bool
    variances_only: bool  # the grids then serve only the figures

    @property
    def paths(self) -> int:
        return 24 if self.rough else 48

    @property
    def _is_large(self) -> bool:
        return self.brief or self.load > 2 * _USUAL_LOAD

    @property
    def plain_points(self) -> int:
        if self.rough:
            return 2**11
        return 2**15 if self._is_large else 2**16

    @property
    def plain_points_on_paths(self) -> int:
        return 2**11 if self.rough or self._is_large else 2**12

    def path_level(self, subset: InputSubset, kind: Kind) -> int:
        if self.rough:
            return 0
        return int(kind == "pick-freeze" or (len(subset.members) == 1 and not self._is_large))

    def levels(self, subset: InputSubset, kind: Kind, cost: float) -> range:
        """Returns the levels that the mean's samples may have, if one value of the mean has that cost."""
        if self.rough:
            return range(0)
        if kind == "grids" and self.variances_only:
            return range(subset.interaction, subset.interaction + 1)
        budget = (
            _BUDGET
            * min(_USUAL_LOAD / self.load, _FOR_A_QUESTION if self.brief else 1)
            / min(len(subset.members), 2) ** 2
        )
        if self.has_tolerance:
            budget *= _FOR_A_TOLERANCE
        cost += _POINT_COST if subset.independent_of_rest else _DEPENDENT_POINT_COST
        if kind == "grids":
            finest = math.log(budget / cost / REPLICATES / math.prod(grid_shape(subset, 0)), 4)
            return range(1 + int(np.clip(finest, 0, _FINEST_GRIDS)))
        finest = math.log(budget / cost / pick_freeze_points(0) / (1 if subset.independent_of_rest else 3), 4)
        return range(2, 1 + int(np.clip(finest, 2, _FINEST_PICK_FREEZE)))

    def coalition_cells(self, law: InputLaw, cost: float) -> int:
        """Returns the cells in each coalition's grid."""
        points = _COALITIONS_BUDGET / (cost + _DEPENDENT_POINT_COST) / COALITION_REPLICATES
        return int(np.clip(floor_power_of_two(points / coalition_count(law.d)), COALITION_CELLS, 2**13))


class Points:
    """Scrambled Sobol' points of a law.

    All subsets, outputs and levels use the same points, and all laws use the same unit coordinates.
    """

    def __init__(self, law: InputLaw, seed: int) -> None:
        self.law, self.seed = law, seed
        self._units: dict[str, Array] = {}
        self._samples: dict[str, Array] = {}
        self._lock = threading.RLock()

    def units(self, name: str, count: int) -> Array:
        """Returns the first points of the named sample in the unit cube, (count, width).

        The two sides of a pick-freeze sample, a and b, take alternate coordinates of one sequence.
        """
        with self._lock:
            if len(self._units.get(name, ())) < count:
                self._units |= self._drawn(name, count)
            return self._units[name][:count]

    def sample(self, name: str, count: int) -> Array:
        """Returns the first points of the named sample as input values, (count, d).

        Each input's values lie together in memory, since that is how an emulator reads them.
        """
        with self._lock:
            if len(self._samples.get(name, ())) < count:
                self._samples[name] = np.asfortranarray(self.law.sample(self.units(name, count)))
            return self._samples[name][:count]

    def _drawn(self, name: str, count: int) -> dict[str, Array]:
        if name not in ("a", "b"):
            return {name: sobol_points(self.law.width, count, generator(self.seed, "emulated", name))}
        a, b = sobol_pairs(self.law.width, count, generator(self.seed, "emulated"))
        return {"a": np.asfortranarray(a), "b": np.asfortranarray(b)}
