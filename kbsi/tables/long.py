"""A table with a row for each run and step, turned into one with a row for each run."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from kbsi.base.errors import InputError, counted
from kbsi.fields.output import Output, Piece
from kbsi.tables.ids import may_name_runs, named_like_a_step
from kbsi.tables.numbers import marks_failure
from kbsi.tables.output_columns import status_columns, status_of_runs
from kbsi.tables.table import INDEX, Choices, Table, series_of, standing_for, steps_of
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
    for column in status_columns(table, table.other_than(*set(others) - set(inputs)), choices.ok):
        wide[column] = pd.array(status_of_runs(table, column, runs, choices.ok), "string")
    changing = {column: column for column in others if column not in wide}
    if ids:
        names = zip(*(table.text(key)[wide.index] for key in keys), strict=True)
        wide.insert(0, choices.id or INDEX, list(map("-".join, names)))
    axis, steps = axis_in(table, step, False, choices.dates)
    rows = np.lexsort([steps, runs])
    parts = np.split(rows, np.flatnonzero(np.diff(runs.values[rows])) + 1)
    by_steps: dict[bytes, list[int]] = {}
    for run, part in enumerate(parts):
        by_steps.setdefault(steps[part].tobytes(), []).append(run)
    axis, other_series = axis.strip("[]"), {}
    for name, column in (changing | outputs).items():
        pieces = []
        for alike in by_steps.values():
            places = np.array([parts[run] for run in alike])
            series = series_of(name, table.numbers[column].values[places], axis, steps[places[0]])
            pieces.append(Piece(np.array(alike), series.pieces[0].array))
        other_series[name] = Output(len(parts), pieces, is_series=True) if pieces[1:] else series
    chosen = {name: other_series.pop(name) for name in outputs or changing}
    # Runs that share their steps give a column for each. Any others keep their own.
    ragged = chosen if len(by_steps) > 1 else {}
    columns = [
        {name: standing_for(output)} if ragged else steps_of(output) for name, output in chosen.items()
    ]
    note = f"{table.source} has a row for each value of {axis}, and was read as {counted(len(parts), 'run')}."
    return replace(
        table,
        cells=wide.join([pd.DataFrame(named, wide.index) for named in columns]),
        headed=True,
        notes=[*table.notes, note],
        series={} if ragged else chosen,
        other_series=other_series,
        fields=ragged,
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
