"""One table among the text and the other tables of a program's report."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import groupby, takewhile

from kbsi.base.errors import InputError, listing
from kbsi.tables.cells import SPACES, Row, delimiter_of, split_cells
from kbsi.tables.layout import table_from_rows
from kbsi.tables.numbers import is_number, marks_overflow
from kbsi.tables.table import Table
from kbsi.tables.times import is_time

Line = tuple[int, str]  # its number in the file, and its text
_RULE = re.compile(r"[\s|+:]*[-=_*~]{3}[-=_~\s|+:]*|\s*\*{3,}\s*")
_MOST_HEADER_LINES = 4


def first_table(lines: Sequence[Line], source: str, decimal: str | None, wanted: Sequence[str]) -> Table:
    """Returns the first table below the first line. Lines that only mention a number are passed over."""
    names = [name for name in wanted if not name.isdigit()]
    for above, body in _blocks(lines, names):
        header = _header_lines(above)
        words = {word for line in header for word in _words(line[1].casefold())}
        named = bool(names) and all(set(_words(name.casefold())) <= words for name in names)
        if named or (_is_mostly_values(body[0][1]) and (len(body) > 1 or not names)):
            return _table(header, body, source, decimal, wanted)
    raise InputError(f"{source} has no table below line {lines[0][0]}")


def _words(text: str) -> list[str]:
    return re.findall(r'[^\s,;|"]+', text)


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
    header: list[Line], body: list[Line], source: str, decimal: str | None, wanted: Sequence[str]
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
        above = [Row(header[-1][0], _names(parts, wanted, f"{source}, line {header[-1][0]}"))]
    else:
        above = [Row(number, cells(text), text=text) for number, text in header]
    rows = [Row(number, cells(text)) for number, text in body]
    return table_from_rows(above + rows, source, delimiter, decimal, wanted)


def _name_parts(header: list[str], first_row: str) -> list[list[str]]:
    """Returns, for each column, what each line of the header says above it."""
    spans = [cell.span() for cell in re.finditer(r"\S+", first_row.expandtabs())]
    parts: list[list[str]] = [[] for _ in spans]
    for line in header:
        text = re.sub(r"^\s*[#%!]", lambda marker: " " * len(marker[0]), line.expandtabs())
        words = list(re.finditer(r"\S+(?: \([^)]*\)| \[[^]]*\])?", text))
        one_for_each = len(words) == len(spans) and _nearest(words[0].span(), spans) == 0
        above: list[list[str]] = [[] for _ in spans]
        for k, word in enumerate(words):
            above[k if one_for_each else _nearest(word.span(), spans)].append(word[0])
        for own, found in zip(parts, above, strict=True):
            if found:
                own.append(" ".join(found))
    return parts


def _nearest(word: tuple[int, int], spans: list[tuple[int, int]]) -> int:
    """Returns the column that the word overlaps most, or else the one that it is closest to."""
    return max(range(len(spans)), key=lambda j: min(word[1], spans[j][1]) - max(word[0], spans[j][0]))


def _names(parts: list[list[str]], wanted: Sequence[str], place: str) -> list[str]:
    """Returns each column's name. A column may be asked for by any words of it that no other column has."""
    whole = [" ".join(own) or f"column {j + 1}" for j, own in enumerate(parts)]
    names = list(whole)
    for name in (name for name in wanted if not name.isdigit()):
        found = [j for j, own in enumerate(parts) if name.casefold() in map(str.casefold, [*own, whole[j]])]
        found = found or [
            j for j, text in enumerate(whole) if f" {name} ".casefold() in f" {text} ".casefold()
        ]
        if len(found) > 1:
            choices = listing((f"'{whole[j]}'" for j in found), last=" or ")
            raise InputError(
                f"{place}: '{name}' can be {choices}. Give the whole name, or the column's number."
            )
        if found:
            names[found[0]] = name
    return names
