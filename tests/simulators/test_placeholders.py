import json
import re
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbsi import InputError
from kbsi.simulators.placeholders import Template, as_text
from kbsi.simulators.store import digest
from kbsi.study.loading import load_content
from tests.support.helpers import THREE, need
from tests.support.simulating import shell, simulate, write


def filled(text, **values):
    return Template(text, list(values)).filled(values)


@given(st.floats(-1e300, 1e300))
def test_a_value_fits_twenty_characters_and_is_exact_if_that_fits(value):
    text = as_text(value)
    assert len(text) <= 20 and "." in text
    assert float(text) == (value if len(repr(value)) <= 20 else pytest.approx(value, rel=1e-12, abs=0))


@given(st.text())
def test_a_filled_value_is_never_filled_again(label):
    assert filled("{{a}}|{{b}}", a=0.5, b=label + "{{a}}") == f"0.5|{label}{{{{a}}}}"


@given(st.text("{}:ab*.e9d` ", max_size=12))
def test_any_placeholder_is_filled_or_refused_in_words(inside):
    try:
        assert len(filled(f"{{{{{inside}}}}}", a=0.5, b=2)) < 500
    except InputError as error:
        assert "{{" in str(error)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{{w*h:.6e}}", "2.000000e-02"),
        ("{{ w :8.3f }}|", "   0.100|"),
        ("{{2*n + 1}} {{n/2}} {{n:03d}} {{round(10*h)}}", "7 1.5 003 2"),
        ("{{w-h}} {{w - h}} {{a:b}} {{a:b:.1f}}", "9.0 -0.1 5.0 5.0"),
        ("{{{w}}} {{metal:>5}} {{on}} {{on:d}}", "{0.1}   tin true 1"),
    ],
)
def test_formats_and_arithmetic(text, expected):
    assert filled(text, w=0.1, h=0.2, n=3, metal="tin", on=True, **{"w-h": 9.0, "a:b": 5.0}) == expected


def test_values_reach_the_simulator_and_every_other_byte_stays(tmp_path):
    inputs = {f"x{j}": {"distribution": "uniform", "low": 4.07e-9, "high": 4.09e-9} for j in range(1, 13)}
    for form, error in (("", 1e-15), (":.17g", 0)):
        text = " ".join(f"{{{{ {name}{form} }}}}" for name in inputs)
        (tmp_path / "deck").write_bytes(b"caf\xe9\r\n" + text.encode())
        runs = simulate(tmp_path, {"command": ["cat", "deck"], "templates": ["deck"]}, inputs=inputs)[0]
        assert runs.y == pytest.approx(runs.x, rel=error, abs=0)
    assert next(tmp_path.glob("out/store/*/folders/*/*/deck")).read_bytes().startswith(b"caf\xe9\r\n4.0")


def test_a_program_that_reads_twenty_characters_gets_the_value(tmp_path):
    inputs = {"A": {"distribution": "uniform", "low": 1e-5, "high": 3e-5}}
    runs = simulate(tmp_path, shell("echo $1 | cut -c 1-20", "{{-A}}"), 30, inputs)[0]
    assert -runs.y == pytest.approx(runs.x, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("law", "placeholder", "warned"),
    [
        ({"distribution": "uniform", "low": 0.1, "high": 0.2}, "{{a:.2f}}", True),
        ({"distribution": "uniform", "low": 0.1, "high": 0.2}, "{{a:.4f}}", False),
        ({"distribution": "uniform", "low": 1000, "high": 1001}, "{{a:.3e}}", True),
        ({"distribution": "loguniform", "low": "1u", "high": 1}, "{{a:.4f}}", True),
        ({"distribution": "loguniform", "low": "1u", "high": 1}, "{{a:.3e}}", False),
        ({"distribution": "uniform", "low": 1e4, "high": 2e5}, "{{a:10.4f}}", True),
        ({"distribution": "uniform", "low": 1e4, "high": 2e5}, "{{a:10.3f}}", False),
        ({"distribution": "integer", "low": 1, "high": 3}, "{{a:.0f}}", False),
    ],
)
def test_a_format_that_rounds_noticeably_or_overflows_is_a_warning(tmp_path, law, placeholder, warned):
    content = {"inputs": {"a": law}, "model": {"command": ["echo", placeholder]}, "methods": "direct"}
    assert ("The placeholder" in "".join(load_content(content, tmp_path).study.warnings)) == warned


LEVELS = {"a": {"distribution": "categorical", "values": [1e-5, 2.5e-5, 0.5, 3e20]}}


def test_a_fixed_format_of_fortrans_gets_the_value(tmp_path):
    need("gfortran")
    source = "open(1, file='deck'); read(1, '(E20.6)') a; print *, a; end"
    write(tmp_path, {"deck": "{{a}}\n", "read.f90": source})
    subprocess.run(["gfortran", "read.f90", "-o", "read"], cwd=tmp_path, check=True)
    runs = simulate(tmp_path, {"command": ["./read"], "files": ["read"], "templates": ["deck"]}, 8, LEVELS)[0]
    assert runs.y == pytest.approx(runs.x, rel=1e-6, abs=0)


def as_an_earlier_release_stored_them(folder, **outcome):
    for path in folder.glob("out/store/*/runs/*/*.json"):
        record = {
            key: each
            for key, each in json.loads(path.read_text()).items()
            if key not in ("revision", "checksum")
        }
        record["outcome"] |= outcome
        path.write_text(json.dumps(record | {"checksum": digest(record)}))


@pytest.mark.parametrize(
    ("model", "again"),
    [({"command": ["cat", "deck"], "templates": ["deck"]}, 2), ({"command": ["echo", "{{a}}"]}, 0)],
)
def test_only_runs_that_may_have_been_misread_are_made_again(tmp_path, model, again):
    write(tmp_path, {"deck": "{{a}}"})
    simulate(tmp_path, model, 8, LEVELS)
    as_an_earlier_release_stored_them(tmp_path)
    _, made, said = simulate(tmp_path, model, 8, LEVELS)
    assert (made, "2 stored runs will be made again" in said and "without a point" in said) == (
        again,
        bool(again),
    )
    assert simulate(tmp_path, model, 8, LEVELS)[1:] == (0, "")


@pytest.mark.parametrize("kept", [True, False])
def test_what_an_earlier_release_misread_is_read_again_where_it_can_be(tmp_path, kept):
    model = shell("echo 0,5 > out", "{{x1}}", read={"y": {"file": "out", "regex": r"(\S+)"}})
    simulate(tmp_path, model, 3)
    as_an_earlier_release_stored_them(tmp_path, values=[7.0])
    for path in () if kept else tmp_path.glob("out/store/*/folders/*/*/out"):
        path.unlink()
    runs, made, _ = simulate(tmp_path, model, 3)
    assert (made, set(runs.y.flat)) == (0, {0.5 if kept else 7})


@given(st.text("12,.a ", min_size=1, max_size=8))
def test_the_escape_keeps_any_braces(inside):
    assert filled(f"m = {{{{'{{{{'}}}}{inside}}}}} + {{{{a}}}}", a=0.5) == f"m = {{{{{inside}}}}} + 0.5"


def test_braces_of_another_language_bring_the_escape(tmp_path):
    def notes(text, inputs=THREE):
        return " ".join(
            load_content({"inputs": inputs, "model": {"command": ["echo", text]}}, tmp_path).study.notes
        )

    assert "write {{'{{'}}1}}" in notes("{{x1}} {{1}}")
    assert not notes("{{x1}} {{2*pi}} {{'{{'}}1}}")
    with pytest.raises(InputError, match=re.escape("write {{'{{'}}1,2}}")):
        notes("{{x1}} {{1,2}}")
    assert "4 has no point" in notes(
        "{{h}}", {"h": {"distribution": "categorical", "values": [0.5, 1, 2, 4]}}
    )
