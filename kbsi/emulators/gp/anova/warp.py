"""The transform under which the output is modelled: a shift and scale, or a shifted logarithm."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbsi.base.arrays import Array

_FULL_REACH = 2.5


@dataclass(frozen=True)
class Warp:
    """z = (f(t) - mean) / std, with t = (y - edge) / span in [0, 1], and f(t) = t or log(t + offset).

    The offset is learned, so a change of the output's origin or unit changes nothing.
    """

    edge: float
    span: float  # negative for an output that is skewed to the left
    log_offset: float | None = None
    mean: float = 0.0
    std: float = 1.0
    reach: float = _FULL_REACH  # in z, beyond the runs: how far the inverse of a logarithm stays exponential

    def trusted_for(self, residuals: Array) -> Warp:
        """Only a fit with small errors in z can be followed far beyond the runs."""
        return replace(self, reach=_FULL_REACH / (1 + float(np.mean(residuals**2)) / 0.02))

    def standardising(self, y: Array) -> Warp:
        plain = replace(self, mean=0.0, std=1.0)(y)
        return replace(self, mean=float(plain.mean()), std=float(plain.std()) or 1.0)

    def __call__(self, y: Array) -> Array:
        t = (y - self.edge) / self.span
        return (
            (t if self.log_offset is None else np.log(t + np.exp(self.log_offset))) - self.mean
        ) / self.std

    def slope(self, y: Array) -> Array:
        """|dz / dy|."""
        slope = np.full(y.shape, 1 / (abs(self.span) * self.std))
        return (
            slope
            if self.log_offset is None
            else slope / ((y - self.edge) / self.span + np.exp(self.log_offset))
        )

    def inverse(self, z: Array) -> Array:
        """y - edge. The edge is left out so that a large offset costs later sums no digits."""
        f = z * self.std + self.mean
        if self.log_offset is None:
            return f * self.span
        # Well beyond the runs the exponential goes on as a line: one wild corner must not rule the variance.
        offset = np.exp(self.log_offset)
        limit = np.log1p(offset) + self.reach * self.std
        beyond = f > limit
        tail = np.exp(limit) * (1 + f[beyond] - limit)
        f[beyond] = limit
        np.exp(f, out=f)
        f[beyond] = tail
        f -= offset
        f *= self.span
        return f


def log_warp(y: Array, lowest: float, highest: float) -> Warp:
    """A first guess: the plain logarithm where the output keeps its sign, else one that removes the skew."""
    low, median, high = np.quantile(y, [0.05, 0.5, 0.95])
    positive = 0 < lowest < 20 * (highest - lowest)
    negative = 0 < -highest < 20 * (highest - lowest)
    right = high - median >= (median - low) * (0.7 if positive else 1 / 0.7 if negative else 1)
    edge, span = (lowest, highest - lowest) if right else (highest, lowest - highest)
    if positive if right else negative:
        offset = edge / span
    else:
        below, above = sorted([median - low, high - median])
        offset = (below * above / max(above - below, 0.1 * above, 1e-300) - abs(median - edge)) / abs(span)
        offset = max(offset, 0.1 * (median - edge) / span, 1e-3)
    return Warp(edge, span, float(np.log(np.clip(offset, 1e-12, 20))))
