"""Which row of a table of results belongs to each row of a table of inputs."""

from __future__ import annotations

from itertools import product

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.ids import codes, is_distinct, numbers_in
from kbsi.tables.table import INDEX, Column, Table
from kbsi.tables.text import folded, to_add

_BY_POSITION = f"If the rows are in the same order, add {to_add('join', 'position')}."


def joined(
    x: Table, x_ids: list[Column], y: Table, y_ids: list[Column], join: str | None
) -> tuple[Array, str]:
    """Returns the row of y for each row of x, or -1 for a run without a result, and how they were joined."""
    if x_ids and y_ids and join != "position":
        return _by_ids(x, x_ids, y, y_ids)
    if join == "id":
        raise InputError(f"{(y if x_ids else x).source} has no ids to join by. Name their column with --id.")
    if len(x) != len(y):
        raise InputError(
            f"{x.source} has {counted(len(x), 'run')} but {y.source} has {len(y):,}. Write NaN, not an empty "
            "line, for a failed run, or give both tables a column of ids, and name it with --id."
        )
    if not join and (pairs := _repeated_columns(x, y)):
        return _by_columns(x, y, pairs)
    for table, ids, other in ((x, x_ids, y), (y, y_ids, x)):
        if not join and ids and _were_shuffled(ids[0], other):
            raise InputError(
                f"The ids in {table.source} are out of order, and {other.source} has none to join by. Add "
                f"them, or sort the rows. {_BY_POSITION} In Python, pass arrays for that."
            )
    return np.arange(len(x)), "row by row"


def share_first_column(x: Table, y: Table) -> bool:
    """Tells whether both tables start with the same ids, whatever their name, and have no more in common."""
    first, second = x.columns[0], y.columns[0]
    return (
        min(len(x.columns), len(y.columns)) > 1
        and is_distinct(first)
        and is_distinct(second)
        and set(second.keys) <= set(first.keys)
        and not any(column.name and x.find(column.name) for column in y.columns[1:])
    )


def repeats(first: Column, second: Column) -> bool:
    """Tells whether two columns hold the same values in some order, but for rounding."""
    values, others = np.sort(first.values), np.sort(second.values)
    if values.shape != others.shape or "U" in (values.dtype.kind, others.dtype.kind):
        return values.tolist() == others.tolist()
    return bool(np.allclose(values, others, rtol=0, atol=2e-3 * np.ptp(values)))


def _by_ids(x: Table, x_ids: list[Column], y: Table, y_ids: list[Column]) -> tuple[Array, str]:
    """Joins by a column of ids in each table. All pairs of columns that hold the same ids must agree."""
    pairs = sorted(product(x_ids, y_ids), key=lambda pair: folded(pair[0].name) != folded(pair[1].name))
    orders, errors = {}, []
    for x_id, y_id in pairs:
        try:
            orders[x_id, y_id] = _order_by(x, x_id, y, y_id)
        except InputError as error:
            errors.append(error)
    if not orders or (pairs[0] not in orders and pairs[0][0].name == pairs[0][1].name and len(y_ids) == 1):
        raise errors[0]
    (pair, order), *others = orders.items()
    if any((order != other).any() for _, other in others):
        names = dict.fromkeys(column.name for pair in orders for column in pair)
        raise InputError(
            f"{x.source} and {y.source} can be joined in several ways. Add {to_add('id', *names)}."
        )
    return order, f"by their ids ({listing(dict.fromkeys(column.name or 'first column' for column in pair))})"


def _order_by(x: Table, x_id: Column, y: Table, y_id: Column) -> Array:
    import pandas as pd

    wanted, given = x_id.keys, y_id.keys
    if set(wanted).isdisjoint(given) and numbers_in(wanted) and numbers_in(given):
        wanted, given = numbers_in(wanted), numbers_in(given)
    for table, column, keys in ((x, x_id, wanted), (y, y_id, given)):
        if (twice := pd.Index(keys).duplicated()).any():
            row = int(twice.argmax())
            raise InputError(
                f"{table.place(row)}: the id '{column.text(row)}' appears twice, so the runs cannot be "
                f"joined. Remove one. {_BY_POSITION}"
            )
    if not (known := pd.Index(given).isin(wanted)).all():
        row = int(known.argmin())
        raise InputError(
            f"{y.place(row)}: the id '{y_id.text(row)}' is not in {x.source}. Both must hold the same runs. "
            f"{_BY_POSITION}"
        )
    return pd.Index(given).get_indexer(wanted)


def _repeated_columns(x: Table, y: Table) -> list[tuple[Column, Column]]:
    twins = [(x.find(column.name), column) for column in y.columns if column.name]
    return [(twin, column) for twin, column in twins if twin and twin.levels > 1 and repeats(twin, column)]


def _by_columns(x: Table, y: Table, pairs: list[tuple[Column, Column]]) -> tuple[Array, str]:
    in_x, in_y = zip(*pairs, strict=True)
    x_order, y_order = (np.lexsort([column.values for column in columns]) for columns in (in_x, in_y))
    order = y_order[np.argsort(x_order)]
    names = listing(column.name for column in in_x)
    if (order != np.arange(len(x))).any() and codes(in_x, len(x)).max() + 1 < len(x):
        raise InputError(
            f"{x.source} and {y.source} list {names} in different orders. Give both an id column."
        )
    return order, f"by {names}"


def _were_shuffled(ids: Column, other: Table) -> bool:
    """Tells whether the ids are out of order. A pandas index only counts beside the default one."""
    if ids.name == INDEX and not (
        other.has_an_index and np.array_equal(np.sort(ids.numbers), range(len(other)))
    ):
        return False
    return bool(np.any(np.diff(np.array(numbers_in(ids.keys) or ids.numbers, float)) < 0))
