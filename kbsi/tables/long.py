"""A table with a row for each run and step, turned into one with a row for each run."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.ids import INDEX, keys_of, named_like_a_step, named_like_an_id
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import Column, Table, text_column, without
from kbsi.tables.times import holds_times, time_axis

_FEW_RUNS = 0.2
_REPLICATE = re.compile(r"rep(l|licate|lication|etition|eat)?|seed", re.IGNORECASE)


def _codes(columns: Sequence[Column], rows: int) -> Array:
    """Returns each row's number for its combination of the columns' values, in the order of appearance."""
    return _numbered(list(zip(*map(keys_of, columns), strict=True)) or [()] * rows)


def _numbered(keys: Iterable[Hashable]) -> Array:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _value_rows(column: Column, runs: Array) -> tuple[Array, Array]:
    """Returns each run's first row that gives a value, and the rows that give a different value.

    An empty cell gives no value: spreadsheets often have a run's inputs on its first row alone.
    """
    empty = np.isnan(column.numbers)
    empty[empty] = [marks_failure(column.text(row)) for row in np.flatnonzero(empty).tolist()]
    order = np.lexsort([empty, runs])
    firsts = order[np.unique(runs[order], return_index=True)[1]]
    codes = _codes([column], len(runs))
    return firsts, np.flatnonzero((codes != codes[firsts][runs]) & ~empty)


@dataclass(frozen=True)
class _Grouping:
    """The rows of a long table, grouped into runs."""

    runs: Array  # the number of each row's run
    first_rows: Array  # by run


def by_run(
    table: Table, outputs: Sequence[str] | None, inputs: Sequence[str], id_name: str | None, along: str | None
) -> Table:
    """Returns the table with one row for each run. A table that is not long is returned as it is.

    Unless `along` names the steps, their column and that of the runs must both have a usual name.
    """
    claimed = [table.find(name) for name in (*inputs, *(outputs or []))] if table.headed else []
    free = without(table.columns, claimed)
    ids = _run_columns(table, free, id_name)
    column_of_steps = table.column(along) if along else _step_column(table, free, ids)
    if column_of_steps is None:
        return table
    step, remarks = _numeric_steps(table, column_of_steps)
    chosen = [table.column(name) for name in outputs or []]
    others = without(table.columns, [column_of_steps, *chosen])
    grouping = _grouped(table, ids or _input_columns(table, inputs, others), step, has_ids=bool(ids))
    columns, changing = _constant_and_changing(table, without(others, ids), inputs, grouping)
    if ids:
        names = ["-".join(keys) for keys in zip(*map(keys_of, ids), strict=True)]
        columns.insert(0, text_column(id_name or INDEX, [names[k] for k in grouping.first_rows], "."))
    lines = table.lines and [table.lines[k] for k in grouping.first_rows]
    found = Table(table.source, columns, True, lines, [*table.notes, *remarks])
    if outputs:
        _add_series(found, list(zip(outputs, chosen, strict=True)), changing, step, grouping)
    else:
        _add_series(found, [(column.name, column) for column in changing], [], step, grouping)
    return found


def _run_columns(table: Table, free: list[Column], id_name: str | None) -> list[Column]:
    """Returns the column of the runs' ids and those of their replicates, or nothing if no id repeats."""
    candidates = [table.column(id_name)] if id_name else [c for c in free if c.name and named_like_an_id(c)]
    for candidate in candidates:
        if len(set(keys_of(candidate))) < len(table):
            return [candidate, *(column for column in free if _REPLICATE.fullmatch(column.name))]
    return []


def _step_column(table: Table, free: list[Column], ids: list[Column]) -> Column | None:
    """Returns the first column that is named like a step, and that tells the rows of each run apart."""
    if not ids:
        return None
    for column in free:
        if named_like_a_step(column.name) and _codes([*ids, column], len(table)).max() == len(table) - 1:
            return column
    return None


def _numeric_steps(table: Table, step: Column) -> tuple[Column, list[str]]:
    """Returns the steps as numbers, and a note if their dates needed an assumption."""
    notes = []
    if holds_times(step):
        axis = time_axis(table, step, one_run=False)
        step = Column(axis.name, axis.steps)
        if axis.remark:
            notes.append(f"{axis.remark}.")
    if np.isnan(step.numbers).any():
        row = int(np.isnan(step.numbers).argmax())
        raise InputError(
            f"{table.place(row)}: the step {step.name} is '{step.text(row)}'. Give each step a number."
        )
    return step, notes


def _input_columns(table: Table, inputs: Sequence[str], others: list[Column]) -> list[Column]:
    """Returns the columns that tell runs without ids apart: the inputs, or else those that repeat often."""
    declared = [column for name in inputs if (column := _unless_a_summary(table, name))]
    return declared or [column for column in others if len(set(keys_of(column))) <= len(table) / 2]


def _grouped(table: Table, keys: list[Column], step: Column, has_ids: bool) -> _Grouping:
    """Groups the rows by their keys. Without ids, a step that comes again belongs to a replicate."""
    runs = _codes(keys, len(table))
    seen: dict[Hashable, count[int]] = defaultdict(count)
    repeat = np.array([next(seen[key]) for key in zip(runs.tolist(), step.numbers.tolist(), strict=True)])
    if has_ids and repeat.any():
        raise InputError(
            f"{table.place(int(repeat.argmax()))}: this run has the step {step.name} twice. Remove one, "
            "or name the runs' column with --id."
        )
    runs = _numbered(zip(runs.tolist(), repeat.tolist(), strict=True))
    return _Grouping(runs, np.unique(runs, return_index=True)[1])


def _constant_and_changing(
    table: Table, columns: list[Column], inputs: Sequence[str], grouping: _Grouping
) -> tuple[list[Column], list[Column]]:
    """Returns the columns that are constant in every run, cut to one row a run, and the other columns."""
    runs = grouping.runs
    constant, changing = [], []
    for column in columns:
        giving, differing = _value_rows(column, runs)
        declared = any(table.find(name) is column for name in inputs)
        # A column that changes in only a few runs is more likely an input with a slip than a series.
        suspect = not inputs and len(set(runs[differing])) <= _FEW_RUNS * len(grouping.first_rows)
        if not len(differing):
            texts = column.texts and [column.texts[k] for k in giving]
            constant.append(Column(column.name, column.numbers[giving], texts))
        elif declared or suspect:
            row = int(differing[0])
            raise InputError(
                f"{table.place(row)}: {column.name} is '{column.text(row)}', but "
                f"'{column.text(giving[runs[row]])}' earlier in that run. An input has one value in a "
                "run. Correct the cell, check --id, or name the inputs by --inputs: without "
                f"{column.name}, or with a summary such as mean({column.name})."
            )
        else:
            changing.append(column)
    return constant, changing


def _add_series(
    table: Table, outputs: list[tuple[str, Column]], aside: list[Column], step: Column, grouping: _Grouping
) -> None:
    """Adds columns of the long table to the table of runs, as series on common steps, and notes how."""
    rows = np.lexsort([step.numbers, grouping.runs])
    parts = np.split(rows, np.flatnonzero(np.diff(grouping.runs[rows])) + 1)
    common, irregular = _common_steps(table, step, parts)

    def on_common_steps(column: Column) -> Array:
        return np.array(
            [np.interp(common, step.numbers[k], column.numbers[k], np.nan, np.nan) for k in parts]
        )

    for name, column in outputs:
        table.add_series(name, on_common_steps(column), step.name.strip("[]"), common.tolist())
    for column in aside:
        table.set_aside_series(column.name, on_common_steps(column), common)
    note = (
        f"{table.source} has a row for each value of {step.name}, and was read as "
        f"{counted(len(parts), 'run')} with a series of {counted(len(common), 'step')} each."
    )
    if irregular:
        note += " The runs' own steps differ, so they were interpolated."
    if aside:
        note += f" Set aside, since they change within a run: {listing(column.name for column in aside)}."
    table.notes.append(note)


def _unless_a_summary(table: Table, name: str) -> Column | None:
    """Returns the named column, or None for a summary such as mean(rain), which needs the runs first."""
    return table.find(name) if name.endswith(")") else table.column(name)


def _common_steps(table: Table, step: Column, parts: list[Array]) -> tuple[Array, bool]:
    """Returns the steps of the series, and whether the runs must be interpolated to them.

    They are all the steps, if the runs share them as far as each goes. Otherwise they are evenly spaced over
    the range that every run spans.
    """
    levels = np.unique(step.numbers)
    own = [step.numbers[rows] for rows in parts]
    if all(np.ptp(np.searchsorted(levels, each)) == len(each) - 1 for each in own):
        return levels, False
    start, stop = max(each[0] for each in own), min(each[-1] for each in own)
    if start >= stop:
        raise InputError(f"{table.source}: the runs share no range of {step.name}. Check --along and --id.")
    return np.linspace(start, stop, int(np.median(list(map(len, own))))), True
