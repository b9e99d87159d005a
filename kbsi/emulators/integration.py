"""How finely to integrate over an emulator."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbsi.anova.direct import REPLICATES
from kbsi.base.arrays import floor_power_of_two, generator
from kbsi.emulators.base import Cost, Regressor
from kbsi.emulators.emulator import Emulator
from kbsi.inputs.law import InputLaw
from kbsi.inputs.sequences import sobol_points

_USUAL_HALF_WIDTH = 0.009  # the most that the integration leaves for any kernel, unless the output is skewed
_MOST_FOR_A_TOLERANCE, _MOST_UNASKED = 16, 4  # refinements
RARE, RARITY = 0.05, 4  # the probability below which an event gets finer integrals, and by what factor


@dataclass(frozen=True)
class IntegrationSizes:
    """Sample sizes.

    `subsampling` divides them, so that large studies take bounded time and get wider intervals. `refinement`
    multiplies those of the mean, so that the integration's error does not stand in a tolerance's way or
    hide an accurate emulator's precision.
    """

    subsampling: int
    refinement: int = 1
    rarity: int = 1  # multiplies all sizes, so that enough points meet a rare event
    variances_only: bool = False  # the grids then serve only the figures

    @property
    def paths(self) -> int:
        return 48 if self.subsampling < 8 else 32

    @property
    def replicates(self) -> int:
        return REPLICATES if self.subsampling < 16 else REPLICATES // 2

    @property
    def path_points(self) -> int:
        return {1: 2048, 2: 2048, 4: 1024, 8: 512, 16: 256}[self.subsampling] * self.rarity

    def points(self, cost: Cost) -> int:
        return (2**15, 2**15, 2**13)[cost] * max(self.refinement, self.rarity) // self.subsampling

    def cells(self, cost: Cost) -> int:
        cells = (2**16, 2**13, 2**11)[cost] * max(self.refinement, self.rarity)
        return max(256, (2**10 if self.variances_only else cells) // self.subsampling)

    def coalition_cells(self, cost: Cost, subsets: int) -> int:
        """Of each grid, for this many subsets in a replicate."""
        return int(np.clip(floor_power_of_two(self.points(cost) / subsets), 1024, 2**13))

    def coarser(self, factor: int) -> IntegrationSizes:
        return replace(self, subsampling=min(factor * self.subsampling, 16), refinement=1)


def integration_sizes(
    emulator: Emulator, law: InputLaw, subsets: int, tolerance: float | None, emulator_error: float | None
) -> IntegrationSizes:
    """Fine enough for the tolerance, and for the emulator's error relative to the output's spread."""
    runs = max((len(regressor.y) for regressor in emulator.regressors), default=0)
    load = subsets * max(len(emulator.regressors), len(emulator.outputs) / 8) * np.clip(runs / 500, 1, 4)
    subsampling = min(floor_power_of_two((load / 10) ** 0.5), 8)
    targets = [
        (max(target, 1e-6), most / subsampling**2)
        for target, most in ((tolerance, _MOST_FOR_A_TOLERANCE), (emulator_error, _MOST_UNASKED))
        if target is not None and most / subsampling**2 >= 2
    ]
    if not targets:
        return IntegrationSizes(subsampling)
    half_width = max(_USUAL_HALF_WIDTH, *(_variance_error(each, law) for each in emulator.regressors))
    # It falls about as points^(-2/3), and should leave half of the target to the emulator.
    wanted = max(min(2 * subsampling * (2 * half_width / target) ** 1.5, most) for target, most in targets)
    return IntegrationSizes(subsampling, floor_power_of_two(wanted))


def _variance_error(regressor: Regressor, law: InputLaw) -> float:
    """The relative half-width of the variance at the usual sizes. An index has about as much."""
    rng = generator(0, "effort")
    values = regressor.sample_paths(0, 1.0, rng)(law.sample(sobol_points(law.width, 2**15, rng)))
    variances = ((values - values.mean()) ** 2).reshape(2 * REPLICATES, -1).mean(axis=1)
    return float(2 * variances.std(ddof=1) / np.sqrt(len(variances)) / (variances.mean() or 1))
