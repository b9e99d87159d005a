"""Rows and cells that are no results: a bad status, markers in inputs, summaries, and other levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kbsi
from kbsi import InputError
from kbsi.simulators.handed_back import HandedBack
from kbsi.study.from_table import study_of_tables
from kbsi.study.sections import Model
from kbsi.tables.frames import from_memory
from kbsi.tables.table import Dialect
from tests.support.helpers import pick
from tests.tables.test_two_readings import RUNS, offered, read

BAD = RUNS.index.isin([3, 11, 12])


def understood(frame, model=None, **content):
    tables = from_memory(frame.drop(columns="y"), "x"), from_memory(frame.y, "y")
    return study_of_tables(content, *tables, Model(data="x", **model or {}))


@pytest.mark.parametrize("inputs", [(), ["a", "b"]])
@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("status", 1, 0),
        ("status", "converged", "max_iter"),
        ("exit_code", 0, 137),
        ("State", "COMPLETED", "TIMEOUT"),
        ("termination_condition", "optimal", "maxIterations"),
        ("weld", "ok", "failed"),
        ("exitflag", 1, -2),
        ("is_converged", True, False),
        ("Job State", "done", "killed"),
    ],
)
def test_a_status_with_two_readings_is_asked_about(tmp_path, name, good, bad, inputs):
    frame = RUNS.assign(**{name: np.where(BAD, bad, good)})
    with pytest.raises(InputError, match="how each run ended") as error:
        read(tmp_path, frame, inputs=inputs)
    data = read(tmp_path, frame, inputs=inputs, ok=offered(error, "ok"))
    assert list(data.inputs) == ["a", "b"] and np.array_equal(np.isnan(data.y[:, 0]), BAD)
    assert not read(tmp_path, frame, inputs=inputs, ok=[f"{name}={good}", f"{name}={bad}"]).reasons
    assert name in read(tmp_path, frame, inputs=offered(error, "inputs")[0].split(",")).inputs


def test_a_state_of_matter_is_an_input(tmp_path):
    assert "state" in read(tmp_path, RUNS.assign(state=np.where(BAD, "solid", "liquid"))).inputs


def test_handed_back_results_have_a_status_too():
    law = understood(RUNS)[0].law
    table = from_memory(RUNS.assign(id=range(20), exit_code=BAD * 9), "results")
    with pytest.raises(InputError, match="--ok exit_code=0"):
        HandedBack(table, law, ["y"], [], [])
    assert np.array_equal(np.isnan(HandedBack(table, law, None, [], ["exit_code=0"]).values), BAD[:, None])


def test_any_column_can_be_declared_a_status_beside_the_inputs():
    frame = RUNS.assign(info=BAD * 4)
    with pytest.raises(kbsi.StudyError, match="3 of 20 runs failed"):
        kbsi.analyze_runs(frame.drop(columns="y"), frame.y, ok="info=0")
    with pytest.raises(InputError, match="'0' in 17"):
        understood(frame, {"ok": "info=good"})


@pytest.mark.parametrize(("marker", "scale"), [(-999, 1), (9999, 1), (-1, 3000), (1e30, 1)])
def test_a_marker_in_an_input_is_asked_about(tmp_path, marker, scale):
    frame = RUNS.assign(b=(scale * RUNS.b).mask(BAD, marker))
    with pytest.raises(InputError, match=r"line 5: .* --failed-value=.* --as-is b"):
        read(tmp_path, frame)
    assert list(read(tmp_path, frame, failed_value=[marker]).reasons) == [3, 11, 12]
    study, runs = understood(frame, as_is=["b"])
    study.check_outputs(runs)
    assert runs.x[3, 1] == marker


@pytest.mark.parametrize(
    "values",
    [
        [-1, 0, 1, 2] * 5,
        [*range(18, -2, -1)],
        [1e2, 1e4, 1e6, 1e8] * 5,
        np.linspace(-1.5, 1, 20).clip(-1),
        np.linspace(70, 99, 20),
    ],
)
def test_the_bounds_and_levels_of_a_plan_are_no_markers(tmp_path, values):
    data = read(tmp_path, RUNS.assign(b=values), failed_value=[-1])
    assert np.array_equal(data.inputs["b"], values)


@pytest.mark.parametrize(("label", "places"), [("Total", [0]), ("sum", [8, 20]), ("Batch 1 Total", [5])])
def test_summaries_above_and_among_the_runs_are_asked_about(tmp_path, label, places):
    lines = RUNS.to_csv(header=False).splitlines()
    for place in reversed(places):
        lines.insert(place, f"{label},9,9,27")
    content = "\n".join(["run,a,b,y", *lines])
    with pytest.raises(InputError, match=f"line {places[0] + 2}: .* --footer skip"):
        read(tmp_path, content)
    assert read(tmp_path, content, Dialect(footer="skip")).y[:, 0].tolist() == RUNS.y.tolist()


@pytest.mark.parametrize("statistic", ["std", "var"])
def test_a_last_row_of_statistics_is_known_by_its_numbers(tmp_path, statistic):
    with pytest.raises(InputError, match=r"line 22: .* --footer skip"):
        read(tmp_path, pd.concat([RUNS, RUNS.agg([statistic])]))


def test_a_label_that_is_a_level_is_no_summary(tmp_path):
    assert len(read(tmp_path, RUNS.assign(pooling=["mean", "sum"] * 10)).y) == 20


def test_joined_files_must_have_their_columns_in_one_order(tmp_path):
    first = "# " + RUNS[:10].to_csv(index=False)
    assert len(read(tmp_path, first + "# " + RUNS[10:].to_csv(index=False)).y) == 20
    with pytest.raises(InputError, match="line 12 is a header with the columns in another order"):
        read(tmp_path, first + "# " + RUNS[10:][["b", "a", "y"]].to_csv(index=False))


def test_a_weight_that_varies_little_is_an_input(tmp_path):
    assert "weight" in read(tmp_path, RUNS.assign(weight=np.linspace(50.5, 100, 20))).inputs


def test_a_column_of_fidelities_is_asked_about():
    frame = RUNS.assign(interface=["LF"] * 14 + ["HF"] * 6)
    with pytest.raises(InputError, match="--fidelity interface=HF, or add --inputs a,b,interface"):
        understood(frame)
    assert understood(frame, fidelity={"name": "interface", "levels": [{"value": "HF"}]})[0].settings.fidelity
    assert "interface" in understood(frame, inputs=["a", "b", "interface"])[0].law.names


@pytest.mark.usefixtures("short_chains")
def test_independent_rows_answer_for_a_declared_correlation():
    x = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
    keys = {"inputs": dict.fromkeys(x, stats.norm()), "dependence": {"correlation": [["a", "b", 0.8]]}}
    result = kbsi.analyze_runs(x, (x.a - x.b).rename("y"), kernels=["quadratic"], measures=[], **keys)
    assert pick(result, "estimate", input="a", order="first") == pytest.approx(0.1, abs=0.01)
    assert understood(x.assign(b=0.8 * x.a + 0.6 * x.b, y=x.a), **keys)[0].estimated.rows_follow_the_law
