"""A table with a row for each run and step, turned into one with a row for each run."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from itertools import count

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.ids import INDEX, keys_of, named_like_a_step, named_like_an_id
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import Column, Table, text_column
from kbsi.tables.times import holds_times, time_axis

_FEW_RUNS = 0.2
_REPLICATE = re.compile(r"rep(l|licate|lication|etition|eat)?|seed", re.IGNORECASE)


def _codes(columns: Sequence[Column], rows: int) -> Array:
    """A number for each combination of their values, in the order of appearance."""
    return _numbered(list(zip(*map(keys_of, columns), strict=True)) or [()] * rows)


def _numbered(keys: Iterable[Hashable]) -> Array:
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


def _value_rows(column: Column, runs: Array) -> tuple[Array, Array]:
    """For each run the first row that gives a value, and the rows that give another.

    An empty cell gives none: spreadsheets often have a run's inputs on its first row alone.
    """
    empty = np.isnan(column.numbers)
    empty[empty] = [marks_failure(column.text(row)) for row in np.flatnonzero(empty).tolist()]
    order = np.lexsort([empty, runs])
    firsts = order[np.unique(runs[order], return_index=True)[1]]
    codes = _codes([column], len(runs))
    return firsts, np.flatnonzero((codes != codes[firsts][runs]) & ~empty)


def by_run(
    table: Table, outputs: Sequence[str] | None, inputs: Sequence[str], id_name: str | None, along: str | None
) -> Table:
    """Unless `along` names the steps, their column and that of the runs must both have a usual name."""
    claimed = [table.find(name) for name in (*inputs, *(outputs or []))] if table.headed else []
    free = [column for column in table.columns if not any(column is each for each in claimed)]
    ids = [table.column(id_name)] if id_name else [c for c in free if c.name and named_like_an_id(c)]
    ids = [column for column in ids if len(set(keys_of(column))) < len(table)][:1]
    ids += [column for column in free if ids and _REPLICATE.fullmatch(column.name)]
    steps = [table.column(along)] if along else [c for c in free if ids and named_like_a_step(c.name)]
    steps = [c for c in steps if along or _codes([*ids, c], len(table)).max() == len(table) - 1]
    if not steps:
        return table
    step = column_of_steps = steps[0]
    notes = list(table.notes)
    if holds_times(step):
        axis = time_axis(table, step, one_run=False)
        step = Column(axis.name, axis.steps)
        notes += [f"{axis.remark}."] if axis.remark else []
    if np.isnan(step.numbers).any():
        row = int(np.isnan(step.numbers).argmax())
        raise InputError(
            f"{table.place(row)}: the step {step.name} is '{step.text(row)}'. Give each step a number."
        )
    chosen = [table.column(name) for name in outputs or []]
    others = [c for c in table.columns if c is not column_of_steps and not any(c is each for each in chosen)]
    runs = _codes(
        ids
        or [column for name in inputs if (column := _unless_a_summary(table, name))]
        or [c for c in others if len(set(keys_of(c))) <= len(table) / 2],
        len(table),
    )
    seen: dict[Hashable, count[int]] = defaultdict(count)
    repeat = np.array([next(seen[key]) for key in zip(runs.tolist(), step.numbers.tolist(), strict=True)])
    if ids and repeat.any():
        raise InputError(
            f"{table.place(int(repeat.argmax()))}: this run has the step {step.name} twice. Remove one, "
            f"or name the runs' column with --id."
        )
    runs = _numbered(
        zip(runs.tolist(), repeat.tolist(), strict=True)
    )  # without ids, equal inputs are replicates
    firsts = np.unique(runs, return_index=True)[1]
    columns, changing = [], []
    for column in (c for c in others if not any(c is each for each in ids)):
        giving, differing = _value_rows(column, runs)
        declared = any(table.find(name) is column for name in inputs)
        # A column that changes in only a few runs is more likely an input with a slip than a series.
        suspect = not inputs and len(set(runs[differing])) <= _FEW_RUNS * len(firsts)
        if not len(differing):
            columns.append(
                Column(
                    column.name, column.numbers[giving], column.texts and [column.texts[k] for k in giving]
                )
            )
        elif declared or suspect:
            row = int(differing[0])
            raise InputError(
                f"{table.place(row)}: {column.name} is '{column.text(row)}', but "
                f"'{column.text(giving[runs[row]])}' earlier in that run. An input has one value in a "
                f"run. Correct the cell, "
                f"check --id, or name the inputs by --inputs: without {column.name}, or with "
                f"a summary such as mean({column.name})."
            )
        else:
            changing.append(column)
    names = ["-".join(keys) for keys in zip(*map(keys_of, ids), strict=True)]
    columns[:0] = [text_column(id_name or INDEX, [names[k] for k in firsts], ".")] if ids else []
    found = Table(table.source, columns, True, table.lines and [table.lines[k] for k in firsts], notes)
    rows = np.lexsort([step.numbers, runs])
    parts = np.split(rows, np.flatnonzero(np.diff(runs[rows])) + 1)
    common, irregular = _common_steps(table, step, parts)

    def on_common_steps(column: Column) -> Array:
        return np.array(
            [np.interp(common, step.numbers[k], column.numbers[k], np.nan, np.nan) for k in parts]
        )

    for name, column in zip(outputs or [c.name for c in changing], chosen or changing, strict=True):
        found.add_series(name, on_common_steps(column), step.name.strip("[]"), common.tolist())
    for column in changing if chosen else ():
        found.set_aside_series(column.name, on_common_steps(column), common)
    found.notes.append(
        f"{table.source} has a row for each value of {step.name}, and was read as "
        f"{counted(len(firsts), 'run')} "
        f"with a "
        f"series of {counted(len(common), 'step')} each."
        + " The runs' own steps differ, so they were interpolated." * irregular
        + f" Set aside, since they change within a run: {listing(c.name for c in changing)}."
        * bool(chosen and changing)
    )
    return found


def _unless_a_summary(table: Table, name: str) -> Column | None:
    """One such as mean(rain) exists only once the rows are gathered into runs."""
    return table.find(name) if name.endswith(")") else table.column(name)


def _common_steps(table: Table, step: Column, parts: list[Array]) -> tuple[Array, bool]:
    """All the steps, if the runs share them as far as each goes; or else even ones that every run spans."""
    levels, own = np.unique(step.numbers), [step.numbers[rows] for rows in parts]
    if all(np.ptp(np.searchsorted(levels, each)) == len(each) - 1 for each in own):
        return levels, False
    start, stop = max(each[0] for each in own), min(each[-1] for each in own)
    if start >= stop:
        raise InputError(f"{table.source}: the runs share no range of {step.name}. Check --along and --id.")
    return np.linspace(start, stop, int(np.median(list(map(len, own))))), True
