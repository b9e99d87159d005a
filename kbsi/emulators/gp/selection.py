"""Choosing the output's transform, and a trend or a ridge, from the runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbsi.arrays import Array
from kbsi.emulators.base import Task
from kbsi.emulators.gp.basis import Basis, features
from kbsi.emulators.gp.evidence import Evidence, Optimum, maximise
from kbsi.emulators.gp.posterior import Posterior
from kbsi.emulators.gp.ridge import Ridge, ridge_along
from kbsi.emulators.gp.spectra import KINDS, Spectra, exponents, first_guess, shrunk, spectra_from
from kbsi.emulators.gp.trend import Trend, no_trend, select_trend
from kbsi.emulators.gp.warp import Warp, log_warp

Starts = dict[str, Optimum]
# A ridge cannot be worth its cost where less than this share of the variance is left to explain.
_EXPLAINED = 1e-5


@dataclass(frozen=True)
class Candidate:
    optimum: Optimum
    trend: Trend
    spectra: Spectra
    residual: float  # leave-one-out mean square, in the warped output
    error: float  # leave-one-out error, on the user's scale

    @property
    def score(self) -> float:
        return self.optimum.log_evidence - self.trend.penalty


class Search:
    """Transforms are compared by their error on the user's scale, and added terms by the evidence as well."""

    def __init__(self, bases: list[Basis], x: Array, y: Array, task: Task) -> None:
        self._bases, self._y, self._task, self._features = bases, y, task, features(bases, x)

    def best(self, earlier: Starts) -> tuple[Candidate, Starts]:
        """The best candidate, and the optima from which a search on more runs can start."""
        task, y, d = self._task, self._y, len(self._bases)
        warps = {"plain": Warp(task.lowest, task.highest - task.lowest)}
        if len(np.unique(y)) > max(5, len(y) // 10):  # a few levels have no transform to learn
            warps["log"] = log_warp(y, task.lowest, task.highest)
        found = {}
        for name, warp in warps.items():
            start = _loosened(earlier[name].theta, d) if name in earlier else first_guess(d)
            found[name] = self._fit(warp, no_trend(d), None, start)
        plain = best = found["plain"]
        if "log" in found and found["log"].error < 0.9 * best.error:
            best = found["log"]
        for base in [plain] if best is plain else [best, plain]:
            for extended in (self._with_trend, self._with_ridge):
                trial = extended(base) if best.residual > _EXPLAINED or extended == self._with_trend else None
                if trial and trial.score > base.score + 3 and trial.error < 0.9 * best.error:
                    best = trial
        return best, {name: candidate.optimum for name, candidate in found.items()}

    def _with_trend(self, base: Candidate) -> Candidate | None:
        warp, d = base.optimum.warp, len(self._bases)
        trend, left = select_trend(self._features, [basis.degree for basis in self._bases], warp(self._y))
        if left > base.residual or not len(trend.sizes):
            return None
        return self._fit(warp, trend, None, shrunk(first_guess(d), left))

    def _with_ridge(self, base: Candidate) -> Candidate | None:
        direction, d = self._steepest_direction(base), len(self._bases)
        if np.sort(direction**2)[-1] > 0.95 or not direction.any():  # a main effect covers a single input
            return None
        start = shrunk(first_guess(d + 1), 0.1)
        start[d * KINDS : d * KINDS + 2] = -1.0, -3.0
        return self._fit(
            base.optimum.warp, no_trend(d + 1), ridge_along(direction, self._features.shape[2]), start
        )

    def _steepest_direction(self, base: Candidate) -> Array:
        """The leading direction of the fit's slopes, each taken between two runs' values of an input."""
        own, ordered = (
            self._features[:, :200],
            [j for j, basis in enumerate(self._bases) if not basis.labelled],
        )
        mean = Posterior(self._features, base.spectra, base.trend).mean(base.optimum.warp(self._y))
        factors = own @ mean.factors
        product, slopes = factors.prod(axis=0), np.zeros(own.shape[1::-1])
        for j in ordered:
            order = np.argsort(own[j, :, 1])
            reach = max(1, len(order) // 8)
            below, above = (order[np.clip(np.argsort(order) + k, 0, len(order) - 1)] for k in (-reach, reach))
            others = product / np.where(factors[j] == 0, 1e-300, factors[j])
            rise = (own[j, above] - own[j, below]) @ mean.main[j] + (
                others * (factors[j, above] - factors[j, below])
            ) @ mean.weights
            run = own[j, above, 1] - own[j, below, 1]
            slopes[:, j] = rise[:, 0] / np.where(run > 0, run, np.inf)
        direction = np.linalg.svd(slopes, full_matrices=False)[2][0] * slopes.any(axis=0)
        return direction * np.sign(direction[abs(direction).argmax()])

    def _fit(self, warp: Warp, trend: Trend, ridge: Ridge | None, start: Array) -> Candidate:
        slopes = exponents(self._bases, ridge is not None)
        evidence = Evidence(self._features, trend.columns(self._features), slopes, self._y, warp, ridge)
        optimum = maximise(evidence, start, steps=40)
        z, spectra = optimum.warp(self._y), spectra_from(optimum.theta, slopes)
        own = optimum.ridge.appended(self._features) if optimum.ridge else self._features
        residuals = Posterior(own, spectra, trend).leave_one_out(z)[0]
        errors = abs(optimum.warp.inverse(z) - optimum.warp.inverse(z - residuals)) / abs(warp.span)
        error = np.sqrt(
            errors.mean() * np.sqrt(np.mean(errors**2))
        )  # the mean square alone lets one run decide
        return Candidate(optimum, trend, spectra, float(np.mean(residuals**2)), float(error))


def _loosened(theta: Array, d: int) -> Array:
    """Part of the way back to the first guess, so that an effect which fewer runs hid can come back."""
    return theta + 0.3 * (first_guess(d) - theta)
