"""Collecting a simulator's results into outputs, matched by name.

A run that lacks one output keeps its others, and each run keeps its own steps, grid or mesh.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from kbsi.base.arrays import Array, without_markers
from kbsi.base.doubts import Doubt
from kbsi.base.errors import InputError, listing, nearest
from kbsi.emulators.events import Event
from kbsi.fields.coordinates import in_the_units_of
from kbsi.fields.geometry import Geometry
from kbsi.fields.output import Output, Piece, check_size
from kbsi.fields.places import cell_names
from kbsi.simulators.notation import ONE_UNIT
from kbsi.simulators.outcomes import ARRAY, Part, ResultChunk, columns_of

if TYPE_CHECKING:
    from xarray import DataArray

_LONG = 12  # more unnamed outputs than this are shown as a series
_Found = list[tuple[Array, Any]]  # rows, each with their values or their field


@dataclass
class Collected:
    """The outputs of some runs. One that has no axis is an array (runs,), with NaN where a run lacks it."""

    outputs: dict[str, Array | Output] = field(default_factory=dict)
    reasons: dict[int, list[str]] = field(default_factory=dict)  # why it lacks some output, by row
    logs: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    events: dict[str, Event] = field(default_factory=dict)

    def fail(self, rows: Array, reason: str) -> None:
        for row in rows.tolist():
            self.reasons.setdefault(row, []).append(reason)

    def reason(self, row: int) -> str:
        """Returns a failed run's first three reasons, and the place of its log."""
        reasons = list(dict.fromkeys(self.reasons.get(row, ["no cell has a value"])))[:3]
        return "; ".join([*reasons, f"see {self.logs[row]}"] if row in self.logs else reasons)

    def add_unnamed(self, y: Array) -> None:
        """Adds the columns of y as the outputs y1, y2 and so on."""
        names = unnamed(y.shape[1])
        if len(names) > _LONG:
            steps = Geometry.along("position", 1.0 + np.arange(len(names)))
            self.outputs["y"] = Output.of(steps.labelled(y), is_series=True, names=names)
        else:
            self.outputs |= zip(names, y.T, strict=True)


def unnamed(count: int) -> list[str]:
    return ["y"] if count == 1 else [f"y{j + 1}" for j in range(count)]


def selected(chunk: ResultChunk, outputs: Sequence[str] | None) -> ResultChunk:
    """Returns the chunk with only the declared outputs, in their order.

    An output that the chunk lacks is NaN, with the reason among the remarks.
    """
    if chunk.error or (outputs is None and not chunk.fields):
        return chunk
    if outputs is None:
        return _without_unlisted_arrays(chunk)
    if len(chunk.layout) == len(outputs) == len(chunk.fields) == 1:
        (cells,) = chunk.fields.values()
        return replace(chunk, layout=(chunk.layout[0]._replace(name=outputs[0]),), fields={outputs[0]: cells})
    if chunk.layout[0].name is None:
        if chunk.layout[0].size == len(outputs):
            return replace(chunk, layout=tuple(Part(name, 1) for name in outputs))
        declared = f"{len(outputs)} outputs are" if len(outputs) > 1 else "1 output is"
        return replace(chunk, error=f"it returned {chunk.layout[0].size} values, but {declared} declared")
    parts = columns_of(chunk.layout)
    nothing = np.full((len(chunk.rows), 1), np.nan)
    others = [str(name) for name in parts if name not in outputs]
    lacking = {
        name: f"it returned no number for '{name}'. {nearest(name, others) if others else ''}".rstrip(". ")
        for name in outputs
        if name not in parts
    }
    return replace(
        chunk,
        values=np.hstack([chunk.values[:, parts[name][1]] if name in parts else nothing for name in outputs]),
        layout=tuple(parts[name][0] if name in parts else Part(name, 1) for name in outputs),
        remarks={name: gap for name, gap in chunk.remarks.items() if name in ("", *outputs)} | lacking,
        fields={name: cells for name, cells in chunk.fields.items() if name in outputs},
    )


def _without_unlisted_arrays(chunk: ResultChunk) -> ResultChunk:
    """Returns the chunk without the arrays that the study does not list, unless it has nothing else."""
    arrays = [str(part.name) for part in chunk.layout if part.axis == ARRAY]
    if not 0 < len(arrays) < len(chunk.layout):
        return chunk
    kept = selected(chunk, [str(part.name) for part in chunk.layout if part.axis != ARRAY])
    remark = f"the array {listing(arrays)} was not analysed. To get its maps, list it under outputs"
    return replace(kept, remarks=kept.remarks | {arrays[0]: remark})


def collect(
    count: int, chunks: Iterable[ResultChunk], outputs: Sequence[str] | None, failed_value: Sequence[float]
) -> Collected:
    """Returns the outputs of so many runs, from the chunks of their results in any order."""
    collected = Collected()
    remarks: dict[str, set[str]] = defaultdict(set)  # those that explain no gap, such as a unit, by output
    # By output, and then by its part of the layout and the cells of any field.
    found: dict[str | None, dict[tuple[Part, str], _Found]] = defaultdict(lambda: defaultdict(list))
    explained: dict[str | None, list[int]] = defaultdict(list)  # the rows whose gaps a remark explains
    finished = np.zeros(count, bool)
    for chunk in (selected(raw, outputs) for raw in chunks):
        if chunk.log:
            collected.logs |= dict.fromkeys(chunk.rows.tolist(), chunk.log)
        if chunk.error:
            collected.fail(chunk.rows, chunk.error)
            continue
        finished[chunk.rows] = True
        parts = columns_of(chunk.layout)
        for name, (part, columns) in parts.items():
            cells = chunk.fields.get(str(name))
            found[name][part, cells.key if cells else ""].append(
                (chunk.rows, cells or chunk.values[:, columns])
            )
        for name, text in chunk.remarks.items():
            lacking = ~np.isfinite(chunk.values[:, parts[name][1] if name in parts else slice(0)]).all(axis=1)
            collected.fail(chunk.rows[lacking], text)
            explained[name] += chunk.rows[lacking].tolist()
            remarks[name] |= set() if lacking.any() else {text}
    if len(found) > 1:  # a function that returns names may give a bare NaN for a failure
        found.pop(None, None)
    for name, kinds in found.items():
        lacking = finished.copy()
        pieces = [
            _joined(part, results, failed_value, explained[name], collected)
            for (part, _), results in kinds.items()
        ]
        for _, rows, _ in pieces:
            lacking[rows] = False
        collected.fail(np.flatnonzero(lacking), f"it returned no number for '{name}'")
        _add_output(collected, count, pieces)
    if not found:  # every run failed
        collected.outputs = dict.fromkeys(outputs or ["y"], np.full(count, np.nan))
    for first, *others in filter(None, map(sorted, remarks.values())):
        if others:
            collected.doubts.append(Doubt(f"In some runs {first}, and in others {others[0]}.", ONE_UNIT))
        else:
            collected.notes.append(f"As the runs were read, {first}.")
    return collected


def _joined(
    part: Part, results: _Found, failed_value: Sequence[float], explained: list[int], collected: Collected
) -> tuple[Part, Array, Any]:
    """Returns the rows and the values of the runs that gave one form of an output, and notes their gaps.

    The values have labels unless they are single numbers. The gaps in the `explained` rows have a reason.
    """
    rows = np.sort(np.concatenate([rows for rows, _ in results]))
    geometry = getattr(results[0][1], "geometry", part.geometry if part.series else None)
    check_size(len(rows), geometry.size if geometry else 0)
    values = _stacked(results, rows)
    names = unnamed(part.size) if part.name is None else [part.name]
    if part.size > 1 and part.name:
        names = cell_names(part.name, part.steps or range(1, part.size + 1))

    def note(gaps: Array, what: str) -> None:
        for k in np.flatnonzero(gaps.any(axis=1)):
            lacking = listing(np.array(names)[gaps[k]] if names[1:] else names, most=3)
            collected.fail(rows[k : k + 1], what.format(lacking))

    is_a_field = geometry and not part.series  # there a gap is only a cell without a value
    if not is_a_field:
        unexplained = ~np.isin(rows, explained)[:, None]
        note(~np.isfinite(values) & unexplained, "it gave NaN or an infinite value for {}")
    for marker in failed_value:
        known, values = np.isfinite(values), without_markers(values, [marker])
        if not is_a_field:
            note(known & np.isnan(values), f"it gave {marker:g} for {{}} (failed_value)")
    return part, rows, geometry.labelled(values) if geometry else values


def _stacked(results: _Found, rows: Array) -> Array:
    """Returns the results' values in the order of the rows. A field is large, so they come one at a time."""
    arrays: Iterator[Any] = (getattr(source, "values", source) for _, source in results)
    first: Array = next(arrays)
    if np.array_equal(results[0][0], rows):
        return np.asarray(first)
    stacked = np.empty((len(rows), first.shape[1]), first.dtype)
    for (some, _), values in zip(results, chain([first], arrays), strict=True):
        stacked = stacked.astype(np.promote_types(stacked.dtype, values.dtype), copy=False)
        stacked[np.searchsorted(rows, some)] = values
    return stacked


def _add_output(collected: Collected, count: int, pieces: list[tuple[Part, Array, Any]]) -> None:
    """Adds the output in the form that most runs gave. A run that gave another form fails."""
    with_values = [piece for piece in pieces if np.isfinite(np.asarray(piece[2])).any()] or pieces
    pieces = sorted(with_values, key=lambda piece: (-len(piece[1]), piece[1][0]))
    usual, _, first = pieces[0]
    name, has_axes = usual.name or "y", hasattr(first, "dims")
    y = np.full((0 if has_axes else count, usual.size), np.nan)
    arrays: list[tuple[Array, DataArray]] = []
    for _, rows, values in pieces:
        try:
            if hasattr(values, "dims") != has_axes or not (has_axes or values.shape[1] == usual.size):
                raise InputError(
                    f"it returned {values[0].size} values, where other runs returned {first[0].size}"
                )
            if has_axes:
                arrays.append((rows, in_the_units_of(values, first)))
            else:
                y[rows] = np.where(np.isinf(values), np.nan, values)
        except InputError as error:
            collected.fail(rows, f"for {name} {error}")
    if has_axes:
        collected.outputs[name] = Output(count, [Piece(*array) for array in arrays], usual.series)
    elif usual.name is None:
        collected.add_unnamed(y)
    else:
        collected.outputs[name] = y[:, 0]
