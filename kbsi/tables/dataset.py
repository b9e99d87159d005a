"""Finished runs from one table or two: which columns are inputs, outputs and ids, and which runs failed."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from kbsi.base.arrays import Array, without_markers
from kbsi.base.errors import InputError, counted, listing
from kbsi.fields.output import Output
from kbsi.tables.ids import counts_rows, id_columns
from kbsi.tables.input_columns import input_values, is_a_remark, sure_inputs, with_blanks_settled
from kbsi.tables.joining import joined
from kbsi.tables.long import by_run
from kbsi.tables.output_columns import failed_by_status, output_values, outputs_in, status_columns
from kbsi.tables.table import INDEX, Choices, Table, heading
from kbsi.tables.text import check_decoded


@dataclass
class Dataset:
    source: str
    ids: list[str]
    inputs: dict[str, Array]  # floats, or objects (labels, booleans); NaN or None for a gap
    outputs: list[str]
    y: Array  # NaN where a run failed
    reasons: dict[int, str]  # by row
    notes: list[str]
    classes: list[str]  # the outputs that are events, as 0 or 1
    inactive: dict[str, Array]  # by input, the rows in which it is switched off
    arrays: dict[str, Output]  # the series, whose steps are among the outputs, and the fields

    @property
    def named(self) -> dict[str, Array | Output]:
        """Returns the outputs by name, with each series in the place of its steps."""
        wholes = {step: name for name, array in self.arrays.items() for step in array.names}
        names = [wholes.get(name, name) for name in self.outputs]
        return {name: self.arrays.get(name, column) for name, column in zip(names, self.y.T, strict=True)}


def dataset_from(x: Table, y: Table | None, choices: Choices) -> Dataset:
    """Returns the runs in the table x. Their outputs are in y or, without y, in x too."""
    results = by_run(y or x, replace(choices, inputs=()) if y else choices)
    x = x if y else results
    choices = replace(choices, inputs=x.expanded(choices.inputs), outputs=results.expanded(choices.outputs))
    notes = list(dict.fromkeys(x.notes + results.notes))
    for name in filter(None, [choices.id, *choices.statuses]):
        results.find(name) or x.column(name)  # stops at a name that neither table has
    ids = id_columns(x, choices, choices.inputs if y else choices.inputs and choices.claimed)
    unjoined: dict[int, str] = {}
    if y:
        y_ids = id_columns(results, choices, choices.outputs)
        chosen = _outputs_beside(x, results, results.other_than(*y_ids, *choices.statuses), choices.outputs)
        order, how = joined(x, ids, results, y_ids, chosen.values(), choices)
        notes.append(f"The two tables were joined {how}.")
        unjoined = dict.fromkeys(np.flatnonzero(order < 0).tolist(), f"it has no row in {y.source}")
        if not np.array_equal(order, range(len(results))):  # a field may be too large to copy without need
            results = results.take(order)
    elif choices.outputs:
        # Without a header, the names are for the last columns.
        last = list(map(x.column, filter(str.isdigit, choices.outputs)))
        chosen = _chosen(x, last or x.other_than(*ids)[-len(choices.outputs) :], choices.outputs, "y")
    else:
        example = shlex.quote([heading(x.cells.columns[-1]), *x.series][-1] or "y")
        raise InputError(f"Say which columns of {x.source} are outputs, as in --outputs {example}.")
    outputs = outputs_in(results, chosen, choices.failed_value, notes)
    values, reasons = output_values(results, list(outputs.values()), choices.failed_value)
    values[list(unjoined)] = np.nan

    taken = [] if y else list(chosen.values())
    statuses = status_columns(x, [*choices.claimed, *taken], choices.ok)
    columns = _chosen(x, x.other_than(*ids, *statuses, *taken), choices.inputs, "x")
    columns = columns if choices.inputs else sure_inputs(x, columns)
    taken += columns.values()
    inputs = {name: input_values(x, name, column, choices) for name, column in columns.items()}
    check_decoded([*inputs, *outputs], x.source)
    inputs, inactive, incomplete = with_blanks_settled(x, inputs, values, notes)
    values[list(incomplete)] = np.nan
    reasons |= incomplete | unjoined | failed_by_status(x, [*taken, *ids], values, choices.ok, inputs)
    if y:
        reasons |= failed_by_status(results, [*inputs, *chosen.values(), *y_ids], values, choices.ok, inputs)
    if aside := [*x.other_than(INDEX, *taken), *x.other_series]:
        notes.append(f"Set aside, as no inputs: {listing(aside, most=20)}.")

    by_name, steps = dict(zip(outputs, values.T, strict=True)), set(results.expanded(results.series))
    arrays = {
        name: series.mapped(partial(_with_values, np.column_stack([by_name[step] for step in series.names])))
        for name, series in results.series.items()
        if outputs.keys() >= set(series.names)
    }
    for name, numbers in outputs.items():
        if cells := results.fields.get(numbers.name):
            cells = cells.take(np.where(np.isfinite(by_name[name]), np.arange(len(values)), -1))
            arrays[name] = cells.mapped(
                lambda array: _with_values(without_markers(array.values, choices.failed_value), array)
            )
    return Dataset(
        source=listing(dict.fromkeys([x.source, results.source])),
        ids=x.text(ids[0]).tolist() if ids else list(map(str, range(1, len(x) + 1))),
        inputs=inputs,
        outputs=list(outputs),
        y=values,
        reasons=reasons,
        notes=notes,
        classes=[name for name in outputs if name not in steps and _is_an_event(by_name[name])],
        inactive=inactive,
        arrays=arrays,
    )


def _outputs_beside(x: Table, y: Table, free: list[str], names: Sequence[str]) -> dict[str, str]:
    """Returns the columns of outputs in a table of results, which often repeats the inputs."""
    if y.headed and not names:
        if free[1:]:
            free = [
                column
                for column in free
                if not (x.find(column) or counts_rows(y, column) or is_a_remark(y, column))
            ]
        elif x.among(*free):  # as np.sin(x.a) is named
            return {"y": free[0]}
    return _chosen(y, free, names, "y")


def _chosen(table: Table, free: list[str], names: Sequence[str], letter: str) -> dict[str, str]:
    """Returns the named columns, or else all the free ones. Without a header, `letter` starts their names."""
    called = dict(zip(free, free, strict=True))
    if not table.headed:
        words = [name for name in names if not name.isdigit()]
        usual = ["y"] if letter == "y" and len(free) == 1 else [f"{letter}{j + 1}" for j in range(len(free))]
        called = dict(
            zip(free, words if len(words) == len(free) and set(words) != set(usual) else usual, strict=True)
        )
        for name in words:
            if name not in called.values() or re.search(
                rf"(?i)(?<!\w){re.escape(name)}(?!\w)", table.preamble
            ):
                raise InputError(
                    f"{table.source} has no header with one name for each column, so '{name}' has no sure "
                    f"place. Name all of its {counted(len(free), 'column')} in order, or choose them by "
                    "their numbers. In a header, put names that hold spaces or commas in quotes."
                )
    columns = {name: column for column, name in called.items()}
    if names:
        chosen = [columns.get(name) or table.column(name) for name in names]
        return {
            called.get(column, column) if name.isdigit() else name: column
            for name, column in zip(names, chosen, strict=True)
        }
    if any(heading(name) != name for name in columns):
        raise InputError(f"{table.source} has the columns {listing(free, 20)}. Give each a name of its own.")
    return columns


def _is_an_event(numbers: Array) -> bool:
    return np.array_equal(np.unique(numbers[np.isfinite(numbers)]), [0, 1])


def _with_values(values: Array, array: Any) -> Any:
    return array.copy(deep=False, data=values)
