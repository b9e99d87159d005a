"""Finished runs from one table or two: which columns are inputs, outputs and ids, and which runs failed."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import Column, Table

_ID = re.compile(
    r"|#|\(index\)|unnamed: \d+|id|idx|index|n[ro]\.?"
    r"|(run|eval|case|sample|row|sim|simulation|job|trial|experiment|design)[ "
    r"_.-]?(id|no\.?|nr\.?|num|number|index|name|#)?",
    re.IGNORECASE,
)
_REMARK = re.compile(r"(comment|remark|note|message|reason|status|error|description)s?", re.IGNORECASE)
_MOST_LABELS = 50


@dataclass
class Dataset:
    source: str
    ids: list[str]
    inputs: dict[str, Array]  # floats, or objects (labels, booleans); NaN or None for a gap
    outputs: list[str]
    y: Array  # NaN where a run failed
    reasons: dict[int, str]  # by row
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def id_column(table: Table, claimed: Sequence[str] = ()) -> Column | None:
    """A column that only numbers or names the runs, unless the user `claimed` it as an input or output."""
    for position, column in enumerate(table.columns):
        if column.name.casefold() in {name.casefold() for name in claimed}:
            continue
        numbers, keys = column.numbers, keys_of(column)
        worded, whole = np.isnan(numbers).all(), bool(np.all(numbers == np.round(numbers)))
        distinct = len(set(keys)) > 0.9 * len(keys) or column.name.casefold() in (
            "id",
            "(index)",
            "eval_id",
            "run_id",
        )
        if (table.headed or column.name) and _ID.fullmatch(column.name) and (worded or whole) and distinct:
            return column
        steps = np.diff(np.sort(numbers) if position == 0 else numbers)
        counts_up = whole and len(keys) >= 5 and bool(np.all(steps == 1))
        if len(table.columns) > 1 and (counts_up or (position == 0 and worded and distinct)):
            return column
    return None


def keys_of(column: Column) -> list[str]:
    """Ids as text, in which 7 and 7.0 are the same."""
    return [
        str(int(number)) if abs(number) < 2**53 and number == int(number) else column.text(row)
        for row, number in enumerate(column.numbers.tolist())
    ]


def row_of_each(table: Table, column: Column) -> dict[str, int]:
    rows: dict[str, int] = {}
    for row, key in enumerate(keys_of(column)):
        if rows.setdefault(key, row) != row:
            raise InputError(
                f"{table.place(row)}: the id '{key}' appears twice, so runs cannot be joined. Remove one."
            )
    return rows


def dataset_from(
    x: Table,
    y: Table | None,
    inputs: Sequence[str] | None,
    outputs: Sequence[str] | None,
    failed_value: Sequence[float],
) -> Dataset:
    """`inputs` and `outputs` choose among named columns, or name unnamed ones in order."""
    claimed = [*(inputs or []), *(outputs or [])]
    x_id = _id_of(x, claimed, len(inputs) + (0 if y else len(outputs or [])) if inputs else None)
    free = [column for column in x.columns if column is not x_id]
    notes, order = list(x.notes), np.arange(len(x))
    if y is None:
        if not outputs:
            raise InputError(
                f"Say which columns of {x.source} are outputs, as in --outputs {free[-1].name or 'y'}."
            )
        if x.headed or all(name.isdigit() for name in outputs):
            chosen = _chosen(x, free, outputs, "y")
        else:
            chosen = _chosen(x, free[-len(outputs) :], outputs, "y")
            notes.append(
                f"{x.source} has no header, so its last {counted(len(outputs), 'column')} were taken as "
                "outputs."
            )
        free = [column for column in free if not any(column is other for other in chosen.values())]
    else:
        y_id = _id_of(y, claimed, len(outputs) if outputs else None)
        order = _joined(x, x_id, y, y_id)
        rest = [column for column in y.columns if column is not y_id]
        if outputs is None and y.headed:  # a table of results often repeats its inputs
            rest = [column for column in rest if not (x.headed and x.find(column.name))]
        chosen = _chosen(y, rest, outputs, "y")
        notes += y.notes + (
            [f"The two tables were joined by their ids ({x_id.name or 'first column'})."]
            if x_id and y_id
            else []
        )
    values, reasons = output_values(y or x, chosen, order, failed_value)
    data = Dataset(
        listing([x.source, *([y.source] if y else [])]),
        keys_of(x_id) if x_id else [str(row + 1) for row in range(len(x))],
        {},
        list(chosen),
        values,
        reasons,
        notes,
        sentinel_warnings(list(chosen), values),
    )
    aside = [f"{x_id.name or 'the first column'} (run ids)"] if x_id else []
    candidates = _chosen(x, free, inputs, "x")
    aside += [
        f"{column.name} (not asked for)"
        for column in free
        if not any(column is c for c in candidates.values())
    ]
    for name, column in candidates.items():
        if why := _add_input(data, x, name, column, asked=inputs is not None and x.headed):
            aside.append(f"{name} ({why})")
    if aside:
        notes.append(f"Set aside: {listing(aside, most=20)}.")
    return data


def _id_of(table: Table, claimed: Sequence[str], named: int | None) -> Column | None:
    """Names for every column of a table without a header leave none to be an id."""
    return None if not table.headed and named == len(table.columns) else id_column(table, claimed)


def _chosen(table: Table, free: list[Column], names: Sequence[str] | None, letter: str) -> dict[str, Column]:
    if not table.headed:
        if names and not all(name.isdigit() for name in names) and len(names) == len(free):
            usual = {f"{letter}{j + 1}" for j in range(len(free))}
            if set(names) != usual:
                return dict(zip(names, free, strict=True))
        for j, column in enumerate(free):
            column.name = "y" if letter == "y" and len(free) == 1 else f"{letter}{j + 1}"
        if names and not all(name.isdigit() or table.find(name) for name in names):
            raise InputError(
                f"{table.source} has no header and {counted(len(free), 'column')} to name, but "
                f"{listing(names)} {'were' if len(names) > 1 else 'was'} given. Name them all, or choose "
                "some by their numbers."
            )
    if names:
        found = [(name, table.column(name)) for name in names]
        return {column.name if name.isdigit() else name: column for name, column in found}
    for name, count in Counter(column.name for column in free).items():
        if count > 1 or not name:
            what = f"{count} columns named '{name}'" if name else "a column without a name"
            raise InputError(f"{table.source} has {what}. Give each column a name of its own.")
    return {column.name: column for column in free}


def _joined(x: Table, x_id: Column | None, y: Table, y_id: Column | None) -> Array:
    """For each row of x its row of y, or -1 for a run that has no result."""
    if x_id and y_id:
        wanted, found = row_of_each(x, x_id), row_of_each(y, y_id)
        if foreign := [key for key in found if key not in wanted]:
            raise InputError(
                f"{y.place(found[foreign[0]])}: the id '{foreign[0]}' is not in {x.source}. Both must hold "
                "the same runs."
            )
        return np.array([found.get(key, -1) for key in wanted])
    if len(x) != len(y):
        raise InputError(
            f"{x.source} has {counted(len(x), 'run')} but {y.source} has {len(y):,}. Write NaN, not an empty "
            "line, for a failed run, or give both tables an id column."
        )
    for table, column, other in ((x, x_id, y), (y, y_id, x)):
        if column and column.name != "(index)" and np.any(np.diff(column.numbers) < 0):
            raise InputError(
                f"The ids in {table.source} are out of order, and {other.source} has none to join by. "
                "Add them."
            )
    return np.arange(len(x))


def output_values(
    table: Table, columns: dict[str, Column], order: Array, failed_value: Sequence[float]
) -> tuple[Array, dict[int, str]]:
    """The outputs in the given order of rows, and why each incomplete run is so."""
    if not columns:
        raise InputError(f"{table.source} has no column of outputs. Name them with --outputs.")
    values = np.empty((len(order), len(columns)))
    reasons = dict.fromkeys(np.flatnonzero(order < 0).tolist(), f"it has no row in {table.source}")
    for j, (name, column) in enumerate(columns.items()):
        numbers = column.numbers
        truths = [{"true": 1.0, "false": 0.0}.get(text.casefold(), np.nan) for text in column.texts or []]
        if np.isnan(numbers).all():
            numbers = np.array(truths) if truths else numbers
        if np.isnan(numbers).all():
            raise InputError(
                f"{table.place(0)}: the output {name} is '{column.text(0)}', and no row has a number. Choose "
                "outputs with --outputs."
            )
        # A sentinel may have passed through single precision.
        marked = np.isclose(numbers[:, None], np.array(failed_value, float), rtol=1e-7, atol=0).any(axis=1)
        values[:, j] = np.where(order < 0, np.nan, np.where(marked, np.nan, numbers)[order])
        for row in np.flatnonzero(np.isnan(values[:, j])).tolist():
            cell = column.text(order[row])[:60]
            reasons.setdefault(
                row, f"{name} is {repr(cell) if cell else 'blank'} in {table.place(order[row])}"
            )
    return values, reasons


def _add_input(data: Dataset, table: Table, name: str, column: Column, asked: bool) -> str | None:
    """Returns the reason, if the column cannot be an input."""
    gaps = np.isnan(column.numbers)
    blank = np.array([gap and marks_failure(column.text(row)) for row, gap in enumerate(gaps)])
    words = np.flatnonzero(gaps & ~blank)
    values: Array = column.numbers
    if 0 < len(words) < np.count_nonzero(~gaps) and len(np.unique(column.numbers[~gaps])) > 10:
        raise InputError(
            f"{table.place(words[0])}: the input {name} is '{column.text(words[0])}', which is no number. "
            "Correct the cell, or remove the row."
        )
    if len(words) and not asked and _REMARK.fullmatch(name):
        return "remarks"
    if len(words):
        texts = [" ".join(text.split()) for text in column.texts or []]
        spelling = {text.casefold(): text for text, _ in reversed(Counter(texts).most_common()) if text}
        blank = np.array([not text for text in texts])
        if len(spelling) > min(_MOST_LABELS, len(texts) / 3) or blank.mean() > 0.5:
            problem = (
                f"{table.place(words[0])}: {name} holds text such as '{texts[words[0]]}', which is neither a "
                "number nor one of a few labels."
            )
            if asked:
                raise InputError(f"{problem} Write plain numbers, or leave the column out.")
            if re.match(r"[^\w\s]?\s?[+-]?\d*[.,]?\d+\s?[^\d]*$", texts[words[0]]):
                raise InputError(
                    f"{problem} Remove the units from its cells, or choose the inputs with --inputs."
                )
            return "text"
        if lone := [
            repr(spelling[text])
            for text, count in Counter(map(str.casefold, texts)).items()
            if text and count == 1
        ]:
            data.warnings.append(
                f"In {name}, {listing(lone)} occurs in one run only, and counts as a label of its own. Check "
                "its spelling."
            )
        truth = set(spelling) == {"true", "false"}
        values = np.array(
            [
                (text.casefold() == "true" if truth else spelling[text.casefold()]) if text else None
                for text in texts
            ],
            object,
        )
    if blank.all():
        return "empty"
    for row in np.flatnonzero(blank).tolist():
        data.y[row], data.reasons[row] = np.nan, f"the input {name} is missing in {table.place(row)}"
    data.inputs[name] = values
    return None


def sentinel_warnings(outputs: list[str], y: Array) -> list[str]:
    found: dict[float, list[str]] = {}
    for name, column in zip(outputs, y.T, strict=True):
        values, counts = np.unique(column[np.isfinite(column)], return_counts=True)
        for end, rest in ((0, values[1:]), (-1, values[:-1])) if len(values) > 10 else ():
            value, gap, spread = float(values[end]), abs(values[end] - rest[end]), np.ptp(rest)
            usual = bool(re.fullmatch(r"-1|-?9{2,}(\.9+)?|-?[\d.]+e\+(1\d|[2-9]\d|\d{3})", f"{value:.9g}"))
            outside = gap > 0.25 * spread or (value < 0 <= rest.min())
            if (usual and outside) or (counts[end] > 1 and gap > spread):
                found.setdefault(value, []).append(name)
    return [
        f"The value {value:g} in {listing(names)} lies apart from all others, and looks like a marker of "
        f"failed runs. It was analysed as a result. If it is a marker, give --failed-value {value:g} (in a "
        "study or in Python, failed_value)."
        for value, names in found.items()
    ]
