"""Choosing further runs: to refute what an emulator claims, and to narrow its indices and probabilities."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from kbsi.anova.functionals import PickFreezeSample
from kbsi.anova.pick_freeze import SOURCES
from kbsi.base.arrays import Array
from kbsi.emulators.base import Regressor
from kbsi.emulators.events import probability
from kbsi.emulators.tilt import RARE, Tilt, distance
from kbsi.inputs.law import InputLaw
from kbsi.inputs.sequences import sobol_pairs, sobol_points

# Shares of the chosen runs: at the limits of rare events, and then of the others.
_AT_A_LIMIT, _EXTREME_SHARE, _REFUTING_SHARE = 2 / 3, 0.25, 0.25
_SMALL, _END = (
    0.01,
    0.01,
)  # a total index that is about to be called fixable, and the tail in which it is tried
_HOPELESS = 1e-10  # the probability of an event that is worth no run
_MINOR, _REACHED = 0.03, 0.1  # the least part of an event to look for; in standard deviations, near enough
_FEWEST_PATHS, _PATHS_BY_RUN = 800, 4  # each chosen run uses up one of the paths' degrees of freedom
_ROUGH_PATHS = 48  # on all the candidates
_SHORTLIST, _INDEX_POINTS = 1024, 512
# The weights of three kinds of target. They were set on the development benchmarks.
_INDICES_WEIGHT, _VALUES_WEIGHT, _VARIANCE_WEIGHT = 1, 1 / 20**2, 1 / 7**2
_EVENT_NOISE = 0.01  # without it, one stray path would make its candidate look worth a run

Safest = Callable[[Array, int], Array]  # drops points that are likely to fail, as far as that leaves so many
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
    guides: list[Guide],
    law: InputLaw,
    candidates: Array,
    count: int,
    safest: Safest,
    rng: np.random.Generator,
) -> Array:
    """Returns `count` points. The candidates are a sample of the input law."""
    events = [guide for guide in guides if guide.limits]
    shares = [guide.paths(0, rng)(candidates).mean() for guide in events]
    rare = [
        (guide, share > 0.5)
        for guide, share in zip(events, shares, strict=True)
        if not RARE < share < 1 - RARE
    ]
    each = int(_AT_A_LIMIT * count / max(len(rare), 1))
    points = np.vstack([candidates[:0], *(at_the_limit(*event, law, each, safest, rng) for event in rare)])
    count -= len(points)

    paths = [guide.paths(max(_FEWEST_PATHS, _PATHS_BY_RUN * count), rng) for guide in guides]
    indices = [_sobol_indices(guide, own, law, rng) for guide, own in zip(guides, paths, strict=True)]
    large = {j for own in indices for j, (_, total) in own.items() if total[0] >= _SMALL}
    refuting = _refuting(law, sorted(set(law.varying) - large), round(_REFUTING_SHARE * count), safest, rng)
    settled = np.vstack(
        [refuting, candidates[_extremes(guides, candidates, round(_EXTREME_SHARE * count), rng)]]
    )
    shortlist, weights = _shortlist(guides, candidates, max(_SHORTLIST, 2 * count), rng)
    shortlist = np.vstack([settled, candidates[shortlist]])
    weights = np.append(np.zeros(len(settled)), weights)
    covariances = [
        _of_the_indices(guide, own(shortlist)[:, 1:], weights, list(found.values()))
        for guide, own, found in zip(guides, paths, indices, strict=True)
    ]
    return np.vstack([points, _most_telling(covariances, shortlist, count, len(settled))])


def _most_telling(covariances: list[_Covariances], points: Array, count: int, settled: int = 0) -> Array:
    """Returns the first `settled` points, and then each that tells most, given those before it."""
    is_free, chosen = np.ones(len(points), bool), []
    for step in range(count):
        gains = np.sum([each.gains() for each in covariances], axis=0)
        chosen.append(step if step < settled else int(np.where(is_free, gains, -1).argmax()))
        is_free &= (points != points[chosen[-1]]).any(axis=1)
        for each in covariances:  # so that a round does not crowd into one place
            each.condition_on(chosen[-1])
    return points[chosen]


def _refuting(law: InputLaw, small: list[int], count: int, safest: Safest, rng: np.random.Generator) -> Array:
    """Returns points with every small input at one of its ends, which test that these can be fixed."""
    if not (small and count):
        return np.zeros((0, law.d))
    unit = sobol_points(law.width, 4 * count, rng)
    unit[:, small] = np.where(sobol_points(len(small), len(unit), rng) < 0.5, _END, 1 - _END)
    return safest(law.sample(unit), count)[:count]


def at_the_limit(
    guide: Guide, is_usual: bool, law: InputLaw, count: int, safest: Safest, rng: np.random.Generator
) -> Array:
    """Returns points that tell most where a rare event's limit lies, and so how likely it is.

    A value counts by its weight times the density with which it lies on the limit (Picheny et al. 2010).
    """
    assert guide.limits
    limits, sign = guide.limits, -1 if is_usual else 1
    few, many = (Guide(guide.regressor, None).paths(size, rng) for size in (_ROUGH_PATHS, _FEWEST_PATHS))

    def on_one_path_each(x: Array) -> Array:
        return sign * distance(few(x)[np.arange(len(x)), np.arange(len(x)) % _ROUGH_PATHS], limits)

    scores, logs = Tilt.towards(law, on_one_path_each, rng).draw(8 * _SHORTLIST, rng)
    x = law.sample(ndtr(scores))
    rough = sign * distance(few(x), limits)
    chances = (rough < 0).mean(axis=1)
    if (chance := chances @ np.exp(logs) / len(x)) < _HOPELESS:
        return x[:0]
    in_the_tails = _in_the_tails(law, guide.regressor.x, _MINOR * chance, count // 2, rng)
    in_the_tails = safest(in_the_tails, 0) if len(in_the_tails) else in_the_tails
    count -= len(in_the_tails)
    std = np.maximum(rough.std(axis=1), np.finfo(float).tiny ** 0.25)
    doubts = np.exp(logs - (rough[:, 0] / std) ** 2 / 2)
    # The points in most doubt are a sample of that doubt, and so each weighs the same.
    x = safest(
        x[np.argsort(-(doubts / rng.exponential(size=len(x))))[: max(_SHORTLIST // 2, 2 * count)]], count
    )
    values = many(x)[:, 1:]
    variances = np.maximum(values.var(axis=1), np.finfo(float).tiny)
    covariances = _Covariances(np.cov(values), 1 / variances, guide.regressor.noise().item())
    return np.vstack([in_the_tails, _most_telling([covariances], x, count)])


def _in_the_tails(law: InputLaw, x: Array, chance: float, most: int, rng: np.random.Generator) -> Array:
    """Returns points in each input's tails of this chance, if the runs x have not reached them.

    Another way to the event may lie there, of which the emulator knows nothing.
    """
    ends = law.quantiles(np.array([chance, 1 - chance]))
    margin = _REACHED * x.std(axis=0)
    lacking = [(j, chance) for j in law.varying if x[:, j].min() > ends[0, j] + margin[j]]
    lacking += [(j, 1 - chance) for j in law.varying if x[:, j].max() < ends[1, j] - margin[j]]
    if not (count := min(most, len(lacking))):
        return x[:0]
    unit = sobol_points(law.width, count, rng)
    for number, (j, end) in enumerate(lacking):  # where the runs are too few, they each take several
        unit[number % count, j] = end
    return law.sample(unit)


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


def _of_the_indices(guide: Guide, values: Array, weights: Array, indices: list[Array]) -> _Covariances:
    """Returns the covariances with three kinds of target, from the paths' values at weighted points.

    They are the values themselves, on which every result rests, the Sobol' indices, and the variance.
    """
    on_paths = np.reshape(indices, (-1, 1 + values.shape[1]))[:, 1:]
    weights = weights / weights.sum()
    squares = (values - weights @ values) ** 2
    variance = weights @ squares.mean(axis=1) or 1
    covariance = np.cov(np.vstack([values, on_paths, weights @ squares / variance]))
    # A value counts for more the more it adds to the variance.
    of_values = _VALUES_WEIGHT * weights * (squares.mean(axis=1) / variance + 1) / 2 / variance
    of_indices = np.full(len(on_paths), _INDICES_WEIGHT / max(len(on_paths), 1))
    noise = _EVENT_NOISE if guide.limits else guide.regressor.noise().item()
    return _Covariances(
        covariance[:, : len(values)], np.concatenate([of_values, of_indices, [_VARIANCE_WEIGHT]]), noise
    )


@dataclass
class _Covariances:
    """The covariances, over one output's paths, between each target and its values at some points.

    A run at the point c lowers the variance of a target T by Cov(T, f(c))² / (Var f(c) + noise), as in any
    conditioning of jointly normal variables (Cohn 1996). The first targets are the values themselves.
    """

    _with_points: Array  # a row for each target
    _weights: Array  # of the targets
    _noise: float

    def gains(self) -> Array:
        """Returns how much a run at each point would lower the weighted sum of the targets' variances."""
        variances = self._with_points.diagonal() + self._noise
        return np.asarray(self._weights @ self._with_points**2 / np.where(variances > 0, variances, np.inf))

    def condition_on(self, point: int) -> None:
        if (variance := self._with_points[point, point] + self._noise) > 0:
            self._with_points -= np.outer(self._with_points[:, point], self._with_points[point] / variance)


def _sobol_indices(guide: Guide, paths: Paths, law: InputLaw, rng: np.random.Generator) -> dict[int, Array]:
    """Returns rough first-order and total indices, (2, c), of each input that is not screened out."""
    units = sobol_pairs(law.width, _INDEX_POINTS, rng)
    unmixed, indices = [paths(law.sample(unit)) for unit in units], {}
    centre = np.mean(unmixed, axis=(0, 1))
    for j in sorted(set(law.varying) - guide.regressor.screened_out):
        subset = law.subset("", [j], False)
        shared = unmixed if subset.independent_of_rest else []
        values = shared + [paths(law.points(subset, units[u], units[z])) for u, z in SOURCES[len(shared) :]]
        sample = PickFreezeSample(j, *((each - centre)[..., None] for each in values))
        first, total, variance = (
            share * (left * right).mean(axis=0)[:, 0] for left, right, share in sample.factors()
        )
        indices[j] = np.array([first, total]) / np.where(variance > 0, variance, 1)
    return indices
