"""Tables from pandas' and xarray's objects, and from arrays in memory."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from kbsi.base.errors import InputError, listing
from kbsi.tables.array_files import Variable, variables_of
from kbsi.tables.arrays import Wanted, table_from_variables
from kbsi.tables.ids import named_like_an_id
from kbsi.tables.table import INDEX, MOST_COLUMNS, Table, check_size, column_of, text_column

_RUNS = "run"  # the first axis of an array without labels


def from_memory(data: Any, source: str, decimal: str | None = None, wanted: Wanted | None = None) -> Table:
    """Makes a table of a DataFrame, a Series, a mapping of columns, an array, or an xarray object."""
    import pandas as pd

    wanted = wanted or Wanted()
    parts = dict(data) if isinstance(data, Mapping) else {None: data}
    if any(_is_a_field(part, name in wanted.with_axes, name is not None) for name, part in parts.items()):
        return _with_fields(parts, source, wanted)
    try:
        frame = pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{source} is no table ({error}). Give one row for each run.") from None
    check_size(source, *frame.shape)
    index = frame.index
    if index.nlevels > 1 or (index.name and index.dtype.kind == "f"):
        raise InputError(
            f"The index of {source} may hold inputs. Use reset_index() to make columns of it, or "
            "reset_index(drop=True) to leave it out."
        )
    if not frame.size:
        raise InputError(f"{source} holds no runs. Give one row for each run.")
    headed = list(frame.columns) != list(range(frame.shape[1]))
    columns = [
        column_of(" ".join(np.ravel(label).astype(str)) if headed else "", cells, decimal, source)
        for label, cells in frame.items()
    ]
    if not np.array_equal(index, range(len(frame))):
        columns.insert(0, text_column(INDEX, list(map(str, index)), "."))
    return Table(source, columns, headed, has_an_index=isinstance(data, pd.DataFrame | pd.Series))


def _is_a_field(part: Any, has_axes: bool, is_named: bool) -> bool:
    """Tells whether a part is a field, or a series among named parts. No DataFrame can hold either."""
    if isinstance(part, list | tuple) and len(part) and not hasattr(part[0], "keys"):
        shape = (len(part), *np.shape(np.array(part[0], object)))
    else:
        shape = () if hasattr(part, "columns") else getattr(part, "shape", ())
    return len(shape) > 2 or (len(shape) == 2 and (has_axes or is_named or shape[1] > MOST_COLUMNS))


def _with_fields(parts: Mapping[Any, Any], source: str, wanted: Wanted) -> Table:
    """Returns the table of arrays whose first axis, or that of xarray with the runs' length, is the runs."""
    import xarray as xr

    names = [str(key or getattr(part, "name", None) or source) for key, part in parts.items()]
    variables: dict[Any, Variable] = {}
    for name, part in zip(names, parts.values(), strict=True):
        if isinstance(part, list | tuple) and len(shapes := {np.shape(run) for run in part}) > 1:
            raise InputError(
                f"{name}: the runs have the shapes {listing(shapes, 3)}. A field needs the same cells in "
                "every run, so interpolate it to one grid."
            )
        if not isinstance(part, xr.DataArray):
            part = xr.DataArray(
                np.asanyarray(part), dims=[_RUNS, *(f"axis_{k}" for k in range(np.ndim(part) - 1))]
            )
        runs = max(part.dims, key=lambda axis: (part.sizes[axis] == wanted.runs, named_like_an_id(str(axis))))
        part = part.rename({runs: _RUNS}).assign_attrs(coordinates=" ".join(map(str, part.coords)))
        for key, array in [(name, part), *part.coords.items()]:
            (variables[key],) = variables_of(
                (str(key),), array.values, list(map(str, array.dims)), array.attrs
            )
    with_axes = [*wanted.with_axes, *(names if None in parts else [])]
    table = table_from_variables(list(variables.values()), source, Wanted(names, with_axes), _RUNS)
    columns = [column for column in table.columns if column.name in (INDEX, *table.expanded(names))]
    return Table(source, columns, None not in parts or part.name is not None, series=table.series)
