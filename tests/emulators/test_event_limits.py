"""Events whose runs lie on a limit, are counted, are noisy or have no value. The truths are areas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr
from scipy.stats import qmc

import kbsi
from kbsi.base.expressions import parse, scalar
from kbsi.emulators.events import Event, probability
from tests.support.helpers import UNIT, pick

QUICK = {"kernels": ["quadratic"], "measures": []}
TWO = dict.fromkeys("ab", UNIT)


def statistic(result, output, name="mean"):
    return result.outputs.set_index(["output", "statistic"]).loc[output, name]


def assert_probabilities(result, truths, error):
    for name, truth in truths.items():
        found = statistic(result, name)
        assert found.low <= truth <= found.high, name
        assert found.estimate == pytest.approx(truth, abs=error), name


@given(
    st.lists(st.integers(-3, 3), min_size=3, max_size=12).filter(lambda counts: len(set(counts)) > 1),
    st.integers(0, 6),
    st.sampled_from(["<", "<=", ">", ">="]),
)
def test_rounding_tips_no_run_over_a_limit(counts, halves, comparison):
    found = parse(f"y {comparison} {halves / 2}").evaluate({"y": scalar(2 * counts)})
    event = Event.of(found.values, *found.region, may_be_noisy=False)
    for error in (-1e-7, 1e-7):
        assert probability(event.quantity + error, (event.low, event.high)).tolist() == found.values.tolist()


@pytest.mark.parametrize("runs", [None, qmc.Sobol(2, rng=0).random(64)], ids=["function", "table"])
def test_events_at_a_floor_and_a_ceiling(runs):
    def spill(x):
        return np.clip(x.sum(axis=1) - 0.7, 0, 0.8)

    derived = {"dry": "y <= 0", "wet": "y > 0", "full": "y >= 0.8", "both": "(y > 0) * (b > 0.5)"}
    if runs is None:
        result, error = kbsi.analyze(spill, TWO, runs=60, rounds=1, derived=derived, **QUICK), 0.02
    else:  # a table may be noisy, so only its outcomes are emulated; their share has the standard error 0.05
        result, error = kbsi.analyze_runs(runs, spill(runs), TWO, derived=derived, **QUICK), 0.05
    assert_probabilities(result, {"dry": 0.245, "wet": 0.755, "full": 0.125, "both": 0.48}, error)


def test_events_and_statistics_of_a_count():
    derived = {"from_four": "y >= 4", "over_three": "y > 3", "band": "2 <= y <= 3"}
    result = kbsi.analyze(lambda a, b: int(1 + 4 * a + b), TWO, runs=60, derived=derived, **QUICK)
    assert statistic(result, "from_four").tolist() == statistic(result, "over_three").tolist()
    assert_probabilities(result, {"from_four": 0.375, "band": 0.5}, 0.04)
    for name, truth in {"mean": 3, "std": 1.5**0.5, "q05": 1, "q50": 3, "q95": 5}.items():
        assert statistic(result, "y", name).low <= truth <= statistic(result, "y", name).high


@pytest.mark.long
def test_the_noise_of_a_table_blurs_its_events():
    rng = np.random.default_rng(0)
    x = rng.random((400, 2))
    y = 2 * x[:, 0] + x[:, 1] + 0.6 * rng.standard_normal(len(x))
    result = kbsi.analyze_runs(x, y, TWO, derived={"high": "y > 2"}, **QUICK)
    side = (np.arange(200) + 0.5) / 200
    chance = ndtr((2 * side[:, None] + side - 2) / 0.6)
    first = np.array([chance.mean(1).var(), chance.mean(0).var()]) / (chance.mean() * (1 - chance.mean()))
    assert pick(result, output="high", order="first") == pytest.approx(first, abs=0.06)


def test_an_event_is_not_extrapolated_to_where_its_quantity_has_no_value():
    x = np.random.default_rng(0).random((80, 2))
    y = np.where(x[:, 0] > 0.5, x[:, 0] + 0.01 * x[:, 1], np.nan)
    result = kbsi.analyze_runs(x, y, TWO, derived={"small": "y < 0.6"}, on_failure="drop", **QUICK)
    assert_probabilities(result, {"small": 0.19}, 0.12)
    assert np.isnan(pick(result, output="small")).all()
    assert result.ranges.query("condition == 'small'").select_dtypes("number").isna().all(axis=None)


def test_a_noisy_ceiling_has_its_probability_and_no_quantile_above_it():
    def efficiency(a, b, seed):
        return min(100, 96 + 8 * a + np.random.default_rng(seed).normal())

    result = kbsi.analyze(efficiency, TWO, runs=60, derived={"full": "y >= 100"}, **QUICK)
    assert_probabilities(result, {"full": 0.5}, 0.1)
    assert statistic(result, "y", "q95").high <= 100


@pytest.mark.long
def test_a_count_does_not_swing_when_it_shares_a_kernel_with_a_kink():
    def model(a, b, c):
        others = {f"wave{k}": np.cos(k * np.pi * c) for k in (2, 4, 6)}
        return {"n": np.floor(40 * a * b + 3 * c), "p": min(10 + 8 * a, 13 + 4 * b), **others}

    result = kbsi.analyze(model, dict.fromkeys("abc", UNIT), runs=60, seed=0, **QUICK)
    assert pick(result, output="n", order="first") == pytest.approx([0.424, 0.424, 0.01], abs=0.02)
