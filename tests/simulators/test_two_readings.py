"""What a simulator is handed, or prints, may have two readings. The study stops until a key settles it."""

import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbsi import InputError
from kbsi.simulators.notation import Notation
from kbsi.study.loading import load_content
from tests.support.helpers import THREE, UNIT, cli, count_lines
from tests.support.simulating import shell, simulate, write

PAGES = "Flows\nx y\n0 1.5\n1 2.5\n\f\nACME 4.1      PAGE 2\n\nx y\n2 3.5\n3 4.5\n"
STOCKS = "Stocks\nsite   mass\nsouth  7.5\nnorth  2.5\n\n(continued)\nsite   mass\neast   1.25\n"
SUMMED = "Flows\nx y\n0 1.5\n1 2.5\nall 4\n"
STEPS = "Budget\nin out\n1.5 2.5\n\nBudget\nin out\n3.5 4.5\n"
FORCES = "Reactions\n\n           FORCE\nNODE   X     Y     Z\n 1    1.5   2.5   3.5\n"
SPEEDS = "Probe\n\n      SPEED        HEAT\n  T   U     V      IN    OUT\n  0   1.5   2.5    3.5   4.5\n"
MONTHS = "day,y\n" + "".join(f"01/{month:02}/2024,{month}\n" for month in range(1, 13))
WEEKS = "day;y\n03.04.24 06:00;1\n03.05.24 06:00;2\n"
ANY = r"= (\S+)"
LAST = {"column": "y", "row": -1}

# The output, its reader, what the stop says, the answer's keys of the model and the reader, and the values.
CASES = {
    "metres": ("depth = 12.0m", {"regex": ANY}, "`suffixes: units` for 12", {"suffixes": "units"}, {}, [12]),
    "milli": ("depth = 12.0m", {"regex": ANY}, "spice` for 0.012", {"suffixes": "spice"}, {}, [0.012]),
    "newton seconds": ("impulse 2.5Ns", None, "`suffixes: units`", {"suffixes": "units"}, {}, [2.5]),
    "tonnes": ("t,y\n0,3t\n1,4.5t", LAST, "`suffixes: units`", {"suffixes": "units"}, {}, [4.5]),
    "kelvin": ('{"T": "300K"}', {"json": "T"}, "`suffixes: units`", {"suffixes": "units"}, {}, [300]),
    "exponent": ("y = 1.2e-05", {"regex": r"= ([\d.]+)"}, "1.2 from 1.2e-05", {}, {"regex": ANY}, [1.2e-5]),
    "Fortran": ("y = 0.5-101", {"regex": r"= ([\d.]+)"}, "from 0.5-101", {}, {"regex": ANY}, [0.5e-101]),
    "factor": ("C = 4.7u", {"regex": r"= ([\d.]+)"}, "from 4.7u", {}, {"regex": ANY}, [4.7e-6]),
    "sign": ("y = 1.5\ny = -2.5", {"regex": r"= ([\d.]+)"}, "passes over", {}, {"regex": ANY}, [-2.5]),
    "NaN": ("y = 1.5\ny = NaN", {"regex": r"= ([-\d.e]+)"}, "passes over", {}, {"partial": True}, [1.5]),
    "clock": ("t = 1:30", {"regex": r"= (\d+)"}, "from 1:30", {}, {"partial": True}, [1]),
    "greed": ("n = 125", {"regex": r".*(\d+)"}, "`partial: true`", {}, {"partial": True}, [5]),
    "page": (PAGES, LAST | {"after": "Flows"}, "`page: all`", {}, {"page": "all"}, [4.5]),
    "continued": (STOCKS, {"after": "Stocks", "column": "mass"}, "`page: -1`", {}, {"page": -1}, [1.25]),
    "title": (STEPS, {"after": "Budget", "column": "in"}, "`occurrence: -1`", {}, {"occurrence": -1}, [3.5]),
    "joined": (STEPS, {"after": "Budget", "column": "in"}, "`page: all`", {}, {"page": "all"}, [1.5, 3.5]),
    "first": (STEPS, {"after": "Budget", "column": "in"}, "`occurrence: 1`", {}, {"occurrence": 1}, [1.5]),
    "match": (
        "Step\ny = 1\nStep\ny = 2\nStep\ny = 3",
        {"after": "Step", "regex": ANY},
        "lines 1, 3 and 5",
        {},
        {"occurrence": 2},
        [2],
    ),
    "text": (SUMMED, LAST | {"after": "Flows"}, "`footer: skip`", {"footer": "skip"}, {}, [2.5]),
    "total": (SUMMED, LAST | {"after": "Flows"}, "`footer: keep`", {"footer": "keep"}, {}, [4]),
    "centred": (FORCES, {"after": "Reactions", "column": "FORCE"}, "column: 4", {}, {"column": 4}, [3.5]),
    "flush": (SPEEDS, {"after": "Probe", "column": "HEAT"}, "column: 5", {}, {"column": "HEAT OUT"}, [4.5]),
    "months": (
        MONTHS,
        {"column": "y", "along": "day", "at": [31, 60]},
        "dates: ",
        {"dates": "day-first"},
        {},
        [2, 3],
    ),
    "days": (
        WEEKS,
        {"column": "y", "along": "day", "at": [18 * 3600]},
        "dates: ",
        {"dates": "month-first"},
        {},
        [1.5],
    ),
}


def printing(folder, text, reader, **keys):
    """Returns a model that prints the text, and adds a line to `calls` at each run."""
    write(folder, {"printed": text})
    read = {"read": {"y": reader}} if reader else {}
    return shell(f"echo >> {folder}/calls; cat printed", "{{x1}}", files="printed", **read, **keys)


@pytest.mark.parametrize("case", CASES)
def test_the_first_run_stops_the_study_and_serves_once_a_key_answers(tmp_path, case):
    text, reader, words, model_keys, reader_keys, values = CASES[case]
    for _ in range(2):
        with pytest.raises(InputError, match=re.escape(words)):
            simulate(tmp_path, printing(tmp_path, text, reader, retries=2), 3, on_failure="drop")
    assert count_lines(tmp_path / "calls") == 1
    mended = printing(tmp_path, text, reader and reader | reader_keys, **model_keys)
    assert simulate(tmp_path, mended, 3)[0].y.tolist() == [values] * 3
    assert count_lines(tmp_path / "calls") == 3


@pytest.mark.parametrize(
    ("text", "reader", "values"),
    [
        ("y = 1\ny = 2", {"regex": ANY}, [2]),
        ("mass = 12.5kg.", {"regex": r"= ([\d.]+)"}, [12.5]),
        ("It took 12.", {"regex": r"took (\d+)"}, [12]),
        ("Total ......12", {"regex": r"(\d+)"}, [12]),
        ("0.5,12,1.5", {"regex": r",(\d+),"}, [12]),
        ("Results follow.\nResults\ny = 4\nEnd of Results", {"after": "Results", "regex": ANY}, [4]),
        ("Flow\nt Flow\n0 1.5\n1 2.5", {"after": "Flow", "column": "Flow"}, [1.5, 2.5]),
        ("Node 1\nx y\n0 1\n1 2\n\fNode 2\nx y\n0 3\n1 4", LAST | {"after": "Node 1"}, [2]),
        ("Set\nx y\n0 1\n1 2,5", LAST | {"after": "Set"}, [2.5]),
        ("Run\nIndex   t     y\n---\n0\t0.0\t1.5\t\n1\t0.5\t2.5\t\n", LAST | {"after": "Run"}, [2.5]),
        ("Run\nt y\n0 1.5\n1k 2.5u", LAST | {"after": "Run"}, [2.5e-6]),
        ("\x1b[32m1.5\x1b[0m", None, [1.5]),
        ('{"y": ["1.5", 2]}', {"json": "y"}, [1.5, 2]),
        ('{"a": 1.5, "b": 2.5}', None, [1.5, 2.5]),
        (FORCES, {"after": "Reactions", "column": "FORCE X"}, [1.5]),
    ],
)
def test_what_has_one_reading_is_read(tmp_path, text, reader, values):
    runs = simulate(tmp_path, printing(tmp_path, text, reader), 1)[0]
    assert (runs.y.tolist(), runs.notes) == ([values], [])


@pytest.mark.parametrize(
    "table", ["site y\nnorth 1.5\nsouth N/A", "  t    y    z\n  0       2.0\n  1       3.0", "t y\n0 1\n1 -"]
)
def test_no_other_cell_stands_in_for_one_that_is_blank(tmp_path, table):
    model = printing(tmp_path, f"Run\n{table}", LAST | {"after": "Run"})
    assert simulate(tmp_path, model, 1, on_failure="drop")[0].failed.all()


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["e", "g", ".3f"]), st.data())
def test_no_part_of_a_number_passes_for_another_value(number, form, data):
    written = format(number, form)[:25]
    start = data.draw(st.integers(0, len(written) - 1))
    end = data.draw(st.integers(start + 1, len(written)))
    (part,) = Notation(".", suffixes="units").numbers([written[start:end]], "")
    longer = Notation().longer_number(f"y = {written} m", 4 + start, 4 + end)
    assert longer is None if end - start == len(written) else longer or part in (None, float(written))


@pytest.mark.parametrize(
    ("reader", "words"),
    [({"column": "flwo"}, "Did you mean 'flow'"), ({"file": "o", "json": "y"}, "not written")],
)
def test_an_output_that_no_run_has_given_stops_the_study_at_once(tmp_path, reader, words):
    text = "t,flow\n0,1.5\n"
    with pytest.raises(InputError, match=f"{words}.*`on_failure: drop`"):
        simulate(tmp_path, printing(tmp_path, text, reader), 5)
    runs, made, _ = simulate(tmp_path, printing(tmp_path, text, {"column": "flow"}), 5)
    assert (made, count_lines(tmp_path / "calls"), runs.y.tolist()) == (4, 5, [[1.5]] * 5)


@pytest.mark.slow
def test_a_late_run_that_is_unclear_halts_the_other_jobs(tmp_path):
    script = f"echo >> {tmp_path}/calls; sleep 0.1; mkdir {tmp_path}/once && echo $1m || echo $1"
    study = f"inputs: {{a: {UNIT}}}\nmethods: {{gp: {{runs: 60}}}}\nkernels: [quadratic]\n"
    study += f"model:\n  command: [sh, -c, '{script}', sh, '{{{{a}}}}']\n"
    write(tmp_path, {"s.yaml": study})
    assert "`suffixes: units`" in " ".join(cli(tmp_path, "run", "s.yaml", "--cores", 2, status=2).split())
    assert count_lines(tmp_path / "calls") < 10
    write(tmp_path, {"s.yaml": study + "  suffixes: units"})
    cli(tmp_path, "run", "s.yaml", "--cores", 2)
    assert count_lines(tmp_path / "calls") == 60


def test_an_answer_repeats_no_run_whose_files_are_gone(tmp_path):
    def model(reader_keys, **keys):
        script = f"echo >> {tmp_path}/calls; echo T y $1 > out; case $1 in 0.9*) echo T y 1m >> out;; esac"
        reader = {"file": "out", "after": "T", "regex": r"y (\S+)", **reader_keys}
        return shell(script, "{{x1}}", read={"y": reader}, keep=[], **keys)

    with pytest.raises(InputError, match="`occurrence: -1`"):
        simulate(tmp_path, model({}))
    assert count_lines(tmp_path / "calls") > 1
    with pytest.raises(InputError, match="`suffixes: units`"):
        simulate(tmp_path, model({"occurrence": -1}))
    runs = simulate(tmp_path, model({"occurrence": -1}, suffixes="units"))[0]
    assert runs.y[:, 0].tolist() == [x if x < 0.9 else 1 for x in runs.x[:, 0]]
    assert count_lines(tmp_path / "calls") == 12


def test_runs_in_different_units_give_no_numbers(tmp_path):
    script = "case $1 in 0.[0-4]*) echo 900ms;; *) echo 1.2s;; esac"
    (doubt,) = simulate(tmp_path, shell(script, "{{x1}}", suffixes="units"))[0].doubts
    assert "y is in ms, and in others y is in s" in doubt.reason
    runs = simulate(tmp_path, shell(script, "{{x1}}", suffixes="spice"))[0]
    assert (set(runs.y.flat), runs.doubts) == ({0.9, 1.2}, [])


@pytest.mark.parametrize("file", ["solve.log", "post/*.msg"])
def test_a_condition_on_a_file_that_is_not_written_stops_the_study(tmp_path, file):
    def model(**fail_if):
        script = "case $1 in 0.[5-9]*) echo diverged;; esac > solver.log; echo $1"
        return shell(script, "{{x1}}", fail_if={"regex": "diverged", **fail_if})

    with pytest.raises(InputError, match=re.escape(f"no {file} was written")):
        simulate(tmp_path, model(file=file))
    runs, made, _ = simulate(tmp_path, model(file="solver.log"))
    assert (made, list(runs.failed)) == (11, list(runs.x[:, 0] >= 0.5))
    assert not simulate(tmp_path, model(file=file, optional=True))[0].failed.any()


def ends_of(folder, low, high, **model):
    content = {"inputs": {"a": UNIT | {"low": low, "high": high}}, "model": {"results": "done.csv", **model}}
    law = load_content(content, folder).study.settings.inputs["a"]
    return law["low"], law["high"]


@pytest.mark.parametrize(
    ("low", "high", "as_factors"), [("2m", "5m", (0.002, 0.005)), ("2g", "5g", (2e9, 5e9))]
)
def test_a_suffix_in_a_law_is_refused_until_it_is_declared(tmp_path, low, high, as_factors):
    with pytest.raises(InputError, match=r"inputs\.a: .*`suffixes: units` for 2, or `suffixes: spice`"):
        ends_of(tmp_path, low, high)
    assert ends_of(tmp_path, low, high, suffixes="units") == (2, 5)
    assert ends_of(tmp_path, low, high, suffixes="spice") == as_factors


def test_a_law_needs_no_key_for_a_suffix_that_is_no_unit_and_mixes_no_units(tmp_path):
    assert ends_of(tmp_path, "4.7u", "1.5meg") == (4.7e-6, 1.5e6)
    with pytest.raises(InputError, match="mixes the units m and mm"):
        ends_of(tmp_path, "2mm", "5m", suffixes="units")


def test_a_step_with_a_suffix_is_refused_until_it_is_declared(tmp_path):
    reader = {"column": "y", "along": "x", "at": ["500m"]}
    text = "x,y\n0,0\n1000,2000\n"
    with pytest.raises(InputError, match=r"model\.read\.y\.at: the 'm' in 500m"):
        simulate(tmp_path, printing(tmp_path, text, reader), 1)
    for suffixes, value in (("units", 1000), ("spice", 1)):
        assert simulate(tmp_path, printing(tmp_path, text, reader, suffixes=suffixes), 1)[0].y == value


@pytest.mark.parametrize(
    ("deck", "keys", "subject", "words"),
    [
        ("{{k:.3f}} {{x1}}", {}, "{{k:.3f}}", "writes 0.000 for 100% of the runs"),
        ("{{k}} {{ 20 + x1 :.2g}}", {}, "{{20 + x1 :.2g}}", "writes 2"),
        ("{{k}}{{-x1:6.4f}}", {}, "{{-x1:6.4f}}", "wider than its 6 characters"),
        ("{{x1}}", {}, "k", "no placeholder passes it"),
        ("{{k}} {x1}", {}, "x1", "no placeholder passes it"),
        ("{{k}} {{x1}}", {"fail_if": {"regex": "NaN", "file": "../log"}}, "../log", "one file for all runs"),
        ("{{k}} {{x1}}", {"read": {"y": {"json": "y", "file": "/o.json"}}}, "/o.json", "one file for all"),
    ],
)
def test_a_deck_that_may_not_get_the_values_is_refused_before_any_run(tmp_path, deck, keys, subject, words):
    write(tmp_path, {"deck": deck})
    inputs = {"k": {"distribution": "loguniform", "low": 1e-7, "high": 1e-4}, "x1": THREE["x1"]}
    model = {"command": ["cat", "deck"], "templates": "deck", **keys}
    with pytest.raises(InputError, match=words) as refusal:
        load_content({"inputs": inputs, "model": model}, tmp_path)
    assert f'`intended: ["{subject}"]`' in str(refusal.value)
    load_content({"inputs": inputs, "model": model | {"intended": [subject]}}, tmp_path)
