"""The part of the input law on which the runs say nothing. An emulator's Q² cannot show it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from kbsi.base.arrays import Array, generator
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of

_BASELINE_SHARE = 0.4  # of the runs; two inputs that are swept in turn each stay at theirs in half
_DESIGN_LEVELS, _MOST_WAYS, _MOST_PROJECTIONS = 5, 5, 2000
_LEAST_MISSING = 0.25
_TOO_ORTHOGONAL = 1e-3  # the chance of such small correlations in a random sample
_QUERIES, _SAMPLES, _MOST_RUNS = 600, 16, 1500
_NEAR = 0.125  # in probability: an emulator bridges the gaps between five even levels
_USUAL_SHARE, _LEAST_SHARE, _BEYOND_CHANCE = 0.05, 0.1, 5.0
_BY_CHANCE_IN_RUNS = 6  # a gap that holds this many runs' share of the law is not rare


@dataclass(frozen=True)
class Unvisited:
    share: float  # of an index that may belong elsewhere
    inputs: list[int]
    cause: str  # it follows the inputs' names


def one_at_a_time(x: Array, exempt: Sequence[int]) -> Unvisited | None:
    """Finds inputs that stay at a baseline, and of which two never leave it in the same run."""
    away = x != stats.mode(x, axis=0).mode
    swept = (away.mean(axis=0) <= 1 - _BASELINE_SHARE) & ~np.isin(np.arange(x.shape[1]), exempt)
    apart = ((away.T @ away.astype(float)) == 0) & np.outer(swept, swept)
    cause = "are changed one at a time, so the runs cannot show how they act together"
    return Unvisited(1.0, np.flatnonzero(apart.any(axis=0)).tolist(), cause) if apart.any() else None


def aliased(x: Array) -> Unvisited | None:
    """Finds an orthogonal design on few levels that lacks many combinations of a few inputs.

    An effect can then pass wholly for another, while every run is predicted well.
    """
    codes = np.column_stack([np.unique(column, return_inverse=True)[1] for column in x.T])
    few = np.flatnonzero(codes.max(axis=0) < _DESIGN_LEVELS).tolist()
    if len(few) < 2:
        return None
    correlations = np.atleast_2d(np.corrcoef(codes[:, few].T))[np.triu_indices(len(few), 1)]
    exact = abs(correlations).max() < 1e-9
    if (
        not exact
        and stats.chi2.cdf(len(x) * correlations @ correlations, len(correlations)) > _TOO_ORTHOGONAL
    ):
        return None
    shares = {j: np.bincount(codes[:, j]) / len(x) for j in few}
    found: set[int] = set()
    for ways in range(2, _MOST_WAYS + 1):
        for members in islice(combinations(few, ways), _MOST_PROJECTIONS):
            mass = np.array(math.prod(np.ix_(*(shares[j] for j in members))))
            by_chance = (mass * (1 - mass) ** len(x)).sum()
            mass[tuple(codes[:, members].T)] = 0
            # Any design of this size lacks most of a larger table.
            small = exact and mass.size <= 2.5 * len(x)
            if mass.sum() >= (_LEAST_SHARE if small else max(_LEAST_MISSING, by_chance + _LEAST_SHARE)):
                found.update(members)
    cause = "form a fraction of a factorial design, in which some effects are aliased: one passes for another"
    return Unvisited(1.0, sorted(found), cause) if found else None


def far_from_the_runs(
    law: InputLaw, x: Array, candidates: Sequence[Sequence[int]], effective: float
) -> Unvisited | None:
    """Finds the share of the law that lies farther from the runs than from a sample of the law itself.

    It is measured along each of the candidate sets of inputs, and failing those along all. That sample has
    the `effective` number of rows.
    """
    rng = generator(0, "unvisited")
    x = x[rng.permutation(len(x))[:_MOST_RUNS]]
    size = int(np.clip(effective, 2, len(x)))
    pool = law.sample(rng.random((_QUERIES + 4 * max(len(x), _QUERIES), law.width)))

    def placed(points: Array, members: Sequence[int]) -> Array:
        return np.hstack(
            [
                points[:, j, None] == np.arange(len(labels))
                if (labels := labels_of(law.marginals[j]))
                else law.marginals[j].cdf(points[:, j])[:, None]
                for j in members
            ]
        ).astype(float)

    def share(members: Sequence[int]) -> float:
        queries, others = np.split(placed(pool, members), [_QUERIES])
        own = KDTree(placed(x, members)).query(queries)[0]
        if np.mean(own > _NEAR) < _LEAST_SHARE:
            return 0.0
        usual = np.array([KDTree(rng.permutation(others)[:size]).query(queries)[0] for _ in range(_SAMPLES)])
        reach = max(np.quantile(usual, 1 - _USUAL_SHARE), _NEAR) * (1 + 1e-9)
        far = np.mean(own > reach)
        by_chance = np.mean(usual > reach, axis=1)
        excess = far - by_chance.mean()
        return (
            float(excess / (1 - by_chance.mean()))
            if excess > max(_LEAST_SHARE, _BY_CHANCE_IN_RUNS / size, _BEYOND_CHANCE * by_chance.std())
            else 0.0
        )

    for sets in (candidates, [range(law.d)]):
        if shares := {tuple(members): found for members in sets if (found := share(members))}:
            largest = max(shares.values())
            cause = (
                f"leave {largest:.0%} of the input law far from every run, where the emulator can only guess"
            )
            return Unvisited(largest, sorted({j for members in shares for j in members}), cause)
    return None
