import itertools

import numpy as np
import openturns as ot
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kbsi
from kbsi.anova.coalitions import Coalitions
from kbsi.base.expressions import parse, scalar
from kbsi.study.declarations import law_from
from tests.support.helpers import ISHIGAMI_INPUTS, THREE, base, ishigami, ishigami_indices, pick, units

RUNS = {"gp": 150, "direct": 10**6}
both_methods = pytest.mark.parametrize("method", RUNS)


@pytest.mark.long
@both_methods
def test_ishigamis_interaction_and_shapley_effects(method):
    result = kbsi.analyze(
        ishigami,
        ISHIGAMI_INPUTS,
        method,
        RUNS[method],
        kernels=["quadratic", "l1"],
        measures=["interactions", "shapley"],
    )
    first, total = ishigami_indices()
    assert pick(result.interactions, kernel="quadratic") == pytest.approx([0, total[2], 0], abs=0.005)
    assert pick(result.shapley, kernel="quadratic") == pytest.approx((first + total) / 2, abs=0.015)
    assert "x1 with x3" in " ".join(repr(result).split())

    # The l1 kernel, by brute force on a grid of midpoints.
    nodes = np.pi * (np.arange(120) + 0.5) / 60 - np.pi
    y = ishigami(np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), -1).reshape(-1, 3)).reshape(
        120, 120, 120
    )
    afs = {
        u: y.mean(axis=tuple({0, 1, 2} - set(u)), keepdims=True) - y.mean()
        for k in range(4)
        for u in itertools.combinations(range(3), k)
    }
    value = {frozenset(u): abs(af).mean() / abs(afs[0, 1, 2]).mean() for u, af in afs.items()}
    pair = abs(afs[0, 2] - afs[0,] - afs[2,]).mean() / abs(afs[0, 1, 2]).mean()
    orders = list(itertools.permutations(range(3)))
    effects = [
        np.mean([value[frozenset(o[: o.index(j) + 1])] - value[frozenset(o[: o.index(j)])] for o in orders])
        for j in range(3)
    ]
    assert pick(result.interactions, kernel="l1") == pytest.approx([0, pair, 0], abs=0.02)
    assert pick(result.shapley, kernel="l1") == pytest.approx(effects, abs=0.02)


@pytest.mark.long
@both_methods
def test_shapley_effects_of_iooss_and_prieur(method):
    inputs = {"x1": stats.norm(0, 4), "x2": stats.norm(0, 2), "x3": stats.norm(0, 3)}
    asked = {"measures": ["shapley"]} if method == "direct" else {}
    result = kbsi.analyze(
        lambda x: x @ [1.3, 1.5, 2.5],
        inputs,
        method,
        RUNS[method],
        dependence={"correlation": [["x2", "x3", 0.3]]},
        kernels=["quadratic"],
        **asked,
    )
    assert pick(result.shapley) == pytest.approx([0.2556, 0.1690, 0.5754], abs=0.01)
    assert pick(result.shapley).sum() == pytest.approx(1)
    assert "its fair share" in repr(result)


@given(st.integers(1, 9), st.integers(0, 99))
def test_a_replicate_shares_out_an_additive_value_exactly(d, number):
    own, values = Coalitions(law_from(units(d), None, False), 4, 0, number), np.arange(1.0, d + 1)
    gains = own.sample("replicates", np.zeros((1, len(own.subsets), 2, 2, 1))).gains
    assert [values[list(subset.members)].sum() for subset in own.subsets] @ gains == pytest.approx(values)


def test_hsic_agrees_with_openturns():
    x = np.random.default_rng(0).random((80, 3))
    y = x[:, 0] + 2 * (x[:, 1] - 0.5) ** 2
    found = kbsi.analyze_runs(x, y, THREE, kernels=["quadratic"], measures=["hsic"]).hsic
    kernels = [ot.SquaredExponential([column.std(ddof=1)]) for column in (*x.T, y)]
    peer = ot.HSICEstimatorGlobalSensitivity(kernels, ot.Sample(x), ot.Sample(y[:, None]), ot.HSICVStat())
    peer.setPermutationSize(1000)
    assert found.estimate.tolist() == pytest.approx(list(peer.getR2HSICIndices()), abs=1e-6)
    assert found.p_value.tolist() == pytest.approx(list(peer.getPValuesPermutation()), abs=0.06)


@pytest.mark.parametrize(("method", "runs"), [("gp", 70), ("direct", 200_000)])
def test_an_event_and_the_outputs_distribution(method, runs):
    inputs = dict.fromkeys(["a", "b"], stats.norm())
    result = kbsi.analyze(
        lambda x: 10 + x @ [0.6, 0.8],
        inputs,
        method,
        runs,
        derived={"high": "y > 11.2816"},
        kernels=["quadratic"],
    )
    truth = np.array([10, 1, 10 - 1.6449, 10, 10 + 1.6449])
    assert pick(result.outputs, output="y") == pytest.approx(truth, abs=0.02)
    assert pick(result.outputs, output="high", statistic="mean") == pytest.approx(0.1, abs=0.002)
    # Two copies that share one input are jointly normal, with that input's share as their correlation.
    both = [
        stats.multivariate_normal(cov=[[1, share], [share, 1]]).cdf([-1.2816] * 2) for share in (0.36, 0.64)
    ]
    first = (np.array(both) - 0.01) / 0.09
    assert pick(result, output="high", order="first") == pytest.approx(first, abs=0.02)
    assert pick(result, output="high") == pytest.approx(1 - first[::-1], abs=0.02)
    assert not result.warnings
    if result.emulator:
        assert result.emulator.predict([[2, 2], [0, 0]])[:, 1].tolist() == [1, 0]


@pytest.mark.long
def test_an_event_that_no_run_meets_gets_a_warning():
    result = kbsi.analyze(base, THREE, "gp", 20, derived={"top": "y > 2.97"}, kernels=["quadratic"])
    assert "The event top occurs in 0 of 20 runs" in " ".join(result.warnings)


@pytest.mark.long
def test_an_events_main_effect_is_its_conditional_probability():
    def model(x):
        return np.tanh(2 * (x[:, 0] + x[:, 1]) - 2) + 5

    result = kbsi.analyze(model, units(2), "gp", 20, derived={"high": "y > 5"}, kernels=["quadratic"])
    curve = result.effects["gp"]["high"]["x1"]
    assert curve["effect"] == pytest.approx(np.array(curve["at"]) - 0.5, abs=0.05)


@pytest.mark.long
def test_rounds_choose_runs_near_the_threshold():
    def model(x):
        return x[:, 0] + x[:, 1] + 0.2 * np.sin(9 * x[:, 0] * x[:, 1]) + 0.2 * abs(x[:, 0] - 2 * x[:, 1])

    y = kbsi.analyze(
        model, units(2), "gp", 45, rounds=3, derived={"high": "y > 1.7"}, kernels=["quadratic"]
    ).runs.y
    usual = np.mean(abs(model(np.random.default_rng(0).random((10_000, 2))) - 1.7) < 0.1)
    assert np.mean(abs(y[30:41] - 1.7) < 0.1) > 3 * usual


@given(
    st.sampled_from(
        [
            "a > 0.3",
            "0.3 >= a",
            "a < b",
            "0.2 < a < 0.6",
            "(a > 0.5) * (b < 0.4)",
            "max(a > 0.8, b > a)",
            "a == b",
        ]
    ),
    st.integers(0, 99),
)
def test_an_events_quantity_lies_within_its_limits_exactly_where_it_occurs(text, seed):
    a, b = np.random.default_rng(seed).random((2, 30))
    found = parse(text).evaluate({"a": scalar(a), "b": scalar(b)})
    quantity, low, high = found.region
    assert (((low < quantity) & (quantity < high)) == found.values).all()


def test_measures_that_cannot_be_had_are_refused():
    with pytest.raises(kbsi.InputError, match="Did you mean 'shapley'"):
        kbsi.analyze(base, THREE, measures=["shapely"])
    with pytest.raises(kbsi.InputError, match="the paired estimator gives no shapley"):
        kbsi.analyze(base, THREE, "direct", estimator="paired", measures=["shapley"])
