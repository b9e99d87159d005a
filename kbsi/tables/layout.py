"""What pandas must be told about a table in text: its delimiter, its header and where its runs are."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from statistics import mode

from kbsi.base.errors import InputError, ReadingError
from kbsi.tables.numbers import is_number, marks_failure
from kbsi.tables.table import check_size
from kbsi.tables.text import folded, to_add

SPACES = " "
MARKER = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|//|!)+")  # of a comment, but not #DIV/0! or #N/A
# Delimiters alone, a Markdown fence, or Excel's hint at the delimiter.
EMPTY = re.compile(r'[\s,;|"]*|```\w*\s*|"?sep=."?\s*', re.IGNORECASE)
_ONE_NUMBER_OR_TWO = re.compile(r"\s*-?\d+(,\d+([eE][+-]?\d+)?)?\s*")
_UNIT = re.compile(r"[\[(].*[\])]|-*|1")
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
        sample = _sample_of(lines)
        check_size(source, 1, max((len(re.findall(r"[^\s,;|]+", line)) // 2 for line in sample), default=0))
        self.delimiter = delimiter or delimiter_of(sample, decimal)
        if self.delimiter == "," and not decimal and _is_one_column(lines, sample, source):
            self.delimiter = ";"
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

    def header_and_start(self, lines: Sequence[str]) -> tuple[int, list[str], int]:
        """Returns the header's position and names, or -1 and none, and the position of the first run."""
        first = next((k for k, line in enumerate(lines) if self._starts_the_runs(line)), len(lines))
        # A header with a wanted name may also stand below a program's settings, which look like runs.
        headers = {
            k: names
            for k, line in enumerate(lines[: max(first, _SAMPLED_LINES)])
            if (k < first or not self.is_run(line)) and (names := self._names_in(line))
            if self._is_wanted(names) or k == first - 1 or (k < first and not MARKER.match(line))
        }
        plain = {
            k for k in headers if not MARKER.match(lines[k]) and not all(map(_UNIT.fullmatch, headers[k]))
        }

        def rank(k: int) -> tuple[int, ...]:
            is_wanted = self._is_wanted(headers[k])
            # Of two full lines, the second holds units. A title fills as many cells only between spaces.
            is_second = k - 1 in plain and self.width > 1 and self.delimiter != SPACES
            return (
                k in plain,
                is_wanted,
                not any(map(is_number, headers[k])),
                not is_second,
                k if k < first else -k,
            )

        if not headers:
            return -1, [], first
        header = max(headers, key=rank)
        below = (k for k in range(header + 1, len(lines)) if self._has_values(lines[k]))
        return header, headers[header], next(below, len(lines))

    def is_text_below(self, line: str) -> bool:
        """Tells whether one of the last lines is a remark, such as 'End of data', and no failed run."""
        cells = self.cells(line)
        is_remark = len(cells) != self.width or (self.width > 1 and " " in cells[0] and not any(cells[1:]))
        has_values = any(is_number(cell) or (cell and marks_failure(cell)) for cell in cells)
        return bool(EMPTY.fullmatch(line)) or (is_remark and not has_values)

    def _is_wanted(self, names: list[str]) -> bool:
        return not self._wanted.isdisjoint(map(folded, names))

    def _starts_the_runs(self, line: str) -> bool:
        cells = self.cells(line)
        positions = list(map(str, range(self.width)))  # the header that pandas gives to an array
        is_a_header = self._is_wanted(cells) or (
            self.width > 2 and cells in (positions, ["", *positions[:-1]])
        )
        if is_a_header or self.is_comment(line):
            return False
        return self.is_run(line) or (len(cells) > self.width / 2 and all(map(is_number, cells)))

    def _has_values(self, line: str) -> bool:
        """Tells whether a line below the header is a run, though perhaps a mistyped one, and no units."""
        has_numbers = any(is_number(cell) and not _UNIT.fullmatch(cell) for cell in self.cells(line))
        return not self.is_comment(line) and (has_numbers or self.is_run(line))

    def _names_in(self, line: str) -> list[str]:
        """Returns a name for each column, or nothing. Between spaces, a name may hold a space or a unit."""
        is_marked = MARKER.match(line) and not self._is_wanted(self.cells(line)[:1])  # as %clay may be
        line = (_unmarked(line) if is_marked else line).strip(" ")
        spaced = [re.escape(name) for name in sorted(self._wanted, key=len, reverse=True) if " " in name]
        word = "|".join([*spaced, r"\S+(?: (?:\([^)]*\)|\[[^]]*\]|@ \S+))*"])
        by_spaces = [
            re.split(r"\s{2,}|\t", line),
            re.findall(word, line, re.IGNORECASE),
            re.split(r"(?<=[)\]])\s+(?![(\[@])", line),
        ]
        cells = self.cells(line)
        ways = [
            cells,
            *(way for way in by_spaces if is_marked or self.delimiter == SPACES or self._is_wanted(way)),
        ]
        if not any(self.columns[-1]):  # the rows end with a delimiter
            ways.append([*cells, ""])
        elif self._may_have_ids and self.width > 2 and not is_marked:  # R leaves the rows' names unnamed
            ways.append(["", *cells])
        for names in ways:
            if len(names) >= self.width and not any(names[self.width :]):
                named = [bool(names[j]) for j in self._numeric if names[j] or j]
                return names[: self.width] if 2 * sum(named) > len(named) else []
        return []


def _unmarked(line: str) -> str:
    return line[marker.end() :] if (marker := MARKER.match(line)) else line


def _sample_of(lines: Sequence[str]) -> list[str]:
    """Returns lines with digits from all over the file. Marked ones count where hardly any others do."""
    spread = [line for line in lines[:: 1 + len(lines) // (20 * _SAMPLED_LINES)] if re.search(r"\d", line)]
    sample = [line for line in spread if not MARKER.match(line)]
    if len(sample) < 4:
        sample = [line for line in spread if line in sample or _unmarked(line)[:1].strip()]
    return sample[:: 1 + max(len(sample) // _SAMPLED_LINES, sum(map(len, sample)) // 10**6)]


def _is_one_column(lines: Sequence[str], sample: list[str], source: str) -> bool:
    """Tells whether lines such as 1,5 are single numbers, as they are under a single name."""
    if not all(map(_ONE_NUMBER_OR_TWO.fullmatch, sample[len(sample) // 2 :])):
        return False
    first = next(k for k, line in enumerate(lines) if _ONE_NUMBER_OR_TWO.fullmatch(line))
    above = [line for line in lines[:first] if line.strip() and not MARKER.match(line)]
    if not above:
        raise ReadingError(
            f"{source}: '{sample[-1]}' can be two columns, or one number with a decimal comma. Give the "
            f"decimal mark: {to_add('decimal', ',', '.')}."
        )
    return "," not in above[-1]
