"""From text or a workbook to rows of cells."""

from __future__ import annotations

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.errors import InputError, listing, nearest
from kbsi.tables.numbers import TypedCell, is_number
from kbsi.tables.text import tidy

MOST_BYTES = 200 * 2**20
MOST_ROWS = 1_000_000
MOST_COLUMNS = 20_000
MOST_CELLS = 20_000_000

COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)+")  # but not a spreadsheet's #DIV/0! or #N/A
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\S+)')
_CODE_FENCE = re.compile(r"^```\w* *$", re.MULTILINE)  # around a table that was copied from Markdown
SPACES = " "
_MOST_PREAMBLE = 200  # lines


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]
    comment: bool = False
    text: str = ""  # the whole line, where it may be a header


def check_size(source: object, rows: int, columns: int) -> None:
    for count, most, what in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (rows * columns, MOST_CELLS, "cells"),
    ):
        if count > most:
            raise InputError(
                f"{source} has more than {most:,} {what}, which is the limit. Keep a part of it."
            )


def text_rows(
    text: str, source: str, decimal: str | None, comment: re.Pattern[str] = COMMENT
) -> tuple[list[Row], str]:
    """Returns the rows that are not blank, and the delimiter."""
    check_size(source, text.count("\n") - 1, 1)
    lines = _CODE_FENCE.sub("", text).split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):  # Excel's hint
        lines[0] = ""
    body = [line for line in lines if line.strip() and not comment.match(line)]
    sample = body[:: max(1, len(body) // 100)][: max(8, 200_000 // max(map(len, body), default=1))]
    check_size(
        source, len(body), max((len(re.findall(r"[^\s,;|]+", line)) // 2 for line in sample), default=0)
    )
    delimiter = declared[1] if declared else delimiter_of(sample, decimal)
    if delimiter == "," and not declared and decimal is None and _may_be_one_column(body):
        if len(split_cells(body[0], ",")) > 1:
            raise InputError(
                f"{source}: '{body[0].strip()}' can be two columns, or one number with a decimal comma. Add "
                "a header, or say which with --decimal (in a study, model.decimal)."
            )
        delimiter = ";"
    return list(_rows(lines, delimiter, source, comment)), delimiter


def _may_be_one_column(body: list[str]) -> bool:
    fits = [bool(re.fullmatch(r"\s*-?\d+(,\d+([eE][+-]?\d+)?)?\s*", line)) for line in body]
    return all(fits[1:]) and (fits[0] or len(split_cells(body[0], ",")) == 1)


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        return [quoted.replace('""', '"') or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def delimiter_of(sample: list[str], decimal: str | None) -> str:
    """Returns the delimiter that leaves the most text in cells that are numbers."""

    def score(delimiter: str) -> float:
        rows = [split_cells(line, delimiter) for line in sample]
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        digits = sum(
            len(cell.strip()) for row in rows if len(row) == width for cell in row if is_number(cell)
        )
        if width == 1:  # a single column fits any delimiter
            return 0.1 * digits
        if delimiter == SPACES:  # spaces also occur inside cells, so they need a clear lead
            return 0.6 * digits
        return digits

    return max([";", "\t", "|", *([] if decimal == "," else [","]), SPACES], key=score)


def _rows(lines: list[str], delimiter: str, source: str, comment: re.Pattern[str]) -> Iterator[Row]:
    number = 0
    while number < len(lines):
        line = lines[number]
        number += 1
        first = number
        if marker := comment.match(line):
            rest = line[marker.end() :].lstrip(" ")
            cells = split_cells(rest, delimiter)
            yield Row(
                first,
                [cell.strip() for cell in (cells if len(cells) > 1 else split_cells(rest, SPACES))],
                comment=True,
                text=line,
            )
            continue
        if delimiter != SPACES and line.count('"') % 2 and re.search(rf'(^|[{delimiter}]) *"[^"]*$', line):
            # A quoted cell may hold line breaks.
            while line.count('"') % 2 and number < min(len(lines), first + 50):
                line += f"\n{lines[number]}"
                number += 1
            if line.count('"') % 2:
                raise InputError(
                    f"{source}, line {first}: a quotation mark is never closed. Close or remove it."
                )
        if '"' not in line:
            line = re.sub(r"(?<=\d)[ \t]+# .*", "", line)  # a remark after the last number
        cells = (
            next(csv.reader(io.StringIO(line), delimiter=delimiter, skipinitialspace=True))
            if "\n" in line
            else split_cells(line, delimiter)
        )
        if any(cells := [cell.strip() for cell in cells]):
            yield Row(first, cells, text=line if first <= _MOST_PREAMBLE else "")


def as_cell(value: object) -> str:
    """Returns a value of a workbook or a DataFrame as a cell. A number keeps its value beside its text."""
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return TypedCell(value)  # type: ignore[arg-type]
    if isinstance(value, np.ndarray):  # its own text would be rounded, and cut short
        value = value.tolist()
    return "" if value is None else str(value).strip()


def workbook_rows(path: Path, sheet: str | None, wanted: list[str]) -> list[Row]:
    """Returns the rows of the named sheet, or else of the one sheet that holds the table."""
    sheets = _sheets_with_numbers(path, sheet)
    names = {tidy(name).casefold() for name in wanted}
    fitting = [
        title
        for title, rows in sheets.items()
        if names <= {tidy(c).casefold() for row in rows[:20] for c in row.cells}
    ] or list(sheets)
    if len(fitting) > 1:
        raise InputError(
            f"{path} has tables on the sheets {listing(fitting)}. Choose one with --sheet (in a study, "
            "model.sheet)."
        )
    return sheets[fitting[0]] if fitting else []


def _sheets_with_numbers(path: Path, sheet: str | None) -> dict[str, list[Row]]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > 5 * MOST_BYTES:
            raise InputError(
                f"{path} unpacks to more than {5 * MOST_BYTES // 2**20} MB, which is the limit. Save it as "
                "CSV."
            )
    sheets: dict[str, list[Row]] = {}
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):  # about styles that it drops
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(f"{path} has no sheet '{sheet}'. {nearest(sheet, book.sheetnames)}")
        for page in book.worksheets if sheet is None else [book[sheet]]:
            rows = _sheet_rows(path, page)
            if sum(any(map(is_number, row.cells)) for row in rows) > 2:
                sheets[page.title] = rows
    return sheets


def _sheet_rows(path: Path, page: Any) -> list[Row]:
    """Returns the rows that are not blank, padded to one width."""
    page.reset_dimensions()  # some programs record them wrongly
    rows: list[Row] = []
    for line, values in enumerate(page.iter_rows(values_only=True), 1):
        check_size(path, len(rows), len(values))
        if any(cells := list(map(as_cell, values))):
            remark = bool(COMMENT.match(cells[0])) and not any(cells[1:])
            rows.append(Row(line, cells, remark))
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells)), row.comment) for row in rows]
