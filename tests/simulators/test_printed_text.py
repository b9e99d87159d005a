"""Printed text and study files give the number that was meant, or a stop that says what to add."""

import numpy as np
import pytest

from kbsi import InputError
from kbsi.study.document import read_document
from kbsi.study.loading import load_content
from tests.simulators.test_reports import read
from tests.support.helpers import UNIT
from tests.support.simulating import shell, simulate, write


@pytest.mark.parametrize(
    "text",
    [
        "drag=1.2 lift=3.4",
        "drag=1.2,lift=3.4",
        '{"drag": 1.2, "lift": 3.4}',
        '{"time": 0.3, "drag": 1.2, "steps": 12, "lift": 3.4}',
        '{\n  "drag": 1.2,\n  "lift": 3.4\n}',
        "{'drag': np.float64(1.2), 'lift': np.float64(3.4)}",
        "Result: Drag (N): 1.2; Lift [N]: 3.4",
        "drag 1.2 N lift 3.4 N",
        "max_drag=9 drag=1.2 lift=3.4",
        "lift,drag\n3.4,1.2",
        "3.4 1.2",
    ],
)
def test_named_numbers_go_to_the_outputs_of_their_names(tmp_path, text):
    assert read(tmp_path, f"step 1\n{text}\n", outputs=["lift", "drag"])[0] == [3.4, 1.2]


@pytest.mark.parametrize(
    "text",
    [
        "Cd=1.2 Cl=3.4",
        "1.2 drag 3.4 lift",
        "drag=1.2 lift=3.4 lift=5",
        "drag lift: 1.2 3.4",
        "Drag(N) Lift(N)\n 1.2  3.4",
        "drag, lift = 1.2, 3.4",
        "drag=1.2 lift=[3.4, 5]",
    ],
)
def test_labels_that_do_not_settle_the_order_give_no_numbers(tmp_path, text):
    assert not read(tmp_path, text, outputs=["lift", "drag"])[0]


@pytest.mark.parametrize("text", ["[1] NA 3.4", '{"drag": 3.4, "lift": null, "n": 7}'])
def test_a_missing_value_keeps_its_place(tmp_path, text):
    np.testing.assert_equal(read(tmp_path, text, outputs=["lift", "drag"])[0], [np.nan, 3.4])


@pytest.mark.parametrize("outputs", [None, ["y"]])
@pytest.mark.parametrize(
    "line",
    [
        "Time: 0.31 s",
        "Peak memory: 120 MB",
        "Exit code: 0",
        "Speicher: 1.5 GB",
        "3 warnings",
        "Wrote y 3 times",
    ],
)
def test_a_number_among_other_words_is_no_result_below_another(tmp_path, line, outputs):
    assert "may be a message" in read(tmp_path, f"12\n{line}\n", outputs=outputs)[2]


def test_a_number_among_other_words_is_no_result_beside_a_written_file(tmp_path):
    write(tmp_path, {"deck": "{{x1}}", "mesh": "", "table": ""})
    keys = {"templates": "deck", "files": "mesh", "links": "table"}
    runs = simulate(tmp_path, shell("echo result: $(cat deck)", **keys), 2)[0]
    assert runs.y[:, 0].tolist() == runs.x[:, 0].tolist()
    with pytest.raises(InputError, match="may be a message"):
        simulate(tmp_path, shell("cp deck out; echo Converged in 12 steps", **keys), 2, changed="new")


@pytest.mark.parametrize(
    "text",
    [
        str(np.arange(40) / 4),
        repr(np.arange(40, dtype="float32") / 4),
        str(np.arange(40).reshape(4, 10) / 4),
        "\n".join(
            f"{f'[{k + 1}]':>4} " + " ".join(str(j / 4) for j in range(k, k + 8)) for k in range(0, 40, 8)
        ),
    ],
)
def test_a_vector_that_wraps_is_read_whole(tmp_path, text):
    assert read(tmp_path, f"[1] 7\n{text}\n", outputs=None)[0] == (np.arange(40) / 4).tolist()


@pytest.mark.parametrize("text", [str(np.arange(2000.0)), "     [,1] [,2]\n[1,]    1    3\n[2,]    2    4"])
def test_a_part_of_an_array_is_refused(tmp_path, text):
    assert "only a part of an array" in read(tmp_path, text, outputs=None)[2]


@pytest.mark.parametrize(
    ("title", "other"),
    [
        ("Inlet", "Outlet pipe"),
        ("== Drag ==", "==== Lift force ===="),
        ("[inlet]", "[outlet]"),
        ("Node 18", "Node J2"),
        ("Case 1", "\nSummary"),
        ("Section 1: inlet", "Section 2: outlet"),
        ("STRESSES", "\nREACTION FORCES"),
    ],
)
@pytest.mark.parametrize(
    ("body", "way"), [("  peak = 3.5", {"regex": r"peak = (\S+)"}), ("t y\n0 3.5", {"column": "y"})]
)
def test_an_empty_section_takes_no_number_from_the_next(tmp_path, title, other, body, way):
    way, end = way | {"after": title}, other.strip()
    text = f"{title}\n  (none)\n{other}\n{body}\n"
    assert f"`before: '{end}'`" in read(tmp_path, text, way)[2]
    assert np.isnan(read(tmp_path, text, way | {"before": end})[0]).all()
    assert read(tmp_path, text, way | {"before": ""})[0] == [3.5]
    assert read(tmp_path, f"{title}\n{body}\n\n{other}\n{body}1\n", way)[0] == [3.5]


def test_all_matches_end_with_their_section(tmp_path):
    text, way = "Pump 1\nq 1\nq 2\nPump 2\nq 3\n", {"after": "Pump 1", "regex": r"q (\S+)", "all": True}
    assert "`before: 'Pump 2'`" in read(tmp_path, text, way)[2]
    assert read(tmp_path, text, way | {"before": "Pump 2"})[0] == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "Results\nConverged in 12 steps\nDrag 12\nMode: fast\npeak = 3",
        "time = 0.5\ndt = 0.1\npeak = 3",
        "RESULTS\n-------\n\nThe solver converged\npeak = 3",
    ],
)
def test_text_within_a_section_does_not_end_it(tmp_path, text):
    assert read(tmp_path, text, {"after": text.split("\n")[0], "regex": r"peak = (\S+)"})[0] == [3]


MASS = {"after": "Stocks", "column": "mass"}


@pytest.mark.parametrize(
    "rows",
    [
        "site      mass\nnorth      1.5\nsouth      2.5\nNew York   3.5",
        "site      mass\nNew York   1.5\nsouth      2.5\nSt Jean Sud  3.5",
        "site mass\nnorth 1.5\nNew York 2.5\nsouth 3.5",
        "site mass n\nNew York 1.5 7\nSan Diego 2.5 8\nEl Paso 3.5 9",
        "site,mass\nnorth,1.5\nsouth,2.5\nNew York,3.5",
        "| site | mass |\n| north | 1.5 |\n| south | 2.5 |\n| New York | 3.5 |",
        "id site mass\n1 north 1.5\n2 south 2.5\n3 New York 3.5",
        "site mass n\na 1.5 7\nb 2.5 8\nc 3.5 9",
        "site state mass\nnorth ok 1.5\nsouth ok 2.5\neast ok 3.5",
    ],
)
def test_a_label_may_hold_spaces(tmp_path, rows):
    assert read(tmp_path, f"Stocks\n{rows}\n\nDone in 3 s\n", MASS)[0] == [1.5, 2.5, 3.5]


@pytest.mark.parametrize(
    ("text", "after"),
    [
        ("site mass\nnorth 1.5\nsouth 2.5\nNew York 3.5", "Stocks"),
        ("site mass unit\nnorth 1.5 t\nsouth 2.5 t\nNew York 3.5 t", "Stocks"),
        ("site mass\nnorth 1.5\nsouth 2.5\nTime: 3.5", "Stocks"),
        ("site mass\nnorth 1.5\nsouth 2.5\nTotal 3.5", "Stocks"),
        ("site   mass\nnorth  1.5\nsouth  2.5\nElapsed 3.5", "Stocks"),
        ("t v mass\n0 7 1.5\n1 8 2.5\n12 steps 3.5", "Stocks"),
        ("t v mass\n0 7 1.5\n1 8 2.5\n12 steps 3.5", None),
        ("t mass\n0 1.5\n1 2.5\nElapsed 3.5", None),
        ("site mass\nnorth 1.5\nsouth 2.5\nTime: 3.5", None),
        ("t mass\n0 1.5\n1 2.5\n\nx volume\n0 3.5", None),
        ("t,mass\n0,1.5\n1,2.5\n\nt,mass\n0,3.5", None),
    ],
)
def test_what_may_be_below_a_table_is_read_only_if_the_study_says_so(tmp_path, text, after):
    text, way = f"Stocks\n{text}\n", {"after": after, "column": "mass", "row": -1}
    assert "footer" in read(tmp_path, text, way)[2]
    assert read(tmp_path, text, way, footer="skip")[0] == [2.5]
    assert read(tmp_path, text, way, footer="keep")[0] == [3.5]


@pytest.mark.parametrize("way", [None, {"regex": r"y = (\S+)"}, {"regex": r"y =.*?([-\d.]+)$"}])
def test_a_sign_may_stand_apart_after_an_equals_sign(tmp_path, way):
    assert read(tmp_path, "y = - 2.5", way)[0] == [-2.5]


@pytest.mark.parametrize("way", [None, {"regex": r"([\d.]+)"}])
@pytest.mark.parametrize("text", ["y - 2.5", "- 2.5"])
def test_any_other_dash_is_refused_unless_the_pattern_holds_it(tmp_path, text, way):
    assert "may be a sign" in read(tmp_path, text, way)[2]
    assert read(tmp_path, text, {"regex": r"- (\S+)"})[0] == [2.5]


def values_in(folder, typed):
    write(folder, {"s.yaml": f"inputs:\n  é: {{values: {typed}}}"})
    return read_document(folder / "s.yaml").content["inputs"]["é"]["values"]


@pytest.mark.parametrize(
    "typed", ["[1,000, 2,500]", "[1,000,2,000]", "[0,5, 1,5]", "[1,500]", "[5, 1,200.5]"]
)
def test_a_comma_that_may_belong_to_a_number_is_refused_in_a_list(tmp_path, typed):
    with pytest.raises(InputError, match=r"line 2: .* can be one number, or several"):
        values_in(tmp_path, typed)


@pytest.mark.parametrize("typed", ["[007, 008]", "[1.10, beta]", "[true, auto]"])
def test_a_label_is_not_rewritten(tmp_path, typed):
    with pytest.raises(InputError, match="can be a label"):
        values_in(tmp_path, typed)


def test_lists_and_labels_with_one_reading(tmp_path):
    assert values_in(tmp_path, "[100,200,300]") == [100, 200, 300]
    assert values_in(tmp_path, "[0,1]") == [0, 1]
    assert values_in(tmp_path, "[0.5,1.50, 2]") == [0.5, 1.5, 2]
    assert values_in(tmp_path, "['007', 8, a]") == ["007", 8, "a"]
    inputs = {"a": {"distribution": "fixed", "value": "007"}, "b": UNIT}
    study = load_content({"inputs": inputs, "model": {"results": "done.csv"}}, tmp_path).study
    assert study.settings.inputs["a"]["value"] == "007"
