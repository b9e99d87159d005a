"""Tables that are no plain sample of independent inputs. Each true value is worked out by hand."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kbsi
from kbsi.inputs.estimation import irregularity
from kbsi.inputs.mixture import MixtureCopula
from kbsi.study.from_table import study_of_tables
from kbsi.study.sections import Model
from kbsi.study.study import Study
from kbsi.tables.frames import from_memory
from tests.support.helpers import UNIT, pick, units

pytestmark = pytest.mark.usefixtures("short_chains")
QUICK = {"kernels": ["quadratic"], "measures": []}


def understood(x, **content):
    y = np.random.default_rng(0).random(len(x))
    return study_of_tables(content, from_memory(x, "x"), from_memory(y, "y"), Model(data="x"))[0]


def assert_holds(result, truth, order):
    assert (pick(result, "low", order=order) - 1e-6 <= truth).all()
    assert (truth <= pick(result, "high", order=order) + 1e-6).all()


def summary(result):
    return " ".join(repr(result).split())


def test_a_sweep_of_one_input_at_a_time_settles_nothing():
    x = pd.DataFrame(np.vstack([np.outer(np.linspace(-1, 1, 11), e) for e in np.eye(3)]), columns=[*"abc"])
    result = kbsi.analyze_runs(x, 3 * x.a * x.b + x.c, **QUICK)
    assert result.indices.estimate.isna().all()
    assert "a, b and c are changed one at a time" in result.warnings[0]
    assert result.manifest["fixable"]["inputs"] == []
    assert "more runs would" not in summary(result)


def test_a_fraction_is_named_and_a_whole_factorial_is_not():
    whole = np.array(list(itertools.product([-1.0, 1.0], repeat=5)))
    assert not understood(whole).doubts
    half = understood(whole[whole[:, 0] * whole[:, 1] * whole[:, 2] == whole[:, 3]])
    assert half.estimated.unvisited_inputs[:4] == ["x1", "x2", "x3", "x4"]
    assert "aliased" in half.doubts[0].reason


def test_runs_along_a_diagonal_leave_a_declared_square_unvisited():
    t = np.random.default_rng(0).random((200, 3))
    x = np.c_[t[:, 0], 0.95 * t[:, 0] + 0.05 * t[:, 1], t[:, 2]]
    study = understood(x, inputs=units(3), dependence={"correlation": []})
    # The rows fill 5% of the square, and 68% of it is farther than 1/8 from the diagonal.
    assert (1 - 2**0.5 / 8) ** 2 < study.estimated.unvisited < 0.95
    assert study.estimated.unvisited_inputs == ["x1", "x2"]
    assert study.doubts


@pytest.mark.long
def test_a_curved_sample_gets_a_law_that_follows_it():
    a, c, e = np.random.default_rng(1).standard_normal((3, 300))
    x = pd.DataFrame({"a": a, "b": (a + 0.5) ** 2 + 0.1 * e, "c": c})
    result = kbsi.analyze_runs(x, x.b + x.c, **QUICK)
    assert pick(result, order="first")[0] == pytest.approx(3 / 4.01, abs=0.08)
    assert_holds(result, np.array([3, 3.01, 1]) / 4.01, "first")
    # A mixture of normal laws blurs the thin curve, which lifts b's own index a little.
    low, high = (pick(result, end, order="total_independent") for end in ("low", "high"))
    assert high[:2] == pytest.approx([0, 0.01 / 4.01], abs=0.01)
    assert low[2] < 1 / 4.01 < high[2]


@pytest.mark.long
def test_fractions_cannot_change_alone():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.dirichlet([1, 1, 1], 200), columns=["clay", "silt", "sand"]).assign(
        rain=rng.random(200)
    )
    result = kbsi.analyze_runs(x, x.clay + 0.2 * x.rain, **QUICK)
    assert "clay, silt and sand depend on one another" in " ".join(result.manifest["notes"])
    assert pick(result, "high", order="total_independent")[:3] == pytest.approx(0, abs=1e-4)
    assert_holds(result, np.array([0.943, 0.236, 0.236, 0.057]), "first")


@pytest.mark.long
@pytest.mark.parametrize("declared", [False, True])
def test_two_nearly_equal_inputs_matter_through_their_difference(declared):
    z = np.random.default_rng(0).standard_normal((100, 3))
    x = pd.DataFrame({"t1": z[:, 0], "t2": 0.995 * z[:, 0] + (1 - 0.995**2) ** 0.5 * z[:, 1], "c": z[:, 2]})
    law = {"inputs": dict.fromkeys(x, stats.norm()), "dependence": {"correlation": [["t1", "t2", 0.995]]}}
    result = kbsi.analyze_runs(x, 10 * (x.t1 - x.t2) + x.c, **QUICK, **(law if declared else {}))
    assert_holds(result, np.array([0.00125, 0.00125, 0.5]), "total")
    assert pick(result)[:2] == pytest.approx(0.00125, abs=0.02)
    assert pick(result, order="total_independent")[:2] == pytest.approx(
        0.499, abs=0.002 if declared else 0.12
    )
    assert "Undecided" not in summary(result)
    assert result.manifest["fixable"]["inputs"] == []


@pytest.mark.parametrize(
    "function", [lambda x: x.P1 + 2 * x.P2 + 0.1 * x.P3, lambda x: x.P1**2 * np.sqrt(x.P2) / x.P3]
)
def test_a_column_that_follows_from_others_is_probably_an_output(function):
    x = pd.DataFrame(1 + np.random.default_rng(0).random((80, 3)), columns=["P1", "P2", "P3"])
    with pytest.raises(kbsi.InputError, match=r"P5 can be computed from other columns.*--inputs P1,P2,P3 "):
        understood(x.assign(P5=function(x).round(6)))


@pytest.mark.parametrize(("whole", "digits"), [(100, 0), (100, 1), (1, 2)])
def test_rounded_fractions_still_add_up(whole, digits):
    x = (whole * np.random.default_rng(0).dirichlet([2] * 4, 40)).round(digits)
    points = understood(x).law.sample(np.random.default_rng(1).random((200, 4)))
    assert np.quantile(abs(points.sum(axis=1) / whole - 1), 0.8) < 0.005


def test_one_hot_columns_exclude_one_another_under_the_law():
    rng = np.random.default_rng(0)
    study = understood(np.c_[np.eye(3)[rng.integers(3, size=90)], rng.random(90)])
    law = Study.from_state(study.state()).law
    for subset in law.subsets({}):
        assert (law.points(subset, rng.random((50, 4)), rng.random((50, 4)))[:, :3].sum(axis=1) == 1).all()


@pytest.mark.parametrize("method", ["direct", pytest.param("gp", marks=pytest.mark.long)])
def test_small_inputs_are_not_all_fixable_together(method):
    slopes = np.sqrt([0.68, *[0.008] * 40])
    runs = {"direct": 500_000, "gp": 100}[method]
    result = kbsi.analyze(lambda x: x @ slopes, units(41), method, runs, **QUICK)
    assert len(result.manifest["fixable"]["inputs"]) == 1
    assert result.manifest["fixable"]["share"] == pytest.approx(0.008, abs=0.001)
    assert "0.32" in summary(result)


@pytest.mark.long
def test_an_estimated_law_widens_the_intervals_unless_the_design_is_even():
    rng = np.random.default_rng(0)
    x, even = rng.random((100, 2)), stats.qmc.LatinHypercube(2, rng=rng).random(100)
    assert irregularity(x[:, 0]) == 1 > 0.5 > irregularity(even[:, 0])
    widths = []
    for points, inputs in ((x, None), (even, None), (x, {"x1": UNIT, "x2": UNIT})):
        result = kbsi.analyze_runs(points, points @ [1, 2], inputs, **QUICK)
        assert_holds(result, np.array([0.2, 0.8]), "total")
        widths.append(np.ptp([pick(result, "low")[0], pick(result, "high")[0]]))
    assert widths[0] > 2 * widths[1] > 4 * widths[2]


@given(st.integers(0, 1000), st.sampled_from([[0], [2], [1, 2]]))
def test_a_mixtures_innovations_undo_its_coupling(seed, given_inputs):
    rng = np.random.default_rng(seed)
    roots = 0.3 * rng.standard_normal((4, 3, 3))
    mixture = MixtureCopula(
        (0, 1, 2),
        rng.dirichlet([2] * 4),
        rng.standard_normal((4, 3)),
        roots @ roots.swapaxes(1, 2) + 0.01 * np.eye(3),
    )
    unit = rng.uniform(0.01, 0.99, (20, 3))
    coupled = mixture.couple(given_inputs, unit, unit)
    assert mixture.innovations(
        given_inputs, np.column_stack([coupled[j] for j in range(3)])
    ) == pytest.approx(unit, abs=1e-3)
