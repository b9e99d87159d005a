"""The likelihood of the observations, summed over the forms of their errors, the emulator's included."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from kbsi.base.arrays import Array, chunks
from kbsi.conditions.errors import Errors
from kbsi.conditions.observations import Observed, Record
from kbsi.conditions.weights import PATHS
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.outcomes import Outcomes
from kbsi.emulators.predictive import Predictive
from kbsi.inputs.law import InputLaw

_POINTS_AT_ONCE, _MOST_RESAMPLED, _BEST_OF_THE_PILOT = 1024, 3000, 32
_SOFTEST = 1e-4  # of an output's spread: the least error of a limit, which keeps its likelihood finite
_LEAST_SIZE = 0.1  # of the first guess: the scale of an unknown size's prior, which is worth one reading


class Moments(NamedTuple):
    """The emulator's components at N points, each (N, k)."""

    mean: Array
    variance: Array


class Term:
    """The likelihood of one record, whose readings are normal about the emulator's mean under each form.

    The emulator's errors add to the readings'. Their covariance is taken as one matrix, times a factor that
    differs from point to point. So each form needs to be factorised only once.
    """

    def __init__(
        self, record: Record, errors: Errors, values: Array, loadings: Array, covariance: Array
    ) -> None:
        self.record, self.errors = record, errors
        values, loadings = errors.standardised(values), errors.standardised(loadings)
        self.count = len(values)
        self._relevance = np.sum(loadings**2, axis=1)
        self._usual = max(self._relevance @ covariance.diagonal(), np.finfo(float).tiny)
        white = errors.whitened(values)
        # The k components move the readings in only k directions. The residual across those is the same at
        # every point, so it is computed once.
        directions, reduced = np.linalg.qr(errors.whitened(loadings.T))
        along = np.einsum("fm,fmr->fr", white, directions)
        self._across = np.sum((white - np.einsum("fr,fmr->fm", along, directions)) ** 2, axis=1)
        variances, axes = np.linalg.eigh(reduced @ covariance @ reduced.mT)
        self._variances = variances.clip(0)
        self._along = np.einsum("fr,frs->fs", along, axes)
        self._reduced = (axes.mT @ reduced).reshape(self._along.size, len(loadings))
        self._constants = errors.log_weights

    def squares(self, moments: Moments) -> tuple[Array, Array]:
        """Returns each form's sum of squared white residuals, and the rest of its log weight, (N, F)."""
        spreads = 1 + (moments.variance @ self._relevance / self._usual)[:, None, None] * self._variances
        residuals = self._along - (moments.mean @ self._reduced.T).reshape(spreads.shape)
        squares = self._across + np.einsum("nfr,nfr->nf", residuals, residuals / spreads)
        return squares, self._constants - np.log(spreads.astype(np.float32)).sum(axis=2) / 2

    def by_form(self, moments: Moments) -> Array:
        """Returns the log of each form's prior probability times its likelihood, (N, F)."""
        squares, logs = self.squares(moments)
        if self.record.has_a_size:
            return np.asarray(logs - squares / 2)
        return np.asarray(logs - (self.count + 1) / 2 * np.log(squares + _LEAST_SIZE**2))  # Student's law

    def scales(self, moments: Moments) -> Array:
        """Returns the factor of the errors' standard deviations that each form infers, (N, F)."""
        squares = self.squares(moments)[0]
        return (
            np.ones(squares.shape)
            if self.record.has_a_size
            else np.sqrt((squares + _LEAST_SIZE**2) / self.count)
        )


class Likelihood:
    def __init__(self, emulator: Emulator, observed: Observed, seed: int, pilot: Array) -> None:
        """`pilot` is a sample of the law. Its best points show the emulator's error near the fit."""
        self.observed, self._emulator, self._seed = observed, emulator, seed
        self.predictive = Predictive(emulator, observed.matrix, PATHS, seed)
        self._values = observed.values - observed.offsets - self.predictive.centre
        moments = self.moments(pilot)
        residuals = self._residuals(moments)
        self.std = np.sqrt(_with_guesses(observed, residuals) ** 2 + observed.missed + self.predictive.missed)
        self.std = np.maximum(self.std, _SOFTEST * abs(observed.side) * (residuals.std(axis=0) + 1e-70))
        errors = [Errors(self.std[record.rows], record.places) for record in observed.records]
        best = np.argsort(np.sum(self.misfits(moments) ** 2, axis=1))[:_BEST_OF_THE_PILOT]
        std = np.sqrt(moments.variance[best].mean(axis=0))
        covariance = self.predictive.correlation * np.outer(std, std)
        self.terms = [
            Term(record, own, self._values[record.rows], self.predictive.loadings[:, record.rows], covariance)
            for record, own in zip(observed.records, errors, strict=True)
        ]

    def moments(self, x: Array) -> Moments:
        found = self.predictive.components(x)
        # An error over a standard deviation from n paths follows Student's law, whose variance is
        # n / (n - 2). Dividing by n - 2 in place of n allows for that.
        return Moments(found[0], np.sum((found[1:] - found[0]) ** 2, axis=0) / (PATHS - 2))

    def logs(self, x: Array) -> Array:
        return np.concatenate([self._logs(self.moments(x[some])) for some in chunks(len(x), _POINTS_AT_ONCE)])

    def _logs(self, moments: Moments) -> Array:
        limits = np.flatnonzero(self.observed.side)
        logs = special.log_ndtr(-self.observed.side[limits] * self._scores(moments, limits)).sum(axis=1)
        return np.asarray(logs + sum(special.logsumexp(term.by_form(moments), axis=1) for term in self.terms))

    def _residuals(self, moments: Moments, rows: Array | slice = slice(None)) -> Array:
        return np.asarray(self._values[rows] - moments.mean @ self.predictive.loadings[:, rows])

    def _scores(
        self, moments: Moments, rows: Array | slice = slice(None), wider: Array | float = 1.0
    ) -> Array:
        """Returns readings less their predictions, in standard deviations of that gap, (N, rows)."""
        variance = (wider * self.std[rows]) ** 2 + moments.variance @ self.predictive.loadings[:, rows] ** 2
        return np.asarray(self._residuals(moments, rows) / np.sqrt(variance))

    def misfits(self, moments: Moments, wider: Array | float = 1.0) -> Array:
        """Returns by how many standard deviations each reading is missed. A limit that is kept is not."""
        scores, side = self._scores(moments, wider=wider), self.observed.side
        return np.where(side, np.maximum(side * scores, 0), abs(scores))

    def implausible(self, x: Array, chance: float) -> tuple[int, float] | None:
        """Returns the worst reading and its misfit, unless the likeliest forms of the errors explain them.

        They do not if every point misses some reading, or if even the best misses them all together.
        """
        moments, wider = self.moments(x), np.ones(len(self.std))
        squares = np.sum(self.misfits(moments)[:, self.observed.side != 0] ** 2, axis=1)
        count = np.count_nonzero(self.observed.side)
        for term in self.terms:
            number = special.softmax(term.by_form(moments), axis=1).mean(axis=0).argmax()
            form, scale = term.errors.forms[number], term.scales(moments)[:, number].mean()
            wider[term.record.rows] = scale * np.sqrt(1 + form.size**2)
            squares, count = squares + term.squares(moments)[0][:, number] / scale**2, count + term.count
        misfits = self.misfits(moments, wider)
        best = misfits[squares.argmin()]
        limit = -special.ndtri(chance / len(best) / 2)
        if misfits.max(axis=1).min() > limit or squares.min() > stats.chi2.isf(chance, count):
            return int(best.argmax()), float(best.max())
        return None

    def resamples(self, x: Array, law: InputLaw) -> list[Array]:
        """Returns the rows of a sample x that the mean, and then each path in its place, would give."""
        wanted = np.asarray(self.observed.matrix.any(axis=1))
        paths = Outcomes(self._emulator, law, wanted, PATHS, self._seed).components(x[:_MOST_RESAMPLED])
        mean, variance = self.moments(x[:_MOST_RESAMPLED])
        logs = [self._logs(Moments(mean + path - paths[0], variance)) for path in paths]
        places = (np.arange(len(mean)) + 0.5) / len(mean)
        return [np.searchsorted(special.softmax(own - logs[0]).cumsum()[:-1], places) for own in logs]

    def forms_drawn(self, x: Array, rng: np.random.Generator) -> Iterator[tuple[Term, Array, Array]]:
        """Yields the term of each single output, with a form drawn for each point and that form's scale."""
        moments = self.moments(x)
        for term in (term for term in self.terms if term.record.name):
            logs = term.by_form(moments)
            numbers = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
            yield term, numbers, term.scales(moments)[np.arange(len(x)), numbers]


def _with_guesses(observed: Observed, residuals: Array) -> Array:
    """Returns the readings' std. An unknown one is guessed from the differences of neighbours."""
    std = observed.std.copy()
    for record in (record for record in observed.records if not record.has_a_size):
        own = residuals[:, record.rows]
        own = own if record.places is None else own[:, np.lexsort(record.places.T)]
        guess = np.sqrt(np.mean(np.diff(own) ** 2, axis=1).min() / 2)
        std[record.rows] = max(
            guess, _SOFTEST * (own.std(axis=0).mean() or abs(observed.values[record.rows]).max() or 1)
        )
    return std
