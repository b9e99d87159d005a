"""A control variate for pick-freeze runs on independent inputs.

The grids give each input's main effect h_j, and with them the surrogate (Π(1 + κ h_j) - 1) / κ, which ranges
from additive (κ = 0) to multiplicative. Its variances are known exactly, so its error at the pick-freeze
points can be seen, and taken off the model's. That error averages zero however poor the surrogate is, but
only because the effects come from other runs: fitted to the same points, they would take on their patterns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from kbsi.anova.functionals import SwapBlock
from kbsi.arrays import Array
from kbsi.inputs.marginals import Marginal

BINS = 4096  # of equal probability; an effect is constant within one


def tabulated(marginal: Marginal, at: Array, effect: Array) -> Array:
    """One input's main effect in each bin, from the grids' values of it at these places, both (c, K)."""
    nodes, order = marginal.ppf((np.arange(BINS) + 0.5) / BINS), at.argsort(axis=1)
    curves = [np.interp(nodes, x[k], h[k]) for x, h, k in zip(at, effect, order, strict=True)]
    return np.mean(curves, axis=0) - np.mean(curves)


class Surrogate:
    def __init__(self, effects: Array, unit: Array, y: Array) -> None:
        """From the tabulated effects (d, bins), and one output at some unit coordinates (N, d)."""
        self._effects, self._variances = effects, (effects**2).mean(axis=1)
        at, size = self._at(unit), np.sqrt(self._variances.sum()) or 1.0
        fit = optimize.minimize_scalar(
            lambda k: np.var((y - y[0] - _combined(at, k / size)) / size),
            bounds=(-2, 2),
            options={"xatol": 1e-3},
        )
        self._kappa = fit.x / size

    def errors(self, units: tuple[Array, Array], subsets: Sequence[Sequence[int]], copies: int) -> Array:
        """(subsets, copies, 3): each replicate's error in the first-order, total and output variance."""
        at_a, at_b = (self._at(unit) for unit in units)
        kappa, a, b = self._kappa, _combined(at_a, self._kappa), _combined(at_b, self._kappa)
        errors = []
        for members in subsets:
            inside = np.isin(np.arange(len(at_a)), members)
            own_a, own_b = (_combined(at[inside], kappa) for at in (at_a, at_b))
            change = (own_b - own_a) * (1 + kappa * _combined(at_a[~inside], kappa))
            seen = np.stack([b * change, change**2 / 2, (b - a) ** 2 / 2]).reshape(3, copies, -1).mean(axis=2)
            first, others = (
                _combined(self._variances[part, None], kappa**2)[0] for part in (inside, ~inside)
            )
            total = first * (1 + kappa**2 * others)
            errors.append(seen.T - [first, total, total + others])
        return np.array(errors)

    def _at(self, unit: Array) -> Array:
        return np.take_along_axis(self._effects, np.ascontiguousarray(unit.T * BINS, int), 1)


def controlled(block: SwapBlock, errors: Array) -> SwapBlock:
    """Takes the surrogates' errors (c, 3, n) off those variances whose scatter that clearly lowers."""
    plain = np.stack([(left * right).mean(axis=1) for left, right in block.factors()], axis=1)
    helps = np.ptp(plain - errors, axis=0) < 0.6 * np.ptp(plain, axis=0)
    return replace(block, adjustment=np.where(helps, -errors, 0))


def _combined(effects: Array, kappa: float) -> Array:
    """(Π(1 + κ h) - 1) / κ over the first axis, without dividing by κ."""
    combined = np.zeros(effects.shape[1])
    for effect in effects:
        combined += effect * (1 + kappa * combined)
    return combined
