"""A table: pandas' frame of its cells, their numbers, and where each row stands in the file."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, ReadingError, nearest
from kbsi.base.expressions import REDUCTIONS
from kbsi.fields.geometry import Geometry
from kbsi.fields.output import Output
from kbsi.fields.places import cell_names
from kbsi.tables.numbers import decimal_of, numbers_of, written
from kbsi.tables.text import check_decoded, folded, tidy

if TYPE_CHECKING:  # a study without a table starts without these
    from pandas import DataFrame, Series

INDEX = "(index)"  # the column that holds a pandas index, and the axis of the runs
MOST_ROWS = 1_000_000
MOST_COLUMNS = 20_000
MOST_CELLS = 20_000_000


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
class Wanted:
    """What is known of a table before it is read."""

    names: Sequence[str] = ()  # the columns that it should hold, which also tell a header from a title
    with_axes: Collection[str | None] = ()  # the outputs that are declared as fields; None for an unnamed one
    runs: int | None = None  # of the table that it goes with


@dataclass(frozen=True)
class Choices:
    """What the user says about the columns.

    `inputs` and `outputs` choose among named columns, or name unnamed ones in order.
    """

    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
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
        return [*self.inputs, *self.outputs]

    @property
    def statuses(self) -> list[str]:
        return [text.partition("=")[0] for text in self.ok]


@dataclass
class Table:
    """Each column of `cells` holds numbers or text, and the index counts the file's lines from 0.

    A column whose name is blank or repeated gets its number too, so that each has a label of its own.
    """

    source: str
    cells: DataFrame
    decimal: str | None = None  # of the numbers among its texts, which otherwise show it
    headed: bool = True
    notes: list[str] = field(default_factory=list)
    preamble: str = ""  # the text above the runs
    has_an_index: bool = False  # it came from pandas
    series: dict[str, Output] = field(default_factory=dict)  # those whose steps are among the columns
    other_series: dict[str, Output] = field(default_factory=dict)
    fields: dict[str, Output] = field(default_factory=dict)  # any others, by the column that stands for each

    def __post_init__(self) -> None:
        check_size(self.source, *self.cells.shape)
        names = list(map(tidy, self.cells))
        counts = Counter(["", *names])
        labels = [
            name if counts[name] == 1 else f"{name} (column {j})".strip() for j, name in enumerate(names, 1)
        ]
        self.cells = self.cells.set_axis(labels, axis=1)
        mixed = self.cells.loc[:, [dtype.kind not in "iuf" for dtype in self.cells.dtypes]]
        self.decimal = self.decimal or decimal_of(mixed.values.flat, self.source)
        for column, cells in mixed.items():
            if cells.dtype != "string":
                cells = cells.map(partial(written, decimal=self.decimal), na_action="ignore")
            texts = cells.astype("string[pyarrow]").fillna("").str.strip()
            self.cells[column] = texts.str.replace("^'([-+=@])", r"\1", regex=True)  # as `write_csv` escapes

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def numbers(self) -> DataFrame:
        """Returns the cells' numbers, with NaN where a cell holds no finite one."""
        numbers = self.cells.copy()
        for column, texts in self.cells.select_dtypes("string").items():
            numbers[column] = numbers_of(texts, str(self.decimal))
        numbers = numbers.astype(float)
        return numbers.mask(np.isinf(numbers))

    @cached_property
    def discrete(self) -> set[str]:
        """Returns the columns that hold no fraction, and so may be ids or a status."""
        return {column for column, numbers in self.numbers.items() if not np.any(np.floor(numbers) < numbers)}

    def text(self, column: str) -> Series:
        """Returns a column's cells as text. Whole numbers have no point."""
        return self.cells[column].convert_dtypes().astype("string[pyarrow]").fillna("")

    def words(self, column: str) -> Series:
        """Returns how often each text that is no number stands in the column."""
        cells = self.cells[column][self.numbers[column].isna()]
        return cells.dropna().astype(str).value_counts().drop("", errors="ignore")

    def take(self, rows: Array) -> Table:
        fields = {column: cells.take(rows) for column, cells in self.fields.items()}
        return replace(self, cells=self.cells.iloc[rows], fields=fields)

    def place(self, row: int) -> str:
        return f"{self.source}, {self.cells.index.name or 'row'} {self.cells.index[row] + 1}"

    def shown(self, row: int, column: str) -> str:
        """Returns the words that say what a cell holds."""
        text = str(self.cells[column].iloc[row]).removesuffix(".0")
        return f"{column} is {'blank' if text in ('', 'nan') else repr(text[:60])}"

    def refuse(self, rows: Array, column: str, remedy: str) -> None:
        """Stops at the first row of a mask, if it has one, and shows that row's cell."""
        for row in np.flatnonzero(rows).tolist():
            raise InputError(f"{self.place(row)}: {self.shown(row, column)}. {remedy}")

    def expanded(self, names: Iterable[str]) -> list[str]:
        """Returns the names, with each series' name replaced by those of its steps."""
        return [
            step for name in names for step in (self.series[name].names if name in self.series else [name])
        ]

    def find(self, name: str | None) -> str | None:
        """Returns the column of this name, or None. Letter case is ignored if no name matches exactly."""
        if not name or name in self.cells:
            return name
        matches = [column for column in self.cells if folded(heading(column)) == folded(name)]
        if matches[1:]:
            raise ReadingError(
                f"{self.source} has {len(matches)} columns named '{name}'. Rename all but one."
            )
        return next(iter(matches), None)

    def among(self, *names: str | None) -> list[str]:
        """Returns the columns that have one of these names."""
        return list(filter(None, map(self.find, names)))

    def other_than(self, *names: str | None) -> list[str]:
        return list(self.cells.columns.drop(self.among(*names)))

    def column(self, name: str) -> str:
        """Returns the column with this name or this number from 1. A summary such as mean(rain) is added."""
        if column := self.find(name):
            return column
        if name.isdecimal() and 1 <= int(name) <= self.cells.shape[1]:
            return self.cells.columns[int(name) - 1]
        summary, _, series = name.removesuffix(")").partition("(")
        if summary in REDUCTIONS and series in self.other_series:
            self.cells[name] = self.numbers[name] = self.other_series[series].reduced(summary)
            return name
        check_decoded(self.cells, self.source)
        hint = nearest(name, [*self.series, *self.cells])
        raise InputError(" ".join([f"{self.source} has no column '{name}'.", hint, *self.notes]))


def heading(column: str) -> str:
    """Returns a column's name as the file gives it."""
    return re.sub(r" ?\(column \d+\)$", "", column)


def series_of(name: str, values: Any, axis: str, steps: Any) -> Output:
    steps = np.asarray(steps, float)
    return Output.of(
        Geometry.along(axis, steps).labelled(np.asarray(values, float)), True, cell_names(name, steps)
    )


def steps_of(series: Output) -> dict[str, Array]:
    return dict(zip(series.names, series.pieces[0].array.values.T, strict=True))


def standing_for(output: Output) -> Array:
    """Returns a column that has a number wherever a run has the output. Nobody takes π for a marker."""
    is_given = output.has_value() if output.is_series else ~np.isnan(output.reduced("max"))
    return np.where(is_given, np.pi, np.nan)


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
