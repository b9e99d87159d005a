"""Tables from files of any kind, and from memory."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.errors import InputError, KbsiError, listing
from kbsi.tables.array_files import Variable, reader_for, variables_of
from kbsi.tables.arrays import Wanted, table_from_variables
from kbsi.tables.cells import MOST_BYTES, MOST_COLUMNS, as_cell, check_size, text_rows, workbook_rows
from kbsi.tables.ids import INDEX
from kbsi.tables.layout import table_from_rows
from kbsi.tables.numbers import decimal_mark
from kbsi.tables.table import Column, Dialect, Table, text_column
from kbsi.tables.text import check_file, read_text, tidy

_MOST_ARRAY_BYTES = 16 * 2**30
_RUNS = "run"  # the first axis of an array without labels


def read_table(path: Path, dialect: Dialect | None = None, wanted: Sequence[str] | Wanted = ()) -> Table:
    dialect = dialect or Dialect()
    known = wanted if isinstance(wanted, Wanted) else Wanted(wanted)
    wanted = known.names
    check_file(path, _MOST_ARRAY_BYTES)
    with path.open("rb") as stream:
        start = stream.read(16)
    try:
        if start.startswith(b"\x93NUMPY"):
            return from_memory(np.load(path, mmap_mode="r", allow_pickle=False), path.name, wanted=known)
        if reader := reader_for(path):
            return table_from_variables(reader(path, wanted), path.name, known)
        check_file(path, MOST_BYTES)
        if start.startswith(b"PK\x03\x04"):
            return table_from_rows(
                workbook_rows(path, dialect.sheet, list(wanted)), path.name, "", dialect.decimal, wanted
            )
        if start.startswith(b"PAR1"):
            return _from_parquet(path, dialect.decimal)
    except KbsiError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(
            f"{path} cannot be read as xlsx, Parquet, .npy, .mat, NetCDF or HDF5 ({error}). Save it "
            f"again, as CSV."
        ) from None
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or protected Excel file. Save it as .xlsx or CSV.")
    text, guessed = read_text(path, MOST_BYTES, dialect.encoding)
    rows, delimiter = text_rows(text, path.name, dialect.decimal)
    table = table_from_rows(rows, path.name, delimiter, dialect.decimal, wanted)
    if guessed:
        table.notes.append(
            f"{path.name} is not UTF-8 and was read as {guessed}; if names look wrong, give --encoding."
        )
    return table


def _from_parquet(path: Path, decimal: str | None) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_size(path, file.metadata.num_rows, file.metadata.num_columns)
        return from_memory(file.read().to_pandas(), path.name, decimal)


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
    return _from_frame(frame, source, decimal)


def _from_frame(frame: Any, source: str, decimal: str | None) -> Table:
    import pandas as pd

    headed = list(frame.columns) != list(range(frame.shape[1]))
    columns = [_column(name if headed else "", series, source, decimal) for name, series in frame.items()]
    # The levels of a MultiIndex are values of the runs, as is a named index of real numbers.
    index = frame.index
    holds_values = index.nlevels > 1 or (index.name is not None and index.dtype.kind == "f")
    levels = _index_columns(index, columns, source, decimal) if holds_values else []
    if not len(frame) or not (levels or columns):
        raise InputError(f"{source} holds no runs. Give one row for each run.")
    ids = []
    if not index.equals(pd.RangeIndex(len(frame))) and (index.is_unique or not holds_values):
        ids.append(text_column(INDEX, [str(label) for label in index], "."))
    if levels and not headed:
        for k, column in enumerate(each for each in levels + columns if not each.name):
            column.name = source if frame.shape[1] == 1 else f"{source}{k + 1}"
    return Table(source, ids + levels + columns, headed or bool(levels))


def _index_columns(index: Any, columns: list[Column], source: str, decimal: str | None) -> list[Column]:
    """Returns a column for each named level of a pandas index, unless one of `columns` has its name."""
    taken = {column.name for column in columns}
    return [
        replace(_column(name, index.get_level_values(level), source, decimal), is_index=True)
        for level, name in enumerate(index.names)
        if name is not None and tidy(name) not in taken
    ]


def _is_a_field(part: Any, has_axes: bool, is_named: bool) -> bool:
    """Tells whether a part is a field, or a series among named parts. No DataFrame can hold either."""
    if isinstance(part, list | tuple) and len(part) and not hasattr(part[0], "keys"):
        shape = (len(part), *np.shape(np.array(part[0], object)))
    else:
        shape = () if hasattr(part, "columns") else getattr(part, "shape", ())
    return len(shape) > 2 or (len(shape) == 2 and (has_axes or is_named or shape[1] > MOST_COLUMNS))


def _with_fields(parts: Mapping[Any, Any], source: str, wanted: Wanted) -> Table:
    names = [str(key or getattr(part, "name", None) or source) for key, part in parts.items()]
    variables: dict[tuple[str, ...], Variable] = {}
    for name, part in zip(names, parts.values(), strict=True):
        variables |= {each.path: each for each in _variables_in(name, part)}
    runs = wanted.runs if any(map(_is_labelled, parts.values())) else len(next(iter(parts.values())))
    with_axes = [*wanted.with_axes, *(names if None in parts else [])]
    table = table_from_variables(list(variables.values()), source, Wanted(names, with_axes, runs))
    table.columns = [each for each in table.columns if each.name in (INDEX, *table.expanded(names))]
    table.headed = None not in parts or getattr(parts[None], "name", None) is not None
    table.notes.clear()
    return table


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
    if _is_labelled(part):
        values = np.asarray(part)
        axes = list(map(str, part.dims))
        coordinates = {str(own): each for own, each in part.coords.items()}
    else:
        values = np.asanyarray(part)
        axes = [_RUNS, *(f"axis_{k}" for k in range(values.ndim - 1))]
        coordinates = {}
    attributes = getattr(part, "attrs", {}) | {"coordinates": " ".join(coordinates)}
    found = list(variables_of((name,), values, axes, attributes))
    for own, each in coordinates.items():
        found += variables_of((own,), each.values, list(map(str, each.dims)), each.attrs)
    return found


def _column(label: Any, values: Any, source: str, decimal: str | None) -> Column:
    name = tidy(" ".join(map(str, label)) if isinstance(label, tuple) else label)
    if values.dtype.kind in "fiu":
        numbers = values.to_numpy(float, na_value=np.nan)
        return Column(name, np.where(np.isfinite(numbers), numbers, np.nan))
    cells = ["" if gap else as_cell(value) for value, gap in zip(values, values.isna(), strict=True)]
    return text_column(name, cells, decimal or decimal_mark([(0, cells)], f"{source}, column {name}".strip()))
