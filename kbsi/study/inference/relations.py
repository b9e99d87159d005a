"""Exact relations among a table's input columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbsi.base.arrays import Array
from kbsi.inputs.law import InputLaw
from kbsi.study.inference.polynomials import orthonormal_polynomials, sparse_polynomial

# Shares of a column's variance: what a relation may leave, and the most of it that rounding may excuse.
_LINEAR, _SMOOTH, _MOST_ROUNDING = 2e-5, 1e-3, 0.03
_SPARE_ROWS = 8  # beyond a fit's terms, without which it would be exact by itself
_FEWEST_OF_A_LEVEL = 3  # with fewer, the columns are a design that changes one input at a time
_EXPECTED_TOGETHER = 7.0  # runs, of which independent columns give none with a chance of 0.001
_MOST_ROWS, _MOST_TRIED = 500, 12


def monotone_copies(columns: dict[str, Array]) -> dict[str, str]:
    """Returns, for each column that rises or falls exactly with an earlier one, that one's name.

    No method can tell the effects of the two apart.
    """
    seen: dict[bytes, str] = {}
    found = {}
    for name, values in columns.items():
        ranks = np.unique(values, return_inverse=True)[1]
        forms = [ranks.tobytes(), (ranks.max() - ranks).tobytes()]
        if earlier := next((seen[form] for form in forms if form in seen), None):
            found[name] = earlier
        else:
            seen[forms[0]] = name
    return found


def one_hot_sets(x: Array) -> list[list[int]]:
    """Returns the sets of columns of 0 and 1 of which at most one is 1 in a run, beyond chance."""
    left = [j for j, column in enumerate(x.T) if set(column) == {0, 1} and column.sum() >= _FEWEST_OF_A_LEVEL]
    found = []
    while left:
        members = left[:1]
        for j in left[1:]:
            if x[:, [*members, j]].sum(axis=1).max() == 1:
                members.append(j)
        shares = x[:, members].mean(axis=0)
        together = len(x) * (shares.sum() ** 2 - shares @ shares) / 2
        if len(members) > 1 and (x[:, members].any(axis=1).all() or together > _EXPECTED_TOGETHER):
            found.append(members)
        left = [j for j in left if j not in members]
    return found


@dataclass(frozen=True)
class LinearRelation:
    """x @ coefficients = total. The last of its members has the coefficient 1."""

    coefficients: Array
    total: float

    @property
    def members(self) -> list[int]:
        return list(np.flatnonzero(self.coefficients).tolist())

    @property
    def is_sum(self) -> bool:
        return bool(np.allclose(self.coefficients[self.members], 1, atol=0.1))


def _last_digit(values: Array) -> float:
    """Returns the power of ten to which the values were rounded, or 0 if they were not."""
    for step in 10.0 ** (np.ceil(np.log10(abs(values).max() or 1)) - np.arange(8)):
        if np.allclose(values / step, np.round(values / step), rtol=0, atol=1e-6):
            return float(step)
    return 0.0


def linear_relations(x: Array, columns: Sequence[int]) -> list[LinearRelation]:
    """Returns a relation for each of these columns that is a linear function of earlier ones."""
    std = x.std(axis=0)
    standardised = (x - x.mean(axis=0)) / np.where(std > 0, std, 1)
    rounding = np.array([_last_digit(column) for column in x.T]) ** 2 / 12 / np.where(std > 0, std, 1) ** 2
    free: list[int] = []
    found = []

    def fit(j: int, others: list[int]) -> tuple[Array, float]:
        slopes = np.linalg.lstsq(standardised[:, others], standardised[:, j])[0]
        residuals = standardised[:, j] - standardised[:, others] @ slopes
        return slopes, float(residuals @ residuals / max(len(x) - len(others) - 1, 1))

    for j in columns:
        slopes, left = fit(j, free)
        if (
            left > _LINEAR + min(2 * (rounding[j] + slopes**2 @ rounding[free]), _MOST_ROUNDING)
            or len(x) < len(free) + _SPARE_ROWS / 2
        ):
            free.append(j)
            continue
        needed = list(free)
        for k in free:
            if fit(j, without := [each for each in needed if each != k])[1] < 2 * left + 1e-20:
                needed = without
        coefficients = np.zeros(x.shape[1])
        coefficients[j], coefficients[needed] = 1, -fit(j, needed)[0] * std[j] / std[needed]
        if LinearRelation(coefficients, 0).is_sum:  # rounding blurs the slopes
            coefficients = coefficients.round()
        found.append(LinearRelation(coefficients, float(x.mean(axis=0) @ coefficients)))
    return found


def smooth_functions(
    law: InputLaw, x: Array, columns: Sequence[int], others: list[int]
) -> dict[int, list[int]]:
    """Returns, for each column that is a sparse polynomial in `others`, the columns that it needs.

    A relation can be solved for any of its members. Outputs tend to come last, so those are tried first.
    """
    x = x[:_MOST_ROWS]
    found = {}
    for j in sorted(columns, reverse=True)[:_MOST_TRIED]:
        rest = [k for k in others if k != j and k not in found]
        forms = [(False, x[:, j])] + ([(True, np.log(x[:, j]))] if x[:, j].min() > 0 else [])
        for ratios, values in forms if rest else ():
            features = [orthonormal_polynomials(law.marginals[k], x[:, k], ratios) for k in rest]
            fit, left = sparse_polynomial(features, (values - values.mean()) / values.std())
            if left < _SMOOTH and len(x) >= 2 * len(fit.sizes) + _SPARE_ROWS:
                used = fit.degrees[fit.sizes**2 > _SMOOTH].any(axis=0)
                found[j] = np.array(rest)[used].tolist()
                break
    return found
