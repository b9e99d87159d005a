"""A table of named columns."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, ReadingError, nearest
from kbsi.base.expressions import ALONG_A_SERIES, Operand
from kbsi.fields.geometry import Field
from kbsi.tables.numbers import cell_number, decimal_of
from kbsi.tables.text import check_decoded, tidy
from kbsi.tables.writing import unescaped

INDEX = "(index)"  # the name of a column that holds a pandas index, or the coordinate of the runs
MOST_ROWS = 1_000_000
MOST_COLUMNS = 20_000
MOST_CELLS = 20_000_000
_PLAIN = r"-?[0-9]+(\.[0-9]+)?([eE][+-]?[0-9]{1,2})?"
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type them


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

    @property
    def claimed(self) -> list[str]:
        """Returns the names of the inputs and the outputs, none of which can be an id."""
        return [*(self.inputs or []), *(self.outputs or [])]


@dataclass(eq=False)
class Column:
    name: str
    numbers: Array  # NaN where a cell holds no finite number
    texts: list[str] | None = None  # None for a column that came as numbers
    is_index: bool = False  # a level of a pandas index, which is no output unless it is asked for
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
        """Returns the cells as text, in which 7, 07 and 7.0 are the same."""
        exact = (np.abs(self.numbers) < 2**53) & (np.floor(self.numbers) == self.numbers)
        if self.texts and not exact.any():
            return self.texts
        if exact.all():
            return list(map(str, self.numbers.astype(int).tolist()))
        return [
            f"{self.numbers[row]:.0f}" if is_exact else self.text(row)
            for row, is_exact in enumerate(exact.tolist())
        ]

    @cached_property
    def values(self) -> Array:
        """Returns the numbers or, if there are gaps or words, the keys."""
        return np.array(self.keys) if np.isnan(self.numbers).any() else self.numbers

    @cached_property
    def levels(self) -> int:
        return len(set(self.keys) if np.isnan(self.numbers).any() else np.unique(self.numbers))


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
    aside: dict[str, Operand] = field(default_factory=dict)  # the series that are neither input nor output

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

    def set_aside_series(self, name: str, values: Array, steps: Array) -> None:
        self.aside[name] = Operand(values, tuple(steps.tolist()))

    def summary(self, name: str) -> Column | None:
        """Returns the column for a name such as mean(rain), where rain is a series or a list in each cell."""
        if not (match := re.fullmatch(rf"({'|'.join(ALONG_A_SERIES)})\((.+)\)", name)):
            return None
        if column := self.find(match[2]):
            with suppress(ValueError, TypeError, IndexError, RecursionError):
                values = np.array(list(map(json.loads, column.texts or [])), float)
                self.set_aside_series(match[2], values, 1.0 + np.arange(values.shape[1]))
        series = self.aside.get(match[2])
        return (
            Column(name, ALONG_A_SERIES[match[1]](series.values, np.array(series.steps))) if series else None
        )

    def expanded(self, names: Sequence[str]) -> list[str]:
        """Returns the names, with each series' name replaced by those of its steps."""
        return [each for name in names for each in self.series.get(name, {}).get("outputs", [name])]

    def find(self, name: str) -> Column | None:
        """Returns the column of this name, or None. Letter case is ignored if no name matches exactly."""
        name = tidy(name)
        for fold in (str, str.casefold):
            found = [column for column in self.columns if fold(column.name) == fold(name)]
            if len(found) > 1:
                raise ReadingError(
                    f"{self.source} has {len(found)} columns named '{name}'. Rename all but one."
                )
            if found:
                return found[0]
        return None

    def column(self, name: str) -> Column:
        """Returns the column with this name, or with this number, counted from 1."""
        if found := self.find(name) or self.summary(name):
            return found
        if name.isascii() and name.isdigit() and 1 <= int(name) <= len(self.columns):
            return self.columns[int(name) - 1]
        check_decoded([column.name for column in self.columns], self.source)
        hint = (
            nearest(name, [*self.series, *(column.name for column in self.columns)])
            if self.headed
            else "It has no header, so use column numbers."
        )
        raise InputError(" ".join([f"{self.source} has no column '{name}'. {hint}", *self.notes]))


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
        shown[row] = unescaped(shown[row]).translate(_FULL_WIDTH)
        numbers[row] = cell_number(shown[row], decimal)
    return Column(name, np.where(np.isfinite(numbers), numbers, np.nan), shown)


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
