import re
import subprocess
from contextlib import nullcontext

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbsi import InputError
from kbsi.simulators.placeholders import Template, as_text
from kbsi.study.loading import load_content
from tests.support.helpers import UNIT, need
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
        runs = simulate(
            tmp_path, {"command": ["cat", "deck"], "templates": ["deck"]}, inputs=inputs, changed="new"
        )[0]
        assert runs.y == pytest.approx(runs.x, rel=error, abs=0)
    assert next(tmp_path.glob("out/store/*/folders/*/*/deck")).read_bytes().startswith(b"caf\xe9\r\n4.0")


def test_a_program_that_reads_twenty_characters_gets_the_value(tmp_path):
    inputs = {"A": {"distribution": "uniform", "low": 1e-5, "high": 3e-5}}
    runs = simulate(tmp_path, shell("echo $1 | cut -c 1-20", "{{-A}}"), 30, inputs)[0]
    assert -runs.y == pytest.approx(runs.x, rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("law", "placeholder", "refused"),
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
def test_a_format_that_rounds_noticeably_or_overflows_is_refused(tmp_path, law, placeholder, refused):
    model = {"command": ["echo", placeholder]}
    study = {"inputs": {"a": law}, "methods": "direct"}
    with pytest.raises(InputError, match="the placeholder") if refused else nullcontext():
        load_content(study | {"model": model}, tmp_path)
    load_content(study | {"model": model | {"intended": placeholder}}, tmp_path)


LEVELS = {"a": {"distribution": "categorical", "values": [1e-5, 2.5e-5, 0.5, 3e20]}}


def test_a_fixed_format_of_fortrans_gets_the_value(tmp_path):
    need("gfortran")
    source = "open(1, file='deck'); read(1, '(E20.6)') a; print *, a; end"
    write(tmp_path, {"deck": "{{a}}\n", "read.f90": source})
    subprocess.run(["gfortran", "read.f90", "-o", "read"], cwd=tmp_path, check=True)
    runs = simulate(tmp_path, {"command": ["./read"], "files": ["read"], "templates": ["deck"]}, 8, LEVELS)[0]
    assert runs.y == pytest.approx(runs.x, rel=1e-6, abs=0)


@given(st.text("12,.a ", min_size=1, max_size=8))
def test_the_escape_keeps_any_braces(inside):
    assert filled(f"m = {{{{'{{{{'}}}}{inside}}}}} + {{{{a}}}}", a=0.5) == f"m = {{{{{inside}}}}} + 0.5"


def test_braces_of_another_language_bring_the_escape(tmp_path):
    def load(text):
        return load_content({"inputs": {"a": UNIT}, "model": {"command": ["echo", text]}}, tmp_path)

    load("{{a}} {{2*pi}} {{'{{'}}1}}")
    for inside in ("1", "1,2"):
        with pytest.raises(InputError, match=re.escape("write {{'{{'}}" + inside + "}}")):
            load("{{a}} {{" + inside + "}}")


def test_a_real_number_without_a_point_is_refused_in_a_file(tmp_path):
    write(tmp_path, {"deck": "{{h}}"})
    study = {"inputs": {"h": {"distribution": "categorical", "values": [0.5, 4]}}, "methods": "direct"}
    load_content(study | {"model": {"command": ["echo", "{{h}}"]}}, tmp_path)
    with pytest.raises(InputError, match="4 has no point"):
        load_content(study | {"model": {"command": ["cat", "deck"], "templates": "deck"}}, tmp_path)
