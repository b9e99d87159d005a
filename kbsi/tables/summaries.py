"""Totals, means and the like below the runs of a table."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np

from kbsi.base.errors import ReadingError
from kbsi.tables.table import Table
from kbsi.tables.text import to_add

_LABEL = re.compile(r"((grand )?totals?|sum|count|mean|average|avg|median|std|stdev):?", re.IGNORECASE)
# These also name the runs at the inputs' bounds, so only their numbers can tell.
_EXTREMES: dict[str, Any] = {"min": [np.min], "max": [np.max]}
_MOST_SUMMARIES, _FEWEST_ROWS = 8, 4
_ROUNDING = 0.002  # of a column's range


def without_summaries(table: Table, footer: str | None) -> Table:
    """Returns the table, or its rows above the first summary. `footer` must say which, if there is one."""
    last_rows = range(max(len(table) - _MOST_SUMMARIES, 2), len(table))
    runs = next((row for row in last_rows if _may_be_a_summary(table, row)), None)
    if runs is None or footer == "keep":
        return table
    if not footer:
        raise ReadingError(
            f"{table.place(runs)}: the rows from here on can be runs, or summaries of those above. Add "
            f"{to_add('footer', 'skip', 'keep')}."
        )
    table.notes.append(f"{table.place(runs)}: the rows from here on are summaries, and no runs.")
    return replace(table, columns=[column.at(range(runs)) for column in table.columns])


def _may_be_a_summary(table: Table, row: int) -> bool:
    """Tells whether the row is labelled as a summary, or holds the sums or means of the rows above."""
    labels = next((column.texts for column in table.columns if column.texts), [])
    label = labels[row] if labels else ""
    if _LABEL.fullmatch(label) and labels.count(label) == 1:  # or else it is a level of an input
        return True
    statistics = _EXTREMES.get(label[:3].lower(), [np.sum, np.mean])
    agreeing = 0
    for column in table.columns:
        value, above = column.numbers[row], column.numbers[:row]
        above = above[np.isfinite(above)]
        if np.isfinite(value) and len(above) > _FEWEST_ROWS and (spread := np.ptp(above)):
            tolerance = _ROUNDING * max(spread, abs(value - above[0]))
            statistics = [statistic for statistic in statistics if abs(statistic(above) - value) <= tolerance]
            agreeing += 1
        if not statistics:
            return False
    return agreeing > 1
