"""Totals, means and the like below the runs of a table."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import ReadingError, listing
from kbsi.tables.table import Table
from kbsi.tables.text import to_add

_LABEL = re.compile(
    r"((grand )?totals?|sum|count|mean|average|avg|median|std|stdev|(min|max)(imum)?):?", re.IGNORECASE
)
_STATISTICS: Any = (np.sum, np.mean, np.median, np.min, np.max, np.std, partial(np.std, ddof=1))
_MOST_SUMMARIES = 8
_ROUNDING = 0.002  # of a column's range


def without_summaries(table: Table, footer: str | None) -> Table:
    """Sets the last rows aside if both their labels and their numbers say that they sum up the others.

    If only the labels do, or only the numbers, `footer` must decide.
    """
    if footer == "keep":
        return table
    first = next((column for column in table.columns if column.texts), table.columns[0])
    last_rows = range(max(len(table) - _MOST_SUMMARIES, 2), len(table))
    # A label that other rows have too is a level of an input.
    labels = {
        row: label
        for row in last_rows
        if _LABEL.fullmatch(label := first.text(row)) and (first.texts or []).count(label) == 1
    }
    runs = min(labels, default=len(table))
    computed = [row for row in labels if _sums_up(table, row, runs, _STATISTICS, fewest=1)]
    if not computed and all(label[:3].lower() in ("min", "max") for label in labels.values()):
        runs = len(table)  # they are the runs at the inputs' bounds
    unlabelled = (row for row in last_rows if 4 < row < runs)
    runs = next((row for row in unlabelled if _sums_up(table, row, row, _STATISTICS[:2], fewest=2)), runs)
    if runs == len(table):
        return table
    lines = listing(table.lines[runs:], _MOST_SUMMARIES)
    if not footer and len(computed) < len(table) - runs:
        raise ReadingError(
            f"{table.source}, line {lines}: this can be a run, or a summary of the rows above. Add "
            f"{to_add('footer', 'skip', 'keep')}."
        )
    return replace(
        table,
        columns=[column.at(range(runs)) for column in table.columns],
        notes=[*table.notes, f"{table.source}: these lines are summaries, and no runs: {lines}."],
    )


def _sums_up(
    table: Table, row: int, runs: int, statistics: Sequence[Callable[[Array], float]], fewest: int
) -> bool:
    """Tells whether the row's numbers, in `fewest` varying columns or more, are one statistic of the runs."""
    varying = 0
    for column in table.columns:
        value, above = column.numbers[row], column.numbers[:runs]
        above = above[np.isfinite(above)]
        if np.isfinite(value) and len(above) > 1 and np.ptp(above):
            tolerance = _ROUNDING * (max(above.max(), value) - min(above.min(), value))
            statistics = [statistic for statistic in statistics if abs(statistic(above) - value) <= tolerance]
            varying += 1
        if not statistics:
            return False
    return varying >= fewest
