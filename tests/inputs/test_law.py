import numpy as np
import pytest
from scipy import stats

from kbsi import InputError
from kbsi.inputs.sequences import sobol_pairs
from kbsi.study.declarations import law_from
from kbsi.study.sections import Dependence

INPUTS = {"a": stats.lognorm(0.6), "b": stats.uniform(), "c": stats.norm()}
PAIRS = [["a", "b", 0.6], ["b", "c", -0.3]]
A, B = sobol_pairs(3, 2**13, np.random.default_rng(0))


def law_with(**keys):
    return law_from(INPUTS, Dependence(**({"correlation": PAIRS, "measure": "scores"} | keys)), False)


@pytest.mark.parametrize("copula", [{}, {"copula": "student", "df": 4}])
@pytest.mark.parametrize(
    ("measure", "peer"),
    [("spearman", stats.spearmanr), ("kendall", stats.kendalltau), ("pearson", stats.pearsonr)],
)
def test_every_subset_has_the_declared_correlation_and_marginals(copula, measure, peer):
    law = law_with(measure=measure, **copula)
    for subset in law.subsets({"ac": ["a", "c"]}):
        x = law.points(subset, A, B)
        assert peer(x[:, 0], x[:, 1]).statistic == pytest.approx(0.6, abs=0.012)
        assert all(
            stats.kstest(x[:, j], marginal.cdf).statistic < 0.012
            for j, marginal in enumerate(INPUTS.values())
        )


def test_the_student_copula_has_the_joint_tails_of_scipys():
    x = law_with(copula="student", df=3).sample(A)
    edge = stats.t(3).ppf(0.05)
    truth = stats.multivariate_t(shape=[[1, 0.6], [0.6, 1]], df=3).cdf(
        [edge, edge], maxpts=10**5, random_state=0
    )
    assert np.mean((x[:, 0] < INPUTS["a"].ppf(0.05)) & (x[:, 1] < 0.05)) == pytest.approx(truth, abs=0.002)


@pytest.mark.parametrize("copula", [{}, {"copula": "student", "df": 4}])
def test_redrawing_keeps_z(copula):
    law = law_with(**copula)
    for subset in law.subsets({}):
        assert law.redraw(subset, law.points(subset, A, B), A[::-1]) == pytest.approx(
            law.points(subset, A[::-1], B), abs=1e-5
        )


def test_impossible_correlations_are_refused():
    with pytest.raises(InputError, match="positive definite"):
        law_with(correlation=[["a", "b", 0.9], ["b", "c", 0.9], ["a", "c", -0.9]])
    with pytest.raises(InputError, match="must lie between"):
        law_with(correlation=[["a", "b", 0.97]], measure="pearson")
