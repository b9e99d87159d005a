"""Which columns depend on one another beyond chance. On a law's innovations, this tests the law."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import linalg, sparse, stats
from scipy.special import ndtri

from kbsi.base.arrays import Array

# The chances of finding any correlation, and any other pattern, among independent inputs.
_CHANCE_OF_CORRELATION, _CHANCE_OF_PATTERN = 0.01, 0.002
_NEGLIGIBLE, _NOTICEABLE = 0.05, 0.12  # correlations that share 0.25% and 1.4% of the variance
_DEGREE = 3
_MOST_FOR_TRIPLES = 30


def correlated(x: Array, labelled: Sequence[bool], rows: float) -> Array:
    """Tells which pairs of columns are correlated, (d, d). `rows` is the effective number of rows.

    The test takes the normal scores of the ranks, with Fisher's transformation and Bonferroni's bound.
    """
    d = x.shape[1]
    matrix = np.atleast_2d(np.corrcoef(ndtri(stats.rankdata(x, axis=0) / (len(x) + 1)).T))
    critical = np.tanh(ndtri(1 - _CHANCE_OF_CORRELATION / max(d * (d - 1), 2)) / np.sqrt(max(rows - 3, 1)))
    ordered = ~np.array(labelled, bool)
    return np.asarray(
        (abs(matrix) > max(critical, _NEGLIGIBLE)) & np.outer(ordered, ordered) & ~np.eye(d, dtype=bool)
    )


def _contrasts(column: Array, labelled: bool) -> Array:
    """Returns polynomials in the ranks, or contrasts between labels, that are orthonormal over the rows."""
    centred = stats.rankdata(column) / len(column) - 0.5
    terms = (
        column[:, None] == np.unique(column) if labelled else centred[:, None] ** np.arange(1, _DEGREE + 1)
    )
    return np.asarray(linalg.orth(terms - terms.mean(axis=0), rcond=1e-8) * np.sqrt(len(column)))


def patterned(x: Array, labelled: Sequence[bool], rows: float) -> Array:
    """Tells which pairs of columns show any pattern, (d, d).

    It uses Neyman's smooth test for each pair, and a test of the product of ranks for each triple.
    """
    d = x.shape[1]
    contrasts = [_contrasts(column, each) for column, each in zip(x.T, labelled, strict=True)]
    sizes = np.array([each.shape[1] for each in contrasts])
    owners = np.repeat(np.eye(d), sizes, axis=1)
    stacked = np.hstack(contrasts)
    squares = owners @ (stacked.T @ stacked / len(x)) ** 2 @ owners.T
    freedom = np.outer(sizes, sizes)
    found = stats.chi2.sf(rows * squares, freedom) < _CHANCE_OF_PATTERN / max(d * (d - 1) / 2, 1)
    found &= (squares - freedom / rows > _NOTICEABLE**2) & ~np.eye(d, dtype=bool)
    if 3 <= d <= _MOST_FOR_TRIPLES:
        ranks = stats.zscore(stats.rankdata(x, axis=0))
        means = np.array([(ranks * column[:, None]).T @ ranks / len(x) for column in ranks.T])
        triples = [list(each) for each in combinations(range(d), 3)]
        critical = max(ndtri(1 - _CHANCE_OF_PATTERN / (2 * len(triples))) / np.sqrt(rows), _NOTICEABLE)
        for triple in triples:
            # The product's own size is the scale, since dependent pairs make it larger.
            if (
                abs(mean := means[tuple(triple)]) > critical
                and abs(mean) > critical * ranks[:, triple].prod(axis=1).std()
            ):
                found[np.ix_(triple, triple)] = ~np.eye(3, dtype=bool)
    return np.asarray(found)


def connected(links: Array) -> list[list[int]]:
    """Returns the sets of two or more columns that the links join."""
    count, labels = sparse.csgraph.connected_components(links, directed=False)
    return [each for k in range(count) if len(each := np.flatnonzero(labels == k).tolist()) > 1]
