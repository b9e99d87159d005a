"""What an emulator predicts beyond its smallest and largest run, where no held-out run can check it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.base import Regressor

_MOST_RUNS = 500  # for the check, which solves the emulator again
_TAIL_SHARE = 1 / 12  # of the runs
# On the development models the true excess departed from the emulator's by twice the check's error, and by up
# to ten times where a regime began just beyond the runs.
_MOST_STRETCH = 10


@dataclass(frozen=True)
class Tails:
    """The runs' range, and the shares by which an excess beyond each of its ends may be larger in truth."""

    lowest: float
    highest: float
    below: float
    above: float

    @staticmethod
    def of(regressor: Regressor) -> Tails:
        y = regressor.y
        rising = np.argsort(y[:_MOST_RUNS], kind="stable")
        below, above = (_MOST_STRETCH * _error(regressor, order) for order in (rising[::-1], rising))
        return Tails(y.min(), y.max(), below, above)

    def less(self, offset: float) -> Tails:
        return replace(self, lowest=self.lowest - offset, highest=self.highest - offset)

    def stretched(self, values: Array) -> Array:
        below, above = np.minimum(values - self.lowest, 0), np.maximum(values - self.highest, 0)
        return values + self.below * below + self.above * above


def _error(regressor: Regressor, order: Array) -> float:
    """Of predicting the last runs in this order from the others, relative to their excess over those."""
    others, last = np.split(order, [len(order) - max(2, int(_TAIL_SHARE * len(order)))])
    y = regressor.y
    if len(others) < 2 or not (excess := np.linalg.norm(y[last] - y[others[-1]])):
        return 0.0
    predicted = regressor.restricted(np.sort(others)).predict(regressor.x[last])
    return min(float(np.linalg.norm(predicted - y[last]) / excess), 1.0)
