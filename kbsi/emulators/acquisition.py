"""Choosing further runs: at an emulator's extremes, and where they would narrow its indices most."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from kbsi.anova.functionals import PickFreezeSample
from kbsi.anova.pick_freeze import SOURCES
from kbsi.base.arrays import Array
from kbsi.emulators.base import Regressor
from kbsi.emulators.events import probability
from kbsi.inputs.law import InputLaw
from kbsi.inputs.sequences import sobol_pairs

_EXTREME_SHARE = 0.25  # of the chosen runs
_FEWEST_PATHS, _PATHS_BY_RUN = 800, 4  # each chosen run uses up one of the paths' degrees of freedom
_ROUGH_PATHS = 48  # on all the candidates
_SHORTLIST, _INDEX_POINTS = 1024, 512
# The weights of three kinds of target. They were set on the development benchmarks.
_INDICES_WEIGHT, _VALUES_WEIGHT, _VARIANCE_WEIGHT = 1, 1 / 20**2, 1 / 7**2
_EVENT_NOISE = 0.01  # without it, one stray path would make its candidate look worth a run

Paths = Callable[[Array], Array]  # returns the mean and then the paths at N points, (N, c)


class Guide(NamedTuple):
    """An emulator of one output or event, which guides the choice of runs."""

    regressor: Regressor  # of one output
    limits: list[float] | None  # if it serves an event

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        """Draws paths. An event's are 0 or 1, so that the runs go where the threshold is in doubt."""
        paths = self.regressor.sample_paths(count, np.ones(1), rng)

        def values(x: Array) -> Array:
            y = paths(x)[..., 0].T
            return probability(y, self.limits, 0.0) if self.limits else y

        return values


def choose_runs(
    guides: list[Guide], law: InputLaw, candidates: Array, count: int, rng: np.random.Generator
) -> list[int]:
    """Returns the positions of `count` of the candidates, which are a sample of the input law."""
    chosen = _extremes(guides, candidates, round(_EXTREME_SHARE * count), rng)
    shortlist, weights = _shortlist(guides, candidates, max(_SHORTLIST, 2 * count), rng)
    shortlist = np.append(chosen, shortlist).astype(int)
    weights = np.append(np.zeros(len(chosen)), weights)
    paths = max(_FEWEST_PATHS, _PATHS_BY_RUN * count)
    covariances = [_Covariances(guide, law, candidates[shortlist], weights, paths, rng) for guide in guides]
    for step in range(count):
        best = step
        if step == len(chosen):
            gains = np.sum([each.gains() for each in covariances], axis=0)
            best = int(np.where(np.isin(shortlist, chosen), -1, gains).argmax())
            chosen.append(int(shortlist[best]))
        for each in covariances:  # so that a round does not crowd into one place
            each.condition_on(best)
    return chosen


def _extremes(guides: list[Guide], candidates: Array, count: int, rng: np.random.Generator) -> list[int]:
    """Returns up to `count` candidates at which the mean, and then a path, is highest or lowest.

    A run there finds a rare regime, or refutes a false tail. A candidate counts only if its value lies beyond
    those of the runs and of the candidates chosen so far, since most paths have their extremes in one corner.
    """
    # An event and its output have the same extremes.
    guides = list({guide.regressor.y.tobytes(): guide for guide in guides}.values())
    values = [Guide(regressor, None).paths(count, rng)(candidates) for regressor, _ in guides]
    chosen: list[int] = []
    for path, (guide, own), sign in product(range(1 + count), zip(guides, values, strict=True), (1, -1)):
        reached = np.max(sign * np.append(guide.regressor.y, own[chosen, path]))
        if np.max(sign * own[:, path]) > reached and len(chosen) < count:
            chosen.append(int(np.argmax(sign * own[:, path])))
    return chosen


def _shortlist(
    guides: list[Guide], candidates: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Returns some candidates, with the weights under which they are a sample of the law again.

    Half are drawn evenly. The others go where the paths' squares differ most, as they do in a rare regime.
    """
    chances = np.full(len(candidates), 1 / len(candidates))
    for guide in guides:
        values = guide.paths(_ROUGH_PATHS, rng)(candidates)
        mean = values[:, 0]
        spread = values[:, 1:].var(axis=1) * ((mean - mean.mean()) ** 2 + values.var() / 2)
        chances += spread / (spread.sum() or 1) / len(guides)
    chances /= chances.sum()
    drawn = rng.choice(len(candidates), min(size, len(candidates)), replace=False, p=chances)
    return drawn, 1 / -np.expm1(-size * chances[drawn])


class _Covariances:
    """The covariances, over one output's paths, between its values at some points and each target.

    A run at the point c lowers the variance of a target T by Cov(T, f(c))² / (Var f(c) + noise), as in any
    conditioning of jointly normal variables (Cohn 1996). The targets are the values themselves, on which
    every result rests, the Sobol' indices, and the output's variance.
    """

    def __init__(
        self, guide: Guide, law: InputLaw, points: Array, weights: Array, count: int, rng: np.random.Generator
    ) -> None:
        paths = guide.paths(count, rng)
        values = paths(points)[:, 1:]
        indices = _sobol_indices(guide, paths, law, rng)[:, 1:]
        self._noise = _EVENT_NOISE if guide.limits else guide.regressor.noise().item()
        weights = weights / weights.sum()
        squares = (values - weights @ values) ** 2
        variance = weights @ squares.mean(axis=1) or 1
        covariance = np.cov(np.vstack([values, indices, weights @ squares / variance]))
        self._with_points = covariance[:, : len(points)]  # a row for each target
        # A value counts for more the more it adds to the variance.
        of_values = _VALUES_WEIGHT * weights * (squares.mean(axis=1) / variance + 1) / 2 / variance
        of_indices = np.full(len(indices), _INDICES_WEIGHT / len(indices))
        self._weights = np.concatenate([of_values, of_indices, [_VARIANCE_WEIGHT]])

    def gains(self) -> Array:
        """Returns how much a run at each point would lower the weighted sum of the targets' variances."""
        variances = self._with_points.diagonal() + self._noise
        return np.asarray(self._weights @ self._with_points**2 / np.where(variances > 0, variances, np.inf))

    def condition_on(self, point: int) -> None:
        if (variance := self._with_points[point, point] + self._noise) > 0:
            self._with_points -= np.outer(self._with_points[:, point], self._with_points[point] / variance)


def _sobol_indices(guide: Guide, paths: Paths, law: InputLaw, rng: np.random.Generator) -> Array:
    """Returns rough first-order and total indices of the inputs that are not screened out, (2 d, c)."""
    units = sobol_pairs(law.width, _INDEX_POINTS, rng)
    unmixed, indices = [paths(law.sample(unit)) for unit in units], []
    centre = np.mean(unmixed, axis=(0, 1))
    for j in sorted(set(law.varying) - guide.regressor.screened_out):
        subset = law.subset("", [j], False)
        shared = unmixed if subset.independent_of_rest else []
        values = shared + [paths(law.points(subset, units[u], units[z])) for u, z in SOURCES[len(shared) :]]
        sample = PickFreezeSample(j, *((each - centre)[..., None] for each in values))
        first, total, variance = (
            share * (left * right).mean(axis=0)[:, 0] for left, right, share in sample.factors()
        )
        indices += [each / np.where(variance > 0, variance, 1) for each in (first, total)]
    return np.array(indices)
