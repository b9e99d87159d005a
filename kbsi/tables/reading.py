"""Tables from files of any kind, and from memory."""

from __future__ import annotations

import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.errors import InputError, KbsiError
from kbsi.tables.cells import MOST_BYTES, check_size, text_rows, workbook_rows
from kbsi.tables.layout import table_from_rows
from kbsi.tables.table import Column, Table, text_column
from kbsi.tables.text import check_file, read_text, tidy


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file, where it cannot be told."""

    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None


def read_table(path: Path, dialect: Dialect | None = None, wanted: Sequence[str] = ()) -> Table:
    """`wanted` are names that should be in it. They help to tell the header from a title."""
    dialect = dialect or Dialect()
    check_file(path, MOST_BYTES)
    with path.open("rb") as stream:
        start = stream.read(6)
    try:
        if start.startswith(b"PK\x03\x04"):
            return table_from_rows(
                workbook_rows(path, dialect.sheet, list(wanted)), path.name, "", dialect.decimal, wanted
            )
        if start.startswith(b"PAR1"):
            return _from_parquet(path)
        if start == b"\x93NUMPY":
            return from_memory(np.load(path, mmap_mode="r", allow_pickle=False), path.name)
    except KbsiError:
        raise
    except (ValueError, OSError, KeyError, EOFError, SyntaxError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} cannot be read as xlsx, Parquet or .npy ({error}). Save it again, as CSV."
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


def _from_parquet(path: Path) -> Table:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_size(path, file.metadata.num_rows, file.metadata.num_columns)
        return from_memory(file.read().to_pandas(), path.name)


def from_memory(data: Any, source: str) -> Table:
    """From a DataFrame, a Series, a mapping of columns or an array."""
    import pandas as pd

    try:
        frame = pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise InputError(f"{source} is no table ({error}). Give one row for each run.") from None
    check_size(source, *frame.shape)
    if frame.empty:
        raise InputError(f"{source} holds no runs. Give one row for each run.")
    headed = list(frame.columns) != list(range(frame.shape[1]))
    columns = []
    for name, series in frame.items():
        if series.dtype.kind in "fiu":
            values = series.to_numpy(float, na_value=np.nan)
            columns.append(
                Column(tidy(name) if headed else "", np.where(np.isfinite(values), values, np.nan))
            )
        else:
            columns.append(
                text_column(
                    tidy(name) if headed else "",
                    ["" if gap else str(v).strip() for v, gap in zip(series, series.isna(), strict=True)],
                    ".",
                )
            )
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        columns.insert(0, text_column("(index)", [str(label) for label in frame.index], "."))
    return Table(source, columns, headed)
