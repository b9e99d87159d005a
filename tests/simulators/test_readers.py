import json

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


def outcome(folder, outputs, **readers):
    write(folder, {"stderr.txt": ""})
    reader = OutputReader(outputs, {name: Reader(**way) for name, way in readers.items()}, [], [])
    return reader.outcome(RunFolder(folder), "")


def test_every_way_to_read_an_output(tmp_path):
    write(
        tmp_path,
        {
            "stdout.txt": "peak = 1\npeak = 2.5D+03\nC = 4.7u\nstep 3 of 9\n 1.0D+03, -4\n\n",
            "r.json": json.dumps({"a": {"b": [7, 8]}}),
            "post/0.5/t.dat": " time v\n 0.0 5\n 0.5 6\n 2 9\n",
            "one.csv": "a,b\n1,2\n",
        },
    )
    table = {"file": "post/*/t.dat", "column": "v"}
    readers = {
        "peak": {"regex": r"peak = (\S+)"},
        "C": {"regex": r"C = (\S+)"},
        "deep": {"file": "r.json", "json": "a.b.1"},
        "first": table | {"row": 1},
        "last": table | {"row": -1},
        "only": {"file": "one.csv", "column": "b", "row": -1},
        "between": table | {"along": "time", "at": 0.25},
        "even": table | {"along": "time", "at": {"from": 0, "to": 2, "steps": 3}},
        "v": table | {"along": "1"},
    }
    found = outcome(tmp_path, ["p", "q", *readers], **readers)
    assert found.values == [1000, -4, 2500, 4.7e-6, 8, 5, 9, 2, 5.5, 0, 5, 6, 9]
    assert found.fields["even"].values.tolist() == [[5, 6, 9]]  # its own steps
    assert (found.layout[-1].axis, found.layout[-1].steps) == ("time", (0, 0.5, 2))


@pytest.mark.parametrize(
    ("way", "words"),
    [
        ({"file": "*/t.csv", "column": "v"}, "matches a/t.csv and b/t.csv; narrow it"),
        ({"file": "a/t.csv", "column": "v", "row": 3}, "2 rows, and no row 3"),
        ({"file": "a/t.csv", "column": "v", "along": "t", "at": [1.5, 2]}, "is not extrapolated"),
        ({"regex": r"R = (\S+)"}, "'failed' in stdout.txt is no number"),
        ({"regex": r"t50 = (\S+)"}, "the log says 'Error: measure t50: out of interval'"),
    ],
)
def test_an_output_that_cannot_be_read_costs_only_itself(tmp_path, way, words):
    printed = "Error: measure other\nError: measure t50: out of interval\nR = failed\n7\n"
    write(tmp_path, {"stdout.txt": printed, "a/t.csv": "t,v\n0,1\n1,2\n", "b/t.csv": "t,v\n0,1\n"})
    found = outcome(tmp_path, ["good", "t50"], t50=way)
    assert (found.values[0], np.isnan(found.values[-1])) == (7, True)
    assert words in found.remarks["t50"]


@given(
    st.text('01.eD-{}[]":,au \n', max_size=30),
    st.sampled_from(
        [
            {"json": "a"},
            {"regex": r"a(\S*)"},
            {"column": "1"},
            {"column": "1", "row": -2},
            {"column": "1", "along": "1", "at": [0, 1]},
        ]
    ),
)
def test_any_output_is_read_or_fails_in_words(tmp_path_factory, text, way):
    folder = tmp_path_factory.mktemp("run")
    (folder / "stdout.txt").write_text(text)
    try:
        found = outcome(folder, ["y"], y=way)
    except ReadingError as error:
        assert str(error).startswith("y cannot be read")
    else:
        assert len(found.values) == found.layout[0].size > 0


@given(
    st.floats(-999, 999).map("{:.3f}".format),
    st.sampled_from([("p", 1e-12), ("N", 1e-9), ("u", 1e-6), ("m", 1e-3), ("K", 1e3), ("Meg", 1e6)]),
    st.sampled_from(["", "V", "Hz", "s"]),
)
def test_spice_suffixes(number, suffix, unit):
    (read,) = Notation(suffixes="spice").numbers([number + suffix[0] + unit], "log")
    assert read == pytest.approx(float(number) * suffix[1], rel=1e-14, abs=0)


def test_conditions_judge_stored_runs_too(tmp_path):
    script = (
        "case $1 in 0.[0-2]*) echo not converged > log.txt;; 0.[3-4]*) echo 5; exit;; esac; echo End; echo $1"
    )
    assert not simulate(tmp_path, shell(script, "{{x1}}"))[0].failed.any()
    fail_if = {"regex": "not conv", "file": "log.txt", "optional": True}
    conditions = {"fail_if": fail_if, "succeed_if": {"regex": "^End"}}
    runs, made, _ = simulate(tmp_path, shell(script, "{{x1}}", **conditions))
    assert (made, list(runs.failed)) == (0, list(runs.x[:, 0] < 0.5))
    assert "log.txt says 'not converged' (fail_if)" in runs.reasons[runs.x[:, 0].argmin()]


# v = x1 t, at steps that depend on x2. Where x3 > 0.8 it ends at a quarter.
UNEVEN = """awk -v a=$1 -v b=$2 -v c=$3 'BEGIN { n = 5 + int(40 * b); print "t v"
for (k = 0; k <= (c > 0.8 ? n / 2 : n); k++) printf "%.9g %.9g\\n", 2 * (k / n)^2, a * 2 * (k / n)^2 }'"""


def test_uneven_steps_are_interpolated_and_never_extrapolated(tmp_path):
    def run(**more):
        read = {"v": {"column": "v", "along": "t", **more}}
        return simulate(tmp_path, shell(UNEVEN, "{{x1}}", "{{x2}}", "{{x3}}", read=read), 20)

    runs = run()[0]
    v, is_short = runs.vectors["v"], runs.x[:, 2] > 0.8
    steps = v.geometry.cells.t.values
    assert steps == pytest.approx(np.linspace(0, 2, 51))
    values = v.basis.centre + v.scores @ v.basis.loadings
    assert values[~is_short] == pytest.approx(runs.x[~is_short, :1] * steps, abs=0.01)
    assert not runs.failed.any()
    assert v.basis.gaps[steps > 0.5] == pytest.approx(is_short.mean())
    assert "interpolated linearly to 51 steps" in runs.notes[0]
    runs, made, _ = run(at=[0.1, 0.2])
    assert (made, runs.outputs, runs.failed.any()) == (0, ["v[0.1]", "v[0.2]"], False)
    assert runs.y == pytest.approx(runs.x[:, :1] * [0.1, 0.2], abs=1e-7)
    with pytest.raises(InputError, match="no run reaches the step 3"):
        run(at=[0.1, 3])


def test_a_derived_output_sees_the_own_steps_within_the_span_of_at(tmp_path):
    script = 'printf "t v\\n0 9\\n1 0\\n1.5 %s\\n2 0\\n" $1'
    model = shell(script, "{{x1}}", read={"v": {"column": "v", "along": "t", "at": [1, 2]}})
    runs = simulate(tmp_path, model, 4, derived={"peak": "max(v)"})[0]
    assert runs.outputs == ["v[1]", "v[2]", "peak"]
    assert runs.y[:, 2] == pytest.approx(runs.x[:, 0])


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (
            "echo '*ERROR reading *BEAM'; echo '*ERROR: fatal'; echo bye; exit 201",
            "201; the log says '*ERROR reading *BEAM",
        ),
        ("echo 'error estimate = 3'; echo 'FATAL ERROR:' >&2; echo 'no mesh' >&2; exit 1", "ERROR: no mesh"),
        ("echo 'Error: no licence' > solver.log; echo bye; exit 1", "says 'Error: no licence'"),
    ],
)
def test_a_failure_shows_the_logs_error_line(tmp_path, fault, words):
    assert words in simulate(tmp_path, shell(fault, "{{x1}}"), 1)[0].reasons[0]


def test_a_repeated_step_keeps_the_axis_for_derived_outputs(tmp_path):
    model = shell(
        "printf 't v\\n0 0\\n0.1 0\\n0.1 2\\n0.3 4\\n'", "{{x1}}", read={"v": {"column": "v", "along": "t"}}
    )
    runs = simulate(tmp_path, model, 1, derived={"area": "integral(v)", "when": "argmax(v)"})[0]
    assert runs.y[0, -2:] == pytest.approx([0.6, 0.3])
