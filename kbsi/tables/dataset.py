"""Finished runs from one table or two: which columns are inputs, outputs and ids, and which runs failed."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from kbsi.base.arrays import Array, without_markers
from kbsi.base.errors import InputError, counted, listing
from kbsi.base.expressions import Operand
from kbsi.fields.geometry import Field
from kbsi.tables.ids import (
    INDEX,
    id_columns,
    joined,
    keys_of,
    named_like_an_id,
    references,
    repeats,
    shared_ids,
)
from kbsi.tables.input_columns import WITH_UNIT, InputColumns
from kbsi.tables.long import by_run
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import Column, Table
from kbsi.tables.text import tidy

_MOST_CLASSES = 12


@dataclass
class Dataset:
    source: str
    ids: list[str]
    inputs: dict[str, Array]  # floats, or objects (labels, booleans); NaN or None for a gap
    outputs: list[str]
    y: Array  # NaN where a run failed
    reasons: dict[int, str]  # by row
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    series: dict[str, dict[str, Any]] = field(default_factory=dict)
    classes: list[str] = field(default_factory=list)  # the outputs that each stand for one label
    inactive: dict[str, Array] = field(default_factory=dict)  # by input, the rows in which it is switched off
    aside: dict[str, Operand | None] = field(default_factory=dict)  # with its values, if it is a series
    counter: Column | None = None  # was taken for the runs' ids only because it counts up
    fields: dict[str, Field] = field(default_factory=dict)

    @property
    def single(self) -> list[str]:
        """The outputs that are no step of a series."""
        steps = {name for each in self.series.values() for name in each["outputs"]}
        return [name for name in self.outputs if name not in steps]


@dataclass(frozen=True)
class Choices:
    """`inputs` and `outputs` choose among named columns, or name unnamed ones in order."""

    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    failed_value: Sequence[float] = ()
    id: str | None = None
    join: str | None = None
    along: str | None = None
    counter_is_an_input: bool = False


def dataset_from(x: Table, y: Table | None, choices: Choices) -> Dataset:
    results = by_run(y or x, choices.outputs, [] if y else choices.inputs or [], choices.id, choices.along)
    x, y = (x, results) if y else (results, None)
    inputs, outputs = (
        names and table.expanded(names) for table, names in ((x, choices.inputs), (results, choices.outputs))
    )
    claimed = [*(inputs or []), *(outputs or [])]
    named = len(inputs) + (0 if y else len(outputs or [])) if inputs else None
    x_ids = _ids_of(
        x, choices.id if not y or _has(x, choices.id) or not _has(y, choices.id) else None, claimed, named
    )
    if choices.counter_is_an_input:
        x_ids = [column for column in x_ids if not _only_counts(x, column)]
    x_id, notes, warnings, order = next(iter(x_ids), None), list(x.notes), list[str](), np.arange(len(x))
    if y is None:
        chosen = _outputs_of_one_table(x, x_ids, outputs, notes)
    else:
        y_ids = _ids_of(y, choices.id, claimed, len(outputs) if outputs else None)
        x_id, y_id = _joining_columns(x, x_id, y, next(iter(y_ids), None), claimed, choices)
        order, joining = joined(x, x_id, y, y_id, choices.join == "position")
        rest = _without(y.columns, [y_id, *y_ids])
        chosen = _chosen(y, rest if outputs or not y.headed else _new_columns(x, rest), outputs, "y")
        notes += y.notes + joining
    asked = list(chosen.values())
    free = _without(x.columns, [None if choices.counter_is_an_input else x_id, *x_ids, *asked])
    ids = [column for column in _without(x.columns, [*free, *asked]) if column.name != INDEX]
    chosen, classes = _numeric_outputs(chosen, choices.failed_value, notes, warnings)
    values, reasons = output_values(results, chosen, order, choices.failed_value)

    candidates, found = _chosen(x, free, inputs, "x"), InputColumns(x, inputs is not None and x.headed)
    for name, column in candidates.items():
        found.add(name, column)
    missing = found.settle_blanks(np.isfinite(values).sum(axis=1) > 0)
    values[list(missing)] = np.nan
    aside = {column.name or "the first column": "run ids; --inputs would keep it" for column in ids}
    aside |= {column.name: "not asked for" for column in _without(free, candidates.values())} | found.aside
    if aside:
        notes.append(f"Set aside: {listing((f'{name} ({why})' for name, why in aside.items()), most=20)}.")
    counters = [column for column in ids if _only_counts(x, column) and not (inputs or choices.id)]
    return Dataset(
        source=listing([x.source, *([y.source] if y else [])]),
        ids=keys_of(x_id) if x_id else [str(row + 1) for row in range(len(x))],
        inputs=found.values,
        outputs=list(chosen),
        y=values,
        reasons=reasons | missing,
        notes=notes + found.notes,
        warnings=warnings + found.warnings,
        series={name: each for name, each in results.series.items() if chosen.keys() >= set(each["outputs"])},
        classes=classes,
        inactive=found.inactive,
        aside={name: x.series_aside(name) for name in (*aside, *x.aside)},
        counter=next(iter(counters), None),
        fields={
            name: _in_order(each.field, order, values[:, j]).without_markers(choices.failed_value)
            for j, (name, each) in enumerate(chosen.items())
            if each.field
        },
    )


def _in_order(own: Field, order: Array, column: Array) -> Field:
    """The runs whose `column` is NaN get no cell."""
    if np.array_equal(order, np.arange(len(own.values))) and np.array_equal(np.isfinite(column), own.present):
        return own
    ordered = own.take(order)
    ordered.values[np.isnan(column)] = np.nan
    return ordered


def _has(table: Table, name: str | None) -> bool:
    return bool(name and (name.isdigit() or table.find(name)))


def _only_counts(table: Table, column: Column) -> bool:
    is_named = column.name == INDEX or (table.headed and named_like_an_id(column))
    return not is_named and bool(np.isfinite(column.numbers).all())


def _joining_columns(
    x: Table, x_id: Column | None, y: Table, y_id: Column | None, claimed: Sequence[str], choices: Choices
) -> tuple[Column | None, Column | None]:
    if x_id and not choices.id:
        y_id = references(x_id, y, y_id, claimed) or y_id
    if not (x_id and y_id):
        x_id, y_id = shared_ids(x, y, claimed) or (x_id, y_id)
    if not (x_id and y_id) and (choices.join == "id" or (choices.id and not choices.join)):
        raise InputError(f"{(y if x_id else x).source} has no ids to join by. Name their column with --id.")
    return x_id, y_id


def _ids_of(table: Table, name: str | None, claimed: Sequence[str], named: int | None) -> list[Column]:
    """Names for every column of a table without a header leave none to be an id."""
    found = [] if not table.headed and named == len(table.columns) else id_columns(table, claimed)
    return [table.column(name), *(column for column in found if named_like_an_id(column))] if name else found


def _without(columns: Iterable[Column], others: Iterable[Column | None]) -> list[Column]:
    taken = set(map(id, others))
    return [column for column in columns if id(column) not in taken]


def _outputs_of_one_table(
    table: Table, ids: list[Column], outputs: Sequence[str] | None, notes: list[str]
) -> dict[str, Column]:
    free = _without(table.columns, ids)
    if not outputs:
        example = [*(column.name for column in free), *table.series][-1] or "y"
        raise InputError(
            f"Say which columns of {table.source} are outputs, as in --outputs {shlex.quote(example)}."
        )
    if table.headed or all(name.isdigit() for name in outputs):
        return _chosen(table, free, outputs, "y")
    notes.append(
        f"{table.source} has no header, so its last {counted(len(outputs), 'column')} were taken as outputs."
    )
    return _chosen(table, free[-len(outputs) :], outputs, "y")


def _new_columns(x: Table, columns: list[Column]) -> list[Column]:
    """A table of results often repeats its inputs. A lone column may only have kept an input's name."""
    columns = [column for column in columns if not column.is_index]
    twins = [x.find(column.name) if x.headed else None for column in columns]
    if len(columns) == 1 and twins[0] and not repeats(twins[0], columns[0]):
        return [replace(columns[0], name=f"{columns[0].name} (output)" if x.find("y") else "y")]
    return [column for column, twin in zip(columns, twins, strict=True) if not twin]


def _numeric_outputs(
    chosen: dict[str, Column], failed_value: Sequence[float], notes: list[str], warnings: list[str]
) -> tuple[dict[str, Column], list[str]]:
    """With an event for each class of an output of labels, and without any output that no run gave."""
    kept, classes, hopeless = {}, list[str](), []
    for name, column in chosen.items():
        texts = [tidy(text) for text in column.texts or []] if np.isnan(column.numbers).all() else []
        labels = sorted({text for text in texts if text and text.casefold() != "nan"})
        # Beside one other label, "failed" is a class. Beside more, it marks a failed run.
        labels = good if len(good := [label for label in labels if not marks_failure(label)]) > 1 else labels
        labels *= not any(map(WITH_UNIT.match, labels))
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
            hopeless.append(name)
        else:
            kept[name] = column
    if hopeless and kept:
        warnings.append(
            f"No run gave a number for {listing(hopeless)} (the first has "
            f"'{chosen[hopeless[0]].text(0):.40}'), "
            "so that was set aside. The other outputs are not affected."
        )
    return kept or chosen, classes


def _chosen(table: Table, free: list[Column], names: Sequence[str] | None, letter: str) -> dict[str, Column]:
    if not table.headed:
        for name, line in product(names or [], table.preamble):
            if not name.isdigit() and re.search(
                rf"(?<!\w){re.escape(name)}(?!\w)", tidy(line), re.IGNORECASE
            ):
                raise InputError(
                    f"{table.source} mentions '{name}' above its numbers, but not in a header with one name "
                    f"for each of its {len(table.columns)} columns. Choose the columns by their numbers, as "
                    f"in --outputs {len(table.columns)}, or separate the names by two spaces."
                )
        if names and not all(name.isdigit() for name in names) and len(names) == len(free):
            usual = {f"{letter}{j + 1}" for j in range(len(free))}
            if set(names) != usual:
                return dict(zip(names, free, strict=True))
        for j, column in enumerate(free):
            column.name = "y" if letter == "y" and len(free) == 1 else f"{letter}{j + 1}"
        if names and not all(name.isdigit() or table.find(name) for name in names):
            raise InputError(
                f"{table.source} has no header and {counted(len(free), 'column')} to name, but "
                f"{listing(names)} {'were' if len(names) > 1 else 'was'} given. Name them all, or choose "
                "some by their numbers."
            )
    if names:
        found = [(name, table.column(name)) for name in names]
        return {column.name if name.isdigit() else name: column for name, column in found}
    for name, count in Counter(column.name for column in free).items():
        if count > 1 or not name:
            what = f"{count} columns named '{name}'" if name else "a column without a name"
            raise InputError(f"{table.source} has {what}. Give each column a name of its own.")
    return {column.name: column for column in free}


def output_values(
    table: Table, columns: dict[str, Column], order: Array, failed_value: Sequence[float]
) -> tuple[Array, dict[int, str]]:
    """The outputs in the given order of rows, and why each incomplete run is so."""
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
