"""One table among the text and the other tables of a program's report."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby, takewhile

from kbsi.base.errors import InputError, listing
from kbsi.tables.cells import SPACES, Row, delimiter_of, split_cells
from kbsi.tables.layout import table_from_rows
from kbsi.tables.numbers import is_number, marks_overflow
from kbsi.tables.table import Table
from kbsi.tables.times import is_time

Line = tuple[int, str]  # its number in the file, and its text
Remark = Callable[[str], None]
# A line across the page, which may have a title in its middle.
_RULE = re.compile(r"[\s|+:]*[-=_*~]{3}[-=_~\s|+:]*|\s*\*{3,}\s*|\s*-{3,} \S+( [^-\s]\S*)* -{3,}\s*")
# A word with its unit, or a heading between dashes, which show the columns that it covers.
_HEADING = re.compile(r"-{2,} ?[^-\s](?:\S| (?! |--))*? ?-{2,}|\S+(?: \([^)]*\)| \[[^]]*\])?")
_MOST_HEADER_LINES = 4


def first_table(
    lines: Sequence[Line], source: str, decimal: str | None, wanted: Sequence[str], remark: Remark
) -> Table:
    """Returns the first table below the first line. Lines that only mention a number are passed over.

    `remark` is told of each choice that the user should check.
    """
    names = [name for name in wanted if not name.isdigit()]
    blocks = _blocks(lines, names)
    for above, body in blocks:
        header = _header_lines(above)
        words = _word_set(" ".join(text for _, text in header))
        named = bool(names) and all(_word_set(name) <= words for name in names)
        number, first_row = body[0]
        numeric = _is_mostly_values(first_row)
        headed = bool(header) and len(_words(header[-1][1])) == len(_words(first_row)) > 1
        if named or (numeric and (len(body) > 1 or headed or not names)):
            between, below = next(blocks, ([], []))
            if below and _goes_on(above, first_row, between, below[0][1]):
                remark(
                    f"the table in {source} breaks off, and the rows from line {below[0][0]} were not read"
                )
            return _table(header, body, source, decimal, wanted, remark)
        if numeric:
            remark(f"line {number} of {source} was passed over, since '{names[0]}' does not stand above it")
    raise InputError(f"{source} has no table below line {lines[0][0]}")


def _goes_on(above: list[Line], first_row: str, between: list[Line], next_row: str) -> bool:
    """Says whether a row of the same form follows a table, with no new text between, as on its next page."""
    known = _word_set(" ".join(text for _, text in above))
    if any(_is_text(line) and not _word_set(line[1]) <= known for line in between):
        return False
    return list(map(_is_value, _words(next_row))) == list(map(_is_value, _words(first_row)))


def _words(text: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', text)


def _word_set(text: str) -> set[str]:
    return set(_words(text.casefold()))


def _is_value(word: str) -> bool:
    return is_number(word) or is_time(word) or marks_overflow(word)


def _is_mostly_values(text: str) -> bool:
    words = _words(text)
    return 2 * sum(map(_is_value, words)) > len(words)


def _blocks(lines: Sequence[Line], names: list[str]) -> Iterator[tuple[list[Line], list[Line]]]:
    """Yields each stretch of lines that hold values, after the text above it."""
    starts = {word for name in names for word in _words(name.casefold())[:1]}

    def holds_values(line: Line) -> bool:
        words = _words(line[1].casefold())
        return any(map(_is_value, words)) and starts.isdisjoint(words) and not _RULE.fullmatch(line[1])

    above = [lines[0]]
    for is_body, stretch in groupby(lines[1:], holds_values):
        if is_body:
            yield above, list(stretch)
            above = []
        else:
            above += stretch


def _header_lines(above: list[Line]) -> list[Line]:
    """Returns the last lines of text that no blank line or rule divides."""
    parts = [list(part) for is_text, part in groupby(above, _is_text) if is_text]
    return parts[-1][-_MOST_HEADER_LINES:] if parts else []


def _is_text(line: Line) -> bool:
    return bool(line[1].strip()) and not _RULE.fullmatch(line[1])


def _table(
    header: list[Line],
    body: list[Line],
    source: str,
    decimal: str | None,
    wanted: Sequence[str],
    remark: Remark,
) -> Table:
    delimiter = delimiter_of([text for _, text in body[:20]], decimal)

    def cells(text: str) -> list[str]:
        return [cell.strip() for cell in split_cells(text, delimiter)]

    first_row = body[0][1]

    def is_row(line: Line) -> bool:
        if "=" in line[1] and "=" not in first_row:  # a result such as "peak= 7.8" may have a row's width
            return False
        return len(cells(line[1])) == len(cells(first_row)) or _is_mostly_values(line[1])

    body = list(takewhile(is_row, body))
    if delimiter == SPACES and header:
        parts = _name_parts([text for _, text in header], first_row)
        above = [Row(header[-1][0], _names(parts, wanted, f"{source}, line {header[-1][0]}", remark))]
    else:
        above = [Row(number, cells(text), text=text) for number, text in header]
    rows = [Row(number, cells(text)) for number, text in body]
    return table_from_rows(above + rows, source, delimiter, decimal, wanted)


def _name_parts(header: list[str], first_row: str) -> list[list[str]]:
    """Returns, for each column, what each line of the header says above it.

    A heading also covers the other columns that it overlaps, if they have a name below it and none beside it.
    """
    spans = [cell.span() for cell in re.finditer(r"\S+", first_row.expandtabs())]
    parts: list[list[str]] = [[] for _ in spans]
    for line in reversed(header):
        text = re.sub(r"^\s*[#%!]", lambda marker: " " * len(marker[0]), line.expandtabs())
        words = list(_HEADING.finditer(text))
        one_for_each = len(words) == len(spans) and _nearest(words[0].span(), spans) == 0
        above: list[list[re.Match[str]]] = [[] for _ in spans]
        for k, word in enumerate(words):
            above[k if one_for_each else _nearest(word.span(), spans)].append(word)
        for own, found, span in zip(parts, above, spans, strict=True):
            if own and not found:
                found = [word for word in words if _overlap(word.span(), span) > 0]
            if name := " ".join(re.sub(r"^--+|--+$", "", word[0]).strip() for word in found).strip():
                own.insert(0, name)
    return parts


def _overlap(one: tuple[int, int], other: tuple[int, int]) -> int:
    """Returns how many characters two spans share, or minus the gap between them."""
    return min(one[1], other[1]) - max(one[0], other[0])


def _nearest(word: tuple[int, int], spans: list[tuple[int, int]]) -> int:
    """Returns the column that the word overlaps most, or else the one that it is closest to."""
    return max(range(len(spans)), key=lambda j: _overlap(word, spans[j]))


def _names(parts: list[list[str]], wanted: Sequence[str], place: str, remark: Remark) -> list[str]:
    """Returns each column's name. A column may be asked for by any words of it that no other column has."""
    whole = [" ".join(own) or f"column {j + 1}" for j, own in enumerate(parts)]
    names = list(whole)
    for name in (name for name in wanted if not name.isdigit()):
        words = _word_set(name)
        found = [j for j, own in enumerate(parts) if name.casefold() in map(str.casefold, [*own, whole[j]])]
        found = found or [j for j, text in enumerate(whole) if words <= _word_set(text)]
        choices = listing((f"'{whole[j]}' (column {j + 1})" for j in found), last=" or ")
        if len(found) > 1:
            raise InputError(
                f"{place}: '{name}' can be {choices}. Give more of its words, or the column's number."
            )
        for j in found:
            names[j] = name
            # A short heading over several columns looks like a part of the middle one's name.
            if len(parts[j]) > 1 and words.isdisjoint(_word_set(parts[j][-1])):
                remark(f"'{name}' was read as {choices}")
    return names
