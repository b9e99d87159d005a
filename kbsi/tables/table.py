"""A table of named columns."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, nearest
from kbsi.base.expressions import ALONG_A_SERIES, Operand
from kbsi.fields.geometry import PRESENT, Field
from kbsi.tables.numbers import cell_number, decimal_of
from kbsi.tables.text import tidy


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file that has two readings. Each is a key under `model`, and an option."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    dates: str | None = None
    footer: str | None = None
    run_axis: str | None = None


@dataclass
class Column:
    name: str
    numbers: Array  # NaN where a cell holds no finite number
    texts: list[str] | None = None  # None for a column that came as numbers
    is_index: bool = False  # a level of a pandas index, which is no output unless it is asked for
    field: Field | None = None  # the field that this column stands for

    def text(self, row: int) -> str:
        return self.texts[row] if self.texts else f"{self.numbers[row]:.17g}"


@dataclass
class Table:
    source: str
    columns: list[Column]
    headed: bool
    lines: list[int] | None = None  # of each row in its file
    notes: list[str] = field(default_factory=list)
    preamble: list[str] = field(default_factory=list)  # the lines above a table that has no header
    series: dict[str, dict[str, Any]] = field(default_factory=dict)  # by name: its outputs, axis and steps
    aside: dict[str, Operand] = field(default_factory=dict)  # the series that are neither input nor output

    def __len__(self) -> int:
        return len(self.columns[0].numbers)

    def place(self, row: int) -> str:
        return f"{self.source}, line {self.lines[row]}" if self.lines else f"{self.source}, row {row + 1}"

    def add_series(self, name: str, values: Array, axis: str, steps: Sequence[float]) -> None:
        """Adds a column for each step, from values of shape (runs, steps)."""
        labels = steps if len({f"{step:g}" for step in steps}) == len(steps) else range(1, len(steps) + 1)
        names = [f"{name}[{label:g}]" for label in labels]
        self.columns += [Column(*each) for each in zip(names, values.T, strict=True)]
        self.series[name] = {"outputs": names, "axis": axis, "steps": list(steps)}

    def set_aside_series(self, name: str, values: Array, steps: Array) -> None:
        self.aside[name] = Operand(values, tuple(steps.tolist()))

    def series_aside(self, name: str) -> Operand | None:
        """Returns a series that was set aside, or one that a column holds as a list in each cell."""
        for column in self.columns:
            if name not in self.aside and column.name == name and column.text(0).startswith("["):
                with suppress(ValueError, TypeError, RecursionError):
                    values = np.array([json.loads(text) for text in column.texts or []], float)
                    if values.ndim == 2 and values.size:
                        self.set_aside_series(name, values, np.arange(1.0, 1 + values.shape[1]))
        return self.aside.get(name)

    def summary(self, name: str) -> Column | None:
        """Returns the column for a name such as mean(rain), where rain is a series that was set aside."""
        match = re.fullmatch(rf"({'|'.join(ALONG_A_SERIES)})\((.+)\)", name)
        if not match or not (series := self.series_aside(match[2])):
            return None
        return Column(name, ALONG_A_SERIES[match[1]](series.values, np.array(series.steps)))

    def expanded(self, names: Sequence[str]) -> list[str]:
        """Returns the names, with each series' name replaced by those of its steps."""
        return [each for name in names for each in self.series.get(name, {}).get("outputs", [name])]

    def find(self, name: str) -> Column | None:
        """Returns the column of this name, or None. Letter case is ignored if no name matches exactly."""
        for fold in (str, str.casefold):
            found = [column for column in self.columns if fold(column.name) == fold(tidy(name))]
            if len(found) > 1:
                raise InputError(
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
        hint = (
            nearest(name, [*self.series, *(column.name for column in self.columns)])
            if self.headed
            else "It has no header, so use column numbers."
        )
        raise InputError(" ".join([f"{self.source} has no column '{name}'. {hint}", *self.notes]))


def without(columns: Iterable[Column], others: Iterable[Column | None]) -> list[Column]:
    """Returns the columns that are not among the others. Columns are compared by identity."""
    taken = set(map(id, others))
    return [column for column in columns if id(column) not in taken]


def field_column(name: str, own: Field) -> Column:
    return Column(name, np.where(own.present, PRESENT, np.nan), field=own)


def text_column(name: str, texts: list[str], decimal: str) -> Column:
    numbers = np.array([cell_number(text, decimal) for text in texts], float)
    return Column(name, np.where(np.isfinite(numbers), numbers, np.nan), texts)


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
