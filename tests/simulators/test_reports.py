"""Numbers, tables and times in the text that simulators print."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbsi import InputError
from kbsi.base.errors import ReadingError
from kbsi.simulators.notation import Notation
from kbsi.simulators.output_reader import OutputReader
from kbsi.simulators.readers import Reader
from kbsi.simulators.run_folder import RunFolder
from tests.support.simulating import shell, simulate, write


def read(folder, text, way=None, outputs=("y",), **notation):
    """Returns the values, the layout of the last output, and all that was said. A stop has no values."""
    write(folder, {"stdout.txt": text, "stderr.txt": ""})
    readers = {"y": Reader(**way)} if way else {}
    reader = OutputReader(outputs and list(outputs), readers, [], [], Notation(**notation))
    try:
        found = reader.outcome(RunFolder(folder), "")
    except ReadingError as error:
        return None, None, str(error)
    return (
        found.values,
        found.layout and found.layout[-1],
        " ".join([found.error, *found.remarks.values()]).strip(),
    )


WAYS = {
    "y = {}": {"regex": r"y = (\S+)"},
    "{}": None,
    '{{"y": "{}"}}': {"json": "y"},
    'k\ty\n1\t"{}"\n': {"column": "y", "row": 1},
}


@pytest.mark.parametrize("form", WAYS)
@pytest.mark.parametrize(
    ("text", "notation", "value", "words"),
    [
        ("1,234", {}, None, "decimal: "),
        ("1,234", {"decimal": "."}, 1234, ""),
        ("1,234", {"decimal": ","}, 1.234, ""),
        ("1.234,5", {"decimal": ","}, 1234.5, ""),
        ("1,234,567.5", {}, 1234567.5, ""),
        ("0.25f", {}, None, "`suffixes: units` for 0.25, or `suffixes: spice` for 2.5e-16"),
        ("0.25f", {"suffixes": "spice"}, 2.5e-16, ""),
        ("0.25f", {"suffixes": "units"}, 0.25, "y is in f"),
        ("4.7u", {}, 4.7e-6, ""),
        ("0,5", {}, 0.5, ""),
        ("4.7k", {"suffixes": "units"}, None, "`suffixes: spice` for 4700"),
        ("2M", {"suffixes": "spice"}, None, "`suffixes: units` for 2"),
        ("2F", {"suffixes": "spice"}, None, "`suffixes: units` for 2"),
        ("12mm", {"suffixes": "units"}, 12, "y is in mm"),
    ],
)
def test_a_doubtful_number_is_refused_until_a_key_settles_it(tmp_path, form, text, notation, value, words):
    values, _, said = read(tmp_path, form.format(text), WAYS[form], **notation)
    assert values == ([value] if value else None)
    assert words in said if words else not said


def test_commas_on_the_last_line(tmp_path):
    assert read(tmp_path, "1,234", outputs=["a", "b"])[::2] == ([1, 234], "")
    assert read(tmp_path, "1.5,2.5", outputs=None)[::2] == ([1.5, 2.5], "")
    assert read(tmp_path, "0,5 12,25", outputs=["a", "b"])[0] == [0.5, 12.25]
    assert "`decimal: ','`" in read(tmp_path, "1,234", outputs=None)[2]


@pytest.mark.parametrize(
    ("text", "cut"), [("1.5e-3", True), ("-1.5", True), ("1,500", True), ("1.5, 2", False)]
)
def test_a_pattern_that_cuts_a_number_is_refused(tmp_path, text, cut):
    assert (
        "part of a longer number" in read(tmp_path, f"y = {text}", {"regex": r"y =\D*([\d.]+)"})[2]
    ) == cut


REPORT = """Run 7 of 9, with 2 nodes
  <<< Node 18 >>>
  Invert at 990.5
  -------------------------------------------------------
                           Inflow   Maximum   Average
  Date        Time            CFS     Depth     Depth
  -------------------------------------------------------
   01/12/1998 23:30:00      1.500     0.100     0.010
   01/12/1998 23:45:00      2.500     0.200    ******
   01/13/1998 00:00:00      3.500     0.300     0.030

  <<< Node 1 >>>
  | Time  | Inflow | Speed |
  |-------|--------|-------|
  | 23:00 | 7      | 1     |
  | 01:00 | 8      | 2     |
  Solved in 3 steps
  peak 4
  peak 5
"""


@pytest.mark.parametrize(
    ("way", "values", "steps"),
    [
        (
            {"after": "<<< Node 18", "column": "Inflow", "along": "Time"},
            [1.5, 2.5, 3.5],
            (84600, 85500, 86400),
        ),
        ({"after": "Node 18", "column": "Maximum", "along": "Date", "at": ["23:37:30"]}, [0.15], ()),
        ({"after": "Node  18", "column": "Average Depth"}, [0.01, np.nan, 0.03], ()),
        ({"after": "Node 18", "column": "3", "row": -1}, [3.5], ()),
        ({"after": "<<< Node 1", "column": "Inflow", "along": "Time"}, [7, 8], (82800, 90000)),
        ({"after": "Node 1", "regex": r"peak (\S+)"}, [4], ()),
        ({"regex": r"peak (\S+)", "all": True}, [4, 5], (1, 2)),
    ],
)
def test_one_table_among_many(tmp_path, way, values, steps):
    found, layout, said = read(tmp_path, REPORT, way)
    assert (found, layout.steps) == (pytest.approx(values, nan_ok=True), steps)
    assert bool(said) == np.isnan(values).any()


@pytest.mark.parametrize(
    ("way", "words"),
    [
        ({"after": "Node 18", "column": "Speed"}, "has no column 'Speed'"),
        ({"after": "Node 18", "column": "Depth"}, "(`column: 4`) or 'Average Depth' (`column: 5`)"),
        ({"after": "Node 18", "column": "Average"}, "line 9 has no number for y"),
        ({"after": "Node 2", "column": "Inflow"}, "does not hold the text 'Node 2'"),
        ({"after": "<<< Node", "column": "Inflow"}, "on the lines 2 and 12"),
    ],
)
def test_no_other_table_is_read_unsaid(tmp_path, way, words):
    assert words in read(tmp_path, REPORT, way)[2]


HEADINGS = """            ------- FEED -------
 PORT      VOLTAGE (VOLTS)         IMPEDANCE (OHMS)
  No:    REAL      IMAGINARY     REAL      IMAGINARY
    1  1.0000E+00  2.0000E+00  6.0000E+01 -1.4000E+01

 PATTERN

          -------- POWER GAINS --------             AXIS
  THETA     VERT      HORIZ      TOTAL       X        Y        Z
   0.00     1.00       2.00       3.00     4.00     5.00     6.00
   9.00     7.00       8.00       9.00    10.00    11.00    12.00
"""


@pytest.mark.parametrize(
    ("after", "column", "values", "words"),
    [
        ("FEED", "IMPEDANCE REAL", [60], ""),
        ("FEED", "voltage imaginary", [2], ""),
        ("FEED", "IMPEDANCE", None, "'IMPEDANCE (OHMS) REAL' (`column: 4`) or 'IMPEDANCE"),
        ("FEED", "TOTAL", [np.nan], "has no column 'TOTAL'"),
        ("PATTERN", "TOTAL", [3, 9], ""),
        ("PATTERN", "GAINS", None, "'POWER GAINS TOTAL' (`column: 4`)"),
        ("PATTERN", "AXIS", None, "'AXIS Y' (`column: 6`) or 'Z' (`column: 7`)"),
        ("PATTERN", "AXIS Y", [5, 11], ""),
        ("PATTERN", "AXIS Z", [6, 12], ""),
    ],
)
def test_a_heading_over_several_columns_names_none_of_them_unsaid(tmp_path, after, column, values, words):
    found, _, said = read(tmp_path, HEADINGS, {"after": after, "column": column})
    assert found == (values and pytest.approx(values, nan_ok=True))
    assert words in said if words else not said


def test_a_line_of_numbers_above_a_table_is_passed_over_only_for_a_named_column(tmp_path):
    text = "Node 1\nRange: 0.0 1.0\n\nx y\n0 1.5\n1 2.5\n"
    assert read(tmp_path, text, {"after": "Node 1", "column": "y"})[::2] == ([1.5, 2.5], "")
    assert "`after: 'Range:'`" in read(tmp_path, text, {"after": "Node 1", "column": "2"})[2]
    assert read(tmp_path, text, {"after": "Range:", "column": "2"})[0] == [1.5, 2.5]


@pytest.mark.parametrize(
    ("below", "goes_on"),
    [
        ("\n2 3.5", True),
        ("+-----+\n2 3.5", True),
        ("\f\nx y\n-----\n2 3.5", True),
        ("ACME 4.1   - 2 -\n\nx y\n2 3.5", True),
        ("step reduced\n2 3.5", True),
        ("\fNext node\nx y\n0 3.5", False),
        ("\nmass volume\n2 3.5", False),
        ("\n7", False),
    ],
)
def test_a_table_that_breaks_off_is_refused_until_a_page_is_chosen(tmp_path, below, goes_on):
    text = f"Flows\nx y\n0 1.5\n1 2.5\n{below}\n"
    way = {"after": "Flows", "column": "y", "row": -1}
    found, _, said = read(tmp_path, text, way)
    assert f"go on from line {text.count(chr(10))}." in said if goes_on else found == [2.5]
    assert read(tmp_path, text, way | {"page": "all"})[0] == [3.5 if goes_on else 2.5]
    assert read(tmp_path, text, way | {"page": 1})[0] == [2.5]
    assert read(tmp_path, text, way | {"row": 2})[0] == [2.5]


@given(st.text("01.:/-a|, \n", max_size=60), st.sampled_from(["a", "1"]), st.sampled_from([None, "a", "2"]))
def test_any_report_is_read_or_fails_in_words(tmp_path_factory, text, column, along):
    way = {"after": "start", "column": column, "along": along}
    values, layout, said = read(tmp_path_factory.mktemp("run"), f"start\n{text}", way)
    assert said.startswith("y cannot be read") if values is None else len(values) == layout.size > 0


@given(
    st.datetimes(datetime(1970, 1, 1), datetime(2060, 1, 1)),
    st.integers(1, 900),
    st.sampled_from(
        ["%Y-%m-%dT%H:%M:%S", "%Y/%m/%d,%H:%M", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M", "%d-%b-%Y %H:%M"]
    ),
)
def test_times_keep_their_distances(tmp_path_factory, start, minutes, form):
    times = [(start + timedelta(minutes=k * minutes)).strftime(form) for k in range(5)]
    text = ("day," if "," in form else "") + "when,y\n" + "".join(f"{each},1.5\n" for each in times)
    dates = {"%m/": "month-first", "%d.": "day-first"}.get(form[:3])
    layout = read(tmp_path_factory.mktemp("run"), text, {"column": "y", "along": "when"}, dates=dates)[1]
    assert np.diff(layout.steps).tolist() == [60 * minutes] * 4


def test_dates_count_days_and_a_doubtful_order_is_refused(tmp_path):
    way = {"column": "y", "along": "day"}
    _, layout, said = read(tmp_path, "day,y\n2024-02-28,1\n2024-03-01,2\n", way)
    assert (layout.axis, layout.steps, said) == ("day (days since 2024-02-28)", (0, 2), "")
    values, _, said = read(tmp_path, "day,y\n01/01/2024,1\n01/02/2024,2\n", way)
    assert values is None and "dates: " in said


def test_runs_with_unequal_numbers_of_matches_keep_them_all(tmp_path):
    script = "echo r $1; echo r 2; case $1 in 0.[0-2]*) ;; *) echo r 3;; esac"
    model = shell(script, "{{x1}}", read={"r": {"regex": r"r (\S+)", "all": True}})
    runs = simulate(tmp_path, model, derived={"start": "r[1]", "final": "last(r)"})[0]
    assert (runs.outputs, runs.failed.any()) == (["r", "start", "final"], False)
    assert runs.y[:, 1:].T.tolist() == [runs.x[:, 0].tolist(), np.where(runs.x[:, 0] < 0.3, 2, 3).tolist()]


def test_a_solver_starts_in_its_directory(tmp_path):
    write(tmp_path, {"deck/in.txt": "{{x1}}", "solve.sh": "cat in.txt > out.txt"})
    found = {
        name: {"file": file, "regex": r"(\S+)"} for name, file in (("a", "out.txt"), ("b", "deck/out.txt"))
    }
    model = {"command": ["sh", "../solve.sh"], "templates": ["deck"], "files": ["solve.sh"], "read": found}
    runs = simulate(tmp_path, model | {"directory": "deck"}, 3)[0]
    assert runs.y.tolist() == runs.x[:, [0, 0]].tolist()
    for keys, words in [
        ({"directory": "dekc"}, "no folder 'dekc'"),
        ({"directory": "../deck"}, "outside the run's folder"),
        (
            {"directory": "deck", "command": ["sh", "solve.sh"]},
            "deck/solve.sh is missing.*its path from model.directory",
        ),
    ]:
        with pytest.raises(InputError, match=words):
            simulate(tmp_path, model | keys)


def test_a_table_ends_at_a_result_of_its_own_width(tmp_path):
    text = "Transient\n#Time v(out)\n0 1.5\n1 2.5\npeak= 7.8\n"
    values, *_ = read(tmp_path, text, {"after": "Transient", "column": "v(out)"})
    assert list(values) == [1.5, 2.5]


@pytest.mark.parametrize(
    ("text", "way", "printed", "value"),
    [
        ("mass = 12 345.6 kg", r"mass = (\S+)", r"([-\d.]+(?: \d[\d.]*)*)", 12345.6),
        ("cost = -1 250 000", r"cost = (\S+)", r"([-\d.]+(?: \d[\d.]*)*)", -1250000),
        ("peak = 5\noffpeak = 1", r"peak = (\S+)", r"\bpeak = (\S+)", 5),
        ("vmax 2\nd_vmax 7\n", r"vmax (\S+)", r"\bvmax (\S+)", 2),
    ],
)
def test_a_pattern_with_two_readings_prints_one_that_works(tmp_path, text, way, printed, value):
    assert printed in read(tmp_path, text, {"regex": way})[2]
    assert read(tmp_path, text, {"regex": printed})[0] == [value]
    assert read(tmp_path, text, {"regex": way, "partial": True})[0]


@pytest.mark.parametrize("text", ["y = 4\ny = failed", "y = 4\ny = N/A", "y = 12.50-"])
def test_no_other_number_stands_in_for_one_that_a_pattern_misses(tmp_path, text):
    assert read(tmp_path, text, {"regex": r"y = ([\d.]+)"})[0] is None


@pytest.mark.parametrize(
    "line",
    [
        "Elapsed time: 3.2 s",
        "Total time 4.2 s",
        "Finished in 12 seconds",
        "STOP 0",
        "Warning: 2 elements distorted",
    ],
)
def test_a_closing_message_is_no_result(tmp_path, line):
    assert "may be a message" in read(tmp_path, f"0.5\n{line}\n")[2]


def test_a_labelled_count_or_a_progress_bar_ends_with_a_result(tmp_path):
    for line, name in (("17", "y"), ("cracks = 17", "cracks"), ("depth: 17 mm", "depth"), ("y 17", "y")):
        assert read(tmp_path, f"residual 0.5\n{line}\n", outputs=[name])[0] == [17]
        assert read(tmp_path, f"converged\n{line}\n")[0] == [17]
        assert read(tmp_path, f"residual 0.5\n{line}\n")[0] == ([17] if name == "y" else None)
    assert read(tmp_path, "10 %\r100 %\r4.5\r\n", outputs=None)[0] == [4.5]


@pytest.mark.parametrize("way", [{"read": {"y": {"regex": r"t = (\S+)"}}}, {}])
def test_a_unit_that_changes_among_the_runs_is_a_doubt(tmp_path, way):
    model = shell("case $1 in 0.[0-4]*) echo t = 950 ms;; *) echo t = 1.2 s;; esac", "{{x1}}")
    (doubt,) = simulate(tmp_path, model | way)[0].doubts
    assert "y is in ms, and in others y is in s" in doubt.reason
    assert r"(\S+ ?\w*s)" in doubt.remedy
    mended = {"read": {"y": {"regex": r"t = (\S+ ?\w*s)"}}, "suffixes": "spice"}
    runs, made, _ = simulate(tmp_path, model | mended)
    assert (runs.doubts, made) == ([], 0)
    assert runs.y[:, 0].tolist() == np.where(runs.x[:, 0] < 0.5, 0.95, 1.2).tolist()


def test_only_a_unit_counts_as_one(tmp_path):
    way = {"regex": r"y (\S+)", "all": True}
    assert read(tmp_path, "y 1 ok\ny 2 slow\ny 3 m = 4\n", way)[::2] == ([1, 2, 3], "")
    assert read(tmp_path, "y 1 hour\ny 2 hours\n", way)[::2] == ([1, 2], "y is in hour")
    assert "printed in MPa and kPa" in read(tmp_path, "y 900 kPa\ny 1.1 MPa\n", way)[2]


def test_steps_that_jump_back_are_refused_until_a_key_settles_them(tmp_path):
    text, way = "t,v\n0,1\n1,2\n2,3\n1,4\n2,5\n3,6\n", {"column": "v", "along": "t"}
    assert "line 5: t jumps back" in read(tmp_path, text, way)[2]
    values, part, _ = read(tmp_path, text, way | {"restart": "replace"})
    assert (values, part.steps) == ([1, 4, 5, 6], (0, 1, 2, 3))
    assert read(tmp_path, text, way | {"restart": "keep"})[0] == [1, 2, 3, 4, 5, 6]
    assert read(tmp_path, "t,v\n0,1\n1,2\n2,3\n1,4\n0,5\n", way)[0] == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("steps", "step"), [("0 1 1 2", "2"), ("1000000.1 1000000.2 1000000.3 1000000.4", "1000000.4")]
)
def test_a_series_is_named_by_its_steps_even_if_they_are_close_or_equal(tmp_path, steps, step):
    script = f"echo t v; k=0; for t in {steps}; do k=$((k+1)); echo $t $k; done"
    model = shell(script, "{{x1}}", read={"v": {"column": "v", "along": "t"}})
    runs = simulate(tmp_path, model, size=2, derived={"end": f"v[{step}]"})[0]
    assert len(set(runs.outputs)) == 5
    assert runs.y[:, -1].tolist() == [4, 4]


def test_a_log_that_is_appended_to_counts_from_the_run_s_own_lines(tmp_path):
    write(tmp_path, {"case/log": "y 9\nERROR\nNormal end\n"})
    script = "echo start >> case/log; case $1 in 0.[0-4]*) echo y $1 Normal end >> case/log;; esac"
    keys = {"files": ["case"], "read": {"y": {"file": "case/log", "regex": r"y (\S+)"}}}
    keys["fail_if"] = {"file": "case/log", "regex": "ERROR"}
    runs = simulate(tmp_path, shell(script, "{{x1}}", **keys), on_failure="drop")[0]
    np.testing.assert_allclose(runs.y[:, 0], np.where(runs.x[:, 0] < 0.5, runs.x[:, 0], np.nan))
