"""Choosing the inputs' coordinates, the output's transform, and a trend, breaks or a ridge, from the runs."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.base import Task
from kbsi.emulators.coordinates import coordinate_for
from kbsi.emulators.gp.basis import WIDTH, Basis, basis_for, features
from kbsi.emulators.gp.breaks import best_gap
from kbsi.emulators.gp.evidence import Evidence, Optimum, maximise
from kbsi.emulators.gp.posterior import Posterior
from kbsi.emulators.gp.ridge import Ridge, ridge_along
from kbsi.emulators.gp.spectra import (
    KINDS,
    Spectra,
    exponents,
    first_guess,
    shrunk,
    spectra_from,
    with_breaks,
)
from kbsi.emulators.gp.trend import Trend, no_trend, select_trend
from kbsi.emulators.gp.warp import Warp, log_warp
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
    spectra: Spectra
    residual: float  # leave-one-out mean square, in the warped output
    error: float  # leave-one-out error, on the user's scale

    @property
    def score(self) -> float:
        places = sum(basis.gap is not None for basis in self.bases)
        return self.optimum.log_evidence - self.trend.penalty - _PLACE_COST * places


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
            found[name] = self._fit(warp, no_trend(d), None, start)
        plain = best = found["plain"]
        if "log" in found and found["log"].error < 0.9 * best.error:
            best = found["log"]
        trials = [(extend, best) for extend in (self._with_trend, self._with_breaks, self._with_ridge)]
        if best is not plain:  # the logarithm may only have hidden a structure that the plain output shows
            trials += [(self._with_trend, plain), (self._with_breaks, plain)]
            trials += [(self._with_ridge, plain)] if plain.error < 1.3 * best.error else []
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
        return self._fit(warp, trend, None, shrunk(first_guess(d), left))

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
            trial = search._fit(best.optimum.warp, best.trend, None, with_breaks(best.optimum.theta, new))
            if trial.score <= best.score:
                break
            best = trial
        return best

    def _broken_bases(self, base: Candidate) -> list[Basis]:
        own, z, spectra = features(base.bases, self._x), base.optimum.warp(self._y), base.spectra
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

    def _with_ridge(self, base: Candidate) -> Candidate | None:
        direction, d = self._steepest_direction(base), len(self._bases)
        if np.sort(direction**2)[-1] > 0.95 or not direction.any():  # a main effect covers a single input
            return None
        start = shrunk(first_guess(d + 1), 0.1)
        start[d * KINDS : d * KINDS + 2] = -1.0, -3.0
        return self._fit(
            base.optimum.warp,
            no_trend(d + 1),
            ridge_along(direction, self._features.shape[2]),
            start,
            base.score,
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

    def _fit(
        self, warp: Warp, trend: Trend, ridge: Ridge | None, start: Array, rival: float = -np.inf
    ) -> Candidate:
        slopes = exponents(self._bases, ridge is not None)
        evidence = Evidence(self._features, trend.columns(self._features), slopes, self._y, warp, ridge)
        optimum = maximise(evidence, start, rival)
        z, spectra = optimum.warp(self._y), spectra_from(optimum.theta, slopes)
        own = optimum.ridge.appended(self._features) if optimum.ridge else self._features
        residuals = Posterior(own, spectra, trend).leave_one_out(z)[0]
        optimum = replace(optimum, warp=optimum.warp.trusted_for(residuals))
        errors = abs(optimum.warp.inverse(z) - optimum.warp.inverse(z - residuals)) / abs(warp.span)
        # The mean square alone would let one run decide.
        error = np.sqrt(errors.mean() * np.sqrt(np.mean(errors**2)))
        return Candidate(self._bases, optimum, trend, spectra, float(np.mean(residuals**2)), float(error))


def _loosened(theta: Array, d: int) -> Array:
    """Part of the way back to the first guess, so that an effect which fewer runs hid can come back."""
    return theta + 0.3 * (first_guess(d) - theta)
