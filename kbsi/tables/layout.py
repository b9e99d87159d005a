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
MARKER = re.compile(r"^\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)+")  # of a comment, but not #DIV/0! or #N/A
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

    return max(";\t| " if decimal == "," else ";\t|, ", key=score)


class Layout:
    """What most rows of a table look like. The `wanted` names tell its header from a title."""

    def __init__(
        self, lines: list[str], source: str, wanted: Sequence[str], decimal: str | None, delimiter: str | None
    ) -> None:
        self._wanted = {folded(name) for name in wanted if not name.isdigit()}
        spread = [line for line in lines if re.search(r"\d", line)]
        sample = [line for line in spread if not MARKER.match(line)]
        sample = sample if sample[2:] else spread  # all ids may start with #
        sample = sample[:: 1 + len(sample) // _SAMPLED_LINES]
        self.delimiter = delimiter or delimiter_of(sample, decimal)
        rows = [cells for cells in map(self.cells, sample) if any(map(is_number, cells))]
        if not rows:
            raise InputError(
                f"{source} holds no rows of numbers. Give one row for each run, and one column for each "
                "input and output."
            )
        self.width = mode(map(len, reversed(rows)))
        self.rows = [cells for cells in rows if len(cells) == self.width]
        self._numeric = [j for j in range(self.width) if _mostly([is_number(row[j]) for row in self.rows])]
        self._may_have_ids = self.width > 1 and all(
            first.isdigit() or not is_number(first) for first, *_ in self.rows
        )

    def cells(self, line: str) -> list[str]:
        return split_cells(line, self.delimiter)

    def is_run(self, line: str) -> bool:
        """Tells whether the line, less any marker, has a value wherever the other rows have a number."""
        cells = self.cells(MARKER.sub("", line))
        values = [cells[j] for j in self._numeric if cells[j].strip("-")] if len(cells) == self.width else []
        return bool(values) and all(is_number(cell) or marks_failure(cell) for cell in values)

    def is_comment(self, line: str) -> bool:
        """Tells whether the line starts with a comment's marker, unless that is a part of an id, as in #7."""
        return bool(MARKER.match(line)) and not (
            self._may_have_ids and MARKER.sub("", line)[:1].strip() and self.is_run(line)
        )

    def has_values(self, line: str) -> bool:
        """Tells whether the line is a run, though perhaps a mistyped one. A 1 may be a unit."""
        has_numbers = any(map(is_number, set(self.cells(line)) - {"1"}))
        return not self.is_comment(line) and (has_numbers or self.is_run(line))

    def header(self, lines: list[str]) -> tuple[int, list[str]]:
        """Returns the position of the header, and its names. Without one, the line above the runs has none.

        The header is the line with a wanted name. Failing that, it is the last line above the runs that has
        a name for each column, or the first of several such lines in a row, since units stand below names.
        """
        first = next((k for k, line in enumerate(lines) if self._starts_the_runs(line)), len(lines))
        # A program's settings may stand above the header, and look like runs.
        names = list(map(self.names_in, lines[: max(first, _SAMPLED_LINES)]))
        plain = [k for k in reversed(range(first)) if names[k] and not MARKER.match(lines[k])]
        for k in [*plain, *range(len(names))]:
            if self._is_wanted(names[k]) and not self._starts_the_runs(lines[k]):
                return k, names[k]
        k = next((k for k in plain if k - 1 not in plain), first - 1)
        return k, names[k] if first else []

    def _is_wanted(self, names: list[str]) -> bool:
        return not self._wanted.isdisjoint(map(folded, names))

    def _starts_the_runs(self, line: str) -> bool:
        cells = self.cells(line)
        named = list(filter(None, cells))
        is_numbered = named[2:] and named == list(map(str, range(len(named))))  # as pandas heads an array
        return self.is_run(line) and not (
            self.is_comment(line) or is_numbered or self._is_wanted([cells[j] for j in self._numeric])
        )

    def names_in(self, line: str) -> list[str]:
        """Returns a name for each column, or nothing. Between spaces, a name may have its unit after it."""
        if not self._is_wanted(self.cells(line)[:1]):  # as %clay may be
            line = MARKER.sub("", line).strip(" ")
        cells = self.cells(line)
        ways = [cells]
        if self.delimiter == SPACES:
            ways += [re.split(r"\s{2,}|\t", line), re.findall(r"\S+(?: [(\[].*?[)\]])?", line)]
        if not any(row[-1] for row in self.rows):  # the rows end with a delimiter
            ways.append([*cells, ""])
        elif self._may_have_ids and self.width > 2:  # R leaves the rows' names unnamed
            ways.append(["", *cells])
        names = next((way for way in ways if len(way) >= self.width and not any(way[self.width :])), [])
        # A title or a row of groups leaves most columns blank, and pandas only the first.
        blanks = [not names[j] for j in self._numeric if names and (j or names[j])]
        return [] if _mostly(blanks) else names[: self.width]


def _mostly(truths: list[bool]) -> bool:
    """Tells whether at least half are true."""
    return 2 * sum(truths) >= len(truths)
