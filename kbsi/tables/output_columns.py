"""The values of a table's outputs: numbers, truth values or classes, and why a run has none."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from kbsi.base.arrays import Array, without_markers
from kbsi.base.errors import InputError, listing
from kbsi.tables.input_columns import WITH_UNIT
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import Column, Table
from kbsi.tables.text import tidy

_MOST_CLASSES = 12


def numeric_outputs(
    chosen: dict[str, Column], failed_value: Sequence[float], notes: list[str], warnings: list[str]
) -> tuple[dict[str, Column], list[str]]:
    """Returns the outputs as numbers, and the names of those that stand for a class.

    An output of labels becomes an event for each class. An output that no run gave is left out.
    """
    kept, empty = {}, []
    classes: list[str] = []
    for name, column in chosen.items():
        texts = [tidy(text) for text in column.texts or []] if np.isnan(column.numbers).all() else []
        labels = _class_labels(texts)
        if labels and {label.casefold() for label in labels} <= {"true", "false"}:
            kept[name] = column
        elif 1 < len(labels) <= min(_MOST_CLASSES, len(texts) / 3) and not all(map(marks_failure, labels)):
            own = {
                f"{name}={label}": np.where(np.isin(texts, labels), np.equal(texts, label), np.nan)
                for label in labels
            }
            kept |= {key: Column(key, values, column.texts) for key, values in own.items()}
            classes += own
            notes.append(
                f"{name} holds class labels, so each class is analysed as an event: {listing(own, 12)}."
            )
        elif np.isnan(without_markers(column.numbers, failed_value)).all():
            empty.append(name)
        else:
            kept[name] = column
    if empty and kept:
        warnings.append(
            f"No run gave a number for {listing(empty)} (the first has "
            f"'{chosen[empty[0]].text(0):.40}'), "
            "so that was set aside. The other outputs are not affected."
        )
    return kept or chosen, classes


def _class_labels(texts: list[str]) -> list[str]:
    """Returns the distinct labels, or none if the cells are numbers with units."""
    labels = sorted({text for text in texts if text and text.casefold() != "nan"})
    # Beside one other label, "failed" is a class. Beside more, it marks a failed run.
    good = [label for label in labels if not marks_failure(label)]
    if len(good) > 1:
        labels = good
    return [] if any(map(WITH_UNIT.match, labels)) else labels


def output_values(
    table: Table, columns: dict[str, Column], order: Array, failed_value: Sequence[float]
) -> tuple[Array, dict[int, str]]:
    """Returns the outputs in the given order of rows, and the reason for each run that is incomplete."""
    if not columns:
        raise InputError(f"{table.source} has no column of outputs. Name them with --outputs.")
    values = np.empty((len(order), len(columns)))
    reasons = dict.fromkeys(np.flatnonzero(order < 0).tolist(), f"it has no row in {table.source}")
    for j, (name, column) in enumerate(columns.items()):
        numbers = column.numbers
        truths = [{"true": 1.0, "false": 0.0}.get(text.casefold(), np.nan) for text in column.texts or []]
        if np.isnan(numbers).all():
            numbers = np.array(truths) if truths else numbers
        if np.isnan(numbers).all():
            raise InputError(
                f"{table.place(0)}: the output {name} is '{column.text(0)}', and no row has a number. "
                + (
                    "Remove the units from its cells."
                    if WITH_UNIT.match(column.text(0))
                    else "Choose outputs with --outputs."
                )
            )
        values[:, j] = np.where(order < 0, np.nan, without_markers(numbers, failed_value)[order])
        for row in np.flatnonzero(np.isnan(values[:, j])).tolist():
            cell = "" if column.field else column.text(order[row])[:60]
            reasons.setdefault(
                row, f"{name} is {repr(cell) if cell else 'blank'} in {table.place(order[row])}"
            )
    return values, reasons
