"""Numbers as programs and people write them."""

from __future__ import annotations

import math
import re

# Fortran writes D for the exponent, and drops the letter when the exponent has three digits.
_PLAIN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[eEdDqQ]([+-]?\d+))?|([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{group} \u00a0\u202f'’]\d{{3}})+(?:[{mark}]\d*)?", re.ASCII)
    for mark, group in ((".", ","), (",", "."))
}
_FAILURE = re.compile(
    r"|[+-]?(nan|inf|infinity)(\(.*\))?|n/?a|n\.a\.|null|none|missing|<na>|[-–—.?]|\*+|#.*|-?1\.#.*"
    r"|.*\b(err|error|fail|failed|failure|crash|crashed|timeout|diverged)\b.*",
    re.IGNORECASE,
)


def parse_number(text: str, decimal: str = ".") -> float | None:
    """None for anything that is not a number written with this decimal mark."""
    text = text.strip().replace("−", "-")
    if decimal == "," or not (match := _PLAIN.fullmatch(text)):
        if _GROUPED[decimal].fullmatch(text):
            text = re.sub(rf"[^\d+{decimal}-]", "", text)
        elif decimal == "," and "." in text:
            return None
        match = _PLAIN.fullmatch(text.replace(decimal, "."))
    if not match:
        return None
    return float(f"{match[1] or match[3]}e{match[2] or match[4] or 0}")


def cell_number(text: str, decimal: str = ".") -> float | None:
    """In a table, a negative number may also be written as accountants do: (1.5) or 1.5-."""
    number = parse_number(text, decimal)
    if number is None and (match := re.fullmatch(r"\((\d.*)\)|(\d.*)-", text)):
        return parse_number(f"-{match[1] or match[2]}", decimal)
    return number


def is_number(text: str) -> bool:
    return cell_number(text) is not None or cell_number(text, ",") is not None


def marks_failure(text: str) -> bool:
    """Whether a cell is blank, or one of the usual ways to say that there is no value."""
    return bool(_FAILURE.fullmatch(text.strip()))


def numbers_on(line: str) -> list[float]:
    """The numbers on a line of a program's output.

    NaN and overflow stars count, so that none shifts place.
    """
    found = []
    for word in re.split(r"[\s,;=:()\[\]]+", line):
        if (number := parse_number(word)) is not None:
            found.append(number)
        elif re.fullmatch(r"[+-]?(nan|inf|infinity)|\*{3,}", word, re.IGNORECASE):
            found.append(math.nan)
    return found
