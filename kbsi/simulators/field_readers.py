"""Reading a command's field, from a variable of a file or from a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.fields.geometry import PRESENT, Field
from kbsi.simulators.notation import Notation
from kbsi.simulators.outcomes import FIELD, Part, Reading
from kbsi.tables.field_files import read_field
from kbsi.tables.field_tables import on_a_grid, places_in_names
from kbsi.tables.table import Column, Table
from kbsi.tables.text import check_decoded
from kbsi.tables.times import holds_times, time_axis

MOST_STEPS = 20_000  # of a series


def as_a_reading(name: str, cells: Field) -> Reading:
    return Reading([PRESENT], Part(name, 1, axis=FIELD), field=cells)


def from_a_variable(name: str, path: Path, variable: str) -> Reading:
    """Reads a file's variable as a field, as a number if it has no axis, or as a series along time."""
    own = read_field(path, variable)
    geometry = own.geometry
    values = own.values[0]
    if not geometry.axes:
        return Reading(values.tolist(), Part(name, 1))
    axis = geometry.axes[0]
    if geometry.axes[1:] or not geometry.is_time(axis) or len(values) > MOST_STEPS:
        return as_a_reading(name, own)
    steps = tuple(geometry.along(axis).values.astype(float).tolist())
    return Reading(values.tolist(), Part(name, len(values), True, axis, steps))


def from_rows(table: Table, column: str, along: list[str], notation: Notation) -> Field:
    """Returns the field in a table that has a row for each cell."""
    places = dict(_places(table, name, notation) for name in along)
    return on_a_grid(numbers_in(table, table.column(column), notation), places, table.source)


def from_columns(table: Table, pattern: str, rows: Array, along: str | None, notation: Notation) -> Field:
    """Returns the field in a table that has a column for each cell.

    Several `rows` make one more axis, which comes first.
    """
    columns, places = places_in_names(pattern, [each.name for each in table.columns], table.source)
    values = np.column_stack([numbers_in(table, table.columns[j], notation)[rows] for j in columns])
    if len(rows) > 1:
        axis, steps = _places(table, along, notation) if along else ("step", rows + 1)
        places = {axis: np.repeat(steps, len(columns))} | {
            key: np.tile(own, len(rows)) for key, own in places.items()
        }
    return on_a_grid(values.ravel(), places, table.source)


def numbers_in(table: Table, column: Column, notation: Notation) -> Array:
    """Returns a column's numbers (rows,), with NaN for a cell that is no number."""
    numbers = column.numbers.copy()
    rows = np.flatnonzero(np.isnan(numbers)).tolist()
    numbers[rows] = notation.numbers(list(map(column.text, rows)), table.source)
    return numbers


def steps_in(table: Table, name: str, notation: Notation, one_run: bool) -> tuple[str, Array]:
    """Returns the name and the steps (rows,) of the axis in a column of numbers or of times."""
    column = table.column(name)
    if holds_times(column):
        return time_axis(table, column, one_run, notation.dates)
    steps = numbers_in(table, column, notation)
    if np.isnan(steps).any():
        raise InputError(f"{table.place(int(np.isnan(steps).argmax()))} has no number for {name}")
    return column.name, steps


def _places(table: Table, name: str, notation: Notation) -> tuple[str, Array]:
    """Returns an axis's name and each row's place on it: a number, a time or a label."""
    column = table.column(name)
    if holds_times(column) or np.isfinite(column.numbers).any():
        return steps_in(table, name, notation, one_run=False)
    labels = list(map(column.text, range(len(table))))
    check_decoded(labels, table.source)
    if "" in labels:
        raise InputError(f"{table.place(labels.index(''))} has no value for {name}")
    return column.name, np.array(labels)
