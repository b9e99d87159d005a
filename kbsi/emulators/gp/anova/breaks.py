"""Finding the place along an input where the output jumps or bends.

Cosines approach a jump or a kink only slowly. Once its place is known, one basis function holds it.
"""

from __future__ import annotations

import numpy as np

from kbsi.base.arrays import Array

_RUNS_ON_EACH_SIDE = 3


def best_gap(t: Array, z: Array, precision: Array) -> tuple[tuple[float, float] | None, float]:
    """The gap between two runs where a step and a hinge raise the log likelihood most, and that gain."""
    order = np.argsort(-t)
    t, precision, alpha = t[order], precision[np.ix_(order, order)], (precision @ z)[order]
    below = np.append(t[1:], t[-1])
    middle, count = (t + below) / 2, np.arange(1, len(t) + 1)
    usable = (t > below) & (count >= _RUNS_ON_EACH_SIDE) & (len(t) - count >= _RUNS_ON_EACH_SIDE)
    if usable.sum() < 8:  # polynomials already hold an input with few levels
        return None, 0.0

    def above(left: Array, right: Array) -> Array:
        """left' precision right, over the runs above each gap."""
        return (left[:, None] * precision * right).cumsum(axis=0).cumsum(axis=1).diagonal()

    ones = np.ones_like(t)
    step, mixed, square = above(ones, ones), above(ones, t), above(t, t)
    cross, hinge = mixed - middle * step, square - 2 * middle * mixed + middle**2 * step
    step, hinge = step + 1e-6 * abs(step).max(), hinge + 1e-9 * abs(square).max()  # against rounding
    on_step = alpha.cumsum()
    on_hinge = (alpha * t).cumsum() - middle * on_step
    determinant = np.where(usable, step * hinge - cross**2, 0)
    fit = hinge * on_step**2 - 2 * cross * on_step * on_hinge + step * on_hinge**2
    gains = fit / np.where(determinant > 0, 2 * determinant, np.inf)
    best = int(gains.argmax())
    return (float(below[best]), float(t[best])), float(gains[best])
