"""Events whose runs lie on a limit, are counted, are noisy or have no value. The truths are areas."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr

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
    st.lists(st.integers(-6, 6), min_size=3, max_size=30, unique=True),
    st.sampled_from([1, 0.5, 10]),
    st.integers(-12, 12),
    st.sampled_from(["<", "<=", ">", ">="]),
)
def test_a_count_keeps_its_side_of_a_limit_when_it_is_a_little_off(counts, step, halves, comparison):
    y = step * np.array([*counts, counts[0] + 1], float)
    found = parse(f"y {comparison} {abs(halves) * step / 2}").evaluate({"y": scalar(y)})
    event = Event.of(found.values, *found.region)
    for error in (-0.4 * step, 0.4 * step):
        assert probability(y + error, (event.low, event.high), 0).tolist() == found.values.tolist()


def test_events_at_a_floor_and_a_ceiling():
    derived = {"dry": "y <= 0", "wet": "y > 0", "full": "y >= 0.8", "both": "(y > 0) * (b > 0.5)"}
    result = kbsi.analyze(lambda a, b: np.clip(a + b - 0.7, 0, 0.8), TWO, runs=60, derived=derived, **QUICK)
    assert_probabilities(result, {"dry": 0.245, "wet": 0.755, "full": 0.125, "both": 0.48}, 0.02)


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
    assert result.ranges.query("condition == 'small'").select_dtypes("number").isna().all(axis=None)
