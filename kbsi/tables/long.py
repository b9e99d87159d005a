"""A table with a row for each run and step, turned into one with a row for each run."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted
from kbsi.tables.ids import may_name_runs, named_like_a_step
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import INDEX, Choices, Table, series_of, steps_of
from kbsi.tables.times import axis_in

_REPLICATE = re.compile(r"rep(l|licate|lication|etition|eat)?|seed", re.IGNORECASE)


def by_run(table: Table, choices: Choices) -> Table:
    """Returns the table with one row for each run. A table that is not long is returned as it is.

    Unless `along` names the steps, their column and that of the runs must both have a usual name.
    """
    import pandas as pd

    cells, free, inputs = table.cells, table.other_than(*choices.claimed), table.among(*choices.inputs)
    ids = (
        table.among(choices.id) if choices.id else [column for column in free if may_name_runs(table, column)]
    )
    ids = [column for column in ids if not cells[column].is_unique][:1]
    keys = [*(ids or inputs), *filter(_REPLICATE.fullmatch, free)]
    named = [table.column(choices.along)] if choices.along else filter(named_like_a_step, free if ids else [])
    step = next((column for column in named if keys and not cells.duplicated([*keys, column]).any()), None)
    if not step:
        if choices.along:
            raise InputError(
                f"{table.source}: {choices.along} does not tell the rows of each run apart. Name the runs' "
                "column with --id, or the inputs with --inputs, and give replicates a column rep."
            )
        return table
    runs = cells.groupby(keys, sort=False, dropna=False).ngroup()
    outputs = {name: table.column(name) for name in choices.outputs}
    others = table.other_than(step, *outputs.values(), *set(keys) - set(inputs))
    wide = _constant_columns(table, others, runs, inputs)
    changing = {column: column for column in others if column not in wide}
    if ids:
        names = zip(*(table.text(key)[wide.index] for key in keys), strict=True)
        wide.insert(0, choices.id or INDEX, list(map("-".join, names)))
    axis, steps = axis_in(table, step, False, choices.dates)
    rows = np.lexsort([steps, runs])
    parts = np.split(rows, np.flatnonzero(np.diff(runs.values[rows])) + 1)
    common, how = _common_steps(
        [steps[part] for part in parts], f"{table.source}: the runs share no range of {axis}"
    )
    other_series = {}
    for name, column in (changing | outputs).items():
        numbers = table.numbers[column].values
        values = [np.interp(common, steps[part], numbers[part], np.nan, np.nan) for part in parts]
        other_series[name] = series_of(name, values, axis.strip("[]"), common)
    series = {name: other_series.pop(name) for name in outputs or changing}
    wide = wide.join([pd.DataFrame(steps_of(array), wide.index) for array in series.values()])
    note = (
        f"{table.source} has a row for each value of {axis}, and was read as {counted(len(parts), 'run')} "
        f"with a series of {counted(len(common), 'step')} each.{how}"
    )
    return replace(
        table, cells=wide, headed=True, notes=[*table.notes, note], series=series, other_series=other_series
    )


def _constant_columns(table: Table, columns: list[str], runs: Any, inputs: list[str]) -> Any:
    """Returns a DataFrame with a row for each run, and those of the columns that change within no run.

    An empty cell gives no value: spreadsheets often have a run's inputs on its first row alone.
    """
    cells = table.cells[columns]
    gaps = [word for column in columns for word in table.words(column).index if marks_failure(word)]
    is_given = cells.notna() & ~cells.isin(["", *gaps])
    firsts = cells.where(is_given).groupby(runs).transform("first").fillna(cells)
    differs = (cells != firsts) & is_given
    for column in columns:
        # A column that changes within a single run is an input with a slip.
        if column in inputs or (not inputs and runs[differs[column]].nunique() == 1):
            table.refuse(
                differs[column],
                column,
                "Its run starts with another value, but an input has only one. Correct the cell, check "
                f"--id, or name a summary, as in --inputs 'mean({column})'.",
            )
    return firsts.loc[~runs.duplicated(), ~differs.any().astype(bool)]


def _common_steps(steps: list[Array], fault: str) -> tuple[Array, str]:
    """Returns the steps of the series, and a remark if they are not the runs' own."""
    common = np.unique(np.concatenate(steps))
    # Runs that share their steps as far as each goes keep them.
    if all(np.ptp(np.searchsorted(common, of_a_run)) < len(of_a_run) for of_a_run in steps):
        return common, ""
    start, stop = max(map(np.min, steps)), min(map(np.max, steps))
    if start >= stop:
        raise InputError(f"{fault}. Check --along and --id.")
    count = int(np.median(list(map(len, steps))))
    return np.linspace(start, stop, count), " The runs' own steps differ, so they were interpolated."
