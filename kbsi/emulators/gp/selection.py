"""Choosing the output's transform and the trend from the runs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbsi.arrays import Array
from kbsi.emulators.base import Task
from kbsi.emulators.gp.basis import Basis, features
from kbsi.emulators.gp.evidence import Evidence, Optimum, maximise
from kbsi.emulators.gp.posterior import Posterior
from kbsi.emulators.gp.spectra import KINDS, exponents, first_guess, prior, spectra_from
from kbsi.emulators.gp.trend import Trend, no_trend, select_trend
from kbsi.emulators.gp.warp import Warp, log_warp

Starts = dict[str, Array]


@dataclass(frozen=True)
class Candidate:
    optimum: Optimum
    trend: Trend
    residual: float  # leave-one-out mean square, in the warped output
    error: float  # leave-one-out error, on the user's scale

    @property
    def score(self) -> float:
        return self.optimum.log_evidence - self.trend.penalty


class Search:
    def __init__(self, bases: list[Basis], x: Array, y: Array, task: Task) -> None:
        self._bases, self._y, self._task = bases, y, task
        self._features, self._slopes = features(bases, x), exponents(bases)

    def best(self, earlier: Starts) -> tuple[Candidate, Starts]:
        """The best candidate, and the optima from which a search on more runs can start."""
        task, y, d = self._task, self._y, len(self._bases)
        warps = {"plain": Warp(task.lowest, task.highest - task.lowest)}
        if len(np.unique(y)) > max(5, len(y) // 10):  # a few levels have no transform to learn
            warps["log"] = log_warp(y, task.lowest, task.highest)
        found = {}
        for name, warp in warps.items():
            guess = first_guess(d) if warp.log_offset is None else np.append(first_guess(d), warp.log_offset)
            start = _loosened(earlier[name], guess, d) if name in earlier else guess
            found[name] = self._fit(warp, no_trend(d), start)
        best = found["plain"]
        if "log" in found and found["log"].error < 0.9 * best.error:
            best = found["log"]
        for base in {id(candidate): candidate for candidate in (found["plain"], best)}.values():
            with_trend = self._with_trend(base)
            if with_trend and with_trend.score > base.score + 3 and with_trend.error < best.error:
                best = with_trend
        return best, {name: candidate.optimum.theta for name, candidate in found.items()}

    def _with_trend(self, base: Candidate) -> Candidate | None:
        warp, d = base.optimum.warp, len(self._bases)
        trend, left = select_trend(self._features, [basis.degree for basis in self._bases], warp(self._y))
        if left > base.residual or not len(trend.sizes):
            return None
        start = base.optimum.theta.copy()
        start[: d * KINDS + 2] = first_guess(d)
        start[: d * KINDS].reshape(d, KINDS)[:, [0, 1, 4]] += np.log(left)
        start[d * KINDS : d * KINDS + 2] += np.log(left)
        return self._fit(warp, trend, start)

    def _fit(self, warp: Warp, trend: Trend, start: Array) -> Candidate:
        evidence = Evidence(self._features, trend.columns(self._features), self._slopes, self._y, warp)
        optimum = maximise(evidence, start, steps=40)
        z = optimum.warp(self._y)
        residuals = Posterior(self._features, spectra_from(optimum.theta, self._slopes), trend).leave_one_out(
            z
        )[0]
        errors = abs(optimum.warp.inverse(z) - optimum.warp.inverse(z - residuals)) / abs(warp.span)
        # The mean square alone would let one run decide.
        return Candidate(
            optimum,
            trend,
            float(np.mean(residuals**2)),
            float(np.sqrt(errors.mean() * np.sqrt(np.mean(errors**2)))),
        )


def _loosened(theta: Array, guess: Array, d: int) -> Array:
    """Part of the way back to the first guess, so that an effect which fewer runs hid can come back."""
    loose = theta.copy()
    count = len(prior(d)[0])
    loose[:count] += 0.3 * (guess - theta)[:count]
    return loose
