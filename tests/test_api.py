"""Faults that users of other tools have reported, in every method."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kbsi
from kbsi.emulators.gp import constants
from tests.support.helpers import BUDGETS, THREE, UNIT, base, pick, units

pytestmark = pytest.mark.usefixtures("short_chains")
every_method = pytest.mark.parametrize("method", BUDGETS)


def analyze(model, inputs, method, **keys):
    return kbsi.analyze(model, inputs, method, **({"runs": BUDGETS[method], "kernels": ["quadratic"]} | keys))


@every_method
def test_a_nan_stops_the_study_unless_dropping_is_asked(method):
    def model(x):
        return np.where(x[:, 2] > 0.8, np.nan, base(x))

    with pytest.raises(
        kbsi.StudyError, match=r"run r\w+ \(x1=0\.\d+, x2=0\.\d+, x3=0\.[89]\d+\): it gave NaN"
    ) as raised:
        analyze(model, THREE, method)
    assert (raised.value.runs.query("status == 'failed'").x3 > 0.8).all()
    result = analyze(model, THREE, method, on_failure="drop")
    assert pick(result) == pytest.approx([0.2, 0.8, 0], abs=0.01)
    assert "Failure depends on x3," in " ".join(result.manifest["notes"])
    # Where there is no result, any input might act.
    assert (pick(result, "high") >= [0.3, 0.8, 0.15]).all() and not result.manifest["fixable"]["inputs"]


def test_an_output_that_finished_runs_lack_leaves_an_idle_input_fixable():
    def model(x):
        return {"y": base(x), "dry": np.where(x[:, 0] > 0.7, np.nan, x[:, 1])}

    result = analyze(model, THREE, "gp", on_failure="drop")
    assert result.manifest["fixable"]["inputs"] == ["x3"]
    assert pick(result, "high", output="dry", input="x1") > 0.25  # it decides whether there is a value


@every_method
def test_a_constant_is_undefined_and_a_tiny_output_is_not(method):
    constant = analyze(lambda x: np.full(len(x), 192.53), THREE, method)
    assert constant.indices.estimate.isna().all()
    assert "Constant in every run" in constant.warnings[0]
    assert "No output varies" in repr(constant)
    assert pick(analyze(lambda x: 1e-15 * base(x), THREE, method)) == pytest.approx([0.2, 0.8, 0], abs=0.005)


@every_method
def test_a_constant_output_leaves_the_others_alone(method):
    result = analyze(lambda x: np.c_[np.full(len(x), 5), x[:, 0], 3 * x[:, 1]], THREE, method, kernels=["l2"])
    assert np.isnan(pick(result, kernel="l2", output="y1")).all()
    assert pick(result, kernel="l2", output="y2") == pytest.approx([1, 0, 0], abs=0.005)
    assert pick(result, kernel="l2", output="joint") == pytest.approx([0.5, 0.5, 0], abs=0.005)
    assert "undefined indices: y1." in result.warnings[0]


@pytest.mark.long
@every_method
def test_a_large_offset_changes_nothing(method):
    plain, shifted = (
        analyze(lambda x, c=c: base(x) + c, THREE, method, kernels=None).indices for c in (0, 1e9)
    )
    assert shifted.estimate.to_numpy() == pytest.approx(plain.estimate, abs=1e-4)


@every_method
def test_a_few_dominant_runs_bring_a_warning(method):
    def model(x):
        return base(x) + stats.cauchy.ppf(x[:, 2])

    result = analyze(model, THREE, method, kernels=["quadratic", "gaussian", "exponential"])
    assert "few runs dominate" in " ".join(result.warnings)
    assert np.isfinite(result.indices.query("kernel == 'gaussian'").estimate).all()


@every_method
def test_results_follow_the_names(method):
    def model(x):
        return {"a": x[:, 0], "note": "text", "b": 100 * x[:, 1]}

    result = analyze(model, THREE, method, outputs=["b", "a"])
    assert list(result.indices.output.unique()) == ["b", "a", "joint"]
    assert pick(result, output="a") == pytest.approx([1, 0, 0], abs=0.005)
    assert pick(result, output="joint")[0] == pytest.approx(pick(result, output="joint")[1], abs=0.02)


def test_a_short_series_is_named_and_not_padded():
    with pytest.raises(
        kbsi.StudyError, match=r"run r\w+ .* returned 199 values, where other runs returned 200"
    ):
        kbsi.analyze(lambda x1, x2, x3: np.ones(199 if x1 > 0.9 else 200) * x2, THREE, "gp", 20)


@every_method
def test_no_infinite_value_reaches_the_model(method):
    seen = []
    analyze(
        lambda x: seen.append(x.copy()) or base(x),
        dict.fromkeys("abc", stats.norm()),
        method,
        runs=500 if method == "direct" else 50,
    )
    assert np.isfinite(np.concatenate(seen)).all()


@every_method
@pytest.mark.parametrize("names", [("x1", "x2"), ("x2", "x1")])
def test_an_unused_but_correlated_input(method, names):
    dependence = {"copula": "gaussian", "correlation": [["x1", "x2", 0.8]]}
    result = analyze(
        lambda x: x[:, names.index("x1")], dict.fromkeys(names, stats.norm()), method, dependence=dependence
    )
    expected = {
        "first": (1, 0.64),
        "total": (1, 0.64),
        "first_independent": (0.36, 0),
        "total_independent": (0.36, 0),
    }
    for order, values in expected.items():
        assert [pick(result, order=order, input=name)[0] for name in ("x1", "x2")] == pytest.approx(
            values, abs=0.015
        )
    tests = result.tests.query("input == 'x2'")
    assert list(tests.p_value < 0.01) == [True, False]


@pytest.mark.parametrize("method", ["direct", "gp"])
@pytest.mark.parametrize(
    ("rho", "first", "independent"),
    [(0.5, [0.125, 0.5, 0.781], [0.125, 0.094, 0.375]), (-0.5, [0.25, 0, 0.563], [0.25, 0.188, 0.75])],
)
def test_kucherenkos_values(method, rho, first, independent):
    inputs = {"x1": stats.norm(), "x2": stats.norm(), "x3": stats.norm(0, 2)}
    result = analyze(lambda x: x.sum(axis=1), inputs, method, dependence={"correlation": [["x2", "x3", rho]]})
    assert pick(result, order="first") == pytest.approx(first, abs=0.01)
    assert pick(result, order="total_independent") == pytest.approx(independent, abs=0.01)


@every_method
def test_groups_keep_their_labels(method):
    result = analyze(lambda x: x.sum(axis=1), THREE, method, groups={"z": ["x1", "x3"], "a": ["x2"]})
    assert [pick(result, input=name)[0] for name in "za"] == pytest.approx([2 / 3, 1 / 3], abs=0.005)
    axes = result.plot().axes[0]
    assert axes.get_yticklabels()[0].get_text() == "z (group)"
    assert axes.patches[0].get_width() == pytest.approx(2 / 3, abs=0.005)


@pytest.mark.long
@every_method
def test_booleans_integers_and_labels(method):
    seen = set()

    def model(flag, count, metal, x):
        seen.add((flag, type(flag), count, type(count), metal))
        return flag + count + {"tin": 0, "lead": 3, "iron": 0}[metal] + 0.1 * x

    def indices(labels):
        inputs = {
            "flag": {"distribution": "boolean"},
            "count": {"distribution": "integer", "low": 1, "high": 3},
            "metal": {"distribution": "categorical", "values": labels},
            "x": UNIT,
        }
        return pick(analyze(model, inputs, method, runs=min(BUDGETS[method], 15_000)))

    found, variances = indices(["tin", "lead", "iron"]), np.array([1 / 4, 2 / 3, 2, 0.01 / 12])
    assert found == pytest.approx(variances / variances.sum(), abs=0.02)
    assert list(indices(["iron", "tin", "lead"])) == list(found)
    assert seen <= {
        (f, bool, c, int, m) for f in (False, True) for c in (1, 2, 3) for m in ("tin", "lead", "iron")
    }


@pytest.mark.long
@every_method
def test_noise_is_not_credited_to_the_inputs(method):
    def model(x, seed):
        return x[:, 0] + seed * 0.6180339887498949 % 1

    result = analyze(model, THREE, method, runs=max(BUDGETS[method], 300))
    assert list(result.indices.input.unique()) == ["x1", "x2", "x3", "seed"]
    assert pick(result) == pytest.approx([0.5, 0, 0, 0.5], abs=0.12)  # 3 standard errors of an R² of 300 runs
    assert "Its noise appears as the input 'seed'" in result.manifest["notes"][-1]


@pytest.mark.long
def test_undeclared_noise_is_reported():
    rng = np.random.default_rng(0)
    result = analyze(lambda x: x[:, 0] + rng.random(len(x)), THREE, "gp", runs=300, rounds=1)
    assert pick(result) == pytest.approx([0.5, 0, 0], abs=0.08)
    assert result.manifest["emulators"]["gp"]["y"]["noise_share"] == pytest.approx(0.5, abs=0.08)
    assert "for noise" in result.warnings[1]


@pytest.mark.long
@every_method
def test_a_tolerance_stops_early_and_repeats_no_run(method):
    seen = []

    def model(x):
        seen.extend(map(bytes, x))
        return np.exp(x[:, 0]) + 2 * x[:, 1] * x[:, 0] + np.sin(6 * x[:, 2])

    ceiling = {"direct": 10**6, "gp": 300, "nw": 1000}[method]
    result = analyze(
        model, THREE, method, runs=ceiling, tolerance={"direct": 0.004, "gp": 0.002, "nw": 0.06}[method]
    )
    assert result.manifest["tolerance"][method]["reached"]
    assert len(set(seen)) == result.manifest["runs"][method]["total"] < ceiling
    assert len(seen) - len(set(seen)) <= 4 + len(seen) / 100  # the rows that check a vectorised function
    truth = stats.sobol_indices(
        func=lambda x: model(x.T), n=2**14, dists=[stats.uniform()] * 3, rng=0
    ).total_order
    assert pick(result) == pytest.approx(truth, abs=result.manifest["study"]["tolerance"])


@pytest.mark.long
def test_at_the_ceiling_it_says_how_many_more_and_avoids_failures():
    def model(x):
        return np.where(x[:, 2] > 0.7, np.nan, np.sin(9 * x[:, 0] * x[:, 1]))

    result = analyze(model, THREE, "gp", runs=60, tolerance=1e-4, on_failure="drop")
    assert result.manifest["tolerance"]["gp"]["further_runs"] > 0
    assert "stopped at its ceiling" in result.warnings[-1]
    assert (result.runs.status[24:] == "failed").mean() < 0.12  # the plain sequence would lose 30%


@pytest.mark.long
def test_a_skewed_output_gets_chosen_runs_and_is_scored_on_the_others():
    def model(x):
        return (1 + 2 * x[:, 0] + x[:, 1] + abs(x[:, 0] - x[:, 1])) ** -5

    result = analyze(model, THREE, "gp", runs=32, tolerance=1e-5)
    sequence = analyze(model, THREE, "gp", runs=32, rounds=1).runs
    chosen = ~result.runs.id.isin(sequence.id)
    assert list(np.flatnonzero(chosen)) == [24, 25, 26, 27]
    assert result.runs.y[chosen].median() > 3 * sequence.y.median()
    assert not set(result.held_out["gp"]["y"][0]) & set(result.runs.y[chosen])


def test_a_salib_problem_serves_as_inputs():
    problem = {
        "num_vars": 3,
        "names": ["a", "b", "c"],
        "bounds": [[0, 1], [0, 2], [0, 1]],
        "groups": ["g", "b", "g"],
    }
    result = analyze(lambda x: x.sum(axis=1), problem, "direct")
    assert dict(zip(pick(result, "input"), pick(result), strict=True)) == pytest.approx(
        {"a": 1 / 6, "b": 2 / 3, "c": 1 / 6, "g": 1 / 3}, abs=0.005
    )


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"method": "gpr"}, "Did you mean 'gp'"),
        ({"kernel": "l1"}, "Did you mean 'kernels'"),
        ({"runs": 5}, "too few for 3 inputs"),
        ({"method": "direct", "runs": 50}, "at least 136"),
        ({"q": 0}, "q: it should be greater than 0"),
        ({"groups": {"g": ["x9"]}}, "groups.g: 'x9' is no input"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(keys, words):
    with pytest.raises(kbsi.InputError, match=words):
        kbsi.analyze(lambda x: pytest.fail("the model was run"), THREE, **keys)


class TestTables:
    x = pd.DataFrame(stats.qmc.Halton(3, rng=0).random(80), columns=["a", "b", "c"])

    def test_a_gap_in_one_output_costs_the_others_nothing(self):
        y = pd.DataFrame({"p": base(self.x.to_numpy()), "q": self.x.c + 1})
        y.loc[:9, "p"], y.loc[10:14, "q"] = -1, np.nan
        with pytest.raises(kbsi.StudyError, match="q is blank in y, row 11"):
            kbsi.analyze_runs(self.x, y)
        result = kbsi.analyze_runs(self.x, y, on_failure="drop", failed_value=-1, kernels=["quadratic"])
        assert [score["runs"] for score in result.manifest["emulators"]["gp"].values()] == [70, 75]
        assert pick(result, output="p") == pytest.approx([0.2, 0.8, 0], abs=0.02)

    def test_frames_are_joined_by_their_index(self):
        x = self.x.set_index("case" + self.x.index.astype(str))
        result = kbsi.analyze_runs(
            x, (x.a + 2 * x.b).sample(frac=1, random_state=0).rename("z"), kernels=["quadratic"]
        )
        assert pick(result, output="z") == pytest.approx([0.2, 0.8, 0], abs=0.02)

    def test_too_few_runs_get_a_clear_message(self):
        x = np.random.default_rng(0).random((20, 30))
        with pytest.raises(kbsi.InputError, match="20 distinct runs are too few for 30 inputs"):
            kbsi.analyze_runs(x, x[:, 0], method="nw")
        with pytest.raises(kbsi.InputError, match="9 distinct runs are too few for 30 inputs"):
            kbsi.analyze_runs(x[:9], x[:9, 0])  # the Gaussian process screens, from 10 runs up

    @pytest.mark.long
    def test_many_rows_need_bounded_memory(self, monkeypatch):
        # For speed. The benchmark measures the real sizes.
        sizes = {
            "MOST_RUNS": 300,
            "TUNING_RUNS": 50,
            "INDUCING_POINTS": 200,
            "MODE_RUNS": 500,
            "PATH_RUNS": 100,
        }
        for name, size in sizes.items():
            monkeypatch.setattr(constants, name, size)
        x = np.random.default_rng(0).random((20_000, 2))
        tracemalloc.start()
        result = kbsi.analyze_runs(x, base(x), units(2), kernels=["quadratic"])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1.5e9  # one matrix of all pairs would take 3.2e9
        assert pick(result) == pytest.approx([0.2, 0.8], abs=0.002)
