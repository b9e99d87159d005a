"""A table from text. pandas reads the lines that hold runs, and a note names any others."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, ReadingError, listing
from kbsi.tables.layout import EMPTY, SPACES, Layout
from kbsi.tables.numbers import decimal_of
from kbsi.tables.summaries import without_summaries
from kbsi.tables.table import Dialect, Table, check_size, check_width, column_of
from kbsi.tables.text import to_add
from kbsi.tables.writing import unescaped

_CELL_WITH_BREAKS = re.compile(r'"(?<![^,;\t|\n]")(?:[^"\n]|"")*+\n(?:[^"]|"")*+"(?![^,;\t|\n])')
_BLOCK = 2**18  # bytes, which fit the processor's cache
_LAST_REMARK = re.compile(r'(?<=\d)[ \t]+# [^"\n]*(?![^\n])')
_ONE_NUMBER_OR_TWO = re.compile(r"-?\d+,\d+([eE][+-]?\d+)?")


class _Lines(Sequence[str]):
    """The lines of a text, left in its bytes. A million strings would take longer than pandas' reading."""

    def __init__(self, text: str) -> None:
        self.data = text.encode()
        self.bytes = np.frombuffer(self.data, np.uint8)
        breaks = [
            first + np.flatnonzero(self.bytes[first : first + _BLOCK] == ord("\n"))
            for first in range(0, len(self.data), _BLOCK)
        ]
        self.starts = 1 + np.concatenate([[-1], *breaks, [len(self.data)]])

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __getitem__(self, k: Any) -> Any:
        if isinstance(k, slice):
            return [self[j] for j in range(len(self))[k]]
        return self.data[self.starts[k] : self.starts[k + 1] - 1].decode()

    def counts(self, character: str) -> Array:
        """Returns how often each line holds the character."""
        kept = self.data.translate(None, bytes(set(range(256)) - {ord(character), ord("\n")}))
        return np.diff(np.flatnonzero(np.frombuffer(b"\n" + kept + b"\n", np.uint8) == ord("\n"))) - 1


def table_from_text(
    text: str, source: str, dialect: Dialect, wanted: Sequence[str] = (), delimiter: str | None = None
) -> Table:
    """Returns the table in the text. The `wanted` names tell its header from a title."""
    if '"' in text:  # so that each row is one line, as a spreadsheet counts them
        text = _CELL_WITH_BREAKS.sub(lambda cell: cell[0].replace("\n", " "), text)
    lines = _Lines(_LAST_REMARK.sub("", text) if "#" in text else text)
    layout = Layout(lines, source, wanted, dialect.decimal, delimiter)
    header, names, start = layout.header_and_start(lines)
    rows = map(",".join, zip(*layout.columns, strict=True))
    if (
        layout.delimiter == ","
        and not (names or dialect.decimal)
        and all(map(_ONE_NUMBER_OR_TWO.fullmatch, rows))
    ):
        raise ReadingError(
            f"{source}: '{lines[start]}' can be two columns, or one number with a decimal comma. Give the "
            f"decimal mark: {to_add('decimal', ',', '.')}."
        )
    if layout.delimiter == SPACES:
        lines = _Lines("\n".join(" ".join(line.split()) for line in lines))
    is_run = _runs_among(lines, start, layout, names, source)
    check_size(source, is_run.sum(), layout.width)
    decimal = dialect.decimal or decimal_of(chain(*layout.columns), source, layout.delimiter == ";")
    with warnings.catch_warnings(action="ignore"):  # of a column with both numbers and text
        frame = _frame_of(lines, is_run, layout, decimal, source)
    columns = [
        column_of(unescaped(name), cells, decimal, source)
        for name, (_, cells) in zip(names or [""] * layout.width, frame.items(), strict=True)
        if name or cells.notna().any()
    ]
    table = Table(source, columns, bool(names), frame.index, preamble=" ".join(lines[:start]))
    # A comment is only worth a mention if it looks like a run.
    if aside := [
        k + 1
        for k in np.flatnonzero(~is_run)
        if k != header
        and not EMPTY.fullmatch(lines[k])
        and (layout.is_run(lines[k]) or not layout.is_comment(lines[k]))
    ]:
        table.notes.append(f"{source}: these lines are text or comments, and no runs: {listing(aside, 20)}.")
    return without_summaries(table, dialect.footer)


def _runs_among(lines: _Lines, start: int, layout: Layout, names: list[str], source: str) -> Array:
    """Returns a mask of the lines that hold runs. Stops at one that has too few cells, or too many."""
    end = len(lines)
    while end > start and not layout.has_values(lines[end - 1]):
        end -= 1
    is_run = np.zeros(len(lines), bool)
    is_run[start:end] = True
    above = {line for line in lines[:start] if not layout.is_run(line)}  # joined files repeat these
    is_unusual = (
        (lines.counts(layout.delimiter) != layout.width - 1)
        | np.isin(lines.bytes.take(lines.starts[:-1], mode="clip"), list(b"#%/!` \t\n"))
        | np.isin(np.diff(lines.starts) - 1, [len(line.encode()) for line in above])
    )
    for k in np.flatnonzero(is_run & is_unusual).tolist():
        if (line := lines[k]) in above or EMPTY.fullmatch(line) or layout.is_comment(line):
            is_run[k] = False
            if any(
                name in names and name != usual
                for name, usual in zip(layout.names_in(line), names, strict=False)
            ):
                raise InputError(
                    f"{source}, line {k + 1} is a header with the columns in another order. Give all rows "
                    "one order, or remove that line."
                )
        else:
            check_width(layout.cells(line), layout.width, f"{source}, line {k + 1}")
    if not is_run.any():
        raise InputError(f"{source} holds no rows of numbers below its header. Give one row for each run.")
    return is_run


def _frame_of(lines: _Lines, is_run: Array, layout: Layout, decimal: str, source: str) -> Any:
    """Returns the DataFrame of the lines that hold runs, with their numbers as its index."""
    import pandas as pd

    rows = np.flatnonzero(is_run)
    stream = io.BytesIO(lines.data)
    for k in rows[0] + np.flatnonzero(~is_run[rows[0] : rows[-1]]):  # pandas passes over empty lines
        stream.seek(lines.starts[k])
        stream.write(b"\n" * len(lines[k].encode()))
    stream.seek(lines.starts[rows[0]])
    # Before version 3.1, pandas' default can be off in the last digit.
    exact = {"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}
    try:
        frame = pd.read_csv(
            stream,
            nrows=len(rows),
            sep=layout.delimiter,
            decimal=decimal,
            header=None,
            usecols=range(layout.width),
            skipinitialspace=True,
            keep_default_na=False,
            na_values=[""],
            **exact,
        )
        frame.index = rows + 1
    except ValueError:  # pandas joined lines, or found no end to a cell
        line = 1 + rows[np.argmax(lines.counts('"')[rows] % 2)]
        raise InputError(f"{source}, line {line}: a quotation mark is never closed. Remove it.") from None
    return frame.dropna(how="all") if frame[0].hasnans else frame
