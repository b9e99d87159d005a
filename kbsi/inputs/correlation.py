"""From a rank or linear correlation to the copula's own parameter."""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from kbsi.base.arrays import generator
from kbsi.base.errors import InputError
from kbsi.inputs.dependence import EllipticalCopula
from kbsi.inputs.marginals import Marginal
from kbsi.inputs.sequences import sobol_points

_ALMOST_ONE = 0.99999
_SAME_READING = 0.03  # between two correlations; Spearman's is always within 0.018 of the parameter


def has_one_reading(value: float, pair: tuple[Marginal, Marginal]) -> bool:
    """Tells whether a Gaussian copula with this parameter gives about that correlation in every measure."""
    nodes, weights = special.roots_hermitenorm(40)
    first, other = np.meshgrid(nodes, nodes)
    scores = (first, value * first + np.sqrt(1 - value**2) * other)
    columns = [law.ppf(special.ndtr(score.ravel())) for law, score in zip(pair, scores, strict=True)]
    covariance = np.cov(columns, aweights=np.outer(weights, weights).ravel())
    return bool(abs(covariance[0, 1] / np.sqrt(np.diag(covariance).prod()) - value) < _SAME_READING)


def copula_parameter(value: float, measure: str, pair: tuple[Marginal, Marginal], df: float | None) -> float:
    if measure == "scores":
        return value
    if measure == "kendall":
        return float(np.sin(np.pi * value / 2))
    if measure == "spearman" and df is None:
        return float(2 * np.sin(np.pi * value / 6))
    unit = sobol_points(2, 2**15, generator(0, "correlation"))

    def reached(parameter: float) -> float:
        coupled = EllipticalCopula((0, 1), np.array([[1, parameter], [parameter, 1]]), df).couple(
            (0, 1), unit, unit
        )
        columns = [
            marginal.ppf(coupled[j]) if measure == "pearson" else coupled[j]
            for j, marginal in enumerate(pair)
        ]
        return float(np.corrcoef(columns)[0, 1])

    lowest, highest = reached(-_ALMOST_ONE), reached(_ALMOST_ONE)
    if not lowest < value < highest:
        raise InputError(
            f"with these two laws, the {measure} correlation must lie between {lowest:.3f} and {highest:.3f}."
        )
    return float(
        optimize.brentq(lambda parameter: reached(parameter) - value, -_ALMOST_ONE, _ALMOST_ONE, xtol=1e-6)
    )
