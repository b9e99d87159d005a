"""Choosing the inputs' coordinates, the output's transform, and a trend or breaks, from the runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.base import Task, typical_error
from kbsi.emulators.coordinates import coordinate_for
from kbsi.emulators.gp.anova.basis import WIDTH, Basis, basis_for, features
from kbsi.emulators.gp.anova.breaks import best_gap
from kbsi.emulators.gp.anova.evidence import Optimum, maximise
from kbsi.emulators.gp.anova.posterior import Posterior
from kbsi.emulators.gp.anova.spectra import (
    exponents,
    first_guess,
    shrunk,
    with_breaks,
)
from kbsi.emulators.gp.anova.trend import Trend, no_trend, select_trend
from kbsi.emulators.gp.anova.warp import Warp, log_warp
from kbsi.inputs.marginals import labels_of

Starts = dict[str, Optimum]
# More terms cannot be worth their cost where less than this share of the variance is left to explain.
_EXPLAINED = 1e-6
_PLACE_COST = 4.0  # in log evidence, for choosing where a step or kink lies


@dataclass(frozen=True)
class Candidate:
    bases: list[Basis]
    optimum: Optimum
    trend: Trend
    residual: float  # leave-one-out mean square, in the warped output
    error: float  # leave-one-out error, on the user's scale

    @property
    def score(self) -> float:
        places = sum(basis.gap is not None for basis in self.bases)
        return self.optimum.log_posterior - self.trend.penalty - _PLACE_COST * places


@dataclass(frozen=True)
class Line:
    """One choice of coordinates for the inputs, and where its search on fewer runs ended."""

    bases: list[Basis]
    starts: Starts


def choose(x: Array, y: Array, task: Task, lines: list[Line]) -> tuple[list[Candidate], list[Line]]:
    """The best candidate with its simpler rivals, and the lines that are worth following on more runs."""
    lines = lines or _first_lines(task)
    pilot = max(160, 4 * task.law.d)
    if len(y) > 1.5 * pilot and not lines[0].starts:
        # The long way from the first guess is cheaper on few runs.
        lines = choose(x[:pilot], y[:pilot], task, lines)[1]
    found = [Search(line.bases, x, y, task).best(line.starts) for line in lines]
    finalists = min((candidates for candidates, _ in found), key=lambda candidates: candidates[0].error)
    lead = 10 if len(y) <= 8 * task.law.d else 2 if len(y) < pilot else 1  # few runs can mislead
    return finalists, [
        Line(line.bases, starts)
        for line, (candidates, starts) in zip(lines, found, strict=True)
        if candidates[0].error <= lead * finalists[0].error
    ]


def _first_lines(task: Task) -> list[Line]:
    """Physical laws are often powers and ratios, which the logs of the inputs make nearly additive."""
    marginals = task.law.marginals
    width = max(WIDTH, *(1 + len(labels_of(marginal)) for marginal in marginals))
    changed = sum(
        coordinate_for(marginal).kind != coordinate_for(marginal, True).kind for marginal in marginals
    )
    return [
        Line([basis_for(m, width, ratios) for m in marginals], {})
        for ratios in [False, True][: 1 + bool(changed)]
    ]


class Search:
    """Transforms are compared by their error on the user's scale, and added terms by the evidence as well."""

    def __init__(self, bases: list[Basis], x: Array, y: Array, task: Task) -> None:
        self._bases, self._x, self._y, self._task = bases, x, y, task
        self._features = features(bases, x)

    def best(self, earlier: Starts) -> tuple[list[Candidate], Starts]:
        """The best candidate and those without added terms, and where a search on more runs can start."""
        task, y, d = self._task, self._y, len(self._bases)
        warps = {"plain": Warp(task.lowest, task.highest - task.lowest)}
        if len(np.unique(y)) > max(5, len(y) // 10):  # a few levels have no transform to learn
            warps["log"] = log_warp(y, task.lowest, task.highest)
        found = {}
        for name, warp in warps.items():
            start = _loosened(earlier[name].theta, d) if name in earlier else first_guess(d)
            found[name] = self._fit(warp, no_trend(d), start)
        plain = best = found["plain"]
        if "log" in found and found["log"].error < 0.9 * best.error:
            best = found["log"]
        trials = [(extend, best) for extend in (self._with_trend, self._with_breaks)]
        if best is not plain:  # the logarithm may only have hidden a structure that the plain output shows
            trials += [(self._with_trend, plain), (self._with_breaks, plain)]
        for extend, base in trials:
            trial = extend(base) if best.residual > _EXPLAINED else None
            if trial and trial.score > base.score + 3 and trial.error < 0.9 * best.error:
                best = trial
        rivals = [candidate for candidate in found.values() if candidate is not best]
        return [best, *rivals], {name: candidate.optimum for name, candidate in found.items()}

    def _with_trend(self, base: Candidate) -> Candidate | None:
        warp, d = base.optimum.warp, len(self._bases)
        trend, left = select_trend(self._features, [basis.degree for basis in self._bases], warp(self._y))
        if left > base.residual or not len(trend.sizes):
            return None
        return self._fit(warp, trend, shrunk(first_guess(d), left))

    def _with_breaks(self, base: Candidate) -> Candidate | None:
        """A fit with breaks is sharper, so it can place them better and show further ones."""
        best = base
        for _ in range(3):
            bases = self._broken_bases(best)
            if [basis.gap for basis in bases] == [basis.gap for basis in best.bases]:
                break
            new = [
                j
                for j, (now, before) in enumerate(zip(bases, best.bases, strict=True))
                if now.gap and not before.gap
            ]
            search = Search(bases, self._x, self._y, self._task)
            trial = search._fit(best.optimum.warp, best.trend, with_breaks(best.optimum.theta, new))
            if trial.score <= best.score:
                break
            best = trial
        return best

    def _broken_bases(self, base: Candidate) -> list[Basis]:
        own, z, spectra = features(base.bases, self._x), base.optimum.warp(self._y), base.optimum.spectra
        shared = Posterior(own, spectra, base.trend).precision()
        bases = list(base.bases)
        for j in np.argsort(-(spectra.main + spectra.scale * spectra.interaction)[:, 2:].sum(axis=1))[:12]:
            if bases[j].labelled:
                continue
            precision = shared
            if bases[j].gap:
                without = np.concatenate([own[:j], self._features[j : j + 1], own[j + 1 :]])
                precision = Posterior(without, spectra, base.trend).precision()
            gap, gain = best_gap(bases[j].coordinate(self._x[:, j]), z, precision)
            bases[j] = bases[j].broken_at(gap if gain > _PLACE_COST + 1 else None, self._x[:, j])
        return bases

    def _fit(self, warp: Warp, trend: Trend, start: Array) -> Candidate:
        columns, slopes = trend.columns(self._features), exponents(self._bases)
        optimum = maximise(self._features, columns, slopes, self._y, warp, start)
        z = optimum.warp(self._y)
        residuals = Posterior(self._features, optimum.spectra, trend).leave_one_out(z)[0]
        optimum = replace(optimum, warp=optimum.warp.trusted_for(residuals))
        errors = abs(optimum.warp.inverse(z) - optimum.warp.inverse(z - residuals)) / abs(warp.span)
        error = typical_error(errors)
        return Candidate(self._bases, optimum, trend, float(np.mean(residuals**2)), float(error))


def _loosened(theta: Array, d: int) -> Array:
    """Part of the way back to the first guess, so that an effect which fewer runs hid can come back."""
    return theta + 0.3 * (first_guess(d) - theta)
