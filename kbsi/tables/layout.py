"""What pandas must be told about a table in text: its delimiter, its header and where its runs are."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from statistics import mode

from kbsi.base.errors import InputError
from kbsi.tables.numbers import is_number, marks_failure
from kbsi.tables.text import folded
from kbsi.tables.times import is_time

SPACES = " "
MARKER = re.compile(r"^\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)+")  # of a comment, but not #DIV/0! or #N/A
# Delimiters alone, a Markdown fence, or Excel's hint at the delimiter.
EMPTY = re.compile(r'[\s,;|"]*|```\w*\s*|"?sep=."?\s*', re.IGNORECASE)
_SAMPLED_LINES = 100
_WORD = re.compile(r"[^\s,;|]+")
# The start of a number, unless it is a power of ten as units hold one: 1, 1/s, 1e3 or 1000 kg.
_VALUE = re.compile(r"\W?\.?(?!10*(?![\d.,]))\d")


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
        self._may_have_ids = all(first.isdigit() or not is_number(first) for first, *_ in self.rows)
        self._is_a_sheet = bool(delimiter)

    def cells(self, line: str) -> list[str]:
        return split_cells(line, self.delimiter)

    def is_run(self, line: str) -> bool:
        """Tells whether the line, less any marker, has a value wherever the other rows have a number.

        Beside a plain value, others may have a suffix.
        """
        cells = self.cells(MARKER.sub("", line))
        values = [cells[j] for j in self._numeric if cells[j].strip("-")] if len(cells) == self.width else []
        odd = [cell for cell in values if not (is_number(cell) or marks_failure(cell))]
        return len(odd) < len(values) and all(map(_VALUE.match, odd))

    def is_comment(self, line: str) -> bool:
        """Tells whether the line starts with a comment's marker, unless that may be a part of a label."""
        may_be_text = self._is_a_sheet or 0 not in self._numeric
        return bool(MARKER.match(line)) and not (may_be_text and _is_glued(line) and self.is_run(line))

    def has_values(self, line: str) -> bool:
        """Tells whether the line is a run, though perhaps a mistyped one."""
        has_numbers = any(is_number(cell.lstrip("<>≤≥= ")) for cell in self.cells(line))  # or limits
        return not self.is_comment(line) and (has_numbers or self.is_run(line) or self.resembles_a_run(line))

    def holds_units(self, line: str) -> bool:
        """Tells whether the line's only numbers are powers of ten, and it is no run with a name."""
        is_named = self._may_have_ids and all(map(is_number, self.cells(line)[1:]))
        return not (is_named or self.is_run(line) or any(map(_VALUE.match, _WORD.findall(line))))

    def resembles_a_run(self, line: str) -> bool:
        """Tells whether the line has most of a run's numbers and few words, however they are set apart."""
        words = _WORD.findall(line)
        values = [word for word in words if re.match(r"\W?\.?\d", word) and not is_time(word)]
        count = len(re.findall(r"\d+\.?\d*", " ".join(values)))
        return 2 * count > len(self._numeric) and count >= len(words) - len(values)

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
        header = names[k] if first else []
        while not header and k >= 0 and not self.is_comment(lines[k]) and self.resembles_a_run(lines[k]):
            k -= 1
        return k, header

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
        """Returns a name for each column, or nothing. Between spaces, a name may have its unit after it.

        A header in a comment need not have the rows' delimiter.
        """
        first, *others = self.cells(line) or [""]
        # The marker may be a part of the first name, as in %clay.
        is_kept = self._is_wanted([first]) or (
            _is_glued(line) and (self._is_a_sheet or any(map(MARKER.match, others)))
        )
        text = line if is_kept else MARKER.sub("", line)
        cells = self.cells(text.strip(" "))
        ways = [cells]
        if self.delimiter.isspace():
            ways.append(re.split(r"\s{2,}|\t", text.strip()))
        if self.delimiter == SPACES or (text != line and len(cells) == 1):
            ways.append(re.findall(r"[^\s,;]+(?: ?[(\[].*?[)\]])?", text))
        if not any(row[-1] for row in self.rows):  # the rows end with a delimiter
            ways.append([*cells, ""])
        elif self._may_have_ids and self.width > 2:  # R leaves the rows' names unnamed
            ways.append(["", *cells])
        names = next((way for way in ways if len(way) >= self.width and not any(way[self.width :])), [])
        # A title or a row of groups leaves most columns blank, and pandas only the first.
        blanks = [not names[j] for j in self._numeric if names and (j or names[j])]
        return [] if _mostly(blanks) else names[: self.width]


def _is_glued(line: str) -> bool:
    """Tells whether no space follows the line's marker."""
    return not MARKER.sub("", line)[:1].isspace()


def _mostly(truths: list[bool]) -> bool:
    """Tells whether at least half are true."""
    return 2 * sum(truths) >= len(truths)
