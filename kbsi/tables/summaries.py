"""Totals, means and the like among the runs of a table."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from kbsi.base.errors import ReadingError
from kbsi.tables.table import Table
from kbsi.tables.text import to_add

_LABEL = re.compile(
    r"^(?:(?:.* |sub)?totals?|sum|count|mean|average|avg|median|std|stdev):?$", re.IGNORECASE | re.MULTILINE
)
# These also name the runs at the inputs' bounds, so only their numbers can tell.
_EXTREMES: dict[str, Any] = {"min": [np.min], "max": [np.max]}
_STATISTICS = [np.sum, np.mean, np.std, partial(np.std, ddof=1), partial(np.var, ddof=1)]
_MOST_SUMMARIES, _FEWEST_ROWS = 8, 4
_ROUNDING = 0.002  # of a column's range


def without_summaries(table: Table, footer: str | None) -> Table:
    """Returns the table, with or without its summaries. `footer` must say which, if there are any."""
    labels = next((column.texts for column in table.columns if column.texts), [])
    last_rows = range(max(len(table) - _MOST_SUMMARIES, 2), len(table))
    labelled = _labelled_rows(labels)
    end = next(
        (row for row in last_rows if row in labelled or _holds_statistics(table, labels, row)), len(table)
    )
    summaries = sorted({*labelled, *range(end, len(table))})
    if not summaries or footer == "keep":
        return table
    place = table.place(summaries[0])
    rows = (
        "the rows from here on" if summaries[0] == end else f"'{labels[summaries[0]]}' and the rows like it"
    )
    if not footer:
        raise ReadingError(
            f"{place}: {rows} can be runs, or summaries of others. Add {to_add('footer', 'skip', 'keep')}."
        )
    table.notes.append(f"{place}: {rows} are summaries, and no runs.")
    runs = np.delete(np.arange(len(table)), summaries)
    return replace(table, columns=[column.at(runs) for column in table.columns], lines=table.lines[runs])


def _labelled_rows(labels: list[str]) -> list[int]:
    """Returns the rows that are labelled as summaries. A repeated label may be an input's level instead."""
    counts = Counter(labels)
    are_levels = max(len(counts), counts[""]) < len(labels) / 2
    found = {label for label in _LABEL.findall("\n".join(counts)) if counts[label] == 1 or not are_levels}
    return [row for row, label in enumerate(labels) if label in found] if found else []


def _holds_statistics(table: Table, labels: list[str], row: int) -> bool:
    """Tells whether the row holds one statistic of the rows above, in every column."""
    label = labels[row] if labels else ""
    statistics = _EXTREMES.get(label[:3].lower(), _STATISTICS)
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
