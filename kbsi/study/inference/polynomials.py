"""Sparse polynomials, by which one of a table's columns may follow from others."""

from __future__ import annotations

import heapq
import warnings
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.coordinates import coordinate_for
from kbsi.inputs.marginals import Marginal

_POOL, _DEGREE = 2500, 16


@dataclass(frozen=True)
class SparsePolynomial:
    degrees: Array  # (terms, d)
    sizes: Array  # (terms,): the absolute value of each coefficient


def orthonormal_polynomials(marginal: Marginal, x: Array, ratios: bool) -> Array:
    """Returns polynomials at x, (N, degree + 1), orthonormal under the marginal (Stieltjes' procedure)."""
    coordinate = coordinate_for(marginal, ratios)
    nodes, weights = marginal.quadrature(2048)
    t = coordinate(np.append(x, nodes))
    weights = np.append(np.zeros(len(x)), weights)
    found = [np.ones_like(t)]
    previous = np.zeros_like(t)
    norm = 0.0
    for _ in range(0 if coordinate.kind == "label" else min(_DEGREE, len(nodes) - 1)):
        following = (t - weights @ (t * found[-1] ** 2)) * found[-1] - norm * previous
        previous = found[-1]
        norm = np.sqrt(weights @ following**2)
        found.append(following / norm)
    return np.column_stack(found)[: len(x)]


def _products(features: list[Array], degrees: Array) -> Array:
    values = np.ones((len(features[0]), len(degrees)))
    for j in np.flatnonzero(degrees.any(axis=0)):
        used = np.flatnonzero(degrees[:, j])
        values[:, used] *= features[j][:, degrees[used, j]]
    return values


@lru_cache(maxsize=16)
def _simplest_terms(highest: tuple[int, ...]) -> Array:
    """Returns terms in the order of a hyperbolic norm, which puts few inputs and low degrees first."""
    found: list[tuple[int, ...]] = []
    queue = [(0.0, (0,) * len(highest), 0)]
    while queue and len(found) <= _POOL:
        norm, term, start = heapq.heappop(queue)
        found.append(term)
        for j in range(start, len(term)):
            if term[j] < highest[j]:
                grown = (*term[:j], term[j] + 1, *term[j + 1 :])
                heapq.heappush(queue, (round(norm + grown[j] ** 0.7 - term[j] ** 0.7, 9), grown, j))
    return np.array(found[1:], int).reshape(-1, len(highest))


def sparse_polynomial(features: list[Array], z: Array) -> tuple[SparsePolynomial, float]:
    """Returns the best sparse fit by a penalised likelihood, and the share of variance that it leaves."""
    from sklearn.linear_model import orthogonal_mp  # slow to import, and only fitting needs it

    runs = len(z)
    highest = [each.shape[1] - 1 for each in features]
    best = SparsePolynomial(np.zeros((0, len(features)), int), np.zeros(0))
    best_gain, left = 0.0, 1.0
    for _ in range(2):
        pool = _simplest_terms(tuple(highest))
        columns = _products(features, pool)
        columns -= columns.mean(axis=0)
        norms = np.linalg.norm(columns, axis=0) + 1e-12
        cost = np.log(len(features) + np.arange(len(pool)))  # a term further down the list is less likely
        for size in sorted({min(len(pool), s) for s in (4 * len(features), 300, _POOL)}):
            with warnings.catch_warnings(action="ignore"):  # it warns when the fit is already exact
                path = orthogonal_mp(
                    columns[:, :size] / norms[:size],
                    z,
                    n_nonzero_coefs=min(runs // 2, size, 60),
                    return_path=True,
                )
            for step in path.reshape(size, -1).T[::-1][::2]:
                # The greedy path keeps its early mistakes, but their coefficients fade as it goes on.
                residual = z - columns[:, :size] @ (step / norms[:size])
                error = residual @ residual / (runs - np.count_nonzero(step)) + 1e-9
                kept = np.flatnonzero(step**2 > 2 * error * cost[:size])
                sizes = abs(step[kept]) / norms[kept]
                gain = -runs * np.log(error) / 2 - (cost[kept] + np.log(step[kept] ** 2 / error) / 2).sum()
                if len(kept) and gain > best_gain and np.count_nonzero(step) < 2 * len(kept) + 10:
                    best = SparsePolynomial(pool[kept], sizes)
                    best_gain, left = gain, error
        # With the idle inputs out of the way, the pool reaches further.
        used = best.degrees.sum(axis=0) > 0
        if used.all() or not used.any():
            break
        highest = [degree if keep else 0 for degree, keep in zip(highest, used, strict=True)]
    return best, left
