"""A table that was edited by hand, or split in two, gives the clean table's runs or a clear error."""

import io

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook
from scipy.stats import qmc

from kbsi import InputError
from kbsi.tables.dataset import dataset_from
from kbsi.tables.reading import from_memory, read_table
from kbsi.tables.table import Choices, Dialect
from tests.tables.test_layouts import dataset
from tests.tables.test_two_readings import RUNS, offered, read, with_ids

LINES = RUNS.to_csv(index=False).splitlines()
NUMBERED = RUNS.assign(id=range(20), task=range(20))
SHUFFLED = NUMBERED.sample(frac=1, random_state=0)
BAD = RUNS.index.isin([3, 11])


def assert_runs(data, frame=RUNS):
    assert np.column_stack([*data.inputs.values(), data.y]) == pytest.approx(frame.to_numpy())


def two_files(folder, x, y, **choices):
    return dataset(folder, x.to_csv(index=False), y.to_csv(index=False), **choices)


def in_memory(x, y):
    return dataset_from(from_memory(x, "x"), from_memory(y, "y"), Choices())


@pytest.mark.parametrize("delimiter", [",", "\t", " "])
@pytest.mark.parametrize("rows", [[0], [4, 9], range(15, 20)])
def test_numbered_runs_that_are_commented_out_are_no_runs(tmp_path, delimiter, rows):
    ids = [f"#{k}" if k in rows else k for k in range(20)]
    assert_runs(read(tmp_path, with_ids(ids).to_csv(index=False, sep=delimiter)), RUNS.drop(rows))


@pytest.mark.parametrize(
    "line", ["0.31-0.52-0.85", "0.31m,0.52s,0.85kg", "0.31;0.52;0.85", "0.31m,0.52,0.85"]
)
@pytest.mark.parametrize("place", [1, 21])
def test_a_damaged_run_at_either_end_is_named(tmp_path, line, place):
    with pytest.raises(InputError, match=f"line {place + 1}"):
        read(tmp_path, "\n".join([*LINES[:place], line, *LINES[place:], ""]))


@pytest.mark.parametrize("line", ["0.31-0.52-0.85", "0.31-0.52,0.85", "0.31m,0.52,0.85"])
def test_a_damaged_first_run_is_no_header(tmp_path, line):
    with pytest.raises(InputError, match="line 1"):
        read(tmp_path, "\n".join([line, *LINES[1:]]), outputs=["3"])


@pytest.mark.parametrize("text", ["20 runs", "2024-01-05 10:30:11", "Ran 20 runs in 3.5 s on 4 cores"])
def test_a_title_or_a_footer_may_hold_numbers(tmp_path, text):
    assert_runs(read(tmp_path, "\n".join([text, *LINES, text])))
    assert_runs(read(tmp_path, "\n".join([text, *LINES[1:], text])))


@pytest.mark.parametrize("units", ["m,1e3,kg", "1/s,1e-3,1000 kg", "-,1e3,mm"])
def test_units_may_hold_powers_of_ten(tmp_path, units):
    assert_runs(read(tmp_path, "\n".join([LINES[0], units, *LINES[1:]])))


@pytest.mark.parametrize(
    ("header", "delimiter", "marker"), [("a b y", ",", "# "), ("a,b,y", " ", "# "), ("a\t\tb\t\ty", "\t", "")]
)
def test_a_header_with_another_delimiter(tmp_path, header, delimiter, marker):
    np.savetxt(stream := io.StringIO(), RUNS, delimiter=delimiter, header=header, comments=marker)
    data = read(tmp_path, stream.getvalue())
    assert list(data.inputs) == ["a", "b"]
    assert_runs(data)


def test_a_first_name_keeps_a_marker_that_starts_no_comment(tmp_path):
    RUNS.rename(columns={"a": "#blades"}).to_excel(tmp_path / "t.xlsx", index=False)
    assert list(read(tmp_path, None, name="t.xlsx").inputs) == ["#blades", "b"]
    assert list(read(tmp_path, RUNS.set_axis(["%Cr", "%Ni", "y"], axis=1)).inputs) == ["%Cr", "%Ni"]


@pytest.mark.parametrize("ids", [SHUFFLED.id, SHUFFLED.id[::-1]])
def test_ids_must_agree_with_the_inputs_that_the_results_repeat(tmp_path, ids):
    x, y = NUMBERED[["id", "a", "b"]], SHUFFLED[["id", "a", "y"]].round({"a": 1})
    assert_runs(two_files(tmp_path, x, y.assign(a=1000 * y.a)))
    with pytest.raises(InputError, match="disagree in a"):
        two_files(tmp_path, x, y.assign(id=np.roll(ids, 1)))


@pytest.mark.parametrize("digits", [2, 3])
@pytest.mark.parametrize("index", [False, True])
def test_rounded_copies_of_the_inputs_join_the_tables(tmp_path, digits, index):
    y = SHUFFLED[["a", "b", "y"]].round({"a": digits, "b": digits}).reset_index(drop=True)
    assert_runs(dataset(tmp_path, RUNS[["a", "b"]].to_csv(index=index), y.to_csv(index=index)))


def test_copies_that_are_too_coarse_to_join_by_still_check_the_order(tmp_path):
    assert_runs(two_files(tmp_path, RUNS[["a", "b"]], RUNS[["a", "y"]].round({"a": 1})))
    with pytest.raises(InputError, match="different orders"):
        two_files(tmp_path, RUNS[["a", "b"]], SHUFFLED[["a", "y"]].round({"a": 1}))


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (RUNS[["a", "b"]], SHUFFLED[["task", "y"]]),
        (RUNS[["a", "b"]], SHUFFLED[["y", "task"]]),
        (SHUFFLED[["a", "b", "task"]], RUNS[["y"]]),
        (NUMBERED[["task", "a", "b"]], SHUFFLED[["task", "y"]].eval("task = task + 1")),
    ],
)
def test_a_shuffled_counter_is_not_ignored(tmp_path, x, y):
    with pytest.raises(InputError, match=r"out of order.* task"):
        two_files(tmp_path, x, y, inputs=["a", "b"])


def test_results_that_may_count_from_one_are_refused(tmp_path):
    x, y = NUMBERED[["id", "a", "b"]], NUMBERED[["id", "y"]]
    with pytest.raises(InputError, match="may count from 1"):
        two_files(tmp_path, x, y.assign(id=y.id + 1)[:-1])
    assert list(two_files(tmp_path, x, y[:-1]).reasons) == [19]


def test_durations_are_refused_in_words():
    with pytest.raises(InputError, match="Write a plain number"):
        in_memory(RUNS[["a", "b"]], pd.to_timedelta(RUNS.y, unit="s"))


@pytest.mark.parametrize("more", [{}, {"field": np.ones((20, 2, 2))}])
def test_series_in_a_dict_keep_their_index(more):
    with pytest.raises(InputError, match="out of order"):
        in_memory({"a": RUNS.a, "b": RUNS.b}, {"y": SHUFFLED.y} | more)
    data = in_memory(RUNS[["a", "b"]][::-1], {"y": SHUFFLED.y} | more)
    assert data.y[::-1, 0].tolist() == RUNS.y.tolist()
    with pytest.raises(InputError, match="different indexes"):
        from_memory({"a": RUNS.a, "b": SHUFFLED.b, "c": np.ones(20)}, "x")


def test_an_index_may_repeat_alike_in_both_tables():
    frame = RUNS.set_axis([*range(10)] * 2)
    assert_runs(in_memory(frame[["a", "b"]], frame.y))
    with pytest.raises(InputError, match="appears twice"):
        in_memory(frame[["a", "b"]], frame.y.sort_values())


@pytest.mark.parametrize(
    "summary",
    [
        RUNS.describe(),
        RUNS.agg(["mean"]).set_axis(["Mittelwert"]),
        RUNS.agg(["min", "max"]).set_axis(["lowest", "highest"]),
        RUNS.quantile([0.05, 0.95]).set_axis(["P5", "P95"]),
        RUNS.agg(["skew", "mean", "kurt"]),
    ],
)
@pytest.mark.parametrize("step", [1, -1])
def test_summaries_at_either_end_are_known_by_their_numbers(tmp_path, summary, step):
    content = pd.concat([RUNS, summary.round(4)][::step]).to_csv(index_label="run")
    with pytest.raises(InputError, match="--footer skip"):
        read(tmp_path, content)
    assert_runs(read(tmp_path, content, Dialect(footer="skip")))


def test_summaries_above_the_runs_need_no_labels(tmp_path):
    frame = pd.concat([RUNS[:13].agg(["mean", "min", "max"]), RUNS[:13]])
    assert_runs(read(tmp_path, frame, Dialect(footer="skip")), RUNS[:13])


@pytest.mark.parametrize(
    "rows",
    [
        qmc.Sobol(2, scramble=False).random(256),
        [(0, 0), *((a, b) for a in (-1, 0.5, -0.5, 1) for b in (-1, 1))],
        [(t, t * t) for t in [0, *range(9), 8]],
    ],
)
def test_a_centre_a_corner_or_a_repeated_row_is_a_run(tmp_path, rows):
    pd.DataFrame(rows, columns=["a", "b"]).to_csv(tmp_path / "x.csv", index=False)
    assert len(read_table(tmp_path / "x.csv")) == len(rows)


def test_a_baseline_at_the_centre_is_a_run(tmp_path):
    frame = pd.DataFrame([(1, 1), *((a, b) for a in (0, 0.5, 1.5, 2) for b in (0, 1, 2))], columns=["a", "y"])
    assert_runs(
        read(tmp_path, with_ids(["base", *range(12)], frame).to_csv(index=False, float_format="%g")), frame
    )


@pytest.mark.parametrize("name", ["t.tsv", "t.xlsx"])
def test_points_may_mark_thousands(tmp_path, name):
    frame = pd.DataFrame({"a": range(7, 67, 3), "y": range(901, 1901, 50)})
    texts = frame.assign(y=[f"{y:,}".replace(",", ".") for y in frame.y])
    path = tmp_path / name
    texts.to_excel(path, index=False) if name == "t.xlsx" else texts.to_csv(path, index=False, sep="\t")
    with pytest.raises(InputError, match="decimals or thousands"):
        read(tmp_path, None, name=name)
    assert_runs(read(tmp_path, None, Dialect(","), name), frame)


def test_three_decimals_between_tabs_need_no_option(tmp_path):
    frame = (RUNS + 1).round(3)
    assert_runs(read(tmp_path, frame.to_csv(sep="\t", float_format="%.3f")), frame)


@pytest.mark.parametrize("mark", ['"', '""""', "〃", "''", "ditto"])
def test_a_ditto_mark_is_no_label(tmp_path, mark):
    rows = [f"{mark if k % 5 else k},{b},{y}" for k, (_, b, y) in enumerate(RUNS.values)]
    with pytest.raises(InputError, match=r"line 3: .* ditto mark"):
        read(tmp_path, "\n".join(["a,b,y", *rows]))


@pytest.mark.parametrize("name", ["error", "message", "Error_Msg"])
def test_a_message_may_say_that_a_run_failed(tmp_path, name):
    frame = RUNS.assign(**{name: np.where(BAD, "solver diverged", "")})
    assert list(read(tmp_path, frame).reasons) == [3, 11]
    assert list(two_files(tmp_path, frame[["a", "b"]], frame[["y", name]]).reasons) == [3, 11]


@pytest.mark.parametrize(("name", "text"), [("error", "singular matrix"), ("notes", "crashed at t = 3")])
def test_text_that_may_say_that_a_run_failed_is_asked_about(tmp_path, name, text):
    frame = RUNS.assign(**{name: np.where(BAD, text, "")})
    with pytest.raises(InputError, match="how each run ended") as error:
        read(tmp_path, frame)
    assert list(read(tmp_path, frame, ok=offered(error, "ok")).reasons) == [3, 11]


@pytest.mark.parametrize("texts", [[f"took {k} s" for k in range(20)], ["no error"] * 20])
def test_a_harmless_message_is_set_aside(tmp_path, texts):
    assert_runs(read(tmp_path, RUNS.assign(message=texts)))


def test_a_merged_cell_holds_for_each_of_its_runs(tmp_path):
    frame = RUNS.assign(a=np.repeat([0.5, 1.5, 2, 4], 5))
    frame.set_index(["a", "b"]).to_excel(tmp_path / "t.xlsx", startrow=1)
    book = load_workbook(tmp_path / "t.xlsx")
    book.active["A1"] = "Campaign"
    book.active.merge_cells("A1:C1")
    book.save(tmp_path / "t.xlsx")
    assert_runs(read(tmp_path, None, name="t.xlsx"), frame)
