"""A table with one reading is read whole. One with two stops, and the option that it prints settles it."""

import re
import shlex
import tarfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from kbsi import InputError
from kbsi.simulators.runs import design_table
from kbsi.simulators.store import run_id
from kbsi.study.loading import load_content
from kbsi.study.models import simulator_of
from kbsi.tables import array_files
from kbsi.tables.dataset import dataset_from
from kbsi.tables.frames import from_memory
from kbsi.tables.reading import read_table
from kbsi.tables.table import Choices, Dialect
from tests.support.helpers import steps_in

RNG = np.random.default_rng(0)
RUNS = pd.DataFrame(RNG.random((20, 2)).round(5), columns=["a", "b"]).eval("y = a + 2 * b * b")
UNIT = {"distribution": "uniform", "low": 0, "high": 1}


def read(folder, content, dialect=Dialect(), name="runs.csv", **choices):
    if isinstance(content, pd.DataFrame):
        content = content.to_csv(index=False)
    if content is not None:
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    choices = Choices(**{"outputs": ["y"]} | choices)
    return dataset_from(read_table(folder / name, dialect, choices.claimed), None, choices)


def offered(error, option):
    """Returns the values that the message offers for an option."""
    return [
        shlex.split(value)[0] for value in re.findall(rf"--{option} ('.*?'|[^ ]*[^ ,])", str(error.value))
    ]


def with_ids(ids, frame=RUNS):
    return frame.assign(run=ids)[["run", *frame]]


@pytest.mark.parametrize(
    "ids",
    [
        [f"#{k}" if k % 4 == 0 else f"r{k}" for k in range(20)],
        [f"#{k}" for k in range(20)],
        [f"{'%!/'[k % 3] * 2}job{k}" if k < 7 else f"job{k}" for k in range(20)],
    ],
)
@pytest.mark.parametrize("delimiter", [",", "\t", " "])
def test_ids_that_start_like_comments_are_runs(tmp_path, ids, delimiter):
    content = "# made by hand\n" + with_ids(ids).to_csv(index=False, sep=delimiter)
    is_open = any(map(str.isalnum, ids))  # the marked ones may be commented out
    if is_open:
        with pytest.raises(InputError, match=r"line 3: .* comments .* --footer keep"):
            read(tmp_path, content)
        assert read(tmp_path, content, Dialect(footer="skip")).ids == list(filter(str.isalnum, ids))
    data = read(tmp_path, content, Dialect(footer="keep" if is_open else None))
    assert data.ids == list(map(str, ids))
    assert data.y[:, 0].tolist() == RUNS.y.tolist()


@pytest.mark.parametrize("marker", ["#", "# ", "% "])
def test_a_run_that_is_commented_out_is_named(tmp_path, marker):
    lines = RUNS.to_csv(index=False).splitlines()
    lines[4] = marker + lines[4]
    data = read(tmp_path, "\n".join(lines))
    assert data.y[:, 0].tolist() == RUNS.y.drop(3).tolist()
    assert data.notes == ["runs.csv: these lines are text or comments, and no runs: 5."]


@pytest.mark.parametrize("names", [("min", "max"), ("Maximum", "Minimum")])
def test_runs_named_like_extremes_are_runs(tmp_path, names):
    frame = pd.concat([RUNS, pd.DataFrame([[0, 0, 0], [1, 1, 3]], columns=RUNS.columns)])
    assert read(tmp_path, with_ids([*range(20), *names], frame)).ids[-3:] == ["19", *names]


@given(st.lists(st.sampled_from(["sum", "mean", "median", "min", "max", "std"]), min_size=1, unique=True))
def test_summaries_are_asked_about_and_skipped(tmp_path_factory, labels):
    frame = pd.concat([RUNS, RUNS.agg(labels).round(4)])
    folder, content = tmp_path_factory.mktemp("footer"), frame.to_csv(index_label="run")
    with pytest.raises(InputError, match="line 22"):
        read(folder, content)
    data = read(folder, content, Dialect(footer="skip"))
    assert data.y[:, 0].tolist() == RUNS.y.tolist()
    assert "summaries" in data.notes[0]


@pytest.mark.parametrize(
    "frame",
    [
        pd.concat([RUNS, RUNS.agg(["mean"])]),
        with_ids([*(f"r{k}" for k in range(20)), "Summe"], pd.concat([RUNS, RUNS.agg(["sum"])])),
        with_ids([*range(20), "Total"], pd.concat([RUNS, RUNS.head(1)])),
    ],
)
def test_a_last_row_that_may_be_a_summary_is_asked_about(tmp_path, frame):
    with pytest.raises(InputError, match="line 22") as error:
        read(tmp_path, frame)
    counts = [len(read(tmp_path, frame, Dialect(footer=value)).y) for value in offered(error, "footer")]
    assert counts == [20, 21]


def long_table(dates):
    return pd.DataFrame([(k, k / 7, day, k + j) for k in range(12) for j, day in enumerate(dates)]).set_axis(
        ["run", "a", "date", "y"], axis=1
    )


@pytest.mark.parametrize(
    ("dates", "steps"),
    [
        (["01/02/2024", "01/03/2024", "01/04/2024"], [[0, 29, 60], [0, 1, 2]]),
        (["03.01.2023", "04.01.2023", "03.02.2023"], [[0, 1, 31], [0, 1, 31]]),
        (["10-01-05", "10-01-06", "10-01-07"], [[0, 365, 730], [0, 365, 730], [0, 1, 2]]),
    ],
)
def test_dates_in_an_open_order_are_asked_about(tmp_path, dates, steps):
    with pytest.raises(InputError, match="more than one order") as error:
        read(tmp_path, long_table(dates))
    read_as = [read(tmp_path, long_table(dates), dates=order) for order in offered(error, "dates")]
    assert [steps_in(data, "y") for data in read_as] == steps


def test_one_day_past_the_twelfth_settles_the_order(tmp_path):
    assert steps_in(read(tmp_path, long_table(["01/02/2024", "13/02/2024"])), "y") == [0, 12]


def test_a_study_declares_the_order_of_dates(tmp_path):
    long_table(["01/02/2024", "01/03/2024"]).to_csv(tmp_path / "t.csv", index=False)
    study = {
        "model": {"data": "t.csv", "dates": "day-first"},
        "outputs": "y",
        "inputs": {"a": UNIT | {"high": 2}},
    }
    assert load_content(study, tmp_path).table.series["y"]["steps"] == [0, 29]


@pytest.mark.parametrize(
    ("encoding", "frame"),
    [("cp1252", RUNS.rename(columns={"a": "débit"})), ("cp1251", RUNS.assign(a=["глина", "песок"] * 10))],
)
def test_a_code_page_that_changes_a_name_or_a_label_is_asked_about(tmp_path, encoding, frame):
    content = frame.to_csv(index=False).encode(encoding)
    with pytest.raises(InputError, match="--encoding"):
        read(tmp_path, content)
    inputs = read(tmp_path, content, Dialect(encoding=encoding)).inputs
    assert {name: list(values) for name, values in inputs.items()} == frame.iloc[:, :2].to_dict("list")


def test_two_sheets_of_runs_are_asked_about(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        RUNS.to_excel(book, sheet_name="old runs", index=False)
        (2 * RUNS).to_excel(book, sheet_name="new", index=False)
    with pytest.raises(InputError) as error:
        read(tmp_path, None, name="t.xlsx")
    firsts = [
        read(tmp_path, None, Dialect(sheet=sheet), "t.xlsx").y[0, 0] for sheet in offered(error, "sheet")
    ]
    assert firsts == pytest.approx([RUNS.y[0], 2 * RUNS.y[0]])


def test_an_unclear_axis_of_runs_is_asked_about(tmp_path):
    x, y = RNG.random((2, 12, 40))
    savemat(tmp_path / "t.mat", {"x": x, "y": y})
    with pytest.raises(InputError) as error:
        read(tmp_path, None, name="t.mat", inputs=["x"])
    assert offered(error, "run-axis") == ["12", "40"]
    assert read(tmp_path, None, Dialect(run_axis="40"), "t.mat", inputs=["x"]).y.tolist() == y.T.tolist()


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("n_agents", range(1, 21)),
        ("Lauf", range(20)),
        ("case", [*range(10)] * 2),
        ("id", [10, 12] * 10),
        ("weight", np.geomspace(0.01, 3, 20)),
        ("log_weight", np.linspace(-5, 0, 20)),
        ("p", np.arange(20) / 190),
        ("alloy", list("ABCDEFGHIJ") * 2),
        ("soil", ["clay", "sand"] * 9 + ["clay", "sadn"]),
    ],
)
def test_a_column_that_may_be_no_input_is_asked_about(tmp_path, name, values):
    frame = RUNS.assign(**{name: values})
    with pytest.raises(InputError, match=name) as error:
        read(tmp_path, frame)
    inputs = [
        list(read(tmp_path, frame, inputs=names.split(",")).inputs) for names in offered(error, "inputs")
    ]
    assert inputs == [["a", "b", name], ["a", "b"]]
    for column in offered(error, "id"):
        assert list(read(tmp_path, frame, id=column).inputs) == ["a", "b"]


def test_a_series_that_is_no_output_is_asked_about(tmp_path):
    rain = RNG.random((20, 3))
    frame = RUNS.assign(run=range(20), t=[[0, 1, 2]] * 20, rain=rain.tolist())
    frame = frame.explode(["t", "rain"])
    with pytest.raises(InputError, match="rain is a series") as error:
        read(tmp_path, frame)
    inputs = read(tmp_path, frame, inputs=offered(error, "inputs")[0].split(",")).inputs
    assert inputs["mean(rain)"] == pytest.approx(rain.mean(axis=1))


@pytest.mark.parametrize(
    ("name", "ids"),
    [("scenario", range(20)), ("scenario", [f"s{k}" for k in range(20)]), ("world", range(5, 25))],
)
def test_an_id_that_repeats_with_its_inputs_is_no_input(tmp_path, name, ids):
    policies = pd.DataFrame({"policy": range(4), "lever": [0.1, 0.7, 0.3, 0.4]})
    frame = RUNS.assign(**{name: ids}).merge(policies, how="cross")
    assert list(read(tmp_path, frame).inputs) == ["a", "b", "policy", "lever"]


def test_a_scenario_with_a_few_levels_is_an_input(tmp_path):
    assert list(read(tmp_path, RUNS.assign(scenario=["low", "high"] * 10)).inputs) == ["a", "b", "scenario"]


def test_numbers_beside_a_status_of_failure_are_no_results(tmp_path):
    frame = RUNS.assign(status=["ok"] * 18 + ["not converged", "FAILED"])
    data = read(tmp_path, frame, inputs=["a", "b"])
    assert np.flatnonzero(np.isnan(data.y)).tolist() == list(data.reasons) == [18, 19]
    frame.loc[18:, "y"] = np.nan
    assert list(read(tmp_path, frame).inputs) == ["a", "b"]


@pytest.mark.parametrize("form", [int, float, bool, lambda shown: "TRUE" if shown else "false"])
def test_an_output_of_zeros_and_ones_is_an_event(tmp_path, form):
    shown = RUNS.y > 1
    RUNS.assign(y=shown.map(form)).to_csv(tmp_path / "t.csv", index=False)
    study = {"model": {"data": "t.csv"}, "outputs": "y", "inputs": {"a": UNIT, "b": UNIT}}
    runs = load_content(study, tmp_path).table
    assert (runs.events["y"].quantity > runs.events["y"].low).tolist() == shown.tolist()


def test_a_count_is_no_event(tmp_path):
    assert not read(tmp_path, RUNS.assign(y=[0, 1, 1, 2] * 5)).classes


def test_the_echo_gives_each_inputs_range(tmp_path):
    RUNS.assign(a=np.linspace(-2, 7.5, 20), b=["clay", "sand"] * 10).to_csv(tmp_path / "t.csv")
    notes = load_content({"model": {"data": "t.csv"}, "outputs": "y"}, tmp_path).study.notes
    assert notes[0] == "Read 20 runs from t.csv. Inputs: a (-2 to 7.5) and b (clay, sand). Outputs: y."
    assert notes[1] == "Set aside, as no inputs: (column 1)."


def test_a_shuffled_series_is_not_paired_by_position():
    x, y = from_memory(RUNS[["a", "b"]], "x"), from_memory(RUNS.y.sort_values(), "y")
    with pytest.raises(InputError, match="out of order"):
        dataset_from(x, y, Choices())


@pytest.mark.parametrize("names", [("id", "status"), ("reason", "id")])
def test_inputs_may_have_the_names_of_kbsis_own_columns(tmp_path, names):
    loaded = load_content(
        {"model": {"results": "t.csv"}, "inputs": dict.fromkeys(names, UNIT), "outputs": "y"}, tmp_path
    )
    law, x = loaded.study.law, RUNS[["a", "b"]].to_numpy()
    design = design_table(law, x, [run_id(law, point) for point in x])
    design.assign(y=RUNS.y).to_csv(tmp_path / "t.csv", index=False)
    simulator = simulator_of(loaded.study, tmp_path, loaded.identity)
    simulator.check(x)
    assert [chunk.values.item() for chunk in simulator.look_up(law, "", x, None)] == RUNS.y.tolist()

    study = {"model": {"data": "t.csv"}, "outputs": "y", "inputs": dict.fromkeys(names, UNIT)}
    table = load_content(study, tmp_path).table.table(law)
    assert table.columns.is_unique
    assert table[list(names)].to_numpy().tolist() == x.tolist()


@pytest.mark.parametrize(("name", "mode"), [("runs.tar.gz", "w:gz"), ("runs.TAR", "w")])
def test_an_archive_is_named_as_one(tmp_path, name, mode):
    RUNS.to_csv(tmp_path / "runs.csv")
    with tarfile.open(tmp_path / name, mode) as archive:
        archive.add(tmp_path / "runs.csv")
    with pytest.raises(InputError, match="is an archive"):
        read_table(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("t.nc", xr.Dataset.from_dataframe(RUNS).to_netcdf),
        ("t.mat", lambda path: savemat(path, RUNS.to_dict("list"))),
    ],
)
def test_too_little_memory_is_named(tmp_path, monkeypatch, name, save):
    save(tmp_path / name)
    monkeypatch.setattr(array_files, "_as_array", lambda values: np.empty(2**58))
    with pytest.raises(InputError, match="too little memory"):
        read_table(tmp_path / name)


@given(
    st.lists(st.sampled_from(["", ",,", "# remark", "a,b,y", "   "]), min_size=20, max_size=20),
    st.integers(0, 19),
)
def test_a_run_keeps_its_line_among_others(tmp_path_factory, between, failed):
    rows = RUNS.assign(y=RUNS.y.mask(RUNS.index == failed)).to_csv(index=False).splitlines()
    text = "Title\na,b,y\n" + "".join(
        f"{row}\n{other}\n" for row, other in zip(rows[1:], between, strict=True)
    )
    data = read(tmp_path_factory.mktemp("lines"), text)
    assert data.inputs["a"].tolist() == RUNS.a.tolist()
    assert data.reasons == {failed: f"y is blank in runs.csv, line {3 + 2 * failed}"}


def test_the_rows_of_pandas_describe_are_asked_about(tmp_path):
    content = pd.concat([RUNS, RUNS.describe()]).to_csv()
    with pytest.raises(InputError, match="--footer skip"):
        read(tmp_path, content)
    assert read(tmp_path, content, Dialect(footer="skip")).y[:, 0].tolist() == RUNS.y.tolist()


@pytest.mark.parametrize("form", ["{} mm", "{}/64", "2024-03-{}"])
def test_quantities_in_text_are_neither_ids_nor_remarks(tmp_path, form):
    with pytest.raises(InputError, match="size holds rare text"):
        read(tmp_path, RUNS.assign(size=[form.format(k) for k in range(10, 30)])[["size", *RUNS]])


def test_words_of_failure_can_be_an_inputs_labels(tmp_path):
    assert (
        read(tmp_path, RUNS.assign(b=["none", "crash"] * 10)).inputs["b"].tolist() == ["none", "crash"] * 10
    )


def test_points_between_semicolons_may_mark_thousands(tmp_path):
    content = "a;y\n" + "".join(f"{k}.250;{900 + k * k}\n" for k in range(1, 13))
    with pytest.raises(InputError) as error:
        read(tmp_path, content)
    marks = re.findall(r"--decimal (.) ", str(error.value))
    assert [read(tmp_path, content, Dialect(mark)).inputs["a"][0] for mark in marks] == [1250, 1.25]


def test_joined_results_with_their_columns_in_two_orders_are_refused(tmp_path):
    (tmp_path / "y.csv").write_text(
        RUNS[["b", "y"]].to_csv(index=False) + RUNS[["y", "b"]].to_csv(index=False)
    )
    x = from_memory({"a": RNG.random(41)}, "x")
    with pytest.raises(InputError, match=r"line 22: .* one header"):
        dataset_from(x, read_table(tmp_path / "y.csv"), Choices())


def test_units_below_the_header_are_no_names(tmp_path):
    (tmp_path / "x.csv").write_text(
        "length,mass\nm,kg\n" + RUNS[["a", "b"]].to_csv(index=False, header=False)
    )
    assert list(read_table(tmp_path / "x.csv").cells) == ["length", "mass"]


def test_real_numbers_are_inputs_whatever_their_names(tmp_path):
    assert list(read(tmp_path, RUNS.rename(columns={"a": "id", "b": "status"})).inputs) == ["id", "status"]
