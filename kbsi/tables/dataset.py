"""Finished runs from one table or two: which columns are inputs, outputs and ids, and which runs failed."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.fields.geometry import Field
from kbsi.tables.ids import counts_rows, id_columns, is_unnamed
from kbsi.tables.input_columns import input_values, sure_inputs, with_blanks_settled
from kbsi.tables.joining import joined, repeats, share_first_column
from kbsi.tables.long import by_run
from kbsi.tables.output_columns import failed_by_status, numeric_outputs, output_values
from kbsi.tables.table import INDEX, Choices, Column, Table, without
from kbsi.tables.text import check_decoded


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
    if y is None:
        x = results = by_run(x, choices)
    else:
        results = by_run(y, replace(choices, inputs=None))
    choices = replace(
        choices, inputs=x.expanded(choices.inputs or []), outputs=results.expanded(choices.outputs or [])
    )
    notes = list(dict.fromkeys(x.notes + results.notes))
    if y is None:
        ids = _ids_of(x, choices.id, choices.inputs and choices.claimed, choices)
        order = np.arange(len(x))
        chosen = _outputs_of_one_table(x, without(x.columns, ids), choices.outputs, notes)
    else:
        ids, order, chosen = _runs_in_two_tables(x, results, choices, notes)
    outputs, classes = numeric_outputs(chosen, choices.failed_value, notes)
    values, reasons = output_values(results, outputs, order, choices.failed_value)

    rest = without(x.columns, chosen.values())
    columns = _chosen(x, without(rest, ids), choices.inputs, "x")
    aside = {
        column.name or "the first column": "ids" if column in ids else "not asked for"
        for column in without(rest, columns.values())
    }
    if not choices.inputs:
        columns = sure_inputs(x, columns, values, aside)
    inputs = {name: input_values(x, name, column) for name, column in columns.items()}
    check_decoded([*inputs, *outputs], x.source)
    inputs, inactive, missing = with_blanks_settled(x, inputs, values, notes)
    missing |= failed_by_status(results, [*columns.values(), *chosen.values()], order, values)
    values[list(missing)] = np.nan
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


def _runs_in_two_tables(
    x: Table, y: Table, choices: Choices, notes: list[str]
) -> tuple[list[Column], Array, dict[str, Column]]:
    """Returns the columns of ids in x, the row of y for each row of x, and the outputs."""
    name = choices.id or ""
    in_y = name.isdigit() or (name and y.find(name))
    x_name = name if name.isdigit() or not in_y or x.find(name) else None
    y_name = name if in_y else None
    x_ids, y_ids = _ids_of(x, x_name, choices.inputs, choices), _ids_of(y, y_name, choices.outputs, choices)
    if not (x_ids and y_ids) and share_first_column(x, y) and y.columns[0].name not in choices.claimed:
        x_ids, y_ids = x_ids or x.columns[:1], y_ids or y.columns[:1]
    order, how = joined(
        x, _to_join_by(x_ids, x_name), y, _to_join_by(y_ids, y_name), choices.join or (name and "id")
    )
    notes.append(f"The two tables were joined {how}.")
    rest = without(y.columns, y_ids)
    if y.headed and not choices.outputs:
        rest = _new_columns(x, y, rest)
    return x_ids, order, _chosen(y, rest, choices.outputs, "y")


def _to_join_by(ids: list[Column], declared: str | None) -> list[Column]:
    """Returns the ids that may join two tables. A counter that a program wrote says less than any other."""
    return ids[:1] if declared else [column for column in ids if not is_unnamed(column)] or ids


def _ids_of(
    table: Table, declared: str | None, names: Sequence[str] | None, choices: Choices
) -> list[Column]:
    """Returns the columns of ids. Without a header, there are none if `names` has one for every column."""
    if not table.headed and not declared and len(names or []) == len(table.columns):
        return []
    return id_columns(table, declared, list(filter(None, map(table.find, choices.claimed))))


def _outputs_of_one_table(
    table: Table, free: list[Column], outputs: Sequence[str] | None, notes: list[str]
) -> dict[str, Column]:
    if not outputs:
        example = ["", *(column.name for column in free), *table.series][-1] or "y"
        raise InputError(
            f"Say which columns of {table.source} are outputs, as in --outputs {shlex.quote(example)}."
        )
    if table.headed or all(map(str.isdigit, outputs)):
        return _chosen(table, free, outputs, "y")
    notes.append(
        f"{table.source} has no header, so its last {counted(len(outputs), 'column')} were taken as outputs."
    )
    return _chosen(table, free[-len(outputs) :], outputs, "y")


def _new_columns(x: Table, y: Table, columns: list[Column]) -> list[Column]:
    """Returns the columns of results that neither count the rows nor repeat an input of x.

    A lone column that has an input's name but other values is an output, and is renamed.
    """
    columns = [column for column in columns if not column.is_index]
    if len(columns) > 1:
        return [column for column in columns if not (x.find(column.name) or counts_rows(y, column))]
    if columns and (twin := x.find(columns[0].name)):
        return (
            []
            if repeats(twin, columns[0])
            else [replace(columns[0], name=f"{twin.name} (output)" if x.find("y") else "y")]
        )
    return columns


def _chosen(table: Table, free: list[Column], names: Sequence[str] | None, letter: str) -> dict[str, Column]:
    """Returns the named columns, or else all the free ones. Without a header, `letter` starts their names."""
    names = names or []
    if not table.headed:
        usual = ["y"] if letter == "y" and len(free) == 1 else [f"{letter}{j + 1}" for j in range(len(free))]
        words = [name for name in names if not name.isdigit() and name not in usual]
        _check_names_without_a_header(
            table,
            [name for name in names if not name.isdigit()],
            len(names) != len(free) and bool(words),
            len(free),
        )
        for column, name in zip(free, names if words else usual, strict=True):
            column.name = name
        if words:
            return dict(zip(names, free, strict=True))
    if names:
        return {table.column(name).name if name.isdigit() else name: table.column(name) for name in names}
    for name, count in Counter(column.name for column in free).items():
        if count > 1 or not name:
            what = f"{count} columns named '{name}'" if name else "a column without a name"
            raise InputError(f"{table.source} has {what}. Give each column a name of its own.")
    return {column.name: column for column in free}


def _check_names_without_a_header(table: Table, names: list[str], miscounted: bool, columns: int) -> None:
    for name in names:
        if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", table.preamble, re.IGNORECASE):
            raise InputError(
                f"{table.source} mentions '{name}' above its numbers, but not in a header with one name "
                f"for each of its {len(table.columns)} columns. Choose the columns by their numbers, as "
                f"in --outputs {len(table.columns)}, or put names that hold spaces or commas in quotes."
            )
    if miscounted:
        raise InputError(
            f"{table.source} has no header and {counted(columns, 'column')} to name, but got "
            f"{listing(names)}. Name them all, or choose some by their numbers."
        )


def _in_order(field: Field, order: Array, column: Array) -> Field:
    """Returns the field with its runs in this order, and with no value in the runs whose `column` is NaN."""
    if np.array_equal(order, range(len(field.values))) and np.array_equal(np.isfinite(column), field.present):
        return field
    ordered = field.take(order)
    ordered.values[np.isnan(column)] = np.nan
    return ordered
