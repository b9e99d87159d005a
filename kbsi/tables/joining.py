"""Which row of a table of results belongs to each row of a table of inputs."""

from __future__ import annotations

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.ids import is_distinct, is_unnamed, numbers_in
from kbsi.tables.table import INDEX, Choices, Table
from kbsi.tables.text import to_add

_BY_POSITION = f"If the rows are in the same order, add {to_add('join', 'position')}."


def joined(x: Table, x_ids: list[str], y: Table, y_ids: list[str], choices: Choices) -> tuple[Array, str]:
    """Returns the row of y for each row of x, or -1 for a run without a result, and how they were joined."""
    if x_ids and y_ids and choices.join != "position":
        named = [column for column in y_ids if not is_unnamed(column)]
        if named[1:] and not (y.find(choices.id) or str(choices.id).isdigit()):
            raise InputError(f"{y.source} has several columns of ids to join by. Add {to_add('id', *named)}.")
        x_id = min(x_ids, key=lambda column: not choices.id and y.find(column) not in named)
        return _by_ids(x, x_id, y, y_ids[0]), f"by their ids, in {y_ids[0]}"
    if len(x) != len(y) or (choices.join != "position" and (choices.join or choices.id)):
        raise InputError(
            f"{x.source} has {counted(len(x), 'run')} and {y.source} has {len(y):,}, but they share no "
            "ids. Give both a column of ids, and name it with --id. Write NaN, not an empty line, for a "
            "failed run."
        )
    if not choices.join:
        if shared := _shared_columns(x, y):
            columns, in_x, in_y = zip(*shared, strict=True)
            x_order, y_order = np.lexsort(in_x), np.lexsort(in_y)
            if any(x_order != y_order) and x.cells.duplicated(columns).any():
                raise InputError(
                    f"{x.source} and {y.source} list {listing(columns)} in different orders. Give both an id "
                    "column."
                )
            return y_order[np.argsort(x_order)], f"by {listing(columns)}"
        for table, ids, other in (x, x_ids, y), (y, y_ids, x):
            if ids and _were_shuffled(table, ids[0], other):
                raise InputError(
                    f"The ids in {table.source} are out of order, and the other table has none to join by. "
                    f"Add them, or sort the rows. {_BY_POSITION} In Python, pass arrays for that."
                )
    return np.arange(len(x)), "row by row"


def _shared_columns(x: Table, y: Table) -> list[tuple[str, Array, Array]]:
    """Returns the columns of x whose values y repeats in some order, but for rounding, and both values."""
    pairs = [(twin, column) for column in y.cells if not is_unnamed(column) and (twin := x.find(column))]
    if not pairs and is_distinct(y, y.cells.columns[0]):
        pairs = [(x.cells.columns[0], y.cells.columns[0])]
    shared = []
    for twin, column in pairs:
        in_x, in_y = x.numbers[twin].values, y.numbers[column].values
        if np.isnan([in_x, in_y]).any():
            in_x, in_y = x.text(twin).to_numpy(str), y.text(column).to_numpy(str)
            repeats = sorted(in_x) == sorted(in_y)
        else:
            repeats = np.allclose(np.sort(in_x), np.sort(in_y), 0, 2e-3 * np.ptp(in_x))
        if repeats:
            shared.append((twin, in_x, in_y))
    return shared


def _by_ids(x: Table, x_id: str, y: Table, y_id: str) -> Array:
    import pandas as pd

    wanted, given = pd.Index(x.text(x_id)), pd.Index(y.text(y_id))
    if not any(given.isin(wanted)) and numbers_in(wanted) and numbers_in(given):
        wanted, given = pd.Index(numbers_in(wanted)), pd.Index(numbers_in(given))
    remedy = f"Both tables must hold the same runs. {_BY_POSITION}"
    x.refuse(wanted.duplicated(), x_id, f"That id appears twice. {remedy}")
    y.refuse(given.duplicated(), y_id, f"That id appears twice. {remedy}")
    y.refuse(~given.isin(wanted), y_id, f"That id is not in {x.source}. {remedy}")
    return given.get_indexer(wanted)


def _were_shuffled(table: Table, ids: str, other: Table) -> bool:
    """Tells whether the ids are out of order. A pandas index only counts beside the default one."""
    numbers = np.array(numbers_in(table.text(ids)) or table.numbers[ids], float)
    counts = ids != INDEX or (other.has_an_index and set(numbers) == set(range(len(other))))
    return counts and any(np.diff(numbers) < 0)
