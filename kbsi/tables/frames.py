"""Tables from pandas' and xarray's objects, and from arrays in memory."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kbsi.base.errors import InputError, listing
from kbsi.tables.array_files import Variable, variables_of
from kbsi.tables.arrays import Wanted, table_from_variables
from kbsi.tables.numbers import cell_number, decimal_of
from kbsi.tables.table import INDEX, MOST_COLUMNS, Column, Table, check_size, text_column
from kbsi.tables.text import tidy

_RUNS = "run"  # the first axis of an array without labels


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
            number = cell_number(cell.strip(), decimal)
            return cell if number is None else repr(number)
        return str(cell.tolist() if isinstance(cell, np.ndarray) else cell)  # an array's own text is rounded

    return cells.astype(object).map(as_text, na_action="ignore")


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
    table = _from_frame(frame, source, decimal)
    return replace(table, has_an_index=isinstance(data, pd.DataFrame | pd.Series))


def _from_frame(frame: Any, source: str, decimal: str | None) -> Table:
    def column(label: Any, cells: Any) -> Column:
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        return column_of(name, cells, decimal, source)

    # The levels of a MultiIndex are values of the runs, as is a named index of real numbers.
    index = frame.index
    holds_values = index.nlevels > 1 or (index.name is not None and index.dtype.kind == "f")
    levels = [name for name in index.names if holds_values and name is not None and name not in frame]
    if not len(frame) or not (levels or frame.shape[1]):
        raise InputError(f"{source} holds no runs. Give one row for each run.")
    columns = [replace(column(name, index.get_level_values(name)), is_index=True) for name in levels]
    headed = list(frame.columns) != list(range(frame.shape[1]))
    for j, (label, cells) in enumerate(frame.items(), 1):
        stand_in = (source if frame.shape[1] == 1 else f"{source}{j}") if levels else ""
        columns.append(column(label if headed else stand_in, cells))
    if not np.array_equal(index, range(len(frame))) and (index.is_unique or not holds_values):
        columns.insert(0, text_column(INDEX, list(map(str, index)), "."))
    return Table(source, columns, headed or bool(levels))


def _is_a_field(part: Any, has_axes: bool, is_named: bool) -> bool:
    """Tells whether a part is a field, or a series among named parts. No DataFrame can hold either."""
    if isinstance(part, list | tuple) and len(part) and not hasattr(part[0], "keys"):
        shape = (len(part), *np.shape(np.array(part[0], object)))
    else:
        shape = () if hasattr(part, "columns") else getattr(part, "shape", ())
    return len(shape) > 2 or (len(shape) == 2 and (has_axes or is_named or shape[1] > MOST_COLUMNS))


def _with_fields(parts: Mapping[Any, Any], source: str, wanted: Wanted) -> Table:
    names = [str(key or getattr(part, "name", None) or source) for key, part in parts.items()]
    variables = {
        variable.path: variable
        for name, part in zip(names, parts.values(), strict=True)
        for variable in _variables_in(name, part)
    }
    runs = wanted.runs if any(map(_is_labelled, parts.values())) else len(next(iter(parts.values())))
    with_axes = [*wanted.with_axes, *(names if None in parts else [])]
    table = table_from_variables(list(variables.values()), source, Wanted(names, with_axes, runs), "first")
    return replace(
        table,
        columns=[column for column in table.columns if column.name in (INDEX, *table.expanded(names))],
        headed=None not in parts or getattr(parts[None], "name", None) is not None,
        notes=[],
    )


def _is_labelled(part: Any) -> bool:
    """Tells whether the part comes from xarray, without importing that."""
    return hasattr(type(part), "coords")


def _variables_in(name: str, part: Any) -> list[Variable]:
    """Returns an array in memory as a variable, followed by its coordinates."""
    if isinstance(part, list | tuple) and len(shapes := {np.shape(run) for run in part}) > 1:
        raise InputError(
            f"{name}: the runs have the shapes {listing(shapes, 3)}. A field needs the same cells in "
            "every run, so interpolate it to one grid."
        )
    if not _is_labelled(part):
        values = np.asanyarray(part)
        return list(variables_of((name,), values, [_RUNS, *(f"axis_{k}" for k in range(values.ndim - 1))]))
    listed = {"coordinates": " ".join(map(str, part.coords))}
    return [
        variable
        for key, array in [(name, part.assign_attrs(listed)), *part.coords.items()]
        for variable in variables_of((str(key),), array.values, list(map(str, array.dims)), array.attrs)
    ]
