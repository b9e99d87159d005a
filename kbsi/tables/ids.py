"""The columns that name a table's runs, and are no inputs."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from kbsi.base.arrays import Array
from kbsi.tables.table import INDEX, Choices, Column, Table, without

_UNNAMED = re.compile(
    r"|#|unnamed: \d+|__index_level_0__", re.IGNORECASE
)  # as pandas and R write their counters
_NUMBERED = r"[ _.-]?(id|no\.?|nr\.?|num|number|index|name|#)?"
_ONLY_AN_ID = re.compile(rf"id|idx|index|(run|eval|row|sim|simulation|job){_NUMBERED}", re.IGNORECASE)
# These may also be an input with a few levels, as a load case is.
_PERHAPS_AN_ID = re.compile(
    r"n[ro]\.?|.+[ _.-](id|name)"
    rf"|(case|scenario|sample|trial|experiment|design|member|reali[sz]ation){_NUMBERED}",
    re.IGNORECASE,
)
_STEP = re.compile(
    r"\[?(t|(time[ _]?)?step|time|tick|iter(ation)?|year|day|hour|date([ _]?time)?|timestamp)s?\]?"
    r"( ?[(\[].*)?",
    re.IGNORECASE,
)
_FEWEST_RUNS = 10  # a column with fewer values cannot name enough runs for an emulator


def named_like_an_id(name: str) -> bool:
    return any(pattern.fullmatch(name.strip("[]()")) for pattern in (_ONLY_AN_ID, _PERHAPS_AN_ID))


def named_like_a_step(name: str) -> bool:
    return bool(_STEP.fullmatch(name))


def is_unnamed(column: Column) -> bool:
    return bool(_UNNAMED.fullmatch(column.name))


def may_name_runs(column: Column) -> bool:
    """Tells whether the column's name and values suit an id, though they may repeat."""
    return (
        named_like_an_id(column.name)
        and column.is_whole
        and (bool(_ONLY_AN_ID.fullmatch(column.name.strip("[]()"))) or column.levels >= _FEWEST_RUNS)
    )


def is_distinct(column: Column) -> bool:
    """Tells whether the column holds whole numbers or words, of which hardly any repeats."""
    return column.is_whole and column.levels > 0.9 * len(column.numbers)


def holds_quantities(column: Column) -> bool:
    """Tells whether all cells start with a digit, as 3/8, 5 mm and a date do. A time of day is a log's."""
    return all(re.fullmatch(r"(\W?\d[^:]*)?", text) for text in column.texts or [])


def counts_rows(table: Table, column: Column) -> bool:
    """Tells whether the column counts up by one. The first may do so in any order, since rows get sorted."""
    if not column.is_whole:
        return False
    numbers = column.numbers[~np.isnan(column.numbers)]
    steps = np.diff(np.sort(numbers) if column is table.columns[0] else numbers)
    return len(numbers) > max(4, 0.9 * len(table)) and bool(np.all(steps == 1))


def codes(columns: Sequence[Column]) -> Array:
    """Returns each row's number for its combination of the columns' values, in the order of appearance."""
    import pandas as pd

    frame = pd.DataFrame({j: column.values for j, column in enumerate(columns)})
    return frame.groupby(list(frame), sort=False).ngroup().to_numpy()


def id_columns(table: Table, choices: Choices) -> list[Column]:
    """Returns the columns of ids, with the best first. None is named as an input or an output."""
    free = without(table.columns, map(table.find, choices.claimed))
    ids = [
        column
        for column in free
        if column.name == INDEX or (len(table.columns) > 1 and _is_an_id(table, column, free))
    ]
    ids.sort(key=lambda column: (column.name != INDEX, not is_distinct(column), is_unnamed(column)))
    return list(dict.fromkeys([table.column(choices.id), *ids])) if choices.id else ids


def _is_an_id(table: Table, column: Column, free: list[Column]) -> bool:
    if not column.is_whole:
        return False
    if is_unnamed(column) and (table.headed or counts_rows(table, column)):
        return True
    if is_distinct(column):
        is_text = np.isnan(column.numbers).all() and not holds_quantities(column)
        return named_like_an_id(column.name) or bool(
            is_text and (column is table.columns[0] or numbers_in(column.keys))
        )
    # An id that repeats, as a scenario's does for each policy, comes with the same inputs each time.
    if may_name_runs(column):
        return _determined_by(column, free) > 0
    is_a_counter = np.ptp(column.numbers) + 1 == column.levels >= _FEWEST_RUNS
    return bool(is_a_counter) and _determined_by(column, free) > 1


def _determined_by(column: Column, others: list[Column]) -> int:
    """Returns how many other columns vary, but not among rows that agree in this one."""
    return sum(
        other is not column and other.levels > 1 and codes([column, other]).max() < column.levels
        for other in others
    )


def numbers_in(keys: Sequence[str]) -> list[str]:
    """Returns the number in each id, if the ids differ only in that, as out/run007.dat does; or else []."""
    parts = [re.fullmatch(r"(.*?)0*(\d+)(\D*)", key) for key in keys]
    forms = {part and (part[1], part[3]) for part in parts}
    return [part[2] for part in parts if part] if len(forms) == 1 else []
