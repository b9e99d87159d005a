"""Numbers as programs and people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from kbsi.base.errors import InputError, ReadingError
from kbsi.tables.text import to_add

# Fortran writes D for the exponent, and drops the letter when the exponent has three digits.
_UNGROUPED = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII
)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group} \u00a0\u202f'’]\d{{3}})+(?:[{mark}]\d*)?", re.ASCII)
    for mark, group in ((".", ","), (",", "."))
}
# A capital M is left out: SPICE reads it as milli, and other programs write it for mega.
_SUFFIXES = {
    "f": -15,
    "p": -12,
    "n": -9,
    "u": -6,
    "µ": -6,
    "μ": -6,
    "m": -3,
    "k": 3,
    "meg": 6,
    "g": 9,
    "t": 12,
}
_SPICE = re.compile(
    r"([+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+))((?i:meg|[pnukgt])|[fmµμ])(?:[VAFHWs]|(?i:hz|ohms?)|Ω)?"
)
_FAILURE = re.compile(
    r"|[+-]?(nan|inf|infinity)(\(.*\))?|n/?a|n\.a\.|null|none|missing|<na>|[-–—.?]|\*+|#.*|-?1\.#.*"
    r"|.*\b(err|error|fail|failed|failure|crash|crashed|timeout|diverged)\b.*",
    re.IGNORECASE,
)


class TypedCell(str):
    """A cell that its file holds as a number. No decimal mark applies to it, and its text is only shown."""

    value: float

    def __new__(cls, value: float) -> TypedCell:
        cell = super().__new__(cls, value)
        cell.value = float(value)
        return cell


def parse_number(text: str, decimal: str = ".") -> float | None:
    """Returns the number in the text, or None if it holds no number written with this decimal mark."""
    if isinstance(text, TypedCell):
        return text.value
    text = text.strip().replace("−", "-")
    if decimal == "," or not (match := _UNGROUPED.fullmatch(text)):
        if _GROUPED[decimal].fullmatch(text):
            text = re.sub(rf"[^\d+{decimal}-]", "", text)
        elif decimal == "," and "." in text:
            return None
        match = _UNGROUPED.fullmatch(text.replace(decimal, "."))
    if not match:
        return None
    return float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")


def spice_number(text: str) -> float | None:
    """Reads a number that may have a SPICE suffix and an electrical unit, as in 4.7u or 10kHz."""
    if match := _SPICE.fullmatch(text.strip()):
        return float(f"{match[1]}e{_SUFFIXES[match[2].lower()]}")
    return parse_number(text)


def cell_number(text: str, decimal: str = ".") -> float | None:
    """Reads a table's cell, in which a negative number may be written as accountants do: (1.5) or 1.5-."""
    number = parse_number(text, decimal)
    if number is None and (match := re.fullmatch(r"\((\d.*)\)|(\d.*)-", text)):
        return parse_number(f"-{match[1] or match[2]}", decimal)
    return number


def is_number(text: str) -> bool:
    return cell_number(text) is not None or cell_number(text, ",") is not None


def marks_failure(text: str) -> bool:
    """Tells whether a cell is blank, or one of the usual ways to say that there is no value."""
    return bool(_FAILURE.fullmatch(text.strip()))


def marks_overflow(text: str) -> bool:
    """Tells whether a program printed this text in a number's place, as Fortran does with stars."""
    return bool(re.fullmatch(r"[+-]?(nan|inf|infinity)|\*{3,}", text, re.IGNORECASE))


def decimal_of(texts: Iterable[str], source: str) -> str:
    """Returns the decimal mark. A number that only one mark allows decides, and 1,234 allows both."""
    examples: dict[str, str] = {}
    for text in texts:
        if "," in text or ("." in text and "." not in examples):
            marks = "".join(mark for mark in ".," if cell_number(text, mark) is not None)
            if marks and (len(marks) == 1 or "," in text):
                examples.setdefault(marks, text)
    if "." in examples and "," in examples:
        raise InputError(f"{source} mixes decimal marks: '{examples['.']}' and '{examples[',']}'. Use one.")
    if list(examples) == [".,"]:
        raise ReadingError(
            f"{source}: the comma in '{examples['.,']}' can mark decimals or thousands. Give the decimal "
            f"mark: {to_add('decimal', ',', '.')}."
        )
    return "," if "," in examples else "."


def decimal_mark(rows: Sequence[tuple[int, Sequence[str]]], source: str, delimiter: str = "") -> str:
    """Returns the decimal mark. A cell that is a number under one mark only decides; 1,234 fits both.

    Each row is its line's number, or 0 if it has none, and its cells.
    """
    if not any("," in cell for _, cells in rows for cell in cells):
        return "."
    proof = _first_cells_by_mark(rows)
    if "." in proof and "," in proof:
        shown = [
            f"'{cell}' on line {line}" if line else f"'{cell}'" for line, cell in map(proof.__getitem__, ".,")
        ]
        raise InputError(f"{source} mixes decimal marks: {shown[0]}, and {shown[1]}. Use one.")
    if set(proof) == {".,"} and delimiter != ";":
        line, cell = proof[".,"]
        place = f"{source}, line {line}" if line else source
        raise InputError(
            f"{place}: the comma in '{cell}' can mark decimals or thousands. Give the decimal mark as "
            "model.decimal (for kbsi analyze, --decimal)."
        )
    return "," if proof and "." not in proof else "."


def _first_cells_by_mark(rows: Sequence[tuple[int, Sequence[str]]]) -> dict[str, tuple[int, str]]:
    """Returns the first line and cell that is a number under "." alone, "," alone, and both (".,")."""
    found: dict[str, tuple[int, str]] = {}
    for line, cells in rows:
        for cell in cells:
            if "," in cell or ("." in cell and "." not in found):
                marks = "".join(mark for mark in ".," if cell_number(cell, mark) is not None)
                if marks and (len(marks) == 1 or "," in cell):
                    found.setdefault(marks, (line, cell))
    return found
