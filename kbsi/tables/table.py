"""A table of named columns."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, ReadingError, nearest
from kbsi.base.expressions import ALONG_A_SERIES
from kbsi.fields.geometry import Field
from kbsi.tables.numbers import decimal_of, parse_number
from kbsi.tables.text import check_decoded, tidy
from kbsi.tables.writing import unescaped

INDEX = "(index)"  # the name of a column that holds a pandas index, or the coordinate of the runs
MOST_ROWS = 1_000_000
MOST_COLUMNS = 20_000
MOST_CELLS = 20_000_000
_PLAIN = r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]{1,2})?"


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file that has two readings. Each is a key under `model`, and an option."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    dates: str | None = None
    footer: str | None = None
    run_axis: str | None = None


@dataclass(frozen=True)
class Choices:
    """What the user says about the columns.

    `inputs` and `outputs` choose among named columns, or name unnamed ones in order.
    """

    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    failed_value: Sequence[float] = ()
    id: str | None = None
    join: str | None = None
    along: str | None = None
    dates: str | None = None
    ok: Sequence[str] = ()  # each is COLUMN=VALUE
    as_is: Sequence[str] = ()
    fidelity: str = ""  # the column of levels

    @property
    def claimed(self) -> list[str]:
        """Returns the names of the inputs and the outputs, none of which can be an id."""
        return [*(self.inputs or []), *(self.outputs or [])]


@dataclass(eq=False)
class Column:
    name: str
    numbers: Array  # NaN where a cell holds no finite number
    texts: list[str] | None = None  # None for a column that came as numbers
    field: Field | None = None  # the field that this column stands for

    def text(self, row: int) -> str:
        return self.texts[row] if self.texts else str(self.numbers[row]).removesuffix(".0").replace("nan", "")

    def at(self, rows: Sequence[int] | Array) -> Column:
        return replace(
            self, numbers=self.numbers[rows], texts=self.texts and [self.texts[row] for row in rows]
        )

    @cached_property
    def is_whole(self) -> bool:
        """Tells whether no cell holds a fraction, so that the column may be ids."""
        return not np.any(np.floor(self.numbers) < self.numbers)

    @cached_property
    def keys(self) -> list[str]:
        """Returns the cells as text. A whole number has no point."""
        if self.texts:
            return self.texts
        is_counted = self.is_whole and np.abs(self.numbers).max() < 2**53
        return list(
            map(str, self.numbers.astype(int).tolist())
            if is_counted
            else map(self.text, range(len(self.numbers)))
        )

    @cached_property
    def values(self) -> Array:
        """Returns the numbers or, if there are gaps or words, the keys."""
        return np.array(self.keys, object) if np.isnan(self.numbers).any() else self.numbers

    @cached_property
    def levels(self) -> int:
        return len(set(self.values.tolist()))


@dataclass
class Table:
    source: str
    columns: list[Column]
    headed: bool
    lines: Any = None  # the number of each row in its file
    notes: list[str] = field(default_factory=list)
    has_an_index: bool = False  # it came from pandas
    preamble: str = ""  # the text above the runs
    series: dict[str, dict[str, Any]] = field(default_factory=dict)  # by name: its outputs, axis and steps
    aside: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # other series: values and steps

    def __len__(self) -> int:
        return len(self.columns[0].numbers)

    def place(self, row: int) -> str:
        return f"{self.source}, " + (f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}")

    def add_series(self, name: str, values: Array, axis: str, steps: Sequence[float]) -> None:
        """Adds a column for each step, from values of shape (runs, steps)."""
        labels = steps if len({f"{step:g}" for step in steps}) == len(steps) else range(1, len(steps) + 1)
        names = [f"{name}[{label:g}]" for label in labels]
        self.columns += [Column(*each) for each in zip(names, values.T, strict=True)]
        self.series[name] = {"outputs": names, "axis": axis, "steps": list(steps)}

    def expanded(self, names: Sequence[str]) -> list[str]:
        """Returns the names, with each series' name replaced by those of its steps."""
        return [each for name in names for each in self.series.get(name, {}).get("outputs", [name])]

    def find(self, name: str) -> Column | None:
        """Returns the column of this name, or None. Letter case is ignored if no name matches exactly."""
        name = tidy(name)
        for fold in (str, str.casefold):
            found = [column for column in self.columns if name and fold(column.name) == fold(name)]
            if len(found) > 1:
                raise ReadingError(
                    f"{self.source} has {len(found)} columns named '{name}'. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def column(self, name: str) -> Column:
        """Returns the column with this name, with this number from 1, or with a summary: mean(rain)."""
        if column := self.find(name):
            return column
        if (
            (summary := re.fullmatch(r"(\w+)\((.+)\)", name))
            and summary[1] in ALONG_A_SERIES
            and summary[2] in self.aside
        ):
            return Column(name, ALONG_A_SERIES[summary[1]](*self.aside[summary[2]]))
        if name.isascii() and name.isdigit() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        check_decoded([column.name for column in self.columns], self.source)
        names = [*self.series, *(column.name or str(j) for j, column in enumerate(self.columns, 1))]
        raise InputError(
            " ".join([f"{self.source} has no column '{name}'.", nearest(name, names), *self.notes])
        )


def without(columns: Iterable[Column], others: Iterable[Column | None]) -> list[Column]:
    taken = set(others)
    return [column for column in columns if column not in taken]


def check_size(source: object, rows: int, columns: int) -> None:
    for count, most, what in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise InputError(
                f"{source} has more than {most:,} {what}, which is the limit. Keep a part of it."
            )


def text_column(name: str, cells: Any, decimal: str) -> Column:
    """Returns the column of a list or a Series of texts. pandas reads the plain numbers among them."""
    import pandas as pd

    texts = pd.Series(cells, dtype="string[pyarrow]").fillna("").str.strip()
    is_plain = texts.str.fullmatch(_PLAIN).to_numpy(bool) & (decimal == ".")
    numbers = texts.where(is_plain).astype("float64[pyarrow]").to_numpy(float, copy=True, na_value=np.nan)
    shown = texts.tolist()
    for row in np.flatnonzero(~is_plain & texts.str.match("[^A-Za-z]").to_numpy(bool)).tolist():
        shown[row] = unescaped(shown[row])
        numbers[row] = parse_number(shown[row], decimal)
    return Column(name, np.where(np.isfinite(numbers), numbers, np.nan), shown)


def column_of(name: str, cells: Any, decimal: str | None, source: str) -> Column:
    """Returns a pandas Series as a column. Its texts are kept unless its numbers say all."""
    if cells.dtype.kind in "fiu":
        numbers = cells.to_numpy(float, na_value=np.nan)
        if not np.isinf(numbers).any() and (cells.dtype.kind == "f" or np.abs(numbers).max() < 2**53):
            return Column(tidy(name), numbers)
    if cells.dtype == "str" and decimal:
        return text_column(tidy(name), cells, decimal)
    return text_column(tidy(name), as_texts(cells, decimal, f"{source} {name}"), ".")


def as_texts(cells: Any, decimal: str | None, source: str) -> Any:
    """Returns a Series or a DataFrame of numbers and texts as texts, in which all numbers have a point.

    The decimal mark applies only to the cells that were texts.
    """
    decimal = decimal or decimal_of((cell for cell in np.ravel(cells) if isinstance(cell, str)), source)

    def as_text(cell: Any) -> str:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            number = parse_number(cell.strip(), decimal)
            return cell if number is None else repr(number)
        return str(cell)

    return cells.astype(object).map(as_text, na_action="ignore")


def table_of(
    source: str, names: Sequence[str], rows: Sequence[Sequence[str]], lines: list[int], decimal: str | None
) -> Table:
    """Returns the table of cells that are already cut apart. `lines` are the rows' numbers in the file."""
    for line, cells in zip(lines, rows, strict=True):
        check_width(cells, len(names), f"{source}, line {line}")
    decimal = decimal or decimal_of((cell for cells in rows for cell in cells), source)
    columns = [text_column(tidy(name), [row[j] for row in rows], decimal) for j, name in enumerate(names)]
    return Table(source, columns, any(names), lines)


def check_width(cells: Sequence[str], width: int, place: str) -> None:
    if len(cells) < width or any(cells[width:]):
        raise InputError(
            f"{place} has {len(cells)} values, but the other rows have {width}. Complete it (NaN marks a "
            "failed run), or remove it."
        )
