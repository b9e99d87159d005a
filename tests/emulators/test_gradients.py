import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kbsi
from kbsi.methods import db
from kbsi.methods.gradients import _fault
from kbsi.study.declarations import law_from
from tests.support.helpers import THREE, UNIT, pick, units

QUICK = {"kernels": ["quadratic"], "measures": [], "gradients": {"y": "dy"}}
LAWS = {"uniform": stats.uniform(1, 2), "normal": stats.norm(1, 2), "gamma": stats.gamma(3, scale=0.5)}
each_law = pytest.mark.parametrize("name", LAWS)


def tabulated(name):
    (marginal,) = law_from({"x": LAWS[name]}, None, False).marginals
    return marginal, marginal.ppf(db._UNITS), (db._UNITS > 0.01) & (db._UNITS < 0.99)


@each_law
def test_the_expansion_gives_back_a_square(name):
    (marginal, nodes, inner), unit = tabulated(name), (np.arange(20_000) + 0.5) / 20_000
    found = db.expansion(2 * marginal.ppf(unit)[:, None], unit, marginal.inverse_density(unit))[:, 0]
    assert found[inner] == pytest.approx(nodes[inner] ** 2 - LAWS[name].moment(2), abs=0.03)


@each_law
def test_the_weight_of_the_bound_has_its_closed_form(name):
    marginal, x, inner = tabulated(name)
    expected = {"uniform": (x - 1) * (3 - x) / 2, "normal": 4 + 0 * x, "gamma": 0.5 * x}[name]
    assert db.stein_kernel(x, marginal.inverse_density(db._UNITS))[inner] == pytest.approx(
        expected[inner], rel=0.01
    )


@each_law
def test_a_product_gets_its_first_order_indices_and_tight_bounds(name):
    law = LAWS[name]
    result = kbsi.analyze(
        lambda x: {"y": x.prod(axis=1), "dy": x[:, ::-1]}, {"a": law, "b": law}, "db", 400, **QUICK
    )
    first = law.mean() ** 2 / (2 * law.mean() ** 2 + law.var())
    assert (pick(result, "low", order="first") <= first).all()
    assert (pick(result, "high", order="first") >= first).all()
    assert np.isnan(pick(result)).all()
    assert (pick(result, "high") >= 1 - first).all()
    assert (pick(result, "high") <= 1.25 * (1 - first)).all()
    assert set(result.indices.output) == {"y"}


@pytest.mark.long
def test_db_finds_five_inputs_among_more_than_there_are_runs(tmp_path):
    slopes = np.isin(np.arange(60), [3, 17, 29, 41, 58]) + 1e-3

    def model(x):
        return {"y": np.exp(x) @ slopes, "dy": np.exp(x) * slopes}

    result = kbsi.analyze(model, units(60), "db", 20, **QUICK)
    assert pick(result, order="first") == pytest.approx(slopes**2 / (slopes @ slopes), abs=0.01)
    assert len(result.manifest["fixable"]["inputs"]) == 55
    assert "bounded" in result.save(tmp_path).read_text()
    point = np.full((1, 60), 0.3)
    assert kbsi.load_emulator(tmp_path / "emulator-db.zip").predict(point)[0] == pytest.approx(
        model(point)["y"], abs=0.02
    )


def test_a_run_far_in_a_tail_does_not_spoil_db():
    rng, weights = np.random.default_rng(0), np.array([3.0, 2.0, 1.0])
    x = rng.normal(1, 0.04, (16, 3))
    x[5, 1] = 1 - 4.2 * 0.04
    y = pd.DataFrame(-3 * weights / x**4, columns=["da", "db", "dc"]).assign(y=x**-3 @ weights)
    keys = QUICK | {"gradients": {"y": {name: f"d{name}" for name in "abc"}}}
    result = kbsi.analyze_runs(x, y, dict.fromkeys("abc", stats.norm(1, 0.04)), "db", **keys)
    assert pick(result, order="first") == pytest.approx(weights**2 / (weights @ weights), abs=0.02)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"gradients": None}, "Declare them under gradients"),
        ({"dependence": {"correlation": [["x1", "x2", 0.5]]}}, "only for independent inputs"),
        ({"inputs": THREE | {"x3": {"distribution": "boolean"}}}, "x3 is discrete"),
        ({"gradients": {"y": {"x1": "d1"}}}, "lacks x2 and x3"),
        ({"gradients": {"y": {"x9": "d1"}}}, "'x9' is no input"),
    ],
)
def test_db_refuses_before_any_run(keys, words):
    with pytest.raises(kbsi.InputError, match=words):
        kbsi.analyze(
            lambda x: pytest.fail("a run was made"), **{"inputs": THREE, "method": "db", **QUICK} | keys
        )


def ridge(x):
    inner = x @ [3, 2, -2]
    return np.sin(inner) + x[:, 0] ** 2, np.cos(inner)[:, None] * [3, 2, -2] + np.outer(
        2 * x[:, 0], [1, 0, 0]
    )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda g: g, ""),
        (lambda g: g * [1, np.nan, 1], ""),
        (lambda g: g * [1, -1, 1], "factor of -1"),
        (lambda g: g * [1e-3, 1, 1], "e+03 for x1"),
        (lambda g: g[:, [2, 1, 0]], "x1 and x3 seem to be swapped"),
    ],
)
def test_a_wrong_sign_scale_or_order_is_named(spoil, words):
    x = stats.qmc.Halton(3, rng=0).random(60)
    y, gradients = ridge(x)
    found = _fault(x, y, spoil(gradients), law_from(THREE, None, False))
    assert bool(found) == bool(words)
    assert words in found


@pytest.mark.long
def test_some_gradients_make_the_gp_more_accurate(tmp_path):
    inputs, new = (
        {"x1": UNIT, "x2": UNIT, "x3": stats.loguniform(0.2, 1)},
        np.random.default_rng(0).uniform(0.2, 1, (200, 3)),
    )

    def model(x):
        y, gradients = ridge(x)
        return {"y": y, "d1": gradients[:, 0], "d3": gradients[:, 2]}

    plain = kbsi.analyze(lambda x: ridge(x)[0], inputs, "gp", 14, **QUICK | {"gradients": None})
    result = kbsi.analyze(model, inputs, "gp", 14, **QUICK | {"gradients": {"y": {"x1": "d1", "x3": "d3"}}})
    result.save(tmp_path)
    errors = [
        np.std(each.predict(new)[:, 0] - ridge(new)[0])
        for each in (plain.emulator, kbsi.load_emulator(tmp_path / "emulator-gp.zip"))
    ]
    assert errors[1] < errors[0] / 2
