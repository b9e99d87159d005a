"""Columns that follow from others: by a constraint on the inputs, or because they are outputs."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import stats

from kbsi.base.arrays import Array, varies
from kbsi.inputs.estimation import rank_correlation

# Shares of a column's variance that may be left: by a linear relation, by a sum of rounded terms, by a smooth
# function, and by one that is far from linear or has unrelated arguments.
_LINEAR, _ROUNDED, _SMOOTH, _ROUGH = 2e-5, 0.03, 1e-3, 0.3
_UNRELATED = 0.25  # a correlation
_STARTS = (1.0, 4.0)  # length scales; from a long one, a wave passes for noise
_SPARE_ROWS = 4  # beyond a fit's terms, without which it would be exact by itself
_MOST_ROWS, _MOST_ARGUMENTS, _MOST_MISSES = 150, 10, 3


def linear_relations(x: Array, columns: Sequence[int]) -> Array:
    """Returns coefficients, (relations, d), with which these columns combine to a constant.

    Each relation ends with the coefficient 1, for the column that follows from earlier ones.
    """
    centred = x - x.mean(axis=0)
    scales = x.std(axis=0)
    free: list[int] = []
    relations = []
    for j in columns:
        slopes = np.eye(1, x.shape[1], j)[0]
        slopes[free] = -np.linalg.lstsq(centred[:, free] / scales[free], centred[:, j])[0] / scales[free]
        terms = abs(slopes - 1) < 0.2
        needed = slopes * (abs(slopes) * scales > _LINEAR**0.5 * scales[j])
        if len(x) < len(free) + _SPARE_ROWS:
            break
        if terms.sum() > 2 and np.var(centred @ terms) < _ROUNDED * scales[terms].min() ** 2:
            relations.append(terms.astype(float))
        elif np.var(centred @ needed) < _LINEAR * scales[j] ** 2:
            relations.append(np.where(terms, 1, needed) if terms[needed != 0].all() else needed)
        else:
            free.append(j)
    return np.reshape(relations, (-1, x.shape[1]))


def likely_outputs(x: Array, linked: Array, tied: Sequence[int], relations: Array) -> list[int]:
    """Returns those of the `tied` columns that are functions of the others, but for the terms of a fixed sum.

    A relation can be solved for any of its members. An output has the most links, and tends to come last.
    """
    is_a_sum = np.isin(relations, (0, 1)).all(axis=1)
    outputs = [int(np.flatnonzero(relation)[-1]) for relation in relations[~is_a_sum]]
    candidates = [j for j in tied if not relations[:, j].any()]
    for _ in range(_MOST_MISSES):
        while candidates:
            inputs = [k for k in range(x.shape[1]) if k not in outputs]
            j = max(candidates, key=lambda k: (k == inputs[-1], linked[k, inputs].sum(), k))
            candidates.remove(j)
            if not _is_a_function(x, j, [k for k in inputs if k != j], linked):
                break
            outputs.append(j)
    return sorted(outputs)


def _is_a_function(x: Array, j: int, others: list[int], linked: Array) -> bool:
    """Tells whether column j follows from the others more closely than correlated inputs would."""
    correlation = rank_correlation(x[:, [j, *others]])
    precision = np.linalg.inv(correlation)
    partial = abs(precision[0, 1:]) / np.sqrt(np.diag(precision)[1:] * precision[0, 0])
    arguments = np.array(others)[np.argsort(-partial - linked[j, others])[:_MOST_ARGUMENTS]]
    left = min(
        _left_by_a_smooth_fit(x[:_MOST_ROWS, arguments], x[:_MOST_ROWS, j], start) for start in _STARTS
    )
    parents = 1 + np.flatnonzero(linked[j, others])
    if len(parents) < 2:
        return left < _SMOOTH
    are_unrelated = abs(np.triu(correlation[np.ix_(parents, parents)], 1)).max() < _UNRELATED
    left_by_a_line = 1 / precision[0, 0]
    return left < (_ROUGH if are_unrelated else max(left_by_a_line / 4, _SMOOTH))


def _left_by_a_smooth_fit(x: Array, y: Array, length_scale: float) -> float:
    """Returns the share of y's variance that a Gaussian process leaves, when each row is left out in turn."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels  # slow to import

    if not varies(y):
        return 1.0
    table = np.column_stack([y, x[:, varies(x)]])
    is_skewed = (table.min(axis=0) > 0) & (stats.skew(table) > 1)
    table[:, is_skewed] = np.log(table[:, is_skewed])
    y, x = np.split(stats.zscore(table), [1], axis=1)
    kernel = kernels.ConstantKernel() * kernels.RBF(np.full(x.shape[1], length_scale)) + kernels.WhiteKernel(
        0.1
    )
    with warnings.catch_warnings(action="ignore"):  # an idle column's length scale runs to its bound
        process = GaussianProcessRegressor(kernel).fit(x, y[:, 0])
    errors = process.alpha_ / np.diag(np.linalg.inv(process.kernel_(x)))  # Rasmussen and Williams, 5.12
    return float(np.mean(errors**2))
