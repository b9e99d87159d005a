"""Finding the table in rows of cells: its header, its runs and its decimal mark."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from kbsi.base.errors import InputError
from kbsi.tables.cells import COMMENT, Row, check_size
from kbsi.tables.numbers import TypedCell, decimal_mark, is_number, marks_failure
from kbsi.tables.table import Table, text_column
from kbsi.tables.text import tidy
from kbsi.tables.writing import unescaped

_SUMMARY = re.compile(r"(grand )?totals?|sum|mean|average|median|min|max|std|stdev", re.IGNORECASE)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # as East Asian keyboards type them
_FOOTER = re.compile(r"[^\W\d]+( [^\W\d]+)+\W*")  # words alone, so no id of a run
_MOST_RAGGED = 50  # lines
_UNIT = re.compile(r"[\[(].*[\])]|-?")


def table_from_rows(
    rows: list[Row], source: str, delimiter: str, decimal: str | None, wanted: Sequence[str]
) -> Table:
    plain = [row for row in rows if not row.comment]
    sample = [row for row in plain[:: max(1, len(plain) // 200)] if any(map(is_number, row.cells))]
    if not sample:
        raise InputError(
            f"{source} holds no rows of numbers. Give one row for each run, and one column for each input "
            "and output."
        )
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    sample = [row for row in sample if len(row.cells) == width]
    numeric = [j for j in range(width) if 2 * sum(is_number(row.cells[j]) for row in sample) >= len(sample)]
    start = _after_ragged_preamble(rows, width, numeric, wanted)
    header, body, skipped = _parts(rows[start:], width, numeric, wanted, source)
    skipped += start
    preamble = (
        []
        if header
        else [row.text or " ".join(row.cells) for row in rows if body and row.line < body[0].line]
    )
    notes = (
        [f"{source}: {skipped} line{'s' * (skipped > 1)} of text above the table set aside."]
        if skipped
        else []
    )
    if header:
        body = [row for row in body if row.cells != header]  # from joined files
    first_cells = Counter(row.cells[0] for row in body)
    while body and _SUMMARY.fullmatch(body[-1].cells[0].rstrip(":")) and first_cells[body[-1].cells[0]] == 1:
        notes.append(
            f"{source}: line {body[-1].line} ('{body[-1].cells[0]}') is a summary, and was set aside."
        )
        body.pop()
    while width > 2 and body and not any(body[-1].cells[1:]) and _FOOTER.fullmatch(body[-1].cells[0]):
        notes.append(f"{source}: line {body.pop().line} is text below the table, and was set aside.")
    if not body:
        raise InputError(f"{source} holds no rows of numbers below its header. Give one row for each run.")
    for row in body:
        if len(row.cells) < width or any(row.cells[width:]):
            raise InputError(
                f"{source}, line {row.line} has {len(row.cells)} values, but the other rows have {width}. "
                "Complete it (NaN marks a failed run), or remove it."
            )
    check_size(source, len(body), width)
    decimal = decimal or decimal_mark([(row.line, row.cells) for row in body], source, delimiter)
    names = [tidy(unescaped(name)) for name in header] if header else [""] * width
    columns = [
        text_column(name, [_as_meant(row.cells[j]) for row in body], decimal) for j, name in enumerate(names)
    ]
    columns = [column for column in columns if column.name or any(column.texts or [])]
    return Table(source, columns, bool(header), [row.line for row in body], notes, preamble)


def _as_meant(cell: str) -> str:
    return cell if isinstance(cell, TypedCell) else unescaped(cell).translate(_FULL_WIDTH)


def _after_ragged_preamble(rows: list[Row], width: int, numeric: list[int], wanted: Sequence[str]) -> int:
    """The position of a header that has lines of numbers above it, which are then no runs; or else 0."""
    names = {tidy(name).casefold() for name in wanted}
    with_numbers: list[Row] = []
    for k, row in enumerate(rows[: min(_MOST_RAGGED, len(rows) // 2)]):
        named = bool(names & {tidy(cell).casefold() for cell in row.cells})
        words = _names_in(row, width, wanted) if row.cells != rows[0].cells else []
        if words and not any(is_number(words[j]) or marks_failure(words[j]) for j in numeric):
            ragged = not row.comment and all(sum(map(bool, each.cells)) != width for each in with_numbers)
            if with_numbers and (named or ragged) and all(row.cells != each.cells for each in rows[:k]):
                return k
        elif not row.comment and any(map(is_number, row.cells)):
            with_numbers.append(row)
    return 0


def _names_in(row: Row, width: int, wanted: Sequence[str]) -> list[str]:
    """One for each column, or none. A name may hold single spaces, or be followed by its unit."""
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


def _parts(
    rows: list[Row], width: int, numeric: list[int], wanted: Sequence[str], source: str
) -> tuple[list[str], list[Row], int]:
    """The header, the rows of runs, and how many other lines of text stand above them."""

    def holds_a_run(row: Row) -> bool:
        if row.comment or len(row.cells) != width:
            return not row.comment and sum(map(is_number, row.cells)) > 0.7 * max(len(row.cells), width / 2)
        cells = [row.cells[j] for j in numeric]
        count = sum(map(is_number, cells))
        return (2 * count >= len(cells) and count > 0) or (
            len(cells) == 1 and marks_failure(cells[0]) and row is not rows[0]
        )

    def fitted(row: Row) -> list[str] | None:
        cells = _names_in(row, width, wanted) if row.comment or any(row.cells[width:]) else row.cells[:width]
        cells = cells or (row.cells[:width] if not any(row.cells[width:]) else row.cells)
        if len(cells) == width - 1 and width > 2 and not row.comment:  # R leaves the row names unnamed
            cells = [*cells, ""] if not any(run.cells[-1] for run in body) else ["", *cells]
        if len(cells) != width:
            return None
        named = [bool(cells[j]) for j in numeric if cells[j] or j]  # pandas leaves its index unnamed
        return cells if 2 * sum(named) > len(named) else None

    start = next((k for k, row in enumerate(rows) if holds_a_run(row)), len(rows))
    above, body = rows[:start], [row for row in rows[start:] if not row.comment]
    texts = [row for row in above if not row.comment]
    names = {tidy(name).casefold() for name in wanted}

    def is_named(cells: list[str]) -> bool:
        return bool(names & {tidy(cell).casefold() for cell in cells})

    candidates = [
        cells
        for row in texts
        if (cells := fitted(row))
        and (cells == row.cells[:width] or len(row.cells) < width or is_named(cells) or "  " in row.text)
    ]
    if not any(map(is_named, candidates)):
        candidates = [cells for row in above[-3:] if (cells := fitted(row)) and is_named(cells)] or candidates
    if not candidates and body:
        first = body[0].cells
        worded = any(
            not is_number(first[j]) and not marks_failure(first[j]) for j in numeric if j < len(first)
        )
        counting = width > 2 and [cell for cell in first if cell] in (
            [str(j) for j in range(k)] for k in (width, width - 1)
        )
        if len(first) == width and (worded or counting):  # names that are partly numbers, such as times
            return first, body[1:], len(texts)
        if above and above[-1].comment and (cells := fitted(above[-1])) and not all(map(is_number, cells)):
            return cells, body, len(texts)
        if (
            texts
            and width > 1
            and sum(map(bool, texts[-1].cells)) >= width
            and set(wanted) & set(texts[-1].cells)
        ):
            raise InputError(
                f"{source}, line {texts[-1].line}: the header has {len(texts[-1].cells)} names, but the rows "
                f"have {width} values. Put names that hold spaces or commas in double quotes."
            )
    named = list(filter(is_named, candidates))
    unitless = [cells for cells in candidates if not all(_UNIT.fullmatch(cell) for cell in cells)]
    header = (named or unitless or candidates or [[]])[-1]
    return header, body, max(len(texts) - bool(header), 0)
