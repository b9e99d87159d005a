"""From xarray's arrays to a table of runs, or to a field."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from kbsi.base.arrays import as_floats
from kbsi.base.errors import InputError, ReadingError, listing
from kbsi.fields.geometry import Geometry
from kbsi.fields.output import Output
from kbsi.tables.conventions import with_coordinates
from kbsi.tables.ids import named_like_a_step
from kbsi.tables.table import INDEX, MOST_COLUMNS, Table, Wanted, series_of, standing_for, steps_of
from kbsi.tables.text import to_add


def table_of_arrays(arrays: dict[str, Any], source: str, wanted: Wanted) -> Table:
    """Returns the table of DataArrays whose first axis is that of the runs.

    A vector is a column. A matrix is a series or a set of inputs. The rest are fields.
    """
    import pandas as pd

    columns, series, other_series, fields = {}, {}, {}, {}
    for name, array in arrays.items():
        if array.ndim == 1:
            columns[name] = array.values
        elif array.ndim > 2 or name in wanted.with_axes or array.shape[1] > MOST_COLUMNS:
            fields[name] = Output.of(Geometry.of(array[0]).labelled(as_floats(array.values)), is_series=False)
            columns[name] = standing_for(fields[name])
        else:
            vectors = [(key, vector) for key, vector in array[0].coords.items() if _is_a_coordinate(vector)]
            matrix = series_of(name, array, *next(iter(vectors), ("position", range(1, 1 + array.shape[1]))))
            # One that was not asked for is a set of inputs only if it has no steps and few columns.
            if wanted.names and name not in wanted.names and (vectors or 2 * array.shape[1] > len(array)):
                other_series[name] = matrix
            else:
                series[name] = matrix
                columns |= steps_of(matrix)
    return Table(source, pd.DataFrame(columns), series=series, other_series=other_series, fields=fields)


def table_of_variables(variables: dict[str, Any], source: str, wanted: Wanted, run_axis: str | None) -> Table:
    """Returns the table of those of a file's arrays that lie along the runs. A note names the others."""
    usable = {
        name: array
        for name, array in variables.items()
        if (array.ndim == 1 or (array.ndim and array.dtype.kind == "f"))
        # Where fine/y is wanted, coarse/y is another result, and no input.
        and (
            name in wanted.names
            or not any(path.endswith((f"/{array.name}", f".{array.name}")) for path in wanted.names)
        )
    }
    runs = _axis_of_the_runs(usable, source, wanted, run_axis)
    is_square = run_axis in ("first", "last")  # then the steps have the runs' length too
    arrays = {}
    for name, array in usable.items():
        is_times = is_square and named_like_a_step(name) and _is_a_coordinate(array)
        is_another_field = array.ndim > 2 and name not in wanted.names and usable.keys() & wanted.names
        if runs not in array.dims or is_times or is_another_field:
            continue
        twins = [axis for axis in array.dims if axis.rstrip("'") == runs]
        if twins[1:] and not is_square:
            raise ReadingError(
                f"{source}: {name} has two axes of length {runs}. Say which holds the runs: "
                f"{to_add('run_axis', 'first', 'last')}."
            )
        array = array.transpose(twins[-(run_axis == "last")], ...)
        if array.ndim == 2:  # any rising vector along a matrix may be its steps
            axis = array.dims[1]
            vectors = [other for other in usable.values() if other.dims == (axis.rstrip("'"),)]
            array = array.assign_coords(
                {steps.name: (axis, steps.values) for steps in filter(_is_a_coordinate, vectors)}
            )
        arrays[INDEX if name == runs else name] = _labelled(array, usable.values())
    table = table_of_arrays(arrays, source, wanted)
    if unused := sorted(variables.keys() - {runs, *arrays}):
        table.notes.append(
            f"{source}: these variables are neither inputs nor outputs: {listing(unused, 20)}."
        )
    return table


def _labelled(array: Any, others: Collection[Any]) -> Any:
    """Returns an array (runs, ...) with the coordinates of one run's cells."""
    first = with_coordinates(array[0], others)
    return type(array)(array.data, first.coords, (array.dims[0], *first.dims), array.name, array.attrs)


def _is_a_coordinate(array: Any) -> bool:
    """Tells whether the array is a vector of numbers that rises, or that has its axis's name."""
    is_a_vector = array.ndim == 1 and array.dtype.kind in "fiu"
    return is_a_vector and (array.name in array.dims or all(np.diff(array) > 0))


def _axis_of_the_runs(arrays: dict[str, Any], source: str, wanted: Wanted, declared: str | None) -> str:
    """Returns the one axis that is no time, and that the wanted arrays share with others."""
    lengths = {
        axis: size for array in arrays.values() for axis, size in array.sizes.items() if "'" not in axis
    }
    if not lengths:
        raise InputError(
            f"{source} holds no vector or matrix of numbers. Save one for each input and output."
        )
    data = [array for name, array in arrays.items() if name in wanted.names or not _is_a_coordinate(array)]
    possible = [
        axis for axis in lengths if all(axis in arrays[name].dims for name in arrays.keys() & wanted.names)
    ]
    likely = [
        axis
        for axis in possible
        if wanted.runs in (None, lengths[axis])
        and not named_like_a_step(axis)
        and sum(axis in array.dims for array in data) >= min(len(data), 2)
    ]
    axes = [declared] if declared in lengths else likely or possible
    if len(axes) != 1:
        raise ReadingError(
            f"{source}: it is unclear along which axis the runs lie. Give its name or its length: "
            f"{to_add('run_axis', *(axes or lengths))}."
        )
    return str(axes[0])
