"""Which row of a table of results belongs to each row of a table of inputs."""

from __future__ import annotations

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.ids import codes, is_distinct, numbers_in
from kbsi.tables.table import INDEX, Column, Table
from kbsi.tables.text import to_add

_BY_POSITION = f"If the rows are in the same order, add {to_add('join', 'position')}."


def joined(
    x: Table, x_id: Column | None, y: Table, y_id: Column | None, join: str | None
) -> tuple[Array, str]:
    """Returns the row of y for each row of x, or -1 for a run without a result, and how they were joined."""
    if x_id and y_id and join != "position":
        return _by_ids(x, x_id, y, y_id), f"by their ids ({y_id.name or 'first column'})"
    if join == "id" or len(x) != len(y):
        raise InputError(
            f"{x.source} has {counted(len(x), 'run')} and {y.source} has {len(y):,}, but they share no "
            "ids. Give both a column of ids, and name it with --id. Write NaN, not an empty line, for a "
            "failed run."
        )
    shared = [(twin, column) for column in y.columns if (twin := x.find(column.name))]
    shared = shared or [(x.columns[0], y.columns[0])][: is_distinct(y.columns[0])]
    if not join and (shared := [pair for pair in shared if _repeats(*pair)]):
        in_x, in_y = zip(*shared, strict=True)
        x_order, y_order = (np.lexsort([column.values for column in columns]) for columns in (in_x, in_y))
        names = listing(column.name or "first column" for column in in_x)
        if (x_order != y_order).any() and codes(in_x).max() + 1 < len(x):
            raise InputError(
                f"{x.source} and {y.source} list {names} in different orders. Give both an id column."
            )
        return y_order[np.argsort(x_order)], f"by {names}"
    if not join and (ids := x_id or y_id) and _were_shuffled(ids, y if x_id else x):
        raise InputError(
            f"The ids in {(x if x_id else y).source} are out of order, and the other table has none to "
            f"join by. Add them, or sort the rows. {_BY_POSITION} In Python, pass arrays for that."
        )
    return np.arange(len(x)), "row by row"


def _repeats(first: Column, second: Column) -> bool:
    """Tells whether two columns hold the same values in some order, but for rounding."""
    if object in (first.values.dtype, second.values.dtype):
        return sorted(first.keys) == sorted(second.keys)
    return np.allclose(np.sort(first.numbers), np.sort(second.numbers), 0, 2e-3 * np.ptp(first.numbers))


def _by_ids(x: Table, x_id: Column, y: Table, y_id: Column) -> Array:
    import pandas as pd

    wanted, given = x_id.keys, y_id.keys
    if set(wanted).isdisjoint(given) and numbers_in(wanted) and numbers_in(given):
        wanted, given = numbers_in(wanted), numbers_in(given)
    for table, column, faults, fault in (
        (x, x_id, pd.Index(wanted).duplicated(), "appears twice"),
        (y, y_id, pd.Index(given).duplicated(), "appears twice"),
        (y, y_id, ~pd.Index(given).isin(wanted), f"is not in {x.source}"),
    ):
        if faults.any():
            raise InputError(
                f"{table.place(faults.argmax())}: the id '{column.text(faults.argmax())}' {fault}. Both "
                f"tables must hold the same runs. {_BY_POSITION}"
            )
    return pd.Index(given).get_indexer(wanted)


def _were_shuffled(ids: Column, other: Table) -> bool:
    """Tells whether the ids are out of order. A pandas index only counts beside the default one."""
    counts = ids.name != INDEX or (other.has_an_index and set(ids.numbers) == set(range(len(other))))
    return counts and bool(np.any(np.diff(np.array(numbers_in(ids.keys) or ids.numbers, float)) < 0))
