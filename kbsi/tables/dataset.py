"""Finished runs from one table or two: which columns are inputs, outputs and ids, and which runs failed."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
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
from kbsi.tables.input_columns import InputColumns
from kbsi.tables.long import by_run
from kbsi.tables.output_columns import numeric_outputs, output_values
from kbsi.tables.table import Column, Table, without
from kbsi.tables.text import tidy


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
        """Returns the outputs that are no step of a series."""
        steps = {name for each in self.series.values() for name in each["outputs"]}
        return [name for name in self.outputs if name not in steps]


@dataclass(frozen=True)
class Choices:
    """What the user says about the columns.

    `inputs` and `outputs` choose among named columns, or name unnamed ones in order.
    """

    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    failed_value: Sequence[float] = ()
    id: str | None = None
    join: str | None = None
    along: str | None = None
    counter_is_an_input: bool = False

    @property
    def claimed(self) -> list[str]:
        """Returns the names of the inputs and the outputs, none of which can be an id."""
        return [*(self.inputs or []), *(self.outputs or [])]


@dataclass
class _Roles:
    """The columns that are ids and outputs, and the row of results that belongs to each row of inputs."""

    ids: list[Column]  # every column of ids in the table of inputs
    run_id: Column | None  # the column whose ids name the runs
    outputs: dict[str, Column]
    order: Array  # -1 for a run that has no row of results
    notes: list[str]


def dataset_from(x: Table, y: Table | None, choices: Choices) -> Dataset:
    """Returns the runs in the table x. Their outputs are in y or, without y, in x too."""
    if y is None:
        x = results = by_run(x, choices.outputs, choices.inputs or [], choices.id, choices.along)
        source = x.source
    else:
        results = by_run(y, choices.outputs, [], choices.id, choices.along)
        source = listing([x.source, y.source])
    choices = replace(
        choices,
        inputs=choices.inputs and x.expanded(choices.inputs),
        outputs=choices.outputs and results.expanded(choices.outputs),
    )
    roles = _roles_in_one_table(x, choices) if y is None else _roles_in_two_tables(x, results, choices)
    free, ids = _free_and_id_columns(x, roles, choices.counter_is_an_input)
    notes = roles.notes
    warnings: list[str] = []
    outputs, classes = numeric_outputs(roles.outputs, choices.failed_value, notes, warnings)
    values, reasons = output_values(results, outputs, roles.order, choices.failed_value)

    inputs, unasked = _inputs_among(x, free, choices.inputs)
    missing = inputs.settle_blanks(np.isfinite(values).sum(axis=1) > 0)
    values[list(missing)] = np.nan
    aside = _set_aside(ids, unasked, inputs, notes)
    counters = [] if choices.inputs or choices.id else [column for column in ids if _only_counts(x, column)]
    return Dataset(
        source=source,
        ids=keys_of(roles.run_id) if roles.run_id else [str(row + 1) for row in range(len(x))],
        inputs=inputs.values,
        outputs=list(outputs),
        y=values,
        reasons=reasons | missing,
        notes=notes + inputs.notes,
        warnings=warnings + inputs.warnings,
        series={
            name: each for name, each in results.series.items() if outputs.keys() >= set(each["outputs"])
        },
        classes=classes,
        inactive=inputs.inactive,
        aside={name: x.series_aside(name) for name in (*aside, *x.aside)},
        counter=next(iter(counters), None),
        fields={
            name: _in_order(each.field, roles.order, values[:, j]).without_markers(choices.failed_value)
            for j, (name, each) in enumerate(outputs.items())
            if each.field
        },
    )


def _roles_in_one_table(table: Table, choices: Choices) -> _Roles:
    named = len(choices.claimed) if choices.inputs else None
    ids = _ids_among_inputs(table, choices.id, named, choices)
    notes = list(table.notes)
    outputs = _outputs_of_one_table(table, ids, choices.outputs, notes)
    return _Roles(ids, next(iter(ids), None), outputs, np.arange(len(table)), notes)


def _roles_in_two_tables(x: Table, y: Table, choices: Choices) -> _Roles:
    inputs, outputs = choices.inputs, choices.outputs
    id_name = choices.id if _has(x, choices.id) or not _has(y, choices.id) else None
    x_ids = _ids_among_inputs(x, id_name, len(inputs) if inputs else None, choices)
    y_ids = _ids_of(y, choices.id, choices.claimed, len(outputs) if outputs else None)
    x_id, y_id = _joining_columns(x, next(iter(x_ids), None), y, next(iter(y_ids), None), choices)
    order, joining = joined(x, x_id, y, y_id, choices.join == "position")
    rest = without(y.columns, [y_id, *y_ids])
    if y.headed and not outputs:
        rest = _new_columns(x, rest)
    return _Roles(x_ids, x_id, _chosen(y, rest, outputs, "y"), order, x.notes + y.notes + joining)


def _ids_among_inputs(table: Table, name: str | None, named: int | None, choices: Choices) -> list[Column]:
    ids = _ids_of(table, name, choices.claimed, named)
    if choices.counter_is_an_input:
        return [column for column in ids if not _only_counts(table, column)]
    return ids


def _free_and_id_columns(
    table: Table, roles: _Roles, counter_is_an_input: bool
) -> tuple[list[Column], list[Column]]:
    """Returns the columns that may be inputs, and the columns of ids that are set aside."""
    rest = without(table.columns, roles.outputs.values())
    free = without(rest, roles.ids if counter_is_an_input else [roles.run_id, *roles.ids])
    return free, [column for column in without(rest, free) if column.name != INDEX]


def _inputs_among(
    table: Table, free: list[Column], names: Sequence[str] | None
) -> tuple[InputColumns, list[Column]]:
    """Returns the inputs, and the free columns that were not asked for."""
    chosen = _chosen(table, free, names, "x")
    inputs = InputColumns(table, asked=names is not None and table.headed)
    for name, column in chosen.items():
        inputs.add(name, column)
    return inputs, without(free, chosen.values())


def _set_aside(ids: list[Column], unasked: list[Column], inputs: InputColumns, notes: list[str]) -> list[str]:
    """Returns the names of the columns that are not used, and adds a note with the reasons."""
    aside = {column.name or "the first column": "run ids; --inputs would keep it" for column in ids}
    aside |= {column.name: "not asked for" for column in unasked} | inputs.aside
    if aside:
        notes.append(f"Set aside: {listing((f'{name} ({why})' for name, why in aside.items()), most=20)}.")
    return list(aside)


def _in_order(own: Field, order: Array, column: Array) -> Field:
    """Returns the field with its runs in this order, and with no value in the runs whose `column` is NaN."""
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
    x: Table, x_id: Column | None, y: Table, y_id: Column | None, choices: Choices
) -> tuple[Column | None, Column | None]:
    if x_id and not choices.id:
        y_id = references(x_id, y, y_id, choices.claimed) or y_id
    if not (x_id and y_id):
        x_id, y_id = shared_ids(x, y, choices.claimed) or (x_id, y_id)
    if not (x_id and y_id) and (choices.join == "id" or (choices.id and not choices.join)):
        raise InputError(f"{(y if x_id else x).source} has no ids to join by. Name their column with --id.")
    return x_id, y_id


def _ids_of(table: Table, name: str | None, claimed: Sequence[str], named: int | None) -> list[Column]:
    """Returns the columns of ids, with the one called `name` first.

    `named` is the number of columns that the user has named. If that is all the columns of a table without a
    header, none is left to be an id.
    """
    found = [] if not table.headed and named == len(table.columns) else id_columns(table, claimed)
    return [table.column(name), *(column for column in found if named_like_an_id(column))] if name else found


def _outputs_of_one_table(
    table: Table, ids: list[Column], outputs: Sequence[str] | None, notes: list[str]
) -> dict[str, Column]:
    free = without(table.columns, ids)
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
    """Returns the columns of results that do not repeat an input of x.

    A lone column that has an input's name but other values is an output, and is renamed.
    """
    columns = [column for column in columns if not column.is_index]
    twins = [x.find(column.name) if x.headed else None for column in columns]
    if len(columns) == 1 and twins[0] and not repeats(twins[0], columns[0]):
        return [replace(columns[0], name=f"{columns[0].name} (output)" if x.find("y") else "y")]
    return [column for column, twin in zip(columns, twins, strict=True) if not twin]


def _chosen(table: Table, free: list[Column], names: Sequence[str] | None, letter: str) -> dict[str, Column]:
    """Returns the named columns, or else all the free ones. Without a header, `letter` starts their names."""
    if not table.headed:
        words = [name for name in names or [] if not name.isdigit()]
        _check_preamble(table, words)
        usual = {f"{letter}{j + 1}" for j in range(len(free))}
        if names and words and len(names) == len(free) and set(names) != usual:
            return dict(zip(names, free, strict=True))
        _name_by_position(table, free, names or [], letter)
    if names:
        found = [(name, table.column(name)) for name in names]
        return {column.name if name.isdigit() else name: column for name, column in found}
    _check_distinct_names(table, free)
    return {column.name: column for column in free}


def _check_preamble(table: Table, names: list[str]) -> None:
    """Refuses a name that stands above a table without a header, since a header was probably missed."""
    for name, line in product(names, table.preamble):
        if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", tidy(line), re.IGNORECASE):
            raise InputError(
                f"{table.source} mentions '{name}' above its numbers, but not in a header with one name "
                f"for each of its {len(table.columns)} columns. Choose the columns by their numbers, as "
                f"in --outputs {len(table.columns)}, or separate the names by two spaces."
            )


def _name_by_position(table: Table, free: list[Column], names: Sequence[str], letter: str) -> None:
    """Names the free columns x1, x2, ... or y1, y2, ..., and checks that `names` are among them."""
    for j, column in enumerate(free):
        column.name = "y" if letter == "y" and len(free) == 1 else f"{letter}{j + 1}"
    if not all(name.isdigit() or table.find(name) for name in names):
        raise InputError(
            f"{table.source} has no header and {counted(len(free), 'column')} to name, but "
            f"{listing(names)} {'were' if len(names) > 1 else 'was'} given. Name them all, or choose "
            "some by their numbers."
        )


def _check_distinct_names(table: Table, columns: list[Column]) -> None:
    for name, count in Counter(column.name for column in columns).items():
        if count > 1 or not name:
            what = f"{count} columns named '{name}'" if name else "a column without a name"
            raise InputError(f"{table.source} has {what}. Give each column a name of its own.")
