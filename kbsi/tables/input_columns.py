"""A table's columns as inputs: which can be nothing else, their numbers or labels, and their blanks."""

from __future__ import annotations

import difflib
import re
import shlex
from collections import Counter
from collections.abc import Iterable
from functools import cache
from itertools import compress

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.ids import counts_rows, holds_quantities, is_distinct, may_name_runs
from kbsi.tables.inactive import is_blank, switches_of, with_stand_ins
from kbsi.tables.numbers import marks_failure, marks_overflow
from kbsi.tables.table import Column, Table
from kbsi.tables.text import check_decoded, folded, tidy, to_add

_REMARK = re.compile(r"(comment|remark|note|message|reason|error|description)s?", re.IGNORECASE)
_SERIES = "{} is a series, which may be an input or a further result"
_MOST_LABELS = 50
_MOST_NUMERIC_LABELS = 10


def sure_inputs(
    table: Table, columns: dict[str, Column], y: Array, aside: dict[str, str]
) -> dict[str, Column]:
    """Returns the columns that are inputs, where the user named none, and adds the others to `aside`.

    Stops at a column or a series that may well be either.
    """
    inputs, doubts = {}, {}
    for name, column in columns.items():
        words = _words_in(column)
        if not words and np.isnan(column.numbers).all():
            aside[name] = "empty"
        elif name == "[step]" or (words and _REMARK.fullmatch(name)):  # NetLogo's is where a run ended
            aside[name] = "remarks"
        elif name.casefold() == "status" and column.at(np.flatnonzero(np.isfinite(y).all(axis=1))).levels < 2:
            aside[name] = "the same in all good runs"
        elif words and words[0][0] == "[":
            doubts[f"mean({name})"] = _SERIES.format(name)
        elif words and is_distinct(column) and not holds_quantities(column):
            aside[name] = "text"
        elif len(columns) > 1 and (doubt := _doubt(table, name, column, words)):
            doubts[name] = doubt
        else:
            inputs[name] = column
    for name, series in table.aside.items():
        if np.ptp(np.nan_to_num(series.values), axis=0).any():
            doubts[f"mean({name})"] = _SERIES.format(name)
    if doubts:
        name = next(iter(doubts))
        as_an_id = f" If it names the runs, add {to_add('id', name)}." if "runs" in doubts[name] else ""
        raise InputError(
            f"{table.source}: {'; '.join(doubts.values())}. Name the inputs: {_option([*inputs, *doubts])}, "
            f"or {_option(inputs)} (in a study or in Python, inputs).{as_an_id}"
        )
    return inputs


def _doubt(table: Table, name: str, column: Column, words: list[str]) -> str:
    """Returns the reason why the column may be no input, if there is one."""
    if counts_rows(table, column) or may_name_runs(column):
        return f"{name} may be an input, or only name the runs"
    if name.casefold() == "status":
        return f"{name} may be an input, or say how each run ended"
    if not words or _is_numeric(column, words):
        return ""
    labels = Counter(map(cache(folded), words))
    if len(labels) > min(_MOST_LABELS, len(table) / 3):
        return f"{name} holds text such as '{words[0]:.60}', which may be an input or a remark"
    common = [label for label in labels if labels[label] > 1]
    for label in labels.keys() - common:
        if close := difflib.get_close_matches(label, common, cutoff=0.7):
            return f"'{label}' occurs only once in {name}, so correct it if it stands for '{close[0]}'"
    return ""


def _option(names: Iterable[str]) -> str:
    return "--inputs " + shlex.quote(",".join(f'"{name}"' if "," in name else name for name in names))


def _words_in(column: Column) -> list[str]:
    """Returns the cells that are neither a number nor a mark of a missing one."""
    texts = list(compress(column.texts, np.isnan(column.numbers).tolist())) if column.texts else []
    # Where no cell is a number, even "none" and "crash" are labels.
    marks = {"", *filter(marks_overflow if len(texts) == len(column.numbers) else marks_failure, set(texts))}
    return [text for text in texts if text not in marks]


def _is_numeric(column: Column, words: list[str]) -> bool:
    """Tells whether any words in the column are slips among numbers, and no labels."""
    numbers = column.numbers[~np.isnan(column.numbers)]
    return not words or (len(words) < len(numbers) and len(np.unique(numbers)) > _MOST_NUMERIC_LABELS)


def input_values(table: Table, name: str, column: Column) -> Array:
    """Returns the column as floats with NaN for a gap, or as labels with None for one."""
    words = _words_in(column)
    if not words:
        return column.numbers
    texts = column.texts or []
    check_decoded(set(words), table.source)
    if _is_numeric(column, words) or is_distinct(column):
        raise InputError(
            f"{table.place(texts.index(words[0]))}: the input {name} is '{words[0]:.60}', which is neither a "
            "number nor one of a few labels. Write a plain number without a unit, or choose the inputs with "
            "--inputs."
        )
    # Labels that differ in case or spacing are one, in its most common spelling.
    counts = Counter(texts)
    spelling = {folded(text): tidy(text) for text, _ in reversed(counts.most_common()) if text}
    meaning = {"true": True, "false": False} if set(spelling) == {"true", "false"} else spelling
    labels = {text: meaning.get(folded(text)) for text in counts}
    return np.array([labels[text] for text in texts], object)


def with_blanks_settled(
    table: Table, inputs: dict[str, Array], y: Array, notes: list[str]
) -> tuple[dict[str, Array], dict[str, Array], dict[int, str]]:
    """Returns the inputs, the rows in which each is switched off, and why other rows with blanks failed."""
    succeeded = np.isfinite(y).sum(axis=1) > 0
    settled, inactive, reasons = dict(inputs), {}, {}
    for name, values in inputs.items():
        blank = is_blank(values)
        if blank[succeeded].any() and (switches := switches_of(name, inputs, succeeded)):
            settled[name], inactive[name] = with_stand_ins(name, inputs), blank
            notes.append(
                f"{name} is blank in {counted(int(blank.sum()), 'run')}, exactly for some values of "
                f"{listing(switches)}, so it is switched off there. For the emulator, those runs got values "
                "that were drawn from the others."
            )
        elif values.dtype == object and blank.mean() > 0.5:
            raise InputError(
                f"{table.source}: {name} holds text in a few rows only. Fill it in, or leave it out with "
                f"{_option(other for other in inputs if other != name)} (in a study or in Python, inputs)."
            )
        else:
            for row in np.flatnonzero(blank).tolist():
                reasons[row] = f"the input {name} is missing in {table.place(row)}"
    return settled, inactive, reasons
