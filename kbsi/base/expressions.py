"""The small language of placeholders and derived outputs.

It has numbers, names, + - * / **, brackets, comparisons and the functions below. Python parses the text, and
its tree becomes a list of NumPy operations on floats. So it can reach nothing else, and its cost is bounded.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing, nearest

MOST_CHARACTERS = 5000
MOST_DEPTH = 40

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<name>[^\W\d]\w*(?:\[[0-9.e+, -]+\])? | `[^`]+`)   # perhaps a step or a cell: v[0.5], head[3, 4]
    | (?P<symbol>\*\* | [<>=!]= | [-+*/<>(),])
    | \S""",
    re.VERBOSE,
)
_CONSTANTS = {"pi": np.pi}
# Operators go by the names of their classes in `ast`.
_ARITHMETIC: dict[str, Any] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mult": np.multiply,
    "Div": np.divide,
    "Pow": np.power,
}
_COMPARISONS = {
    "Lt": np.less,
    "LtE": np.less_equal,
    "Gt": np.greater,
    "GtE": np.greater_equal,
    "Eq": np.equal,
    "NotEq": np.not_equal,
}
_ROUNDING: dict[str, Any] = {
    "round": np.round,
    "floor": np.floor,
    "ceil": np.ceil,
    "int": np.trunc,
    "sign": np.sign,
}
_POINTWISE = _ROUNDING | {
    name: getattr(np, name)
    for name in (
        *("abs", "sqrt", "exp", "log", "log10", "log2", "degrees", "radians"),
        *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
    )
}
_PAIRWISE = {"min": np.minimum, "max": np.maximum, "atan2": np.atan2, "hypot": np.hypot}
# Each takes a series' values (runs, steps) and its steps, and returns one value for each run.
ALONG_A_SERIES: dict[str, Callable[[Array, Array], Array]] = {
    "min": lambda values, _: values.min(axis=1),
    "max": lambda values, _: values.max(axis=1),
    "sum": lambda values, _: values.sum(axis=1),
    "mean": lambda values, _: values.mean(axis=1),
    "std": lambda values, _: values.std(axis=1),
    "first": lambda values, _: values[:, 0],
    "last": lambda values, _: values[:, -1],
    "argmin": lambda values, steps: _unless_missing(steps[values.argmin(axis=1)], values.sum(axis=1)),
    "argmax": lambda values, steps: _unless_missing(steps[values.argmax(axis=1)], values.sum(axis=1)),
    "integral": lambda values, steps: np.trapezoid(
        values[:, steps.argsort(kind="stable")], np.sort(steps), axis=1
    ),
}
HAS_VALUE = "has_value"  # the one function that gives a number where its argument is missing
# Each takes the values and the sizes of one run's cells, without the masked ones.
_OVER_A_FIELD: dict[str, Callable[[Array, Array], Any]] = {
    "min": lambda values, _: values.min(),
    "max": lambda values, _: values.max(),
    "sum": lambda values, _: values.sum(),
    "mean": lambda values, sizes: values @ sizes / sizes.sum(),
    "std": lambda values, sizes: np.sqrt((values - values @ sizes / sizes.sum()) ** 2 @ sizes / sizes.sum()),
    "integral": lambda values, sizes: values @ sizes,
}
FUNCTIONS = sorted({HAS_VALUE, *_POINTWISE, *_PAIRWISE, *ALONG_A_SERIES})
_KEEP_INTEGERS = {"Add", "Sub", "Mult", "Pow", "USub", "abs", "min", "max"}


@dataclass(frozen=True)
class Operand:
    """A number for each run, of shape (runs, 1), a series or a field, of shape (runs, places).

    NaN is missing.
    """

    values: Array
    steps: tuple[float, ...] = ()
    axis: str = ""
    integer: bool = False  # by its type, so that a placeholder writes it without a point
    # An inequality has a continuous quantity, and two limits between which that makes the value 1.
    region: tuple[Array, float, float] | None = None
    geometry: Any = None  # a field's, with the `sizes` of its cells


# A number, a name, or an operation with the number of values before it on which it acts.
Instruction = Operand | str | tuple[str, int]


@dataclass(frozen=True)
class Expression:
    program: tuple[Instruction, ...]  # in postfix order

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(step for step in self.program if isinstance(step, str)))

    def check_names(self, known: Collection[str], kind: str) -> None:
        """Refuses a name that is not known. `kind` says what the names should be, as in 'input'."""
        for name in self.names:
            if name not in known and name not in _CONSTANTS:
                raise InputError(f"'{name}' is no {kind}. {nearest(name, known)}")

    def evaluate(self, operands: Mapping[str, Operand]) -> Operand:
        """Returns the value for each run. An undefined one, such as log(-1), is NaN; an overflow is inf."""
        stack: list[Operand] = []
        with np.errstate(all="ignore"):
            for step in self.program:
                match step:
                    case operation, count:
                        stack[-count:] = [_apply(operation, stack[-count:])]
                    case str():
                        stack.append(operands[step] if step in operands else scalar(_CONSTANTS[step]))
                    case Operand():
                        stack.append(step)
        return stack[0]


def scalar(values: Array | float, integer: bool = False) -> Operand:
    return Operand(np.asarray(values, float).reshape(-1, 1), integer=integer)


def parse(text: str, known: Collection[str] = ()) -> Expression:
    """Parses an expression. Text that is exactly a `known` name is that name, whatever it holds."""
    if text.strip() in known:
        return Expression((text.strip(),))
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"it is longer than {MOST_CHARACTERS:,} characters. Shorten it.")
    if not (tokens := list(_TOKEN.finditer(text))):
        raise InputError("it is empty. Write a name or an expression.")
    program: list[Instruction] = []
    pending = [_tree(tokens)]
    while pending:  # without recursion, since a sum of a thousand inputs is a thousand levels deep
        instruction, operands = _instruction(pending.pop(), tokens)
        program.append(instruction)
        pending += operands
        if len(program) > 2 * MOST_CHARACTERS:  # chains within chains double it at each level
            raise InputError("it nests too many chained comparisons. Simplify it.")
    return Expression(tuple(reversed(program)))


def _unless_missing(result: Array, *arguments: Array) -> Array:
    """Returns the result with NaN wherever an argument is NaN.

    A comparison with NaN, or NaN ** 0, would otherwise turn a missing value into a number.
    """
    return np.where(reduce(np.logical_or, map(np.isnan, arguments)), np.nan, result)


def _apply(name: str, arguments: list[Operand]) -> Operand:
    first = arguments[0]
    if name == HAS_VALUE:
        known = np.isfinite(first.values)
        present = scalar(np.all(known | (~known.any(axis=0) & bool(first.geometry)), axis=1), integer=True)
        return replace(present, region=(present.values, 0.5, np.inf))
    if name not in ALONG_A_SERIES or len(arguments) > 1:
        return _elementwise(name, arguments)
    if first.geometry and name in _OVER_A_FIELD:
        return scalar(np.array([_over_a_field(name, run, first.geometry.sizes) for run in first.values]))
    if not first.steps:
        raise InputError(
            f"{name}() of one argument needs a series. "
            f"For a field, use {listing(_OVER_A_FIELD, last=' or ')}."
        )
    return scalar(ALONG_A_SERIES[name](first.values, np.array(first.steps)))


def _elementwise(name: str, arguments: list[Operand]) -> Operand:
    """Applies an operation at each step or cell. A single number goes with all of them."""
    series = [operand for operand in arguments if operand.steps or operand.geometry]
    if len({(operand.steps, operand.geometry and operand.geometry.shape) for operand in series}) > 1:
        raise InputError(
            "it combines a field with a series, fields of different shapes, or series whose steps differ. "
            "Read series with the same 'at'."
        )
    values = [operand.values.astype(float, copy=False) for operand in arguments]
    if len(values) == 1:
        result = (np.negative if name == "USub" else _POINTWISE[name])(values[0])
    else:
        result = reduce((_ARITHMETIC | _COMPARISONS | _PAIRWISE)[name], values)
    integer = name in _ROUNDING or name in _COMPARISONS
    integer |= name in _KEEP_INTEGERS and all(operand.integer for operand in arguments)
    result = _unless_missing(result, *values)
    region = None if series else _region(name, arguments, result)
    return replace((series or arguments)[0], values=result, integer=integer, region=region)


def _over_a_field(name: str, values: Array, sizes: Array) -> float:
    known = np.isfinite(values)
    return _OVER_A_FIELD[name](values[known].astype(float), sizes[known]) if known.any() else np.nan


def _region(name: str, arguments: list[Operand], values: Array) -> tuple[Array, float, float] | None:
    """Returns the continuous quantity behind an event and its two limits, or None if this is no event."""
    if name in ("Eq", "NotEq"):  # nothing continuous lies behind these
        return values, 0.5, np.inf
    if name in _COMPARISONS:
        lower, upper = (each.values for each in (arguments if name in ("Lt", "LtE") else arguments[::-1]))
        if upper.size == 1:
            return lower, -np.inf, upper.item()
        return (upper, lower.item(), np.inf) if lower.size == 1 else (upper - lower, 0.0, np.inf)
    regions = [each.region for each in arguments if each.region]
    if name not in ("Mult", "min", "max") or len(regions) < len(arguments):
        return None
    quantities, lows, highs = zip(*regions, strict=True)
    if name != "max" and all(np.array_equal(each, quantities[0], equal_nan=True) for each in quantities):
        return quantities[0], max(lows), min(highs)
    # All of several events, or with max any of them: the least, or the greatest, of their margins.
    margins = [np.minimum(each - low, high - each) / (np.nanstd(each) or 1) for each, low, high in regions]
    return reduce(_PAIRWISE["max" if name == "max" else "min"], margins), 0.0, np.inf


def _tree(tokens: list[re.Match[str]]) -> ast.expr:
    """Returns Python's tree of the tokens, each of which is on a line of its own.

    Python sees `_` for every name and number, so it neither refuses `lambda` or 007 nor normalises a µ.
    """
    if stray := [token for token in tokens if not token.lastgroup]:
        raise _out_of_place(stray[0])
    lines = [token["symbol"] or "_" for token in tokens]
    depths = accumulate((line == "(") - (line == ")") for line in lines)
    if max(depths) > MOST_DEPTH or re.search(rf"([-+]|\*\*_?){{{MOST_DEPTH}}}", "".join(lines)):
        raise InputError(f"it is nested beyond the limit of {MOST_DEPTH} levels. Simplify it.")
    try:
        return ast.parse("\\\n".join(lines), mode="eval").body
    except SyntaxError as error:
        raise _out_of_place(tokens[(error.end_lineno or 1) - 1]) from None


def _instruction(node: ast.expr, tokens: list[re.Match[str]]) -> tuple[Instruction, list[ast.expr]]:
    """Returns a node's instruction and the nodes that it acts on. It refuses any kind that is not listed."""
    token = tokens[node.lineno - 1]
    match node:
        case ast.Name() if number := token["number"]:
            return scalar(float(number), integer=number.isdigit()), []
        case ast.Name():
            return token["name"].strip("`"), []
        case ast.UnaryOp(ast.UAdd(), operand):
            return _instruction(operand, tokens)
        case ast.UnaryOp(_, operand):
            return ("USub", 1), [operand]
        case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
            return (type(operator).__name__, 2), [left, right]
        case ast.Compare(left, [*first, last], [*middle, right]):  # a < b < c is (a < b) * (b < c)
            links = [ast.Compare(left, first, middle), ast.Compare(middle[-1], [last], [right])]
            return ("Mult", 2), [ast.copy_location(link, node) for link in links]
        case ast.Call(ast.Name() as function, [_, *_] as arguments, []):
            return _call(tokens[function.lineno - 1][0], len(arguments)), arguments
    raise _out_of_place(token)


def _call(name: str, arguments: int) -> Instruction:
    if name not in FUNCTIONS:
        raise InputError(
            f"'{name}' is no function. {nearest('log' if name == 'ln' else name, FUNCTIONS)} A name that "
            "holds brackets goes in backticks, as in `T (K)`."
        )
    wanted = 2 if name in _PAIRWISE else 1
    if arguments != wanted and name not in ("min", "max"):
        raise InputError(f"{name}() takes {'two arguments' if wanted == 2 else 'one argument'}.")
    return (name, arguments)


def _out_of_place(token: re.Match[str]) -> InputError:
    remedy = {"^": "Write ** for a power.", "=": "Write == to compare."}.get(
        token[0],
        "Use numbers, names, + - * / **, comparisons, functions and brackets that close. A name that holds "
        "spaces or signs goes in backticks, as in `flow rate`.",
    )
    return InputError(f"it cannot be read at '{token[0]:.40}'. {remedy}")
