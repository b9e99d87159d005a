"""One table among the text and the other tables of a program's report."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from itertools import groupby, pairwise

from kbsi.base.errors import ReadingError, listing
from kbsi.tables.layout import SPACES, delimiter_of, split_cells
from kbsi.tables.numbers import is_number, marks_failure, marks_overflow, parse_number
from kbsi.tables.table import Dialect, Table, table_of
from kbsi.tables.times import is_time

# A line across the page, which may have a title in its middle.
_RULE = re.compile(r"[\s|+:]*[-=_*~]{3}[-=_~\s|+:]*|\s*\*{3,}\s*|\s*-{3,} \S+( [^-\s]\S*)* -{3,}\s*")
# A word with its unit, or a heading between dashes, which show the columns that it covers.
_HEADING = re.compile(r"-{2,} ?[^-\s](?:\S| (?! |--))*? ?-{2,}|\S+(?: \([^)]*\)| \[[^]]*\])?")
_PAGE_BREAK = re.compile(r"\f|\bpage\b|\bcont(inued|'?d|\.)", re.IGNORECASE)
_MOST_HEADER_LINES = 4
_PAGE_LENGTH = 66  # a line printer's


class Report:
    """The lines of a report, in which a table with the `wanted` columns is looked for. Lines count from 0."""

    def __init__(self, text: str, source: str, dialect: Dialect, wanted: Sequence[str]) -> None:
        self._lines, self._source, self._dialect = text.split("\n"), source, dialect
        self._names = [name for name in wanted if not name.isdigit()]
        self._first_words = {word for name in self._names for word in _words(name.casefold())[:1]}

    def first_table(self, title: int) -> tuple[list[str], list[range]]:
        """Returns the header and the pages of the first table below that line. Without one, both are empty.

        A line that only mentions a number is passed over.
        """
        above = title
        for start in range(title + 1, len(self._lines)):
            if not self._holds_values(start):
                continue
            if above < start:
                header = _header(self._lines[above:start])
                rows, first_row = self._rows(start), self._lines[start]
                named = self._names and _word_set(*self._names) <= _word_set(*header)
                headed = header and _could_head(header[-1], first_row)
                is_table = rows[1:] or headed or not self._names
                if named or (_is_mostly_values(first_row) and is_table):
                    if not (named or headed or rows[1:] or all(_form(first_row))):
                        self._refuse_above_a_table(start)
                    return header, self._pages(rows, header, _word_set(*self._lines[title:start]))
            above = start + 1
        return [], []

    def _refuse_above_a_table(self, number: int) -> None:
        """Refuses a lone line of words and numbers, if a line of numbers alone follows on its page."""
        if any(_form(line) and all(_form(line)) for line in self._lines[number:][:_PAGE_LENGTH]):
            raise ReadingError(
                f"{self._source}, line {number + 1} can be the table, or text above it. To pass over it, "
                f"write `after: '{_words(self._lines[number])[0]}'`. To read from it, use `regex`."
            )

    def _holds_values(self, number: int, is_value: Callable[[str], bool] | None = None) -> bool:
        line = self._lines[number]
        words = _words(line.casefold())
        return (
            any(map(is_value or _is_value, words)) and self._first_words.isdisjoint(words) and _is_text(line)
        )

    def _rows(self, start: int) -> range:
        """Returns the lines from `start` to the first that is no row of the same table."""
        end = start + 1
        while end < len(self._lines) and self._is_row(end, self._lines[start]):
            end += 1
        return range(start, end)

    def _is_row(self, number: int, first_row: str) -> bool:
        line = self._lines[number]
        # A result such as "peak= 7.8" may have a row's width.
        if not self._holds_values(number, _is_cell) or ("=" in line and "=" not in first_row):
            return False
        words, first_words = _words(line), _words(first_row)
        fits = len(words) == len(first_words) or _is_mostly_values(line)
        starts_with_a_value = _is_cell(words[0])
        if not starts_with_a_value and _PAGE_BREAK.search(line):
            return False
        if fits == starts_with_a_value or not _is_value(first_words[0]):
            return fits
        if not self._dialect.footer:
            raise ReadingError(
                f"{self._source}, line {number + 1}: '{line.strip():.60}' can be a row of the table, or text "
                "below it. Under model, write `footer: keep` for a row, or `footer: skip` for text."
            )
        return self._dialect.footer == "keep"

    def _pages(self, rows: range, header: list[str], known: set[str]) -> list[range]:
        """Returns these rows, and those with which the table goes on. `known` are the words above it."""
        pages = [rows]
        lines = self._lines
        steps = [_step(lines[number]) for number in rows]
        rising = steps == sorted(steps) and steps[0] < steps[-1]
        while True:
            end = pages[-1].stop
            below = range(end, len(lines))[:_PAGE_LENGTH]
            start = next((k for k in below if _form(lines[k]) == _form(lines[rows.start])), None)
            if start is None or not self._holds_values(start):
                return pages
            between = lines[end:start]
            texts = list(filter(_is_text, between))
            if not _word_set(*texts) <= known:
                # New text is another table's title, unless the steps go on or a page ends.
                step = _step(lines[start])
                goes_on = rising and step >= _step(lines[end - 1])
                page_ends = _PAGE_BREAK.search("\n".join(between)) and not (rising and step == steps[0])
                renamed = between[1:] and _could_head(texts[-1], lines[start])
                if not (goes_on or page_ends) or (renamed and not _word_set(texts[-1]) <= _word_set(*header)):
                    return pages
            pages.append(self._rows(start))

    def table(self, header: list[str], rows: list[int]) -> Table:
        lines = [self._lines[number] for number in rows]
        delimiter = delimiter_of(lines[:20], self._dialect.decimal)
        # Some programs end each row with the delimiter, and then perhaps not the header.
        ending = delimiter if all(line.rstrip(" ").endswith(delimiter) for line in lines) else ""

        def cells(line: str) -> list[str]:
            return [cell.strip() for cell in split_cells(line.strip(" |\f").removesuffix(ending), delimiter)]

        first_row = cells(lines[0])
        headings = [
            cells(line) if delimiter != SPACES and delimiter in line else _aligned(line, lines[0])
            for line in header
        ]
        headings = [texts for texts in headings if len(texts) == len(first_row)]
        names = _names(headings, first_row, self._names, f"{self._source}, above line {rows[0] + 1}")
        numbers = [number + 1 for number in rows]
        return table_of(self._source, names, list(map(cells, lines)), numbers, self._dialect.decimal)


def _words(text: str) -> list[str]:
    words = re.findall(r'[^\s;|"]+', text)
    if len(words) > 1 and all(is_number(word) for word in words if "," in word):  # decimal commas
        return words
    return re.findall(r'[^\s,;|"]+', text)


def _word_set(*texts: str) -> set[str]:
    return set(_words(" ".join(texts).casefold()))


def _is_value(word: str) -> bool:
    return is_number(word) or is_time(word) or marks_overflow(word)


def _is_cell(word: str) -> bool:
    """Returns whether a word may stand in a value's place, as 2.5m or N/A may."""
    return bool(re.match(r"[-+−]?\.?\d", word)) or _is_value(word) or marks_failure(word)


def _form(line: str) -> list[bool]:
    return list(map(_is_value, _words(line)))


def _is_mostly_values(line: str) -> bool:
    form = _form(line)
    return 2 * sum(form) > len(form)


def _could_head(line: str, row: str) -> bool:
    return len(_form(line)) == len(_form(row)) > 1 and not any(_form(line))


def _step(row: str) -> tuple[list[str], list[float]]:
    """Returns what a table is likely to be sorted by: the row's date and time, or else its first number."""
    words = _words(row)
    times = [word.zfill(8) for word in words if is_time(word)]
    return times, [] if times else [parse_number(word) or 0 for word in words if is_number(word)][:1]


def _is_text(line: str) -> bool:
    return bool(line.strip()) and not _RULE.fullmatch(line)


def _header(above: list[str]) -> list[str]:
    """Returns the last lines of text that no blank line or rule divides."""
    parts = [list(part) for is_text, part in groupby(above, _is_text) if is_text]
    return parts[-1][-_MOST_HEADER_LINES:] if parts else []


def _aligned(line: str, row: str) -> list[str]:
    """Returns what a line of the header says above each cell of a row that spaces divide."""
    cells = list(re.finditer(r'"[^"]*"|\S+', row.expandtabs()))
    unmarked = re.sub(r"^\s*[#%!]", lambda marker: " " * len(marker[0]), line.expandtabs())
    words = list(_HEADING.finditer(unmarked))
    nearest = [max(range(len(cells)), key=lambda j: _overlap(word, cells[j])) for word in words]
    if len(words) == len(cells) and nearest[0] == 0:
        nearest = list(range(len(cells)))
    headings = []
    for j, cell in enumerate(cells):
        above = [word for word, column in zip(words, nearest, strict=True) if column == j]
        above = above or [word for word in words if _overlap(word, cell) > 0]
        if any(_overlap(one, other) < -2 for one, other in pairwise(above)):  # one heads a blank column
            above = [word for word in above if _overlap(word, cell) > 0]
        headings.append(" ".join(re.sub(r"^--+ ?| ?--+$", "", word[0]) for word in above))
    return headings


def _overlap(one: re.Match[str], other: re.Match[str]) -> int:
    """Returns how many characters two words share, or minus the gap between them."""
    return min(one.end(), other.end()) - max(one.start(), other.start())


def _names(headings: list[list[str]], row: list[str], wanted: Sequence[str], place: str) -> list[str]:
    """Returns each column's name. A column may be asked for by any words of it that no other column has."""
    parts = [[line[j] for line in headings if line[j]] for j in range(len(row))]
    whole = [" ".join(texts) or f"column {j + 1}" for j, texts in enumerate(parts)]
    exact = [
        {text.casefold() for text in (name, *texts[-1:])} for name, texts in zip(whole, parts, strict=True)
    ]
    words = list(map(_word_set, whole))
    for j, cell in enumerate(row):
        # A short heading may cover the columns of numbers beside it too, as FORCE does X, Y and Z.
        if is_number(cell) and exact[j].isdisjoint(map(str.casefold, wanted)):
            for line in (line for line in headings[:-1] if not line[j]):
                words[j] |= _word_set(*[*filter(None, line[:j])][-1:], *[*filter(None, line[j:])][:1])
    names = list(whole)
    for name in wanted:
        fitting = [j for j in range(len(row)) if name.casefold() in exact[j]]
        fitting = fitting or [j for j in range(len(row)) if _word_set(name) <= words[j]]
        if len(fitting) > 1:
            choices = listing((f"'{whole[j]}' (`column: {j + 1}`)" for j in fitting), last=" or ")
            raise ReadingError(f"{place}: '{name}' can be {choices}. Give more of its words, or its number.")
        for j in fitting:
            names[j] = name
    return names
