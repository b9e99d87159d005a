"""Tables from pandas' and xarray's objects, and from arrays in memory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kbsi.base.errors import InputError
from kbsi.tables.arrays import table_of_arrays
from kbsi.tables.ids import named_like_an_id
from kbsi.tables.table import INDEX, MOST_COLUMNS, Table, Wanted


def from_memory(data: Any, source: str, decimal: str | None = None, wanted: Wanted = Wanted()) -> Table:
    """Makes a table of a DataFrame, a Series, a mapping of columns, an array, or an xarray object."""
    import pandas as pd

    parts = dict(data) if isinstance(data, Mapping) else {None: data}
    indexes = [part.index for part in parts.values() if isinstance(part, pd.DataFrame | pd.Series)]
    if len(indexes) < len(parts) and not all(index.equals(indexes[0]) for index in indexes):
        raise InputError(
            f"{source} holds Series with different indexes, and arrays with none. Put all in one order."
        )
    try:
        if any(
            _is_a_field(part, name is not None or name in wanted.with_axes) for name, part in parts.items()
        ):
            if indexes and not np.array_equal(indexes[0], range(len(indexes[0]))):
                parts[INDEX] = indexes[0]
            return replace(_with_fields(parts, source, wanted), has_an_index=bool(indexes))
        cells = pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{source} is no table ({error}). Give one row for each run, and a field the same cells in each."
        ) from None
    index = cells.index
    if index.nlevels > 1 or (index.name and index.dtype.kind == "f"):
        raise InputError(
            f"The index of {source} may hold inputs. Use reset_index() to make columns of it, or "
            "reset_index(drop=True) to leave it out."
        )
    if not cells.size:
        raise InputError(f"{source} holds no runs. Give one row for each run.")
    headed = list(cells) != list(range(cells.shape[1]))
    cells = cells.reset_index(drop=True)
    cells.columns = [" ".join(np.ravel(label).astype(str)) if headed else "" for label in cells]
    if not np.array_equal(index, cells.index):
        cells.insert(0, INDEX, index)
    return Table(source, cells, decimal, headed, has_an_index=bool(indexes))


def _is_a_field(part: Any, is_one_output: bool) -> bool:
    """Tells whether a part is a field, or a series under one name. No DataFrame can hold either."""
    if isinstance(part, list | tuple) and part and not hasattr(part[0], "keys"):
        shape = (len(part), *np.array(part[0], object).shape)
    else:
        shape = () if hasattr(part, "columns") else getattr(part, "shape", ())
    return len(shape) > 2 or (len(shape) == 2 and (is_one_output or shape[1] > MOST_COLUMNS))


def _with_fields(parts: Mapping[Any, Any], source: str, wanted: Wanted) -> Table:
    """Returns the table of arrays whose first axis, or that of xarray with the runs' length, is the runs."""
    import xarray as xr

    arrays = {}
    for key, array in parts.items():
        if not isinstance(array, xr.DataArray):
            array = xr.DataArray(
                np.asanyarray(array), dims=[INDEX, *(f"axis_{k}" for k in range(np.ndim(array) - 1))]
            )
        runs = max(
            array.dims, key=lambda axis: (array.sizes[axis] == wanted.runs, named_like_an_id(str(axis)))
        )
        if runs in array.coords:
            arrays[INDEX] = array[runs]
        arrays[str(key or array.name or source)] = array.squeeze(drop=True).transpose(runs, ...)
    table = table_of_arrays(arrays, source, Wanted((), arrays if None in parts else wanted.with_axes))
    table.headed = None not in parts or array.name is not None
    return table
