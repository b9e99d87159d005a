"""The numbers in what a simulator prints. They are read as a table's are, and may also have a suffix."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.tables.numbers import decimal_mark, is_number, marks_overflow, parse_number, spice_number
from kbsi.tables.table import Column, Table
from kbsi.tables.times import holds_times, time_axis

_WITH_LETTERS = re.compile(r"([-+−]?[\d.,]+(?:[eEdD][-+]?\d+)?) ?((?:[^\W\d]|[%°])\S*)")


@dataclass(frozen=True)
class Notation:
    """The study's keys that say how the simulator writes numbers."""

    decimal: Literal[".", ","] | None = None
    suffixes: Literal["spice", "units"] | None = None


class NumberReader:
    """A reader of one output's numbers, which collects remarks on whatever it had to assume."""

    def __init__(self, notation: Notation, name: str, source: str) -> None:
        self.notation, self._name, self._source = notation, name, source
        self._remarks: dict[str, None] = {}

    @property
    def remarks(self) -> str:
        return "; ".join(self._remarks)

    def remark(self, text: str) -> None:
        if text:
            self._remarks[text] = None

    def numbers(self, texts: Sequence[str]) -> list[float | None]:
        """Returns each text's number, or None where it is no number.

        Raises InputError if the decimal mark is in doubt.
        """
        texts = [text.strip() for text in texts]
        digits = [match[1] if (match := _WITH_LETTERS.fullmatch(text)) else text for text in texts]
        decimal = self.notation.decimal or decimal_mark([(0, digits)], self._source)
        if decimal == "," and not self.notation.decimal:
            self.remark(f"{self._name} was read with a decimal comma. Confirm that with model.decimal: ','")
        return [self._number(text, decimal) for text in texts]

    def required(self, texts: Sequence[str]) -> list[float]:
        """Returns each text's number. Raises InputError if one is no number."""
        found = []
        for text, number in zip(texts, self.numbers(texts), strict=True):
            if number is None:
                raise InputError(f"'{text:.40}' in {self._source} is no number{_about_letters(text)}")
            found.append(number)
        return found

    def in_column(self, column: Column) -> Array:
        """Returns a column's numbers (rows,), with NaN for a cell that is no number."""
        numbers = column.numbers.copy()
        rows = np.flatnonzero(np.isnan(numbers)).tolist() if column.texts else []
        numbers[rows] = self.numbers([column.text(row) for row in rows])
        return numbers

    def axis(self, table: Table, column: Column, one_run: bool = True) -> tuple[str, Array]:
        """Returns the name and the steps (rows,) of the axis in a column of numbers or of times."""
        if holds_times(column):
            name, steps, remark = time_axis(table, column, one_run)
            self.remark(remark)
            return name, steps
        steps = self.in_column(column)
        if not np.isfinite(steps).all():
            raise InputError(
                f"{table.place(int(np.isfinite(steps).argmin()))} has no number for {column.name}"
            )
        return column.name, steps

    def on_a_line(self, line: str, count: int) -> list[float]:
        """Returns the numbers on a line. `count` is how many are expected, or 0 if that is unknown.

        NaN and overflow stars count, so that no number shifts its place.
        """
        words = re.findall(r"[^\s;=:()\[\]]+", line)
        apart = [part for word in words for part in word.split(",")]
        whole = [part for word in words for part in self._unless_one_number(word.strip(","))]
        in_doubt = any("," in word for word in whole) and not self.notation.decimal
        if in_doubt and not count:
            self.remark(
                "a comma between digits was taken to divide two outputs. If it belongs to one number, give "
                "model.decimal; otherwise list the outputs"
            )
        words = apart if in_doubt and (not count or sum(map(_is_bare_number, apart)) == count) else whole
        # A suffix counts only where bare numbers are too few, since '3m' beside them may well be minutes.
        if sum(map(_is_bare_number, words)) >= max(count, 1):
            words = list(filter(_is_bare_number, words))
        numbers = zip(words, self.numbers(words), strict=True)
        return [
            math.nan if number is None else number
            for word, number in numbers
            if number is not None or marks_overflow(word)
        ]

    def _unless_one_number(self, word: str) -> list[str]:
        """Returns the word split at its commas, unless it is one number as it stands."""
        marks = self.notation.decimal or ".,"
        return [word] if any(parse_number(word, mark) is not None for mark in marks) else word.split(",")

    def _number(self, text: str, decimal: str) -> float | None:
        number = parse_number(text, decimal)
        if number is not None or not (match := _WITH_LETTERS.fullmatch(text)):
            return number
        if self.notation.suffixes == "units":
            return parse_number(match[1], decimal)
        number = spice_number(text.replace(decimal, "."))
        suffix = match[2]
        if number is not None and len(suffix) == 1 and not self.notation.suffixes:
            self.remark(
                f"{self._name} has the suffix {suffix}, which was read as SPICE's factor "
                f"{spice_number('1' + suffix):g}. If it is no factor, give model.suffixes: units"
            )
        return number


def _is_bare_number(word: str) -> bool:
    """Returns whether the word is a number without a suffix, or stands for one that overflowed."""
    return is_number(word) or marks_overflow(word)


def _about_letters(text: str) -> str:
    if not (match := _WITH_LETTERS.fullmatch(text.strip())):
        return ""
    unclear = ": M can mean milli or mega" if match[2].startswith("M") else ""
    return f"{unclear}. If '{match[2]:.20}' is a unit, give model.suffixes: units"
