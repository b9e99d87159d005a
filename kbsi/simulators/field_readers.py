"""Reading a command's field, from a variable of a file or from a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.fields.geometry import PRESENT, Field
from kbsi.simulators.notation import NumberReader
from kbsi.simulators.outcomes import FIELD, Part, Reading
from kbsi.tables.field_files import read_field
from kbsi.tables.field_tables import on_a_grid, places_in_names
from kbsi.tables.table import Table
from kbsi.tables.times import holds_times

MOST_STEPS = 20_000  # of a series


def as_a_reading(name: str, own: Field, remark: str = "") -> Reading:
    return Reading([PRESENT], Part(name, 1, axis=FIELD), remark, own)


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


def from_rows(table: Table, column: str, along: list[str], reader: NumberReader) -> Field:
    """Returns the field in a table that has a row for each cell."""
    places = dict(_places(table, name, reader) for name in along)
    return on_a_grid(reader.in_column(table.column(column)), places, table.source)


def from_columns(table: Table, pattern: str, rows: Array, along: str | None, reader: NumberReader) -> Field:
    """Returns the field in a table that has a column for each cell.

    Several `rows` make one more axis, which comes first.
    """
    columns, places = places_in_names(pattern, [each.name for each in table.columns], table.source)
    values = np.column_stack([reader.in_column(table.columns[j])[rows] for j in columns])
    if len(rows) > 1:
        axis, steps = _places(table, along, reader) if along else ("step", rows + 1)
        places = {axis: np.repeat(steps, len(columns))} | {
            key: np.tile(own, len(rows)) for key, own in places.items()
        }
    return on_a_grid(values.ravel(), places, table.source)


def _places(table: Table, name: str, reader: NumberReader) -> tuple[str, Array]:
    """Returns an axis's name and each row's place on it: a number, a time or a label."""
    column = table.column(name)
    if holds_times(column) or np.isfinite(column.numbers).any():
        return reader.axis(table, column, one_run=False)
    if not all(column.texts or []):
        raise InputError(f"{table.place((column.texts or []).index(''))} has no value for {name}")
    return column.name, np.array(column.texts)
