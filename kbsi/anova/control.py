"""A control variate for pick-freeze runs on independent inputs.

The runs give each input's main effect h_j, and with them the surrogate (Π(1 + κ h_j) - 1) / κ, which ranges
from additive (κ = 0) to multiplicative. Its variances are known exactly, so its pick-freeze error at the same
points can be seen, and taken off the model's. That error averages zero however poor the surrogate is.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from kbsi.arrays import Array

_FEWEST_RUNS = 2048
_WORTHWHILE = 0.9  # share of the variance; a poorer surrogate would add more error than it removes


class Surrogate:
    def __init__(self, units: tuple[Array, Array], a: Array, changes: Array) -> None:
        """From the two samples' unit coordinates (N, d), one output at the first, and its changes (d, N)."""
        bins = min(256, max(len(a) // 128, 1))
        places = [(unit.T * bins).astype(int) for unit in units]
        counts = np.maximum([np.bincount(own, minlength=bins) for own in places[1]], 1)
        effects = (
            np.array([np.bincount(own, change, bins) for own, change in zip(places[1], changes, strict=True)])
            / counts
        )
        effects -= effects.mean(axis=1, keepdims=True)
        self._variances = (effects**2).mean(axis=1)
        self._at_a, self._at_b = (np.take_along_axis(effects, own, 1) for own in places)
        some, size = slice(0, 4096), a.std()
        self.useful = False
        if len(a) >= _FEWEST_RUNS and size > 0 and np.isfinite(effects).all():
            fit = optimize.minimize_scalar(
                lambda k: np.var((a[some] - _combined(self._at_a[:, some], k / size)) / size),
                bounds=(-2, 2),
                options={"xatol": 1e-3},
            )
            self._kappa, self.useful = fit.x / size, bool(fit.fun < 1 - _WORTHWHILE)

    def adjustment(self, members: tuple[int, ...]) -> Array:
        """What to add to the first-order, total and output variance.

        All replicates get the same, so the interval keeps their plain scatter. The surrogate was fitted
        to these runs, and what it left of that scatter would be too small.
        """
        if not self.useful:
            return np.zeros(3)
        inside, kappa = np.isin(np.arange(len(self._variances)), members), self._kappa
        rest = _combined(self._at_a[~inside], kappa)
        own_a, own_b = (_combined(at[inside], kappa) for at in (self._at_a, self._at_b))
        change, b = (own_b - own_a) * (1 + kappa * rest), _combined(self._at_b, kappa)
        gap = b - (own_a + rest + kappa * own_a * rest)
        seen = np.stack([b * change, change**2 / 2, gap**2 / 2]).mean(axis=1)
        first, others = (
            float(_combined(self._variances[part, None], kappa**2)[0]) for part in (inside, ~inside)
        )
        total = first * (1 + kappa**2 * others)
        return np.array([first, total, total + others]) - seen


def _combined(effects: Array, kappa: float) -> Array:
    """(Π(1 + κ h) - 1) / κ over the first axis, without dividing by κ."""
    combined = np.zeros(effects.shape[1])
    for effect in effects:
        combined += effect * (1 + kappa * combined)
    return combined
