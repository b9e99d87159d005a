"""A table's columns as inputs: numbers or labels, and what their blanks mean."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.inactive import is_blank, switches_of, with_stand_ins
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import Column, Table
from kbsi.tables.text import tidy

WITH_UNIT = re.compile(r"[^\w\s]?\s?[+-]?\d*[.,]?\d+\s?[^\d]*$")
_REMARK = re.compile(r"(comment|remark|note|message|reason|status|error|description)s?", re.IGNORECASE)
_MOST_LABELS = 50


@dataclass
class InputColumns:
    table: Table
    asked: bool  # whether the user named them, so that none may be set aside
    values: dict[str, Array] = field(default_factory=dict)  # floats, or objects; NaN or None for a gap
    inactive: dict[str, Array] = field(default_factory=dict)  # the rows in which an input is switched off
    aside: dict[str, str] = field(default_factory=dict)  # with the reason
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(self, name: str, column: Column) -> None:
        gaps = np.isnan(column.numbers)
        words = [row for row in np.flatnonzero(gaps).tolist() if not marks_failure(column.text(row))]
        if 0 < len(words) < np.count_nonzero(~gaps) and len(np.unique(column.numbers[~gaps])) > 10:
            raise InputError(
                f"{self.table.place(words[0])}: the input {name} is '{column.text(words[0])}', which is no "
                "number. Correct the cell, or remove the row."
            )
        if name == "[step]" and not self.asked:  # where NetLogo's run ended
            self.aside[name] = "steps"
        elif words and not self.asked and _REMARK.fullmatch(name):
            self.aside[name] = "remarks"
        elif words:
            self._add_labels(name, column, words[0])
        elif gaps.all():
            self.aside[name] = "empty"
        else:
            self.values[name] = column.numbers

    def _add_labels(self, name: str, column: Column, row: int) -> None:
        texts = [tidy(text) for text in column.texts or []]
        spelling = {text.casefold(): text for text, _ in reversed(Counter(texts).most_common()) if text}
        if len(spelling) > min(_MOST_LABELS, len(texts) / 3):
            self._set_aside_text(name, texts[row], row)
            return
        meaning = {"true": True, "false": False} if set(spelling) == {"true", "false"} else spelling
        self.values[name] = np.array([meaning.get(text.casefold()) for text in texts], object)

    def _set_aside_text(self, name: str, text: str, row: int) -> None:
        problem = (
            f"{self.table.place(row)}: {name} holds text such as '{text:.60}', which is neither a number nor "
            "one of a few labels."
        )
        if self.asked:
            raise InputError(f"{problem} Write plain numbers, or leave the column out.")
        if WITH_UNIT.match(text):
            raise InputError(
                f"{problem} Remove the units from its cells, or choose the inputs with --inputs."
            )
        self.aside[name] = "text"

    def settle_blanks(self, succeeded: Array) -> dict[int, str]:
        """Returns, by row, why a run cannot be used. An input that is switched off is no such reason."""
        given = dict(self.values)
        reasons = {}
        for name, values in given.items():
            blank = is_blank(values)
            if blank[succeeded].any() and (switches := switches_of(name, given, succeeded)):
                self.values[name] = with_stand_ins(name, given)
                self.inactive[name] = blank
                self.notes.append(
                    f"{name} is blank in {counted(int(blank.sum()), 'run')}, exactly for some values of "
                    f"{listing(switches)}, so it was taken as switched off there. For the emulator, those "
                    "runs got values that were drawn from the others."
                )
            elif values.dtype == object and blank.mean() > 0.5:
                row = int(blank.argmin())
                self._set_aside_text(name, str(self.values.pop(name)[row]), row)
                continue
            else:
                for row in np.flatnonzero(blank).tolist():
                    reasons[row] = f"the input {name} is missing in {self.table.place(row)}"
            if values.dtype == object:
                self._warn_of_lone_labels(name, values[~blank])
        return reasons

    def _warn_of_lone_labels(self, name: str, labels: Array) -> None:
        if lone := [repr(label) for label, count in Counter(labels).items() if count == 1]:
            self.warnings.append(
                f"In {name}, {listing(lone)} occurs in one run only, and counts as a label of its own. Check "
                "its spelling."
            )
