"""Constraints, arrays of inputs and fractions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kbsi
from kbsi.inputs.envelopes import HalfSpace
from kbsi.simulators.placeholders import Template
from kbsi.study.loading import load_content
from tests.support.helpers import ROOT, THREE, UNIT, pick, units

FRACTIONS = {"distribution": "dirichlet", "alpha": [2, 2, 5]}


def law_of(inputs, **keys):
    return load_content({"inputs": inputs, **keys}, ROOT).study.law


def drawn(law, members, last=False, count=20_000):
    for_u, for_z = np.random.default_rng(0).random((2, count, law.width))
    return law.points(law.subset("", members, last), for_u, for_z)


@pytest.mark.parametrize("method", ["gp", "direct"])
def test_no_run_is_made_outside_a_constraint(method):
    def model(x):
        return np.where(x[:, 0] + x[:, 1] <= 1, x @ [1, 2, 0.5], np.nan)

    result = kbsi.analyze(model, THREE, method, constraints=["x1 + x2 <= 1"], kernels=["quadratic"])
    assert result.manifest["runs"][method]["failed"] == 0
    # Given x1, x2 is (1 - x1) z. The totals follow from that, and the independent ones from Var(x1 | x2).
    truths = {
        "first": [0, 2 / 3, 1 / 9],
        "total": [8 / 81, 56 / 81, 1 / 9],
        "total_independent": [2 / 9, 8 / 9, 1 / 9],
    }
    for order, truth in truths.items():
        assert pick(result, order=order) == pytest.approx(truth, abs=0.004 if method == "gp" else 0.01)


@pytest.mark.parametrize(
    ("members", "last"), [([0], False), ([2], True), ([1, 3], False), ([0, 1, 2, 3, 4], False)]
)
def test_an_ordered_chain_has_the_law_of_order_statistics(members, last):
    x = drawn(law_of(units(5), constraints=["x1 < x2 < x3", "x3 < x4", "x4 < x5"]), members, last)
    assert (np.diff(x) > 0).all()
    for k, column in enumerate(x.T, 1):
        assert stats.kstest(column, stats.beta(k, 6 - k).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("inputs", "keys", "holds"),
    [
        (
            {"a": stats.norm(), "b": stats.lognorm(1)},
            {"constraints": "a * b > 0.5"},
            lambda a, b: a * b > 0.5,
        ),
        ({"a": stats.randint(1, 6), "b": stats.norm(3)}, {"constraints": "a < b"}, lambda a, b: a < b),
        (
            {"a": UNIT, "b": UNIT},
            {"constraints": "abs(sin(200 * a) / 4 + 0.5 - b) < 0.02"},
            lambda a, b: abs(np.sin(200 * a) / 4 + 0.5 - b) < 0.02,
        ),
        ({"a": stats.norm(), "b": stats.norm()}, {"constraints": "a > 1"}, lambda a, b: a > 1),
        (
            {"a": stats.norm(), "b": stats.norm()},
            {"constraints": "abs(a - b) > 0.5", "dependence": {"correlation": [["a", "b", 0.6]]}},
            lambda a, b: abs(a - b) > 0.5,
        ),
    ],
)
@pytest.mark.parametrize("last", [False, True])
def test_the_law_is_that_of_plain_rejection(inputs, keys, holds, last):
    whole = drawn(law_of(inputs, **{**keys, "constraints": []}), [0, 1], count=100_000)[::-1]
    expected, x = whole[holds(*whole.T)], drawn(law_of(inputs, **keys), [0], last)
    assert holds(*x.T).all()
    for direction in ([1, 0], [0, 1], [1, 1], [1, -1]):
        assert stats.ks_2samp(x @ direction, expected @ direction).pvalue > 0.001


@settings(max_examples=15, deadline=None)
@given(st.lists(st.floats(0.2, 3), min_size=2, max_size=5), st.floats(0.3, 0.9), st.booleans())
def test_the_given_inputs_do_not_depend_on_the_others_coordinates(weights, share, last):
    text = " + ".join(f"{weight} * x{j + 1}" for j, weight in enumerate(weights))
    law = law_of(units(len(weights)), constraints=f"{text} <= {share * sum(weights)}")
    a, b = np.random.default_rng(0).random((2, 500, law.d))
    subset = law.subset("", [0], last)
    one, other = (law.points(subset, *((unit, a) if last else (a, unit))) for unit in (a, b))
    kept = slice(1, None) if last else slice(1)
    assert np.array_equal(one[:, kept], other[:, kept])
    assert (np.vstack([one, other]) @ weights <= share * sum(weights) + 1e-12).all()


@pytest.mark.parametrize("given_inputs", [[], [1], [0, 2], [0, 1, 2]])
def test_a_half_space_has_the_law_of_plain_rejection(given_inputs):
    direction, rng = np.array([0.6, -0.48, 0.64]), np.random.default_rng(0)
    coupled = HalfSpace((0, 1, 2), direction, 1.2).couple(
        given_inputs, *np.split(stats.qmc.Sobol(6, rng=rng).random(2**15), 2, axis=1)
    )
    scores, plain = (
        stats.norm.ppf(np.column_stack([coupled[j] for j in range(3)])),
        rng.normal(size=(200_000, 3)),
    )
    for along in (*np.eye(3), direction):
        assert stats.ks_2samp(scores @ along, plain[plain @ direction > 1.2] @ along).pvalue > 0.001


@pytest.mark.parametrize(
    ("inputs", "keys", "words"),
    [
        (THREE, {"constraints": "x1 + x2"}, "no comparison"),
        (THREE, {"constraints": "x1 < x4"}, "'x4' is no input"),
        (THREE, {"constraints": "x1 + x2 > 2"}, "hardly any values of x1 and x2"),
        (THREE, {"constraints": "x1 + x2 + x3 == 1"}, "dirichlet"),
        (THREE, {"constraints": "x1 > x2", "vary": "x3"}, "fixed values of x1 and x2"),
        ({"a": UNIT | {"size": 0}}, {}, "inputs.a.size"),
        ({"a": UNIT | {"size": 2}, "a[2]": UNIT}, {}, "declared twice"),
        ({"a": FRACTIONS | {"alpha": [1, -1]}}, {}, "inputs.a.alpha"),
        ({"a": FRACTIONS | {"size": 2}}, {}, "one alpha for each"),
        ({"a": FRACTIONS}, {"vary": "a[1]"}, "all of them or none"),
        ({"a": UNIT | {"size": 2}}, {"groups": {"a": ["a[1]"]}}, "a group already"),
    ],
)
def test_a_mistake_is_named(inputs, keys, words):
    with pytest.raises(kbsi.InputError, match=words):
        law_of(inputs, **keys)


def test_a_function_gets_an_array_as_a_list_and_fractions_add_up():
    def model(mix, k):
        assert isinstance(mix, list) and sum(mix) == pytest.approx(1, abs=1e-14) and len(k) == 2
        return 4 * mix[0] + k[0] + 0 * k[1]

    inputs = {"mix": FRACTIONS, "k": UNIT | {"size": 2, "unit": "m"}}
    result = kbsi.analyze(model, inputs, kernels=["quadratic"], derived={"total": "sum(k)"})
    # Given one fraction, the others are the rest times fractions of their own.
    variances = 16 * stats.dirichlet([2, 2, 5]).var()
    firsts = [
        variances[0],
        variances[1] * (2 / 7) ** 2,
        variances[2] * (2 / 4) ** 2,
        1 / 12,
        0,
        variances[0],
        1 / 12,
    ]
    assert pick(result, "input", output="y").tolist() == [
        "mix[1]",
        "mix[2]",
        "mix[3]",
        "k[1]",
        "k[2]",
        "mix",
        "k",
    ]
    assert pick(result, order="first", output="y") == pytest.approx(
        firsts / (variances[0] + 1 / 12), abs=0.005
    )
    assert result.emulator.predict({"mix": [[0.2, 0.3, 0.5]], "k": [[0.5, 0.1]]})[0] == pytest.approx(
        [1.3, 0.6], abs=0.01
    )


def test_fractions_that_do_not_vary_stay_at_their_means():
    law = law_of({"mix": FRACTIONS, "a": UNIT}, vary="a")
    assert drawn(law, [3], count=1)[0, :3] == pytest.approx([2 / 9, 2 / 9, 5 / 9])


def test_a_placeholder_writes_a_whole_array():
    template = Template("{{k:.1f}}; {{k[2]}}; {{ mean(k) }}", ["k[1]", "k[2]"])
    assert template.filled({"k[1]": 0.25, "k[2]": 0.75}) == "0.2 0.8; 0.75; 0.5"


def test_rounds_choose_runs_within_the_constraints():
    result = kbsi.analyze(
        lambda x: np.exp(x @ [3, 1, 0]), THREE, runs=36, rounds=3, constraints=["x1 < x2"], kernels=["l2"]
    )
    assert result.manifest["chosen_runs"]["gp"] == 18 and (result.runs.x1 < result.runs.x2).all()


def test_a_tables_constraints_need_declared_laws():
    x = np.sort(np.random.default_rng(0).random((80, 2)))
    keys = {"constraints": ["a < b"], "kernels": ["quadratic"]}
    with pytest.raises(kbsi.InputError, match="none is given for a and b"):
        kbsi.analyze_runs(x, x[:, 0], ["a", "b"], **keys)
    result = kbsi.analyze_runs(x, x[:, 0], {"a": UNIT, "b": UNIT}, **keys)
    assert pick(result, order="first") == pytest.approx([1, 0.25], abs=0.005) and not result.warnings
