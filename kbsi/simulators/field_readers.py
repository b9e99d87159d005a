"""Reading a command's field, from a variable of a file or from a table."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Any

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.fields.geometry import POINT, PRESENT, Field
from kbsi.simulators.notation import Notation
from kbsi.simulators.outcomes import FIELD, Part, Reading
from kbsi.simulators.readers import MOST_STEPS, Reader
from kbsi.tables.arrays import field_of
from kbsi.tables.field_files import read_field
from kbsi.tables.numbers import parse_number
from kbsi.tables.table import INDEX, Table, heading
from kbsi.tables.text import check_decoded, tidy
from kbsi.tables.times import axis_in, holds_times

_LEAST_FILLED = 0.1  # of a grid, below which the cells are scattered points


def as_a_reading(name: str, cells: Field) -> Reading:
    return Reading([PRESENT], Part(name, 1, axis=FIELD), field=cells)


def from_a_variable(name: str, path: Path, variable: str) -> Reading:
    """Reads a file's variable as a field, as a number if it has no axis, or as a series along time."""
    cells = read_field(path, variable)
    geometry, values = cells.geometry, cells.values[0].tolist()
    if not geometry.axes:
        return Reading(values, Part(name, 1))
    axis, *others = geometry.axes
    if others or not geometry.is_time(axis) or len(values) > MOST_STEPS:
        return as_a_reading(name, cells)
    return Reading(
        values, Part(name, len(values), True, axis, tuple(map(float, geometry.along(axis).values)))
    )


def field_in(table: Table, rows: Array, reader: Reader, notation: Notation) -> Field:
    """Returns the field in these rows. Its axes are `along` the rows, and then the groups of `columns`."""
    import pandas as pd

    axes = dict(_places(table, name, notation) for name in reader.axes if len(rows) > 1 or reader.column)
    places = pd.DataFrame(axes or ({"step": rows + 1} if len(rows) > 1 else None), rows)
    columns = [str(reader.column)]
    if reader.columns:
        pattern = re.compile(reader.columns, re.IGNORECASE)
        matches = {column: match for column in table.cells if (match := pattern.fullmatch(heading(column)))}
        if not matches:
            raise InputError(
                f"no column of {table.source} matches '{reader.columns}'. It has {listing(table.cells)}"
            )
        columns, labels = list(matches), pd.DataFrame(match.groupdict("") for match in matches.values())
        places = places.merge(labels.assign(**labels.map(parse_number).dropna(axis=1)), "cross")
    columns = [notation.column(table, column) for column in columns]
    return on_a_grid(table.numbers[columns].values[rows].ravel(), places, table.source)


def on_a_grid(values: Array, places: Any, source: str) -> Field:
    """Returns a field from each cell's value and its row in a DataFrame. An unlisted cell is masked."""
    import pandas as pd
    import xarray as xr

    # Labels that look alike are one. Otherwise each form would get masked cells of its own.
    places = places.apply(lambda labels: labels.map(tidy) if labels.dtype.kind == "O" else labels)
    cells = pd.Series(values, pd.MultiIndex.from_frame(places)).sort_index()
    for cell in cells.index[cells.index.duplicated()]:
        raise InputError(
            f"{source} has the cell with {listing(places)} = {listing(cell)} twice. Name every column that "
            "tells the cells apart"
        )
    if len(cells) < _LEAST_FILLED * math.prod(cells.index.levshape):
        array = xr.DataArray(
            cells.values, {axis: (POINT, cells.index.get_level_values(axis)) for axis in places}, POINT
        )
    else:
        array = cells.to_xarray()
    return field_of(array.expand_dims(INDEX))


def _places(table: Table, name: str, notation: Notation) -> tuple[str, Array]:
    """Returns an axis's name and each row's place on it: a number, a time or a label."""
    column = table.column(name)
    if holds_times(table, column) or table.numbers[column].count():
        return axis_in(table, notation.column(table, column), False, notation.dates)
    labels = table.text(column)
    check_decoded(labels, table.source)
    table.refuse(labels == "", column, "Each row needs a value there.")
    return heading(column), labels.to_numpy(str)
