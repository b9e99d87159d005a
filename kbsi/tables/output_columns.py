"""The values of a table's outputs: numbers or events, and why a run has none."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kbsi.base.arrays import Array, without_markers
from kbsi.base.errors import InputError, listing
from kbsi.tables.ids import holds_quantities
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import Column, Table
from kbsi.tables.text import check_decoded, tidy

_MOST_CLASSES = 12
_NO_LABEL = {"", "nan", "na", "n/a"}


def numeric_outputs(
    chosen: dict[str, Column], failed_value: Sequence[float], notes: list[str]
) -> tuple[dict[str, Column], list[str]]:
    """Returns the outputs as numbers, and the names of those that are events.

    An output of 0 and 1 is an event, and so is each label of one that holds labels. An output that no run
    gave is left out.
    """
    outputs: dict[str, Column] = {}
    for name, column in chosen.items():
        texts = list(map(tidy, column.texts or [])) if np.isnan(_numbers_of(column)).all() else []
        labels = sorted(label for label in set(texts) if label.casefold() not in _NO_LABEL)
        if 1 < len(labels) <= min(_MOST_CLASSES, len(texts) / 3) and not (
            holds_quantities(column) or all(map(marks_failure, labels))
        ):
            for label in labels:
                shown = np.where(np.isin(texts, labels), np.equal(texts, label), np.nan)
                outputs[f"{name}={label}"] = replace(column, numbers=shown)
        else:
            outputs[name] = column
    numbers = {name: without_markers(_numbers_of(column), failed_value) for name, column in outputs.items()}
    empty = [name for name in outputs if np.isnan(numbers[name]).all()]
    if 0 < len(empty) < len(outputs):
        notes.append(f"No run gave a number for {listing(empty)}, so that was set aside.")
        outputs = {name: column for name, column in outputs.items() if name not in empty}
    return outputs, [
        name
        for name in outputs
        if np.array_equal(np.unique(numbers[name][np.isfinite(numbers[name])]), [0, 1])
    ]


def _numbers_of(column: Column) -> Array:
    """Returns the column's numbers or, if it has none, 1 for true and 0 for false."""
    if not column.texts or np.isfinite(column.numbers).any():
        return column.numbers
    return np.array([{"true": 1, "false": 0}.get(text.casefold(), np.nan) for text in column.texts], float)


def output_values(
    table: Table, columns: dict[str, Column], order: Array, failed_value: Sequence[float]
) -> tuple[Array, dict[int, str]]:
    """Returns the outputs in the given order of rows, and the reason for each run that is incomplete."""
    if not columns:
        raise InputError(f"{table.source} has no column of outputs. Name them with --outputs.")
    values = np.empty((len(order), len(columns)))
    reasons = dict.fromkeys(np.flatnonzero(order < 0).tolist(), f"it has no row in {table.source}")
    for j, (name, column) in enumerate(columns.items()):
        numbers = _numbers_of(column)
        if np.isnan(numbers).all():
            check_decoded([column.text(0)], table.source)
            raise InputError(
                f"{table.place(0)}: the output {name} is '{column.text(0)}', and no row has a number. Write "
                "plain numbers without units, or choose the outputs with --outputs."
            )
        values[:, j] = np.where(order < 0, np.nan, without_markers(numbers, failed_value)[order])
        for row in np.flatnonzero(np.isnan(values[:, j])).tolist():
            cell = column.text(order[row])[:60]
            check_decoded([cell], table.source)
            # Runs must not be dropped for a way to write numbers, such as (1.5), or read in another column.
            is_a_number = re.fullmatch(r"[\W\d]*\d[\W\d]*", cell) and np.isnan(numbers[order[row]])
            if is_a_number or table.find(cell):
                raise InputError(
                    f"{table.place(order[row])}: {name} is '{cell}'. Write a plain number, or NaN for a "
                    "failed run, and give the table one header."
                )
            reasons.setdefault(
                row, f"{name} is {repr(cell) if cell else 'blank'} in {table.place(order[row])}"
            )
    return values, reasons
