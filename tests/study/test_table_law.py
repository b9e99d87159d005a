"""A table's law is declared, or fitted and tested. Where the rows have two readings, kbsi asks."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import hermite_e, laguerre, legendre
from scipy import stats

import kbsi
from kbsi.inputs.correlation import has_one_reading
from kbsi.inputs.families import marginal_from
from kbsi.study.from_table import study_of_tables
from kbsi.study.sections import Model
from kbsi.study.settings import Settings
from kbsi.study.study import Study
from kbsi.tables.frames import from_memory
from tests.support.helpers import UNIT, pick, units

pytestmark = pytest.mark.usefixtures("short_chains")
QUICK = {"kernels": ["quadratic"], "measures": []}


def understood(x, rows=None, **content):
    y = np.random.default_rng(0).random(len(x))
    return study_of_tables(content, from_memory(x, "x"), from_memory(y, "y"), Model(data="x", rows=rows))


def uniform(size, names, seed=0):
    return pd.DataFrame(np.random.default_rng(seed).random((size, len(names))), columns=[*names])


def holds(result, truth, **where):
    return pick(result, "low", **where) <= truth <= pick(result, "high", **where)


def draws(study, size=20_000):
    law = Study.from_state(study.state()).law
    return pd.DataFrame(law.sample(np.random.default_rng(1).random((size, law.width))), columns=law.names)


@pytest.mark.parametrize(
    "mass",
    [
        lambda x: 3 * x.a + x.b,
        lambda x: (x.a + 1) * (x.b + 0.5) ** 2,
        lambda x: np.sin(6 * x.a) * x.b + x.c**2,
        lambda x: np.maximum(x.a, x.b).round(3),
        lambda x: np.sin(6 * x.a) + np.sin(6 * x.b) ** 2,
        lambda x: (x.a + x.b > 1).astype(int),
    ],
)
def test_an_output_among_the_inputs_is_asked_about(mass):
    x = uniform(100, "abc")
    with pytest.raises(kbsi.InputError, match=r"mass can be computed.*--inputs a,b,c .*--inputs a,b,c,mass"):
        understood(x.assign(mass=mass(x)))
    assert understood(x.assign(mass=mass(x)), inputs=[*"abc"])[0].law.tied == []
    assert understood(x.assign(mass=mass(x)), inputs=[*"abc", "mass"])[0].law.d == 4


def test_a_policy_stands_for_its_levers():
    policies = uniform(4, ["l1", "l2", "l3"], seed=1).assign(l4=[0, 0, 1, 1], policy=[*"ABCD"])
    x = uniform(40, "ab").merge(policies, how="cross")
    effect = x.l1 + x.l2
    result = kbsi.analyze_runs(x, effect / effect.std(ddof=0) * 0.377 + x.a, **QUICK)
    assert set(result.indices.input) == {"a", "b", "policy"}
    assert holds(result, 0.377**2 / (0.377**2 + 1 / 12), input="policy")
    assert "l1, l2, l3 and l4. Their effects cannot be told apart" in " ".join(result.manifest["notes"])


@pytest.mark.parametrize("size", [3, 4])
def test_a_grid_of_nodes_is_asked_for_its_law(size):
    nodes, weights = hermite_e.hermegauss(size)
    x = np.array(list(itertools.product(nodes, repeat=3)))
    with pytest.raises(kbsi.InputError, match=r"'rows: design'.*distribution: categorical"):
        understood(x)
    assert understood(x, "design")[0].law.marginals[0].probabilities == pytest.approx(1 / size)
    law = {
        "distribution": "categorical",
        "values": nodes.tolist(),
        "probabilities": list(weights / weights.sum()),
    }
    assert not understood(x, inputs=dict.fromkeys(["x1", "x2", "x3"], law))[0].doubts


def test_a_grid_of_chosen_levels_has_its_law_stated():
    x = np.array(list(itertools.product(np.linspace(0, 1, 4), np.geomspace(1, 50, 4), [0.1, 0.2, 0.5])))
    study = understood(x)[0]
    assert "taken as a design" in " ".join(study.notes)
    assert study.law.marginals[2].probabilities == pytest.approx(1 / 3)


def correlated(size, rho=0.9):
    a, e, c = np.random.default_rng(0).standard_normal((3, size))
    return pd.DataFrame({"a": a, "b": rho * a + (1 - rho**2) ** 0.5 * e, "c": c})


def test_inputs_with_no_law_keep_their_dependence():
    x = correlated(200)
    result = kbsi.analyze_runs(x, x.a - x.b + 0.3 * x.c, {"a": None, "b": None, "c": stats.norm()}, **QUICK)
    assert holds(result, 0.09 / 0.29, input="c")
    assert pick(result, input="c") == pytest.approx(0.09 / 0.29, abs=0.06)


def test_declared_laws_whose_rows_are_correlated_are_asked_about():
    laws = dict.fromkeys("abc", stats.norm())
    with pytest.raises(kbsi.InputError, match=r'measure: spearman, correlation: \[\["a", "b", 0\.[45]'):
        understood(correlated(300, 0.5), inputs=laws)
    study = understood(correlated(300, 0.5), inputs=laws, dependence={"correlation": []})[0]
    assert study.law.tied == [] and not study.doubts


def test_independent_rows_serve_a_declared_dependence():
    pairs = [[a, b, 0.8] for a, b in itertools.combinations(units(6), 2)]
    study = understood(uniform(200, units(6)), inputs=units(6), dependence={"correlation": pairs})[0]
    assert study.estimated.unvisited == 0


@pytest.mark.parametrize(("high", "withheld"), [(1.2, False), (2, True)])
def test_a_declared_law_beyond_the_rows_widens_or_withholds(high, withheld):
    study = understood(uniform(300, "ab"), inputs={"a": UNIT | {"high": high}, "b": UNIT})[0]
    assert study.estimated.unvisited == pytest.approx(1 - 1 / high, abs=0.02)
    assert bool(study.doubts) == withheld


def test_a_declared_input_that_never_varies_is_refused():
    with pytest.raises(kbsi.InputError, match=r"inputs\.c: it is constant"):
        understood(uniform(50, "ab").assign(c=0.5), inputs=dict.fromkeys("abc", UNIT))


def test_a_dependence_that_the_family_misses_withholds():
    x = np.random.default_rng(0).uniform(-1, 1, (1000, 3))
    study = understood(x[x.prod(axis=1) > 0])[0]  # each pair is independent, and half of the cube is empty
    assert study.estimated.unvisited == pytest.approx(0.5, abs=0.12)
    assert study.doubts


def test_an_input_depends_on_the_labels_of_another():
    rng = np.random.default_rng(0)
    soil = rng.choice(["clay", "loam", "sand"], 300)
    x = pd.DataFrame({"soil": soil, "k": (soil == "loam") * 2 + rng.standard_normal(300)})
    assert draws(understood(x)[0]).groupby("soil").k.mean().to_numpy() == pytest.approx([0, 2, 0], abs=0.3)


def test_the_interval_covers_a_correlation_that_is_too_faint_to_fit():
    x = correlated(100, 0)
    x["b"] -= x.a * np.polyfit(x.a, x.b, 1)[0]
    x["b"] = 0.25 * x.a / x.a.std() + (1 - 0.25**2) ** 0.5 * x.b / x.b.std()
    result = kbsi.analyze_runs(x, 2 * x.b.to_numpy(), **QUICK)
    assert "total_independent" not in set(result.indices.order)
    assert holds(result, 0.25**2, input="a", order="first")


SWITCH = {"on": {"distribution": "integer", "low": 0, "high": 1}, "x": stats.norm()}
TIED = {"measure": "scores", "correlation": [["on", "x", 0.8]]}


def test_the_interval_covers_the_levels_of_a_discrete_input_in_a_copula():
    result = kbsi.analyze(lambda x: x[:, 1], SWITCH, runs=30, dependence=TIED, **QUICK)
    assert holds(result, 0.8**2 * 2 / np.pi, input="on", order="first")


def test_the_direct_method_withholds_a_discrete_input_in_a_copula():
    result = kbsi.analyze(lambda x: x[:, 1], SWITCH, "direct", 5000, dependence=TIED, **QUICK)
    assert np.isnan(pick(result, input="on")).all()


def test_a_correlation_of_skewed_inputs_needs_its_measure():
    laws, pairs = dict.fromkeys("ab", stats.lognorm(0.8)), [["a", "b", -0.4]]
    with pytest.raises(kbsi.InputError, match=r"'measure: pearson'.*'measure: spearman'.*'measure: scores'"):
        kbsi.analyze(lambda x: 1 / 0, laws, dependence={"correlation": pairs})


def test_naming_the_default_measure_changes_no_design():
    def state(**keys):
        return Study(
            Settings(inputs=units(2), dependence={"correlation": [["x1", "x2", 0.5]], **keys})
        ).state()

    assert state() == state(measure="scores")


@settings(max_examples=40)
@given(st.floats(-0.99, 0.99), st.floats(0.05, 1))
def test_the_readings_differ_by_the_formula_for_lognormal_inputs(rho, sigma):
    pearson = np.expm1(rho * sigma**2) / np.expm1(sigma**2)
    if abs(abs(pearson - rho) - 0.03) > 0.001:
        assert has_one_reading(rho, (marginal_from(stats.lognorm(sigma)),) * 2) == (abs(pearson - rho) < 0.03)
    assert has_one_reading(rho, (marginal_from(stats.norm(5, sigma)), marginal_from(UNIT)))


def test_a_cheap_level_may_hold_the_inputs_that_it_lacks_at_zero():
    x = uniform(75, "abc").assign(level=np.repeat(["cheap", "costly"], [60, 15]))
    fidelity = {"name": "level", "levels": [{"value": "cheap"}, {"value": "costly"}]}
    (zeros, of_zeros), (blanks, of_blanks) = (
        understood(x.assign(c=x.c.where(x.level == "costly", lacking)), fidelity=fidelity)
        for lacking in (0, np.nan)
    )
    assert zeros.law.names == blanks.law.names == ("a", "b", "c", "level")
    assert of_zeros.inactive["c"].tolist() == of_blanks.inactive["c"].tolist()
    quantiles = [study.law.marginals[2].ppf(np.array([0.1, 0.5, 0.9])) for study in (zeros, blanks)]
    assert quantiles[0] == pytest.approx(quantiles[1], abs=0.15)


def test_two_outputs_among_correlated_inputs_are_asked_about():
    x = np.exp(correlated(150, 0.6) / 2)
    with pytest.raises(kbsi.InputError, match=r"cost and stress can be computed.*--inputs a,b,c "):
        understood(x.assign(cost=x.a * x.b + x.c, stress=np.sqrt(x.c) / x.a))


def test_a_numbered_material_stands_for_its_properties():
    rng = np.random.default_rng(3)
    material = rng.integers(5, size=120)
    x = uniform(120, "ab").assign(density=rng.random(5)[material], material=material + 1, coated=material > 2)
    assert understood(x)[0].law.names == ("a", "b", "material")


@pytest.mark.parametrize("nodes", [5 + 2 * legendre.leggauss(5)[0].round(3), laguerre.laggauss(6)[0]])
def test_other_rules_nodes_are_asked_about_in_any_order(nodes):
    x = np.random.default_rng(0).permutation(list(itertools.product(nodes, np.linspace(0, 1, 7))))
    with pytest.raises(kbsi.InputError, match="how likely the values of x1 are"):
        understood(x)


def test_an_input_with_no_law_follows_a_declared_one_beside_a_declared_correlation():
    x = uniform(400, "abcd")
    x = x.assign(b=x.a**2 + 0.3 * x.b)
    inputs = {"a": UNIT, "b": None, "c": UNIT, "d": UNIT}
    points = draws(understood(x, inputs=inputs, dependence={"correlation": [["c", "d", 0.5]]})[0])
    assert (points.b - points.a**2).std() == pytest.approx(0.3 / 12**0.5, rel=0.2)
    assert points.c.corr(points.d) == pytest.approx(6 / np.pi * np.arcsin(0.25), abs=0.02)


def test_a_correlation_with_a_switch_needs_its_measure():
    with pytest.raises(kbsi.InputError, match=r"what 0\.8 measures"):
        kbsi.analyze(lambda x: 1 / 0, SWITCH, dependence={"correlation": TIED["correlation"]})


def test_two_cheap_levels_may_each_lack_an_input():
    x = uniform(110, "abc").assign(cells=np.repeat([10, 40, 160], [70, 25, 15]))
    x = x.assign(b=x.b.where(x.cells > 10, -1), c=x.c.where(x.cells > 40, 1))
    runs = understood(x, fidelity={"name": "cells", "levels": [{"value": 160}]})[1]
    assert {name: rows.sum() for name, rows in runs.inactive.items()} == {"b": 70, "c": 95}


def test_two_inputs_swept_in_turn_under_each_setting_of_a_third_withhold():
    sweeps = np.vstack([np.outer(np.linspace(0, 1, 9), axis) for axis in np.eye(2)])
    x = np.array([[*point, setting] for point in sweeps for setting in np.linspace(0, 1, 5)])
    (doubt,) = understood(x, inputs=units(3))[0].doubts
    assert "x1 and x2 are changed one at a time" in doubt.reason


@pytest.mark.parametrize("label", ["none", "NaN"])
def test_a_label_that_the_declared_law_lacks_is_no_blank(label):
    x = uniform(60, "a").assign(metal=["tin", "lead", label] * 20)
    with pytest.raises(kbsi.InputError, match=f"has '{label}', which its law lacks"):
        understood(x, inputs={"a": None, "metal": {"distribution": "categorical", "values": ["tin", "lead"]}})
