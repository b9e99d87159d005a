"""The predictive law of some weighted sums of an emulator's outputs, with paths that are drawn only once."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.emulators.emulator import Emulator

_SHRINKAGE = 0.1  # of the errors' correlations, towards zero
_OUTLIER = 3  # errors are clipped at so many standard deviations


class Predictive:
    """The mean and noisy paths of the sums, which are centre + components @ loadings.

    An event's column holds the quantity behind it here, and not 0 or 1.
    """

    def __init__(self, emulator: Emulator, matrix: Array, paths: int, seed: int) -> None:
        """`matrix`, (outputs, sums), holds each output's weight in each sum."""
        loadings = emulator.loadings @ matrix
        used = matrix.any(axis=1)
        needed = [k for k, own in enumerate(emulator.components) if loadings[own].any()]
        rows = [emulator.components[k] for k in needed]
        self._regressors = [emulator.regressors[k] for k in needed]
        self._paths = paths
        self._functions = [
            each.noisy_paths(paths, emulator.inflation[own], generator(seed, "predictive", k))
            for k, each, own in zip(needed, self._regressors, rows, strict=True)
        ]
        self.centre: Array = emulator.centre[used] @ matrix[used]
        self.loadings: Array = loadings[[row for own in rows for row in own]]
        self.missed: Array = emulator.truncation**2 @ matrix**2  # the variance that the components leave out

    def components(self, x: Array) -> Array:
        """Returns the components' mean and then their paths at x, (1 + paths, N, k)."""
        return np.concatenate(
            [np.zeros((1 + self._paths, len(x), 0)), *(each(x) for each in self._functions)], -1
        )

    def values(self, x: Array) -> Array:
        """Returns the sums' mean and then their paths at x, (1 + paths, N, sums)."""
        return np.asarray(self.centre + self.components(x) @ self.loadings)

    def one_path_each(self, x: Array) -> Array:
        """Returns what a run might give at each point, (N, sums)."""
        rows = np.arange(len(x))
        return np.asarray(self.centre + self.components(x)[1 + rows % self._paths, rows] @ self.loadings)

    @cached_property
    def correlation(self) -> Array:
        """Returns the correlations of the components' leave-one-out errors, (k, k).

        The paths cannot show these, since those of different components are independent.
        """
        by_run: list[dict[bytes, Array]] = []
        for each in self._regressors:
            mean, std = each.leave_one_out()
            standardised = np.clip((each.y - mean) / np.where(std > 0, std, np.inf), -_OUTLIER, _OUTLIER)
            by_run.append(dict(zip(map(np.ndarray.tobytes, each.x), standardised, strict=True)))
        shared = [run for run in (by_run[0] if by_run else ()) if all(run in each for each in by_run)]
        errors = np.array([np.concatenate([each[run] for each in by_run]) for run in shared])
        errors = errors.reshape(len(shared), len(self.loadings))
        errors /= np.maximum(np.linalg.norm(errors, axis=0), np.finfo(float).tiny)
        correlation = (1 - _SHRINKAGE) * errors.T @ errors
        np.fill_diagonal(correlation, 1)
        return np.asarray(correlation)
