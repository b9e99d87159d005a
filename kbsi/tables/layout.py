"""Finding the table in rows of cells: its header, its runs and its decimal mark."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from kbsi.base.errors import InputError
from kbsi.tables.cells import COMMENT, Row, check_size
from kbsi.tables.numbers import TypedCell, decimal_mark, is_number, marks_failure
from kbsi.tables.table import Column, Table, text_column
from kbsi.tables.text import tidy
from kbsi.tables.writing import unescaped

_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|median|min|max|std|stdev", re.IGNORECASE)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type them
_FOOTER = re.compile(r"[^\W\d]+( [^\W\d]+)+\W*")  # words alone, so no id of a run
_MOST_RAGGED = 50  # lines
_UNIT = re.compile(r"[\[(].*[\])]|-?")


@dataclass(frozen=True)
class _Layout:
    """What most rows of numbers look like, and the names that the header should hold."""

    width: int
    numeric: list[int]  # the columns that mostly hold numbers
    wanted: Sequence[str]

    def has_a_wanted_name(self, cells: list[str]) -> bool:
        names = {tidy(name).casefold() for name in self.wanted}
        return any(tidy(cell).casefold() in names for cell in cells)

    def holds_a_run(self, row: Row, is_first: bool) -> bool:
        if row.comment:
            return False
        if len(row.cells) != self.width:
            return sum(map(is_number, row.cells)) > 0.7 * max(len(row.cells), self.width / 2)
        cells = [row.cells[j] for j in self.numeric]
        count = sum(map(is_number, cells))
        if count > 0 and 2 * count >= len(cells):
            return True
        return len(cells) == 1 and marks_failure(cells[0]) and not is_first


def table_from_rows(
    rows: list[Row], source: str, delimiter: str, decimal: str | None, wanted: Sequence[str]
) -> Table:
    layout = _layout_of(rows, wanted, source)
    start = _after_ragged_preamble(rows, layout)
    header, body, skipped = _header_and_body(rows[start:], layout, source)
    skipped += start
    notes, preamble = [], []
    if skipped:
        notes.append(
            f"{source}: {skipped} line{'s' if skipped > 1 else ''} of text above the table set aside."
        )
    if header:
        body = [row for row in body if row.cells != header]  # joined files repeat their header
    elif body:
        preamble = [row.text or " ".join(row.cells) for row in rows if row.line < body[0].line]
    notes += _remove_footer(body, layout.width, source)
    _check_body(body, layout.width, source)
    decimal = decimal or decimal_mark([(row.line, row.cells) for row in body], source, delimiter)
    columns = _columns(header or [""] * layout.width, body, decimal)
    return Table(source, columns, bool(header), [row.line for row in body], notes, preamble)


def _layout_of(rows: list[Row], wanted: Sequence[str], source: str) -> _Layout:
    uncommented = [row for row in rows if not row.comment]
    sample = [
        row for row in uncommented[:: max(1, len(uncommented) // 200)] if any(map(is_number, row.cells))
    ]
    if not sample:
        raise InputError(
            f"{source} holds no rows of numbers. Give one row for each run, and one column for each input "
            "and output."
        )
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    sample = [row for row in sample if len(row.cells) == width]
    numeric = [j for j in range(width) if 2 * sum(is_number(row.cells[j]) for row in sample) >= len(sample)]
    return _Layout(width, numeric, wanted)


def _remove_footer(body: list[Row], width: int, source: str) -> list[str]:
    """Removes the summaries and the text that end the body, and returns a note for each line."""
    notes = []
    first_cells = Counter(row.cells[0] for row in body)
    while body and _SUMMARY.fullmatch(body[-1].cells[0].rstrip(":")) and first_cells[body[-1].cells[0]] == 1:
        row = body.pop()
        notes.append(f"{source}: line {row.line} ('{row.cells[0]}') is a summary, and was set aside.")
    while width > 2 and body and not any(body[-1].cells[1:]) and _FOOTER.fullmatch(body[-1].cells[0]):
        row = body.pop()
        notes.append(f"{source}: line {row.line} is text below the table, and was set aside.")
    return notes


def _check_body(body: list[Row], width: int, source: str) -> None:
    if not body:
        raise InputError(f"{source} holds no rows of numbers below its header. Give one row for each run.")
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise InputError(
                f"{source}, line {row.line} has {len(row.cells)} values, but the other rows have {width}. "
                "Complete it (NaN marks a failed run), or remove it."
            )
    check_size(source, len(body), width)


def _columns(header: list[str], body: list[Row], decimal: str) -> list[Column]:
    """Returns the columns that have a name or any content."""
    columns = [
        text_column(tidy(unescaped(name)), [_normalised(row.cells[j]) for row in body], decimal)
        for j, name in enumerate(header)
    ]
    return [column for column in columns if column.name or any(column.texts or [])]


def _normalised(cell: str) -> str:
    return cell if isinstance(cell, TypedCell) else unescaped(cell).translate(_FULL_WIDTH)


def _after_ragged_preamble(rows: list[Row], layout: _Layout) -> int:
    """Returns the position of a header that has lines of numbers above it, or 0 if there is no such header.

    Those lines belong to a preamble, and are no runs.
    """
    with_numbers: list[Row] = []
    for k, row in enumerate(rows[: min(_MOST_RAGGED, len(rows) // 2)]):
        words = _names_in(row, layout.width, layout.wanted) if row.cells != rows[0].cells else []
        if words and not any(is_number(words[j]) or marks_failure(words[j]) for j in layout.numeric):
            named = layout.has_a_wanted_name(row.cells)
            ragged = not row.comment and all(
                sum(map(bool, each.cells)) != layout.width for each in with_numbers
            )
            if with_numbers and (named or ragged) and all(row.cells != each.cells for each in rows[:k]):
                return k
        elif not row.comment and any(map(is_number, row.cells)):
            with_numbers.append(row)
    return 0


def _names_in(row: Row, width: int, wanted: Sequence[str]) -> list[str]:
    """Returns the row split into one name for each column, or an empty list if no way of splitting fits.

    A name may hold single spaces, or be followed by its unit.
    """
    marker = COMMENT.match(row.text) if row.comment else None
    text = row.text[marker.end() if marker else 0 :].strip()
    kept = "|".join(re.escape(name) for name in sorted(wanted, key=len, reverse=True) if " " in name) or "$^"
    word = rf"(?:{kept})(?!\S)|\S+(?: (?:\([^)]*\)|\[[^]]*\]|@ \S+))*"
    for names in (
        row.cells,
        re.split(r"\s{2,}|\t", text),
        re.findall(word, text, re.IGNORECASE),
        re.split(r"(?<=[)\]])\s+(?![(\[@])", text),
    ):
        if len(names) == width:
            first = marker[0].strip() + names[0] if marker else ""  # the marker may be part of it: %clay
            return [first, *names[1:]] if first in wanted else names
    return []


def _header_and_body(rows: list[Row], layout: _Layout, source: str) -> tuple[list[str], list[Row], int]:
    """Returns the header, the rows of runs, and the number of other lines of text above them."""
    start = next((k for k, row in enumerate(rows) if layout.holds_a_run(row, is_first=k == 0)), len(rows))
    above = rows[:start]
    body = [row for row in rows[start:] if not row.comment]
    texts = [row for row in above if not row.comment]
    candidates = _header_candidates(above, body, layout)
    if body and not candidates:
        if _is_a_header_with_numbers(body[0].cells, layout):
            return body[0].cells, body[1:], len(texts)
        if above and above[-1].comment:
            cells = _as_header(above[-1], body, layout)
            if not all(map(is_number, cells)):
                return cells, body, len(texts)
        if texts:
            _refuse_a_wide_header(texts[-1], layout, source)
    header = _best_header(candidates, layout)
    skipped = max(len(texts) - 1, 0) if header else len(texts)
    return header, body, skipped


def _header_candidates(above: list[Row], body: list[Row], layout: _Layout) -> list[list[str]]:
    """Returns the lines above the runs that could be the header, each split into its names."""
    candidates = []
    for row in above:
        if row.comment or not (cells := _as_header(row, body, layout)):
            continue
        keeps_its_cells = cells == row.cells[: layout.width] or len(row.cells) < layout.width
        if keeps_its_cells or layout.has_a_wanted_name(cells) or "  " in row.text:
            candidates.append(cells)
    if any(map(layout.has_a_wanted_name, candidates)):
        return candidates
    # A comment just above the runs counts too, if it holds a wanted name.
    last_lines = [_as_header(row, body, layout) for row in above[-3:]]
    return list(filter(layout.has_a_wanted_name, last_lines)) or candidates


def _as_header(row: Row, body: list[Row], layout: _Layout) -> list[str]:
    """Returns a name for each column, or an empty list if the row does not name most numeric columns."""
    width = layout.width
    is_too_wide = any(row.cells[width:])
    cells = _names_in(row, width, layout.wanted) if row.comment or is_too_wide else []
    if not cells:
        cells = row.cells if is_too_wide else row.cells[:width]
    if len(cells) == width - 1 and width > 2 and not row.comment:  # R leaves the row names unnamed
        cells = ["", *cells] if any(run.cells[-1] for run in body) else [*cells, ""]
    if len(cells) != width:
        return []
    named = [bool(cells[j]) for j in layout.numeric if cells[j] or j]  # pandas leaves its index unnamed
    return cells if 2 * sum(named) > len(named) else []


def _is_a_header_with_numbers(cells: list[str], layout: _Layout) -> bool:
    """Tells whether a row that passed for a run holds names, such as a word among times, or 0, 1, 2."""
    width = layout.width
    if len(cells) != width:
        return False
    if any(not is_number(cells[j]) and not marks_failure(cells[j]) for j in layout.numeric):
        return True
    positions = [str(j) for j in range(width)]
    return width > 2 and [cell for cell in cells if cell] in (positions, positions[:-1])


def _refuse_a_wide_header(row: Row, layout: _Layout, source: str) -> None:
    width = layout.width
    if width > 1 and sum(map(bool, row.cells)) >= width and set(layout.wanted) & set(row.cells):
        raise InputError(
            f"{source}, line {row.line}: the header has {len(row.cells)} names, but the rows "
            f"have {width} values. Put names that hold spaces or commas in double quotes."
        )


def _best_header(candidates: list[list[str]], layout: _Layout) -> list[str]:
    """Returns the last candidate with a wanted name, or else the last that is no row of units."""
    if not candidates:
        return []
    named = list(filter(layout.has_a_wanted_name, candidates))
    not_units = [cells for cells in candidates if not all(_UNIT.fullmatch(cell) for cell in cells)]
    return (named or not_units or candidates)[-1]
