import math
import sys

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from kbsi import InputError
from kbsi.base.expressions import FUNCTIONS, Operand, parse, scalar
from kbsi.fields.geometry import Geometry
from kbsi.fields.output import Output

VALUES = {"a": 1.5, "b": -0.25, "lambda": 3.0, "T (K)": 300.0}
SERIES = Operand(
    Output.of(Geometry.along("t", [0, 1, 3]).labelled(np.array([[0, 4, 2], [1, np.nan, 3]])), True)
)


def value(text):
    expression = parse(text, VALUES)
    expression.check_names([*VALUES, "v"], "input")
    values = expression.evaluate({name: scalar(x) for name, x in VALUES.items()} | {"v": SERIES}).values
    return values.on_common_cells()[0].values if isinstance(values, Output) else values


def joined(inner):
    operators = st.sampled_from([" + ", "-", "*", " / ", " < ", ">=", "=="])
    return (
        st.tuples(inner, operators, inner).map("".join)
        | inner.map("({})".format)
        | inner.map("-{}".format)
        | inner.map("{}**2.0".format)
        | st.tuples(st.sampled_from(["abs", "sin", "tanh"]), inner).map(lambda pair: "{}({})".format(*pair))
        | st.tuples(inner, inner).map(lambda pair: "max({}, {})".format(*pair))
    )


@settings(max_examples=300)
@given(st.recursive(st.sampled_from(["a", "b", "2.0", ".5", "1e-1"]), joined, max_leaves=8))
@example("-a**2.0")
@example("2.0**-a**2.0")
@example("b < a < 2.0 < a")
def test_it_computes_what_python_does(text):
    try:
        expected = float(eval(text, {"sin": math.sin, "tanh": math.tanh}, VALUES))
    except (ZeroDivisionError, OverflowError, ValueError):
        return
    assert value(text).item() == pytest.approx(expected, rel=1e-12)


WORDS = [*"ab v()[]`'\".,:+-*/<=9_\n", "**", "__import__", "os", "open", "lambda", "9**9**9", *FUNCTIONS]


@settings(max_examples=500)
@given(st.lists(st.sampled_from(WORDS), max_size=12).map("".join) | st.text())
def test_any_text_gives_numbers_or_is_refused_in_words(text):
    modules = set(sys.modules)
    try:
        assert value(text).dtype == float
    except InputError as error:
        assert str(error).endswith((".", "?"))
    assert set(sys.modules) == modules


@pytest.mark.parametrize(
    "text",
    [
        "a.real",
        "().__class__",
        "__import__('os')",
        "open('pwned', 'w')",
        "a[0]",
        "[a for a in b]",
        "lambda: 1",
        "(" * 100 + "a" + ")" * 100,
        "-" * 1000 + "a",
        "a+" * 100_000 + "a",
        "1<(" * 30 + "a" + ")<2" * 30,
    ],
    ids=lambda text: text[:20],
)
def test_it_reaches_no_python_and_has_bounded_size(text):
    with pytest.raises(InputError):
        value(text)


def test_a_tower_of_powers_overflows_at_once():
    assert value("9**9**9").item() == value("9**9**9**9**9").item() == math.inf


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("T (K)", [300]),
        ("`T (K)` / lambda", [100]),
        ("cos(pi)", [-1]),
        ("max(v)", [4, np.nan]),
        ("argmax(v)", [1, np.nan]),
        ("last(v) - first(v)", [2, 2]),
        ("integral(v)", [8, np.nan]),
        ("max(v) > 1", [1, np.nan]),
        ("max(v, 2)", [2, 4, 2, 2, np.nan, 3]),
    ],
)
def test_names_and_series(text, expected):
    assert value(text).ravel().tolist() == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("name", ["in", "None", "if", "_", "µ", "μ", "ﬁ", "x²", "v[0.5]", "head[34, 12]"])
def test_a_name_stays_as_it_was_written(name):
    expression = parse(f"2*{name} - 007")
    assert expression.names == [name]
    assert expression.evaluate({name: scalar(5.0)}).values.item() == 3


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a ^ 2", r"at '\^'. Write \*\*"),
        ("a = b", "Write =="),
        ("a # b", "at '#'"),
        ("a // b", "at '/'"),
        ("2 a", "at 'a'.*backticks"),
        ("a) + (b", r"at '\)'"),
        ("(a + b", "brackets that close"),
        ("a +", r"at '\+'"),
        ("a, b", "cannot be read"),
        ("max(*v)", r"at '\*'"),
        ("max(a, **b)", "cannot be read"),
        ("max()", "at 'max'"),
        ("ln(a)", "Did you mean 'log'"),
        ("hypot(a)", "two arguments"),
        (" ", "empty"),
    ],
)
def test_a_fault_is_named(text, words):
    with pytest.raises(InputError, match=words):
        value(text)


def test_a_sum_may_be_as_long_as_the_limit_allows():
    assert value("+".join("a" * 2500)).item() == 1.5 * 2500
