"""Finished runs from one table or two: which columns are inputs, outputs and ids, and which runs failed."""

from __future__ import annotations

import re
import shlex
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing
from kbsi.tables.ids import INDEX, id_columns, joined, keys_of, named_like_an_id, repeats, shared_ids
from kbsi.tables.long import by_run
from kbsi.tables.numbers import marks_failure
from kbsi.tables.table import Column, Table
from kbsi.tables.text import tidy

_REMARK = re.compile(r"(comment|remark|note|message|reason|status|error|description)s?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[^\w\s]?\s?[+-]?\d*[.,]?\d+\s?[^\d]*$")
_MOST_LABELS, _MOST_CLASSES = 50, 12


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
    series: dict[str, dict[str, Any]] = field(default_factory=dict)
    classes: list[str] = field(default_factory=list)  # the outputs that each stand for one label

    @property
    def single(self) -> list[str]:
        """The outputs that are no step of a series."""
        steps = {name for each in self.series.values() for name in each["outputs"]}
        return [name for name in self.outputs if name not in steps]


@dataclass(frozen=True)
class Choices:
    """`inputs` and `outputs` choose among named columns, or name unnamed ones in order."""

    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    failed_value: Sequence[float] = ()
    id: str | None = None
    join: str | None = None
    along: str | None = None


def dataset_from(x: Table, y: Table | None, choices: Choices) -> Dataset:
    results = by_run(y or x, choices.outputs, [] if y else choices.inputs or [], choices.id, choices.along)
    x, y = (x, results) if y else (results, None)
    inputs, outputs = (
        names and table.expanded(names) for table, names in ((x, choices.inputs), (results, choices.outputs))
    )
    claimed = [*(inputs or []), *(outputs or [])]
    x_ids = _ids_of(
        x, choices.id, claimed, len(inputs) + (0 if y else len(outputs or [])) if inputs else None
    )
    x_id = next(iter(x_ids), None)
    notes, warnings, order = list(x.notes), list[str](), np.arange(len(x))
    if y is None:
        chosen = _outputs_of_one_table(x, x_ids, outputs, notes)
    else:
        y_ids = _ids_of(y, choices.id, claimed, len(outputs) if outputs else None)
        y_id = next(iter(y_ids), None)
        if not (x_id and y_id):
            x_id, y_id = shared_ids(x, y, claimed) or (x_id, y_id)
        if choices.join == "id" and not (x_id and y_id):
            raise InputError(
                f"{(y if x_id else x).source} has no ids to join by. Name their column with --id."
            )
        order, joining = joined(x, x_id, y, y_id, choices.join == "position")
        rest = _without(y.columns, [y_id, *y_ids])
        chosen = _chosen(y, rest if outputs or not y.headed else _new_columns(x, rest), outputs, "y")
        notes += y.notes + joining
    asked = list(chosen.values())
    free = _without(x.columns, [x_id, *x_ids, *asked])
    chosen, classes = _numeric_outputs(chosen, choices.failed_value, notes, warnings)
    values, reasons = output_values(results, chosen, order, choices.failed_value)
    data = Dataset(
        listing([x.source, *([y.source] if y else [])]),
        keys_of(x_id) if x_id else [str(row + 1) for row in range(len(x))],
        {},
        list(chosen),
        values,
        reasons,
        notes,
        warnings + sentinel_warnings(list(chosen), values),
        {name: each for name, each in results.series.items() if chosen.keys() >= set(each["outputs"])},
        classes,
    )
    ids = [
        column.name or "the first column"
        for column in _without(x.columns, [*free, *asked])
        if column.name != INDEX
    ]
    aside = [f"{name} (run ids; --inputs would keep it)" for name in ids]
    candidates = _chosen(x, free, inputs, "x")
    aside += [f"{column.name} (not asked for)" for column in _without(free, candidates.values())]
    for name, column in candidates.items():
        if why := _add_input(data, x, name, column, asked=inputs is not None and x.headed):
            aside.append(f"{name} ({why})")
    if aside:
        notes.append(f"Set aside: {listing(aside, most=20)}.")
    return data


def _ids_of(table: Table, name: str | None, claimed: Sequence[str], named: int | None) -> list[Column]:
    """Names for every column of a table without a header leave none to be an id."""
    found = [] if not table.headed and named == len(table.columns) else id_columns(table, claimed)
    return [table.column(name), *(column for column in found if named_like_an_id(column))] if name else found


def _without(columns: Iterable[Column], others: Iterable[Column | None]) -> list[Column]:
    taken = set(map(id, others))
    return [column for column in columns if id(column) not in taken]


def _outputs_of_one_table(
    table: Table, ids: list[Column], outputs: Sequence[str] | None, notes: list[str]
) -> dict[str, Column]:
    free = _without(table.columns, ids)
    if not outputs:
        example = [*(column.name for column in free), *table.series][-1] or "y"
        raise InputError(
            f"Say which columns of {table.source} are outputs, as in --outputs {shlex.quote(example)}."
        )
    if table.headed or all(name.isdigit() for name in outputs):
        return _chosen(table, free, outputs, "y")
    notes.append(
        f"{table.source} has no header, so its last {counted(len(outputs), 'column')} were taken as outputs."
    )
    return _chosen(table, free[-len(outputs) :], outputs, "y")


def _new_columns(x: Table, columns: list[Column]) -> list[Column]:
    """A table of results often repeats its inputs. A lone column may only have kept an input's name."""
    columns = [column for column in columns if not column.is_index]
    twins = [x.find(column.name) if x.headed else None for column in columns]
    if len(columns) == 1 and twins[0] and not repeats(twins[0], columns[0]):
        return [replace(columns[0], name=f"{columns[0].name} (output)" if x.find("y") else "y")]
    return [column for column, twin in zip(columns, twins, strict=True) if not twin]


def _numeric_outputs(
    chosen: dict[str, Column], failed_value: Sequence[float], notes: list[str], warnings: list[str]
) -> tuple[dict[str, Column], list[str]]:
    """With an event for each class of an output of labels, and without any output that no run gave."""
    kept, classes, hopeless = {}, list[str](), []
    for name, column in chosen.items():
        texts = [tidy(text) for text in column.texts or []] if np.isnan(column.numbers).all() else []
        labels = sorted({text for text in texts if text and text.casefold() != "nan"})
        # Beside one other label, "failed" is a class. Beside more, it marks a failed run.
        labels = good if len(good := [label for label in labels if not marks_failure(label)]) > 1 else labels
        labels *= not any(map(_WITH_UNIT.match, labels))
        if labels and {label.casefold() for label in labels} <= {"true", "false"}:
            kept[name] = column
        elif 1 < len(labels) <= min(_MOST_CLASSES, len(texts) / 3) and not all(map(marks_failure, labels)):
            own = {
                f"{name}={label}": np.where(np.isin(texts, labels), np.equal(texts, label), np.nan)
                for label in labels
            }
            kept |= {key: Column(key, values, column.texts) for key, values in own.items()}
            classes += own
            notes.append(
                f"{name} holds class labels, so each class is analysed as an event: {listing(own, 12)}."
            )
        elif (np.isnan(column.numbers) | _marked(column.numbers, failed_value)).all():
            hopeless.append(name)
        else:
            kept[name] = column
    if hopeless and kept:
        warnings.append(
            f"No run gave a number for {listing(hopeless)} (the first has "
            f"'{chosen[hopeless[0]].text(0):.40}'), "
            "so that was set aside. The other outputs are not affected."
        )
    return kept or chosen, classes


def _marked(numbers: Array, failed_value: Sequence[float]) -> Array:
    """A sentinel may have passed through single precision."""
    return np.asarray(
        np.isclose(numbers[:, None], np.array(failed_value, float), rtol=1e-7, atol=0).any(axis=1)
    )


def _chosen(table: Table, free: list[Column], names: Sequence[str] | None, letter: str) -> dict[str, Column]:
    if not table.headed:
        for name, line in product(names or [], table.preamble):
            if not name.isdigit() and re.search(
                rf"(?<!\w){re.escape(name)}(?!\w)", tidy(line), re.IGNORECASE
            ):
                raise InputError(
                    f"{table.source} mentions '{name}' above its numbers, but not in a header with one name "
                    f"for each of its {len(table.columns)} columns. Choose the columns by their numbers, as "
                    f"in --outputs {len(table.columns)}, or separate the names by two spaces."
                )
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
                f"{table.place(0)}: the output {name} is '{column.text(0)}', and no row has a number. "
                + (
                    "Remove the units from its cells."
                    if _WITH_UNIT.match(column.text(0))
                    else "Choose outputs with --outputs."
                )
            )
        marked = _marked(numbers, failed_value)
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
    if name == "[step]" and not asked:  # where NetLogo's run ended
        return "steps"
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
            if _WITH_UNIT.match(texts[words[0]]):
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
