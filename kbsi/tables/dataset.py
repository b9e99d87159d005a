"""Finished runs from one table or two: which columns are inputs, outputs and ids, and which runs failed."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.fields.geometry import Field
from kbsi.tables.ids import counts_rows, id_columns, is_unnamed
from kbsi.tables.input_columns import input_values, sure_inputs, with_blanks_settled, without_a_marker
from kbsi.tables.joining import joined
from kbsi.tables.long import by_run
from kbsi.tables.output_columns import numeric_outputs, output_values
from kbsi.tables.status import failed_by_status, status_columns
from kbsi.tables.table import INDEX, Choices, Column, Table, without
from kbsi.tables.text import check_decoded, folded, to_add


@dataclass
class Dataset:
    source: str
    ids: list[str]
    inputs: dict[str, Array]  # floats, or objects (labels, booleans); NaN or None for a gap
    outputs: list[str]
    y: Array  # NaN where a run failed
    reasons: dict[int, str]  # by row
    notes: list[str] = field(default_factory=list)
    series: dict[str, dict[str, Any]] = field(default_factory=dict)
    classes: list[str] = field(default_factory=list)  # the outputs that are events, as 0 or 1
    inactive: dict[str, Array] = field(default_factory=dict)  # by input, the rows in which it is switched off
    fields: dict[str, Field] = field(default_factory=dict)

    @property
    def single(self) -> list[str]:
        """Returns the outputs that are no step of a series."""
        steps = {name for series in self.series.values() for name in series["outputs"]}
        return [name for name in self.outputs if name not in steps]


def dataset_from(x: Table, y: Table | None, choices: Choices) -> Dataset:
    """Returns the runs in the table x. Their outputs are in y or, without y, in x too."""
    results = by_run(y or x, replace(choices, inputs=None) if y else choices)
    x = x if y else results
    choices = replace(
        choices, inputs=x.expanded(choices.inputs or []), outputs=results.expanded(choices.outputs or [])
    )
    notes = list(dict.fromkeys(x.notes + results.notes))
    if y:
        ids, order, free = _joined_tables(x, results, choices, notes)
    else:
        ids, order = _ids_of(x, choices.inputs and choices.claimed, choices), np.arange(len(x))
        free = without(x.columns, ids)
        if not choices.outputs:
            example = shlex.quote([x.columns[-1].name, *x.series][-1] or "y")
            raise InputError(f"Say which columns of {x.source} are outputs, as in --outputs {example}.")
        # Without a header, the names are for the last columns.
        free = [x.column(name) for name in choices.outputs if name.isdigit()] or free[-len(choices.outputs) :]
    declared = [text.partition("=")[0] for text in choices.ok]
    free = without(free, [results.find(name) or x.column(name) for name in declared])
    chosen = _chosen(results, free, choices.outputs or [], "y")
    outputs, classes = numeric_outputs(chosen, choices.failed_value, notes)
    values, reasons = output_values(results, outputs, order, choices.failed_value)

    statuses = {
        status: (table, rows)
        for table, rows in ((x, np.arange(len(x))), (results, order))
        for status in status_columns(
            without(table.columns, [*map(table.find, choices.claimed), *chosen.values()]), choices.ok
        )
    }
    rest = without(x.columns, chosen.values())
    columns = _chosen(x, without(rest, [*ids, *statuses]), choices.inputs or [], "x")
    aside = {
        column.name or "the first column": "ids"
        if column in ids
        else "a status"
        if column in statuses
        else "not asked for"
        for column in without(rest, columns.values())
    }
    if not choices.inputs:
        columns = sure_inputs(x, columns, aside)
    inputs = {
        name: without_a_marker(x, name, input_values(x, name, column), choices)
        for name, column in columns.items()
    }
    check_decoded([*inputs, *outputs], x.source)
    inputs, inactive, missing = with_blanks_settled(x, inputs, values, notes)
    values[list(missing)] = np.nan
    for status in without(statuses, columns.values()):
        table, rows = statuses[status]
        missing |= failed_by_status(table, status, rows, values, choices.ok, list(inputs))
    aside |= dict.fromkeys(x.aside, "a series")
    if reasons_aside := [f"{name} ({why})" for name, why in aside.items() if name != INDEX]:
        notes.append(f"Set aside: {listing(reasons_aside, most=20)}.")
    return Dataset(
        source=listing(dict.fromkeys([x.source, results.source])),
        ids=ids[0].keys if ids else list(map(str, range(1, len(x) + 1))),
        inputs=inputs,
        outputs=list(outputs),
        y=values,
        reasons=reasons | missing,
        notes=notes,
        series={
            name: series
            for name, series in results.series.items()
            if outputs.keys() >= set(series["outputs"])
        },
        classes=[name for name in classes if name not in results.expanded(list(results.series))],
        inactive=inactive,
        fields={
            name: _in_order(column.field, order, values[:, j]).without_markers(choices.failed_value)
            for j, (name, column) in enumerate(outputs.items())
            if column.field
        },
    )


def _joined_tables(
    x: Table, y: Table, choices: Choices, notes: list[str]
) -> tuple[list[Column], Array, list[Column]]:
    """Returns the columns of ids in x, the row of y for each row of x, and the possible outputs."""
    name = choices.id or ""
    in_y = bool(name.isdigit() or y.find(name))
    in_x = name.isdigit() or x.find(name) or not in_y
    x_ids = _ids_of(x, choices.inputs, choices if in_x else replace(choices, id=None))
    y_ids = _ids_of(y, choices.outputs, choices if in_y else replace(choices, id=None))
    named = [column.name for column in y_ids if not is_unnamed(column)]
    if x_ids and len(named) > 1 and not (in_y or choices.join == "position"):
        raise InputError(f"{y.source} has several columns of ids to join by. Add {to_add('id', *named)}.")
    y_id = y_ids[0] if y_ids else None
    x_id = min(
        x_ids, key=lambda column: not name and folded(column.name) not in map(folded, named), default=None
    )
    order, how = joined(x, x_id, y, y_id, choices.join or (name and "id"))
    notes.append(f"The two tables were joined {how}.")
    free = without(y.columns, y_ids)
    if y.headed and len(free) > 1:  # results often repeat the inputs
        free = [column for column in free if not (x.find(column.name) or counts_rows(y, column))]
    elif y.headed and free and x.find(free[0].name) and not choices.outputs:  # as np.sin(x.a) is named
        free = [replace(free[0], name="y")]
    return x_ids, order, free


def _ids_of(table: Table, names: Sequence[str] | None, choices: Choices) -> list[Column]:
    """Returns the columns of ids. Without a header, there are none if `names` has one for every column."""
    return id_columns(table, choices) if table.headed or len(names or []) != len(table.columns) else []


def _chosen(table: Table, free: list[Column], names: Sequence[str], letter: str) -> dict[str, Column]:
    """Returns the named columns, or else all the free ones. Without a header, `letter` starts their names."""
    if not table.headed:
        words = [name for name in names if not name.isdigit()]
        if mentioned := [
            name for name in words if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", table.preamble, re.I)
        ]:
            raise InputError(
                f"{table.source} mentions '{mentioned[0]}' above its numbers, but not in a header with one "
                f"name for each of its {len(table.columns)} columns. Choose the columns by their numbers, as "
                f"in --outputs {len(table.columns)}, or put names that hold spaces or commas in quotes."
            )
        usual = ["y"] if letter == "y" and len(free) == 1 else [f"{letter}{j + 1}" for j in range(len(free))]
        if len(words) == len(free) and set(words) != set(usual):
            return dict(zip(words, free, strict=True))
        if not set(words) <= set(usual):
            raise InputError(
                f"{table.source} has no header and {counted(len(free), 'column')} to name, but got "
                f"{listing(names)}. Name them all, or choose some by their numbers."
            )
        for column, name in zip(free, usual, strict=True):
            column.name = name
    if names:
        return {table.column(name).name if name.isdigit() else name: table.column(name) for name in names}
    chosen = {column.name: column for column in free}
    if "" in chosen or len(chosen) < len(free):
        header = listing((repr(column.name) for column in free), 20)
        raise InputError(f"{table.source} has the columns {header}. Give each a name of its own.")
    return chosen


def _in_order(field: Field, order: Array, column: Array) -> Field:
    """Returns the field with its runs in this order, and with no value in the runs whose `column` is NaN."""
    if np.array_equal(order, range(len(field.values))) and np.array_equal(np.isfinite(column), field.present):
        return field
    ordered = field.take(order)
    ordered.values[np.isnan(column)] = np.nan
    return ordered
