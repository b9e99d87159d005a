import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from kbsi import InputError
from kbsi.inputs.families import FAMILIES, marginal_from

# Each with its mean and variance, from the textbook formulas.
LAWS = [
    ({"distribution": "uniform", "low": 1, "high": 4}, 2.5, 0.75),
    (
        {"distribution": "log-uniform", "low": 1, "high": math.e},
        math.e - 1,
        (math.e**2 - 1) / 2 - (math.e - 1) ** 2,
    ),
    ({"distribution": "normal", "mean": 3, "std": 2}, 3, 4),
    ({"distribution": "lognormal", "mean": 5, "std": 0.4}, 5, 0.16),
    (
        {"distribution": "lognormal", "log_mean": 0, "log_std": 0.5},
        math.exp(0.125),
        math.expm1(0.25) * math.exp(0.25),
    ),
    ({"distribution": "triangular", "low": 0, "high": 3, "mode": 0}, 1, 0.5),
    ({"distribution": "beta", "alpha": 2, "beta": 3, "high": 10}, 4, 4),
    ({"distribution": "gamma", "shape": 3, "scale": 2}, 6, 12),
    ({"distribution": "weibull", "shape": 2, "scale": 2}, math.sqrt(math.pi), 4 - math.pi),
    ({"distribution": "gumbel", "location": 1, "scale": 2}, 1 + 2 * np.euler_gamma, 4 * math.pi**2 / 6),
    ({"distribution": "exponential", "rate": 4}, 0.25, 0.0625),
    (
        {"distribution": "normal", "mean": 0, "std": 1, "truncate": [0, None]},
        math.sqrt(2 / math.pi),
        1 - 2 / math.pi,
    ),
    ({"distribution": "cauchy", "location": 0, "scale": 1, "truncate": [-1, 1]}, 0, 4 / math.pi - 1),
    ({"distribution": "exponential", "rate": 1, "truncate": [50, None]}, 51, 1),
    ({"distribution": "integer", "low": 1, "high": 6}, 3.5, 35 / 12),
    ({"distribution": "boolean", "p": 0.2}, 0.2, 0.16),
    ({"distribution": "scipy.chi2", "df": 4}, 4, 8),
    ({"distribution": "scipy.poisson", "mu": 3}, 3, 3),
    (stats.Normal(mu=1, sigma=3), 1, 9),
    (stats.rv_discrete(values=([1, 2.5, 4], [0.25, 0.5, 0.25]))(), 2.5, 1.125),
    (stats.rv_discrete(values=([1, 2.5, 4], [0.25, 0.5, 0.25]))(loc=0.1), 2.6, 1.125),
    (stats.rv_discrete(values=([0.1, 1e6], [0.5, 0.5])), 500_000.05, 499_999.95**2),
    (stats.poisson(3, loc=0.5), 3.5, 3),
    (stats.binom(4, 0.5, -0.1), 1.9, 1),
    *([(stats.Binomial(n=4, p=0.5), 2, 1)] if hasattr(stats, "Binomial") else []),  # from SciPy 1.16
    (stats.truncate(stats.Normal(), lb=0), math.sqrt(2 / math.pi), 1 - 2 / math.pi),
    (2 * stats.Normal() + 1, 1, 4),
]


@pytest.mark.parametrize(("declared", "mean", "variance"), LAWS)
def test_a_law_has_its_moments(declared, mean, variance):
    nodes, weights = marginal_from(declared).quadrature(2048)
    assert weights @ nodes == pytest.approx(mean, abs=1e-4)
    assert weights @ (nodes - mean) ** 2 == pytest.approx(variance, rel=2e-4)


@pytest.mark.parametrize(
    ("declared", "words"),
    [
        ({"distribution": "loguniform", "low": -1, "high": 10}, "positive"),
        ({"distribution": "lognormal", "mean": 5, "log_std": 1}, "log_mean"),
        ({"distribution": "normal", "mean": 0, "sd": 1}, "Did you mean 'std'"),
        ({"distribution": "normal", "mean": 0, "std": 1, "low": 0}, "truncate"),
        ({"distribution": "unifrom", "low": 0, "high": 1}, "Did you mean 'uniform'"),
        ({"distribution": "uniform", "low": 0, "high": 1, "truncate": [2, 3]}, "no probability"),
        ({"distribution": "uniform", "low": "0,5", "high": 1}, "point for decimals"),
        ({"distribution": "integer", "low": 0, "high": 2**64 - 1}, "less than 64 bits"),
        ({"distribution": "scipy.t", "df": -1}, "rejects"),
        ([0, 1], "no distribution"),
    ],
)
def test_a_bad_law_is_refused_with_its_remedy(declared, words):
    with pytest.raises(InputError, match=words):
        marginal_from(declared)


KEYS = [
    "low",
    "high",
    "mean",
    "std",
    "shape",
    "scale",
    "rate",
    "p",
    "values",
    "truncate",
    "log_mean",
    "log_std",
]
VALUES = (
    st.floats()
    | st.integers(-3, 9)
    | st.text(max_size=2)
    | st.lists(st.none() | st.integers(-3, 9), max_size=3)
)


@given(st.sampled_from(list(FAMILIES)), st.dictionaries(st.sampled_from(KEYS), VALUES, max_size=3))
def test_any_mapping_is_refused_or_gives_finite_values(name, parameters):
    try:
        marginal = marginal_from({"distribution": name, **parameters})
    except InputError:
        return
    assert np.isfinite(marginal.ppf(np.array([0, 0.5, 1]))).all()


def test_a_discrete_law_with_many_levels_keeps_its_shift():
    marginal = marginal_from(stats.randint(0, 10**6, loc=0.5))
    assert marginal.value(marginal.ppf(np.array([0.3]))[0]) % 1 == 0.5
