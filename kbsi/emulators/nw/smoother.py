"""The weights that a local fit gives to each run.

The same code serves NumPy (to predict) and torch (to learn).
"""

from __future__ import annotations

from typing import Any

import numpy as np

_RIDGE = 1e-3  # on the local slopes, so that a point with few neighbours still has a fit


class Smoother:
    """The Gaussian kernel exp(-|metric (x - x')|² / 2), with local slopes along the rows of `slopes`.

    A `curved` fit also has a square along each, which keeps peaks and troughs from being flattened.
    """

    def __init__(self, runs: Any, metric: Any, slopes: Any, curved: bool = False, xp: Any = np) -> None:
        self._metric, self._slopes, self._curved, self._xp = metric, slopes, curved, xp
        self._placed = runs @ metric.T
        self._half_norms = (self._placed**2).sum(axis=1) / 2
        self._along = self._terms(runs)
        self._squares = (self._along[:, :, None] * self._along[:, None, :]).reshape(len(runs), -1)

    def weights(self, points: Any, mask: Any = None) -> Any:
        """Returns each run's weight at each point, (points, runs). Each row adds up to 1.

        `mask` is -inf for a run that a point may not use, and otherwise 0.
        """
        xp, size = self._xp, self._along.shape[1]
        closeness = (points @ self._metric.T) @ self._placed.T - self._half_norms
        if mask is not None:
            closeness = closeness + mask
        # The kernel is relative to the nearest run, so that far from the data the weights are not 0 / 0.
        # The floor keeps them clear of subnormal numbers, which are very slow.
        weights = xp.exp(xp.clip(closeness - xp.amax(closeness, axis=1, keepdims=True), -80, None))
        weights = weights / weights.sum(axis=1, keepdims=True)
        if not size:
            return weights
        centre = weights @ self._along
        scatter = (weights @ self._squares).reshape(-1, size, size) - centre[:, :, None] * centre[:, None, :]
        offset = (self._terms(points) - centre)[..., None]
        tilt = xp.linalg.solve(scatter + _RIDGE * xp.eye(size, dtype=weights.dtype), offset)[..., 0]
        return weights * (tilt @ self._along.T + (1 - (tilt * centre).sum(axis=1, keepdims=True)))

    def _terms(self, points: Any) -> Any:
        along = points @ self._slopes.T
        return self._xp.concatenate([along, along**2], axis=1) if self._curved else along
