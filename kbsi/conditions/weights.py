"""The weight that a condition gives to each input point, with the emulator's uncertainty in it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kbsi.base.arrays import Array, chunks
from kbsi.conditions.observations import Observed
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.events import probability
from kbsi.emulators.predictive import Predictive
from kbsi.emulators.tilt import distance

PATHS, _POINTS_AT_ONCE = 24, 2048


class EventWeights:
    """An event's weight at a point, which is the share of the paths on which it occurs there."""

    def __init__(self, emulator: Emulator, name: str, seed: int) -> None:
        matrix = np.equal(emulator.outputs, name)[:, None].astype(float)
        self._limits = emulator.events[name]
        self._predictive = Predictive(emulator, matrix, 2 * PATHS, seed)

    def distance(self, x: Array) -> Array:
        return distance(self._predictive.one_path_each(x)[:, 0], self._limits)

    def logs(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(probability(self._predictive.values(x)[1:, :, 0], self._limits, 0.0).mean(axis=0))


class Misfit(NamedTuple):
    residuals: Array  # (N, m): each observation less its prediction, in standard deviations of that gap
    squares: Array  # (N,): their sum of squares, once their correlation is taken out


class Likelihood:
    """The likelihood of the observations, which are normal about the emulator's mean.

    The emulator's errors add to those of the measurements, and are correlated with each other.
    """

    def __init__(self, emulator: Emulator, observed: Observed, seed: int) -> None:
        self.observed = observed
        self.predictive = Predictive(emulator, observed.matrix, PATHS, seed)
        self._std = np.sqrt(observed.std**2 + observed.missed + self.predictive.missed)
        self._values = (observed.values - observed.offsets - self.predictive.centre) / self._std
        self._loadings = self.predictive.loadings / self._std
        # The k components move the observations in only k directions. The residual across those is the same
        # at every point, so it is computed once.
        directions, self._reduced = np.linalg.qr(self._loadings.T)
        self._along = self._values @ directions
        self._across = float(np.sum((self._values - directions @ self._along) ** 2))
        self._root = np.linalg.cholesky(self.predictive.correlation)

    def logs(self, x: Array) -> Array:
        parts = (self._terms(*self._moments(x[some])) for some in chunks(len(x), _POINTS_AT_ONCE))
        return np.concatenate([-squares / 2 - log_size for squares, log_size in parts])

    def misfit(self, x: Array) -> Misfit:
        mean, std = self._moments(x)
        variances = [np.sum((self._loadings.T * own @ self._root) ** 2, axis=1) for own in std]
        return Misfit(
            (self._values - mean @ self._loadings) / np.sqrt(1 + np.array(variances)),
            self._terms(mean, std)[0],
        )

    def _moments(self, x: Array) -> tuple[Array, Array]:
        """Returns the components' means and standard deviations, each (N, k)."""
        found = self.predictive.components(x)
        # An error over a standard deviation from n paths follows Student's law, whose variance is
        # n / (n - 2). Dividing by n - 2 in place of n allows for that.
        return found[0], np.sqrt(np.sum((found[1:] - found[0]) ** 2, axis=0) / (PATHS - 2))

    def _terms(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """Returns the whitened residuals' sum of squares, and half the log determinant."""
        errors = self._reduced * std[:, None] @ self._root
        covariance = errors @ errors.mT
        np.einsum("nii->ni", covariance)[:] *= 1 + 1e-12  # the identity may be lost in its rounding
        root = np.linalg.cholesky(covariance + np.eye(len(self._reduced)))
        white = np.linalg.solve(root, (self._along - mean @ self._reduced.T)[..., None])
        return self._across + np.sum(white**2, axis=(1, 2)), np.log(root.diagonal(0, 1, 2)).sum(axis=1)
