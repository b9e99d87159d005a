"""What a fit of the Gaussian process leaves. It is saved, and the posterior follows from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.gp import constants
from kbsi.emulators.gp.anova import Products
from kbsi.emulators.gp.inputs import Inputs


@dataclass(frozen=True)
class Draw:
    """One draw from the posterior of the hyperparameters."""

    hyperparameters: dict[str, Array]  # each (1, size)
    products: Products


@dataclass
class FittedProcess:
    x: Array
    y: Array
    gradients: Array  # at these runs and perhaps at later ones, with NaN for none; or with no rows
    inputs: Inputs
    lowest: float  # the process works with t = (y - lowest) / span
    span: float
    limits: Array  # the floor and ceiling of t, or infinite
    reference: Array  # t at the runs of the tuning
    draws: list[Draw]

    @property
    def t(self) -> Array:
        return (self.y - self.lowest) / self.span

    def blocks(self) -> list[Array]:
        """Returns the rows on which the draws are conditioned, in turn. Up to MOST_RUNS, that is all rows."""
        count = min(-(-len(self.y) // constants.MOST_RUNS), constants.MOST_BLOCKS)
        return np.array_split(np.arange(min(len(self.y), count * constants.MOST_RUNS)), count)
