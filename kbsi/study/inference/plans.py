"""Rows that were planned. They stand for a law that they do not show, and may be unable to answer for it."""

from __future__ import annotations

import math
from itertools import combinations, islice

import numpy as np
from scipy import stats

from kbsi.base.arrays import Array

_BASELINE_SHARE = 0.4  # of the runs; two inputs that are swept in turn each stay at theirs in half
_EXPECTED_TOGETHER = 7  # runs, of which independent columns give none with a chance of 0.001
_DESIGN_LEVELS, _MOST_WAYS, _MOST_PROJECTIONS = 5, 5, 2000
_LEAST_MISSING, _BEYOND_CHANCE = 0.25, 0.1  # shares of the combinations
_TOO_ORTHOGONAL = 1e-3  # the chance of such small correlations in a random sample


def may_have_weights(levels: Array) -> bool:
    """Tells whether a grid's levels may be a quadrature's nodes: neither round numbers nor even steps.

    Three nodes are evenly spaced too, and two have equal weights.
    """

    def have_digits(digits: int) -> bool:
        return all(level % 1 == 0 or float(f"{level:.{digits}g}") == round(level, 12) for level in levels)

    steps = [np.diff(levels), *([np.diff(np.log(levels))] if levels[0] > 0 else [])]
    is_even = any(np.allclose(step, step.mean(), rtol=0.03, atol=0) for step in steps)
    return not (have_digits(2) or (is_even and (len(levels) != 3 or have_digits(3))))


def swept_in_turn(x: Array) -> list[int]:
    """Returns the inputs that stay at a baseline, and of which two never leave it in the same run."""
    away = (x != stats.mode(x, axis=0).mode).astype(float)
    shares = away.mean(axis=0)
    swept = (shares > 0) & (shares <= 1 - _BASELINE_SHARE)
    apart = (away.T @ away == 0) & np.outer(swept, swept)
    if np.mean(away.sum(axis=1) > 1) > _BEYOND_CHANCE:  # the table as a whole is no such sweep
        is_switch = np.array([len(np.unique(column)) == 2 for column in x.T])  # which may exclude another
        apart &= (len(x) * np.outer(shares, shares) > _EXPECTED_TOGETHER) & ~np.outer(is_switch, is_switch)
    return list(np.flatnonzero(apart.any(axis=0)).tolist())


def aliased(x: Array) -> list[int]:
    """Returns the inputs of an orthogonal design on few levels that lacks many of their combinations.

    An effect can then pass wholly for another, while every run is predicted well. No test of the rows shows
    that, since they spread more evenly than a sample.
    """
    codes = np.column_stack([np.unique(column, return_inverse=True)[1] for column in x.T])
    few = np.flatnonzero((codes.max(axis=0) > 0) & (codes.max(axis=0) < _DESIGN_LEVELS)).tolist()
    if len(few) < 3:
        return []
    correlations = np.atleast_2d(np.corrcoef(codes[:, few].T))[np.triu_indices(len(few), 1)]
    if stats.chi2.cdf(len(x) * correlations @ correlations, len(correlations)) > _TOO_ORTHOGONAL:
        return []
    is_exact = abs(correlations).max() < 1e-9
    shares = {j: np.bincount(codes[:, j]) / len(x) for j in few}
    inputs: set[int] = set()
    for ways in range(2, _MOST_WAYS + 1):
        for members in islice(combinations(few, ways), _MOST_PROJECTIONS):
            mass = np.array(math.prod(np.ix_(*(shares[j] for j in members))))
            by_chance = (mass * (1 - mass) ** len(x)).sum()
            mass[tuple(codes[:, members].T)] = 0
            # Any design of this size lacks most of a larger table.
            is_small = is_exact and mass.size <= 2.5 * len(x)
            if mass.sum() >= (
                _BEYOND_CHANCE if is_small else max(_LEAST_MISSING, by_chance + _BEYOND_CHANCE)
            ):
                inputs.update(members)
    return sorted(inputs)
