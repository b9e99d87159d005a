"""A table with a row for each run and step, turned into one with a row for each run."""

from __future__ import annotations

import re

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted
from kbsi.tables.ids import codes, may_name_runs, named_like_a_step
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import INDEX, Choices, Column, Table, text_column, without
from kbsi.tables.times import holds_times, time_axis

_REPLICATE = re.compile(r"rep(l|licate|lication|etition|eat)?|seed", re.IGNORECASE)


def by_run(table: Table, choices: Choices) -> Table:
    """Returns the table with one row for each run. A table that is not long is returned as it is.

    Unless `along` names the steps, their column and that of the runs must both have a usual name.
    """
    free = without(table.columns, map(table.find, choices.claimed))
    named = [table.column(choices.along)] if choices.along else [c for c in free if named_like_a_step(c.name)]
    if not named:
        return table
    ids = list(filter(None, [table.find(choices.id)]) if choices.id else filter(may_name_runs, free))
    ids = [column for column in ids if column.levels < len(table)][:1]
    inputs = list(filter(None, map(table.find, choices.inputs or [])))
    keys = [*(ids or inputs), *(column for column in free if _REPLICATE.fullmatch(column.name))]
    # The steps tell the rows of each run apart.
    steps = [column for column in named if keys and codes([*keys, column]).max() == len(table) - 1]
    if not choices.along and not (ids and steps):
        return table
    if not steps:
        raise InputError(
            f"{table.source}: {choices.along} does not tell the rows of each run apart. Name the runs' "
            "column with --id, or the inputs with --inputs, and give replicates a column rep."
        )
    outputs = {name: table.column(name) for name in choices.outputs or []}
    others = without(table.columns, [steps[0], *outputs.values(), *without(keys, inputs)])
    runs = codes(keys)
    firsts = np.unique(runs, return_index=True)[1]
    constant = {column: _value_in_each_run(table, column, runs, inputs) for column in others}
    names = ["-".join(parts) for parts in zip(*(column.at(firsts).keys for column in keys), strict=True)]
    columns = [text_column(choices.id or INDEX, names, ".")] if ids else []
    lines = None if table.lines is None else np.take(table.lines, firsts)
    wide = Table(table.source, [*columns, *filter(None, constant.values())], True, lines, list(table.notes))
    changing = {column.name: column for column in others if not constant[column]}
    step = Column(*time_axis(table, steps[0], False, choices.dates)) if holds_times(steps[0]) else steps[0]
    if (gaps := np.isnan(step.numbers)).any():
        raise InputError(
            f"{table.place(int(gaps.argmax()))} has no number for the step {step.name}. Complete it."
        )
    _add_series(wide, outputs or changing, changing if outputs else {}, step, runs)
    return wide


def _value_in_each_run(table: Table, column: Column, runs: Array, inputs: list[Column]) -> Column | None:
    """Returns the column with one row for each run, or None if it changes within a run.

    An empty cell gives no value: spreadsheets often have a run's inputs on its first row alone.
    """
    empty = np.isnan(column.numbers)
    empty[empty] = [marks_failure(column.text(row)) for row in np.flatnonzero(empty).tolist()]
    order = np.lexsort([empty, runs])
    firsts = order[np.unique(runs[order], return_index=True)[1]]
    differs = (column.values != column.values[firsts][runs]) & ~empty
    if not differs.any():
        return column.at(firsts)
    # A column that changes within a single run is an input with a slip.
    if column in inputs or (not inputs and not np.ptp(runs[differs])):
        row = int(differs.argmax())
        raise InputError(
            f"{table.place(row)}: {column.name} is '{column.text(row)}', but "
            f"'{column.text(firsts[runs[row]])}' earlier in that run. An input has one value in a run. "
            f"Correct the cell, check --id, or name a summary, as in --inputs 'mean({column.name})'."
        )
    return None


def _add_series(
    table: Table, outputs: dict[str, Column], aside: dict[str, Column], step: Column, runs: Array
) -> None:
    """Adds columns of the long table to the table of runs, as series on common steps, and notes how."""
    rows = np.lexsort([step.numbers, runs])
    parts = np.split(rows, np.flatnonzero(np.diff(runs[rows])) + 1)
    steps = [step.numbers[part] for part in parts]
    common = np.unique(step.numbers)
    how = ""
    # Runs that share their steps as far as each goes keep them.
    if any(np.ptp(np.searchsorted(common, of_a_run)) >= len(of_a_run) for of_a_run in steps):
        start, stop = max(map(np.min, steps)), min(map(np.max, steps))
        if start >= stop:
            raise InputError(
                f"{table.source}: the runs share no range of {step.name}. Check --along and --id."
            )
        common = np.linspace(start, stop, int(np.median(list(map(len, steps)))))
        how = " The runs' own steps differ, so they were interpolated."
    for name, column in (outputs | aside).items():
        values = np.array(
            [np.interp(common, step.numbers[k], column.numbers[k], np.nan, np.nan) for k in parts]
        )
        if name in outputs:
            table.add_series(name, values, step.name.strip("[]"), common.tolist())
        else:
            table.aside[name] = values, common
    table.notes.append(
        f"{table.source} has a row for each value of {step.name}, and was read as "
        f"{counted(len(parts), 'run')} with a series of {counted(len(common), 'step')} each.{how}"
    )
