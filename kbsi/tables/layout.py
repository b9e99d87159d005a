"""What pandas must be told about a table in text: its delimiter, its header and where its runs are."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from statistics import mode

from kbsi.base.errors import InputError
from kbsi.tables.numbers import is_number, marks_failure
from kbsi.tables.text import folded

SPACES = " "
MARKER = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)+")  # of a comment, but not #DIV/0! or #N/A
# Delimiters alone, a Markdown fence, or Excel's hint at the delimiter.
EMPTY = re.compile(r'[\s,;|"]*|```\w*\s*|"?sep=."?\s*', re.IGNORECASE)
_SAMPLED_LINES = 100


def split_cells(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == SPACES else line
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]


def delimiter_of(lines: Sequence[str], decimal: str | None) -> str:
    """Returns the delimiter that leaves the most text in cells that are numbers."""

    def score(delimiter: str) -> float:
        rows = [split_cells(line, delimiter) for line in lines] or [[]]
        width = mode(map(len, reversed(rows)))
        digits = sum(len(cell) for row in rows if len(row) == width for cell in row if is_number(cell))
        # A single column fits any delimiter, and spaces also occur inside cells.
        return digits * (0.1 if width == 1 else 0.6 if delimiter == SPACES else 1)

    return max([";", "\t", "|", *([] if decimal == "," else [","]), SPACES], key=score)


class Layout:
    """What most rows of a table look like. The `wanted` names tell its header from a title."""

    def __init__(
        self,
        lines: Sequence[str],
        source: str,
        wanted: Sequence[str],
        decimal: str | None,
        delimiter: str | None,
    ) -> None:
        self._wanted = {folded(name) for name in wanted if not name.isdigit()}
        spread = [
            line for line in lines[:: 1 + len(lines) // (10 * _SAMPLED_LINES)] if re.search(r"\d", line)
        ]
        sample = [line for line in spread if not MARKER.match(line)]
        sample = sample if len(sample) > 2 else spread  # all ids may start with #
        sample = sample[:: 1 + len(sample) // _SAMPLED_LINES]
        self.delimiter = delimiter or delimiter_of(sample, decimal)
        rows = [cells for cells in map(self.cells, sample) if any(map(is_number, cells))]
        if not rows:
            raise InputError(
                f"{source} holds no rows of numbers. Give one row for each run, and one column for each "
                "input and output."
            )
        self.width = mode(map(len, reversed(rows)))
        self.columns = list(zip(*(cells for cells in rows if len(cells) == self.width), strict=True))
        self._numeric = [
            j for j, cells in enumerate(self.columns) if 2 * sum(map(is_number, cells)) >= len(cells)
        ]
        self._may_have_ids = self.width > 1 and all(c.isdigit() or not is_number(c) for c in self.columns[0])

    def cells(self, line: str) -> list[str]:
        return split_cells(line, self.delimiter)

    def is_run(self, line: str) -> bool:
        """Tells whether the line, less any marker, has a value wherever the other rows have a number."""
        cells = self.cells(_unmarked(line))
        values = [cells[j] for j in self._numeric if cells[j].strip("-")] if len(cells) == self.width else []
        return bool(values) and all(is_number(cell) or marks_failure(cell) for cell in values)

    def is_comment(self, line: str) -> bool:
        """Tells whether the line starts with a comment's marker, unless that is a part of an id, as in #7."""
        if not MARKER.match(line):
            return False
        return not (self._may_have_ids and _unmarked(line)[:1].strip() and self.is_run(line))

    def has_values(self, line: str) -> bool:
        """Tells whether the line is a run, though perhaps a mistyped one. A 1 may be a unit."""
        has_numbers = any(is_number(cell) and cell != "1" for cell in self.cells(line))
        return not self.is_comment(line) and (has_numbers or self.is_run(line))

    def header_and_start(self, lines: Sequence[str]) -> tuple[int, list[str], int]:
        """Returns the header's position and names, or -1 and none, and the position of the first run.

        The header is the line with a wanted name. Failing that, it is the last line above the runs that has
        a name for each column, or the first of several such lines in a row, since units stand below names.
        """
        first = next((k for k, line in enumerate(lines) if self._starts_the_runs(line)), len(lines))
        # A program's settings may stand above the header, and look like runs.
        names = [self.names_in(line) for line in lines[: max(first, _SAMPLED_LINES)]]
        plain = [k for k in range(first) if names[k] and not MARKER.match(lines[k])]
        order = [*reversed(plain), *range(len(names))]
        headers = [
            *(k for k in order if self._is_wanted(names[k]) and not self._starts_the_runs(lines[k])),
            *(k for k in reversed(plain) if k - 1 not in plain),
            *(k for k in range(first)[-1:] if names[k]),
        ]
        if not headers:
            return -1, [], first
        below = (k for k in range(headers[0] + 1, len(lines)) if self.has_values(lines[k]))
        return headers[0], names[headers[0]], next(below, len(lines))

    def _is_wanted(self, names: list[str]) -> bool:
        return not self._wanted.isdisjoint(map(folded, names))

    def _starts_the_runs(self, line: str) -> bool:
        cells = self.cells(line)
        named = list(filter(None, cells))
        is_numbered = len(named) > 2 and named == list(
            map(str, range(len(named)))
        )  # as pandas heads an array
        return self.is_run(line) and not (
            self.is_comment(line) or is_numbered or self._is_wanted([cells[j] for j in self._numeric])
        )

    def names_in(self, line: str) -> list[str]:
        """Returns a name for each column, or nothing. Between spaces, a name may have its unit after it."""
        if not self._is_wanted(self.cells(line)[:1]):  # as %clay may be
            line = _unmarked(line).strip(" ")
        cells = self.cells(line)
        ways = [cells]
        if self.delimiter == SPACES:
            ways += [re.split(r"\s{2,}|\t", line), re.findall(r"\S+(?: [(\[].*?[)\]])?", line)]
        if not any(self.columns[-1]):  # the rows end with a delimiter
            ways.append([*cells, ""])
        elif self._may_have_ids and self.width > 2:  # R leaves the rows' names unnamed
            ways.append(["", *cells])
        names = next((way for way in ways if len(way) >= self.width and not any(way[self.width :])), [])
        # A title or a row of groups leaves most columns blank, and pandas only the first.
        named = [bool(names[j]) for j in self._numeric if names and (j or names[j])]
        return names[: self.width] if 2 * sum(named) > len(named) else []


def _unmarked(line: str) -> str:
    return line[marker.end() :] if (marker := MARKER.match(line)) else line
