"""Totals, means and the like among the runs of a table."""

from __future__ import annotations

import numpy as np

from kbsi.base.errors import ReadingError
from kbsi.tables.table import Table
from kbsi.tables.text import to_add

_LABEL = r"(?i)((.* |sub)?totals?|sum|count|mean|average|avg|median|std|stdev):?"
_MOST_SUMMARIES, _FEWEST_ROWS = 8, 4
_ROUNDING = 0.002  # of a column's range


def without_summaries(table: Table, footer: str | None) -> Table:
    """Returns the table, with or without its summaries. `footer` must say which, if there are any."""
    is_summary, labels = np.zeros(len(table), bool), None
    for column in table.cells.select_dtypes("string").columns[:1]:
        labels = table.cells[column]
        is_summary[:] = labels.str.fullmatch(_LABEL)
        # A repeated label may be an input's level instead.
        if is_summary.any() and max(labels.nunique(), sum(labels == "")) < len(table) / 2:
            is_summary &= ~labels.duplicated(keep=False).values
    for row in range(2, len(table))[-_MOST_SUMMARIES:]:
        if is_summary[row] or _holds_a_statistic(table, row, "" if labels is None else labels.iloc[row]):
            is_summary[row:] = True
    if footer == "keep" or not is_summary.any():
        return table
    subject = f"{table.place(int(is_summary.argmax()))}: this row and those like it"
    if not footer:
        raise ReadingError(
            f"{subject} can be runs, or summaries of others. Add {to_add('footer', 'skip', 'keep')}."
        )
    table.notes.append(f"{subject} are summaries, and no runs.")
    return table.take(~is_summary)


def _holds_a_statistic(table: Table, row: int, label: str) -> bool:
    """Tells whether the row holds one statistic of the rows above, in every column."""
    agreements = []
    for _, numbers in table.numbers.items():
        value, above = numbers.iloc[row], numbers.iloc[:row].dropna().values
        if np.isfinite(value) and (count := len(above)) > _FEWEST_ROWS and (spread := np.ptp(above)):
            # "min" and "max" also name the runs at the inputs' bounds, so only their numbers can tell.
            if label.lower().startswith(("min", "max")):
                statistics = [getattr(above, label[:3].lower())()]
            else:
                total, variance = above.sum(), above.var(ddof=1)
                statistics = [
                    total,
                    total / count,
                    variance,
                    *np.sqrt([variance, variance - variance / count]),
                ]
            agreements.append(abs(statistics - value) <= _ROUNDING * max(spread, abs(value - above[0])))
            if not np.all(agreements, axis=0).any():
                return False
    return len(agreements) > 1
