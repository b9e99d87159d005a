"""The regression between levels of fidelity, against the textbook formulas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from kbsi.emulators.multilevel.regression import Prior, Regression, sample_variances


def ridge(terms, y, variances):
    precision = terms.T @ terms / variances[-1] + np.diag(1 / variances[:-1])
    return np.linalg.solve(precision, terms.T @ y / variances[-1]), np.linalg.inv(precision)


@given(runs=st.integers(2, 12), count=st.integers(1, 12), seed=st.integers(0, 1000))
def test_the_mean_and_leave_one_out_with_more_or_fewer_runs_than_terms(runs, count, seed):
    rng = np.random.default_rng(seed)
    terms, y, variances = rng.normal(size=(runs, count)), rng.normal(size=runs), rng.lognormal(size=count + 1)
    regression = Regression(variances[None], terms, y)
    assert regression.mean == pytest.approx(ridge(terms, y, variances)[0], abs=1e-5)
    mean, covariance = ridge(terms[1:], y[1:], variances)
    expected = [terms[0] @ mean, terms[0] @ covariance @ terms[0] + variances[-1]]
    assert [each[0] for each in regression.leave_one_out()] == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_the_draws_have_the_posteriors_covariance():
    rng = np.random.default_rng(0)
    terms, y, variances = rng.normal(size=(3, 4)), rng.normal(size=3), np.array([1, 2, 0.5, 1, 0.1])
    draws = Regression(variances[None], terms, y).draw(8000, rng)
    assert np.cov(draws.T) == pytest.approx(ridge(terms, y, variances)[1], abs=0.06)


def test_the_evidence_is_the_integral_over_the_prior():
    rng = np.random.default_rng(0)
    terms = rng.normal(size=(12, 1))
    y, h = terms[:, 0] + 0.1 * rng.normal(size=12), np.linspace(-6, 6, 601)
    densities = [
        stats.multivariate_normal(cov=terms @ terms.T + np.exp(2 * v) * np.eye(12)).logpdf(y) for v in h
    ]
    # The sampler leaves out the normal density's constant.
    truth = special.logsumexp(densities + stats.norm.logpdf(h), b=h[1] - h[0]) + 6 * np.log(2 * np.pi)
    _, evidence = sample_variances(Prior(np.ones(2), np.array([[0.0], [1.0]])), terms, y, rng)
    assert evidence == pytest.approx(truth, abs=0.7)
