"""A coordinate for each input in which its law is compact, whatever its units and tails."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbsi.base.arrays import Array
from kbsi.inputs.marginals import Discrete, Marginal, labels_of

# Each of these limits a ratio of two distances between the 0.5%, 25%, 50%, 75% and 99.5% quantiles.
_SKEWED = 2.5  # the longer half against the shorter: 1 for a symmetric law, 6.7 for the exponential
_HEAVY_TAILED = 7  # the whole against the middle half: 3.8 for the normal law, 7.6 for Student's with 3
_SKEWED_IN_LOGS = 3  # the lower half against the upper
_SIZEABLE_FACTOR = 1.3  # the top against the bottom; within it a logarithm is nearly linear


@dataclass(frozen=True)
class Coordinate:
    kind: str  # linear, log, asinh or label
    origin: float
    scale: float  # negative where a log is taken from above
    least: float = 1e-300  # below this a logarithm goes on as a straight line, for a law wider than the runs

    def __call__(self, x: Array) -> Array:
        shifted = (x - self.origin) / self.scale
        if self.kind == "log":
            return np.log(np.maximum(shifted, self.least)) + np.minimum(shifted - self.least, 0) / max(
                self.least, 1e-3
            )
        return np.arcsinh(shifted) if self.kind == "asinh" else shifted

    def slope(self, x: Array) -> Array:
        shifted = (x - self.origin) / self.scale
        divisors = {"log": np.maximum(shifted, self.least), "asinh": np.hypot(1, shifted)}
        return 1 / (self.scale * divisors.get(self.kind, np.ones_like(x)))


def stays_compact_in_logs(marginal: Marginal) -> bool:
    """Returns whether the law is positive and has no long lower tail in logarithms.

    A law that reaches nearly down to zero, as a table's column may, gets a long and empty tail there.
    """
    low, median, high = marginal.ppf(np.array([0.005, 0.5, 0.995])).tolist()
    return bool(low > 0 and np.log(median / low) <= _SKEWED_IN_LOGS * np.log(high / median))


def coordinate_for(marginal: Marginal, ratios: bool = False) -> Coordinate:
    """Returns a coordinate in which the law is neither very skewed nor heavy-tailed.

    With `ratios`, an input that keeps clear of zero and varies by a sizeable factor is taken in logs.
    """
    if labels_of(marginal):
        return Coordinate("label", 0.0, 1.0)
    bottom, low, lower, median, upper, high, top = marginal.ppf(
        np.array([0, 0.005, 0.25, 0.5, 0.75, 0.995, 1])
    ).tolist()
    if ratios and bottom > 0.01 * low > 0 and high > _SIZEABLE_FACTOR * low:
        return Coordinate("log", 0.0, median, bottom / median / 2)
    if isinstance(marginal, Discrete) or not low < median < high:
        return Coordinate("linear", median, top - bottom or 1.0)
    below, above = median - low, high - median
    if max(below, above) > _SKEWED * min(below, above):
        # This origin spaces the three quantiles evenly in the log. It is zero for a lognormal input.
        origin = median - below * above / (above - below)
        margin = 0.5 * min(low - bottom if above > below else top - high, below, above)
        if bottom < origin < top:
            edge = bottom if above > below else top
            origin = edge - np.sign(above - below) * margin
        if not bottom <= origin <= top:
            nearest = min(abs(end - origin) for end in (bottom, top)) / abs(median - origin)
            return Coordinate("log", origin, median - origin, nearest / 2)
    if high - low > _HEAVY_TAILED * (upper - lower) > 0:
        return Coordinate("asinh", median, upper - lower)
    return Coordinate("linear", median, high - low)
