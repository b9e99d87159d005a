"""The column that names a table's runs, and the joining of two tables."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import Column, Table

INDEX = "(index)"
_ID = re.compile(
    r"|#|unnamed: \d+|id|idx|index|n[ro]\.?"
    r"|(run|eval|case|sample|row|sim|simulation|job|trial|experiment|design|member|reali[sz]ation)"
    r"[ _.-]?(id|no\.?|nr\.?|num|number|index|name|#)?",
    re.IGNORECASE,
)
_STEP = re.compile(
    r"\[?(t|(time[ _]?)?step|time|tick|iter(ation)?|year|day|hour|date([ _]?time)?|timestamp)s?\]?"
    r"( ?[(\[].*)?",
    re.IGNORECASE,
)
_REFERENCE = re.compile(r".+[ _.-](id|name)", re.IGNORECASE)  # to the runs of another table: input_run_id
_COUNTER = re.compile(r"|unnamed: \d+", re.IGNORECASE)  # as pandas and R write one
_ALWAYS_IDS = (INDEX, "id", "eval_id", "run_id")
_MOST_LEVELS = 12
_BY_POSITION = "If the rows are in the same order, give --join position (in a study, model.join)."


def named_like_an_id(column: Column) -> bool:
    return bool(_ID.fullmatch(column.name.strip("[]()")))


def named_like_a_step(name: str) -> bool:
    return bool(_STEP.fullmatch(name))


def _could_be_ids(column: Column) -> bool:
    """Tells whether the column holds whole numbers or words that are nearly all distinct."""
    numbers = column.numbers[~np.isnan(column.numbers)]
    keys = keys_of(column)
    return bool(np.all(numbers == np.round(numbers))) and len(set(keys)) > 0.9 * len(keys)


def id_columns(table: Table, claimed: Sequence[str] = ()) -> list[Column]:
    """Returns the columns that only number or name the runs, the best to join by first.

    A column that the user has `claimed` as an input or an output is never among them.
    """
    folded = {name.casefold() for name in claimed}
    named, others = [], []
    for position, column in enumerate(table.columns):
        numbers = column.numbers[~np.isnan(column.numbers)]
        if column.name.casefold() in folded or (column.name != INDEX and np.any(numbers % 1)):
            continue
        if _is_an_id_by_name(table, column):
            named.append(column)
        elif len(table.columns) > 1 and _is_an_id_by_content(column, is_first=position == 0):
            others.append(column)
    named.sort(
        key=lambda each: (each.name != INDEX, not _could_be_ids(each), bool(_COUNTER.fullmatch(each.name)))
    )
    if not named:
        return others[:1]
    if not _COUNTER.fullmatch(named[0].name):
        return named
    # A counter that a program wrote says less than a column of names.
    return [column for column in others if np.isnan(column.numbers).any()][:1] + named


def _is_an_id_by_name(table: Table, column: Column) -> bool:
    if not (table.headed or column.name) or not named_like_an_id(column):
        return False
    # A few repeated values are more likely the levels of an input, as those of a load case are.
    has_many_values = _could_be_ids(column) or len(set(keys_of(column))) > _MOST_LEVELS
    return has_many_values or column.name.casefold() in _ALWAYS_IDS


def _is_an_id_by_content(column: Column, is_first: bool) -> bool:
    """Tells whether the column counts up, or holds a distinct word for each run."""
    if not _could_be_ids(column):
        return False
    gaps = np.isnan(column.numbers)
    if gaps.all():
        return is_first or bool(_numbers_in(keys_of(column)))
    numbers = column.numbers[~gaps]
    steps = np.diff(np.sort(numbers) if is_first else numbers)
    if len(numbers) < 5 or np.any(steps != 1):
        return False
    if is_first:  # it may hold a few names among its numbers, as in 0, 1, 2, base
        return not any(marks_failure(column.text(int(row))) for row in np.flatnonzero(gaps))
    return not gaps.any()


def references(x_id: Column, y: Table, y_id: Column | None, claimed: Sequence[str]) -> Column | None:
    """Returns the column of y that holds the ids of x, where y's own ids only count its rows."""
    if y_id and np.any(np.diff(y_id.numbers) != 1):
        return None
    ids = set(keys_of(x_id))
    found = [
        column
        for column in y.columns
        if column is not y_id
        and column.name not in claimed
        and (_REFERENCE.fullmatch(column.name) or named_like_an_id(column))
        and _could_be_ids(column)
        and ids.issuperset(keys_of(column))
    ]
    telling = [column for column in found if np.any(np.diff(column.numbers) != 1)]
    if len({tuple(keys_of(column)) for column in telling}) > 1:
        names = listing((column.name for column in telling), last=" or ")
        raise InputError(
            f"{y.source}: its runs can be joined by {names}. Choose with --id (in a study, model.id)."
        )
    return next(iter(telling or found), None)


def shared_ids(x: Table, y: Table, claimed: Sequence[str]) -> tuple[Column, Column] | None:
    """Returns a column of each table, of one name or both first, that hold mostly the same distinct ids."""
    if len(y.columns) < 2:
        return None
    by_name = {column.name.casefold(): column for column in y.columns if column.name}
    pairs = [
        (column, by_name[column.name.casefold()]) for column in x.columns if column.name.casefold() in by_name
    ]
    for own, other in [*pairs, (x.columns[0], y.columns[0])]:
        free = not {own.name.casefold(), other.name.casefold()} & {name.casefold() for name in claimed}
        if (
            free
            and _could_be_ids(own)
            and _could_be_ids(other)
            and len(set(keys_of(own)) & set(keys_of(other))) > 0.8 * len(y)
        ):
            return own, other
    return None


def keys_of(column: Column) -> list[str]:
    """Returns the column's ids as text, in which 7 and 7.0 are the same."""
    return [
        str(int(number)) if abs(number) < 2**53 and number == int(number) else column.text(row)
        for row, number in enumerate(column.numbers.tolist())
    ]


def _row_of_each(table: Table, column: Column) -> dict[str, int]:
    rows: dict[str, int] = {}
    for row, key in enumerate(keys_of(column)):
        if rows.setdefault(key, row) != row:
            raise InputError(
                f"{table.place(row)}: the id '{key}' appears twice, so runs cannot be joined. Remove one."
            )
    return rows


def _numbers_in(keys: Iterable[str]) -> list[str]:
    """Returns the number in each id, if the ids differ only in that, as out/run007.dat does; or else []."""
    parts = [re.fullmatch(r"(.*?)0*(\d+)(\D*)", key) for key in keys]
    forms = {part and (part[1], part[3]) for part in parts}
    return [part[2] for part in parts if part] if len(forms) == 1 else []


def _by_number(rows: dict[str, int]) -> dict[str, int]:
    found = dict(zip(_numbers_in(rows), rows.values(), strict=False))
    return found if len(found) == len(rows) else rows


def joined(
    x: Table, x_id: Column | None, y: Table, y_id: Column | None, by_position: bool
) -> tuple[Array, list[str]]:
    """Returns the row of y for each row of x, and notes for the user. A run without a result gets -1."""
    if x_id and y_id and not by_position:
        return _joined_by_ids(x, x_id, y, y_id)
    if len(x) != len(y):
        raise InputError(
            f"{x.source} has {counted(len(x), 'run')} but {y.source} has {len(y):,}. Write NaN, not an empty "
            "line, for a failed run, or give both tables an id column."
        )
    if by_position:
        return np.arange(len(x)), ["The two tables were joined row by row."]
    if found := _joined_by_repeated_columns(x, y):
        return found
    _check_order_of_ids(x, x_id, y)
    _check_order_of_ids(y, y_id, x)
    return np.arange(len(x)), []


def _joined_by_ids(x: Table, x_id: Column, y: Table, y_id: Column) -> tuple[Array, list[str]]:
    wanted, found = _row_of_each(x, x_id), _row_of_each(y, y_id)
    names = listing(dict.fromkeys(each.name or "first column" for each in (x_id, y_id)))
    note = f"The two tables were joined by their ids ({names})."
    if wanted.keys().isdisjoint(found) and _by_number(found).keys() <= _by_number(wanted).keys():
        note = (
            f"The two tables were joined by the numbers in their ids, such as '{min(wanted)}' "
            f"and '{min(found)}'."
        )
        wanted, found = _by_number(wanted), _by_number(found)
    if foreign := [key for key in found if key not in wanted]:
        raise InputError(
            f"{y.place(found[foreign[0]])}: the id '{foreign[0]}' is not in {x.source}. Both must hold "
            f"the same runs. {_BY_POSITION}"
        )
    return np.array([found.get(key, -1) for key in wanted]), [note]


def _joined_by_repeated_columns(x: Table, y: Table) -> tuple[Array, list[str]] | None:
    """Joins by the columns that both tables hold. Returns None unless their orders differ."""
    pairs = [
        (own, other)
        for other in y.columns
        if other.name and (own := x.find(other.name)) and repeats(own, other)
    ]
    if not pairs:
        return None
    in_x, in_y = zip(*pairs, strict=True)
    order = _sorting_order(in_y)[np.argsort(_sorting_order(in_x))]
    if (order == np.arange(len(x))).all():
        return None
    names = listing(column.name for column in in_x)
    if len(set(zip(*(_values(column).tolist() for column in in_x), strict=True))) < len(x):
        raise InputError(
            f"{x.source} and {y.source} list {names} in different orders. Give both an id column."
        )
    return order, [f"The two tables list their runs in different orders, and were joined by {names}."]


def _sorting_order(columns: Sequence[Column]) -> Array:
    return np.lexsort([np.unique(_values(column), return_inverse=True)[1] for column in columns])


def _check_order_of_ids(table: Table, ids: Column | None, other: Table) -> None:
    """Refuses to join row by row when the ids show that the table's rows were shuffled."""
    if ids is None or ids.name == INDEX:
        return
    if np.any(np.diff(np.array(_numbers_in(keys_of(ids)) or ids.numbers, float)) < 0):
        raise InputError(
            f"The ids in {table.source} are out of order, and {other.source} has none to join by. "
            f"Add them. {_BY_POSITION}"
        )


def _values(column: Column) -> Array:
    return np.array(keys_of(column)) if np.isnan(column.numbers).any() else column.numbers


def repeats(own: Column, other: Column) -> bool:
    """Tells whether two columns hold the same values in some order, but for rounding."""
    first, second = np.sort(_values(own)), np.sort(_values(other))
    if first.shape != second.shape or "U" in (first.dtype.kind, second.dtype.kind):
        return first.tolist() == second.tolist()
    return bool(np.allclose(first, second, rtol=0, atol=2e-3 * np.ptp(first)))
