"""How finely to integrate over an emulator."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbsi.anova.direct import REPLICATES
from kbsi.anova.functionals import Role
from kbsi.arrays import floor_power_of_two, generator
from kbsi.emulators.base import Regressor
from kbsi.emulators.emulator import Emulator
from kbsi.inputs.law import InputLaw
from kbsi.inputs.sequences import sobol_points

_USUAL_HALF_WIDTH = 0.009  # the most that the integration leaves for any kernel, unless the output is skewed
_MOST_REFINEMENT = 16


@dataclass(frozen=True)
class Effort:
    """Sample sizes.

    `economy` divides them, so that large studies take bounded time and get wider intervals. `refinement`
    multiplies those of the mean, so that the integration's error does not stand in a tolerance's way.
    """

    economy: int
    refinement: int = 1

    @property
    def paths(self) -> int:
        return 48 if self.economy < 8 else 32 if self.economy < 16 else 20

    @property
    def replicates(self) -> int:
        return REPLICATES if self.economy < 16 else REPLICATES // 2

    @property
    def path_points(self) -> int:
        return {1: 2048, 2: 2048, 4: 1024, 8: 512, 16: 256}[self.economy]

    def points(self, fast: bool) -> int:
        return (2**15 if fast else 2**13) * self.refinement // self.economy

    def cells(self, fast: bool, role: Role) -> int:
        if role == "paths":
            return self.path_points * (8 if fast else 1)
        return max(256, (2**16 if fast else 2**11) * self.refinement // self.economy)


def effort_for(
    emulator: Emulator, law: InputLaw, splits: int, quick: bool, tolerance: float | None
) -> Effort:
    runs = max((len(regressor.y) for regressor in emulator.regressors), default=0)
    load = splits * max(len(emulator.regressors), len(emulator.outputs) / 8) * np.clip(runs / 500, 1, 4)
    economy = min(floor_power_of_two((load / 10) ** 0.5), 8)
    most = _MOST_REFINEMENT / economy**2
    if quick or tolerance is None or most < 2:
        return Effort(16 if quick else economy)
    half_width = max(_USUAL_HALF_WIDTH, *(_variance_error(each, law) for each in emulator.regressors))
    # It falls about as points^(-2/3), and should leave half of the tolerance to the emulator.
    wanted = economy * min(2 * half_width / tolerance, 1e3) ** 1.5
    return Effort(economy, floor_power_of_two(min(2 * wanted, most)))


def _variance_error(regressor: Regressor, law: InputLaw) -> float:
    """The relative half-width of the variance at the usual effort. An index has about as much."""
    rng = generator(0, "effort")
    values = regressor.surface(law, 0, 1.0, rng)(law.sample(sobol_points(law.width, 2**15, rng)))
    variances = ((values - values.mean()) ** 2).reshape(2 * REPLICATES, -1).mean(axis=1)
    return float(2 * variances.std(ddof=1) / np.sqrt(len(variances)) / (variances.mean() or 1))
