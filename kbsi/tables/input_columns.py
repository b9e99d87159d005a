"""A table's columns as inputs: which can be nothing else, their numbers or labels, and their blanks."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Iterable
from functools import cache
from itertools import compress

import numpy as np

from kbsi.base.arrays import Array, without_markers
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.ids import counts_rows, holds_quantities, is_distinct, may_name_runs
from kbsi.tables.inactive import is_blank, switches_of, with_stand_ins
from kbsi.tables.markers import marker_in_an_input
from kbsi.tables.numbers import marks_failure, marks_overflow
from kbsi.tables.table import Choices, Column, Table
from kbsi.tables.text import check_decoded, folded, tidy, to_add

_REMARK = re.compile(r"(comment|remark|note|message|reason|error|description)s?", re.IGNORECASE)
_WEIGHT = re.compile(
    r"((log|importance|sample|posterior).?)*(weights?|multiplicity|likelihood)", re.IGNORECASE
)
_UNEVEN = 1 / 3  # the coefficient of variation at which weights cost a tenth of the effective rows
_MOST_LABELS = 50
_MOST_NUMERIC_LABELS = 10


def sure_inputs(table: Table, columns: dict[str, Column], aside: dict[str, str]) -> dict[str, Column]:
    """Returns the columns that are inputs, where the user named none, and adds the others to `aside`.

    Stops at a column or a series that may well be either.
    """
    inputs, doubts = {}, {}
    for name, column in columns.items():
        is_text = np.isnan(column.numbers).all()
        if is_text and (
            not column.texts
            or _REMARK.fullmatch(name)
            or (is_distinct(column) and not holds_quantities(column))
        ):
            aside[name] = "text" if column.texts else "empty"
        elif is_text and (rare := _rare_labels(column)):
            doubts[name] = (
                f"{name} holds rare text such as '{rare[0]:.60}', which may be a label, a slip or a remark"
            )
        elif len(columns) > 1 and (counts_rows(table, column) or may_name_runs(column) or name == "[step]"):
            doubts[name] = f"{name} may be an input, or only count the runs or their steps"
        elif _may_weigh_rows(column):
            doubts[name] = (
                f"{name} may be an input, or the rows' weights. kbsi uses no weights, so then declare "
                "the inputs' laws, or first draw the rows again by their weights"
            )
        else:
            inputs[name] = column
    for name, (values, _) in table.aside.items():
        if np.ptp(np.nan_to_num(values), axis=0).any():
            doubts[f"mean({name})"] = f"{name} is a series, which may be an input or a further result"
    if doubts:
        name = next(iter(doubts))
        as_an_id = f" If it names the runs, add {to_add('id', name)}." if "runs" in doubts[name] else ""
        raise InputError(
            f"{table.source}: {'; '.join(doubts.values())}. Name the inputs: "
            f"{inputs_option([*inputs, *doubts])}, or {inputs_option(inputs)} (in a study or in Python, "
            f"inputs).{as_an_id}"
        )
    return inputs


def _may_weigh_rows(column: Column) -> bool:
    """Tells whether the column is uneven enough to matter as weights, and has their name or their sum."""
    is_a_log = column.name.lower().startswith("log")
    weights = np.exp(column.numbers - column.numbers.max()) if is_a_log else column.numbers
    if not (weights.min() >= 0 and weights.std() > _UNEVEN * weights.mean()):
        return False
    return bool(_WEIGHT.fullmatch(column.name)) or (
        abs(column.numbers.sum() - 1) < 1e-3 and not column.is_whole
    )


def _rare_labels(column: Column) -> list[str]:
    """Returns the labels that occur once or, if hardly any is common, all of them."""
    counts = Counter(map(cache(folded), filter(None, column.keys)))
    are_many = len(counts) > min(_MOST_LABELS, len(column.keys) / 3)
    return [label for label in counts if are_many or counts[label] == 1]


def inputs_option(names: Iterable[str]) -> str:
    return "--inputs " + shlex.quote(",".join(f'"{name}"' if "," in name else name for name in names))


def input_values(table: Table, name: str, column: Column) -> Array:
    """Returns the column as floats with NaN for a gap, or as labels with None for one."""
    texts = column.texts or []
    numbers = column.numbers[~np.isnan(column.numbers)]
    # Where no cell is a number, even "none" and "crash" are labels.
    is_a_gap = marks_failure if len(numbers) else marks_overflow
    words = [
        text
        for text in dict.fromkeys(compress(texts, np.isnan(column.numbers).tolist()))
        if text and not is_a_gap(text)
    ]
    if not words:
        return column.numbers
    check_decoded(words, table.source)
    if len(np.unique(numbers)) > _MOST_NUMERIC_LABELS or is_distinct(column):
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


def without_a_marker(table: Table, name: str, values: Array, choices: Choices) -> Array:
    """Returns an input's values with NaN for a declared marker. Stops at one that is not declared."""
    while name not in choices.as_is and (marker := marker_in_an_input(values)) is not None:
        marked, level = values == marker, table.find(choices.fidelity)
        if level and set(level.values[marked]).isdisjoint(level.values[~marked]):
            break  # a level that holds an input constant lacks it
        if np.isfinite(without_markers(np.array(marker), choices.failed_value)):
            raise InputError(
                f"{table.place(int(marked.argmax()))}: the input {name} is {marker:.8g}, which "
                "stands out from its other values, as a marker of missing values would. If it is one, add "
                f"--failed-value={marker:.8g} (in a study, failed_value: {marker:.8g} under model). If it is "
                f"a true value, add --as-is {shlex.quote(name)} (in a study, as_is: [{name!r}])."
            )
        values = np.where(marked, np.nan, values)
    return values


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
                f"{inputs_option(other for other in inputs if other != name)} (in a study or in Python, "
                "inputs)."
            )
        else:
            for row in np.flatnonzero(blank).tolist():
                reasons[row] = f"the input {name} is missing in {table.place(row)}"
    return settled, inactive, reasons
