"""Collecting a simulator's results into one table of outputs, matched by name.

A run that lacks one output keeps its others.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kbsi.base.arrays import Array, without_markers
from kbsi.base.doubts import Doubt
from kbsi.base.errors import InputError, listing, nearest
from kbsi.inputs.design import Design
from kbsi.inputs.law import InputLaw
from kbsi.simulators.field_collecting import Piece, collected
from kbsi.simulators.notation import ONE_UNIT
from kbsi.simulators.outcomes import ARRAY, Layout, Part, ResultChunk, columns_of
from kbsi.simulators.runs import Runs, listed_runs, names_in
from kbsi.simulators.series import MATCH, common_steps, interpolated, short_series


def selected(chunk: ResultChunk, outputs: Sequence[str] | None) -> ResultChunk:
    """Returns the chunk with only the declared outputs, in their order.

    An output that the chunk lacks is NaN, with the reason among the remarks.
    """
    if chunk.error or (outputs is None and not chunk.fields):
        return chunk
    if outputs is None:
        return _without_unlisted_arrays(chunk)
    if len(chunk.layout) == len(outputs) == len(chunk.fields) == 1:
        (own,) = chunk.fields.values()
        return replace(chunk, layout=(chunk.layout[0]._replace(name=outputs[0]),), fields={outputs[0]: own})
    if chunk.layout[0].name is None:
        if chunk.layout[0].size == len(outputs):
            return replace(chunk, layout=tuple(Part(name, 1) for name in outputs))
        declared = f"{len(outputs)} outputs are" if len(outputs) > 1 else "1 output is"
        return replace(chunk, error=f"it returned {chunk.layout[0].size} values, but {declared} declared")
    parts = columns_of(chunk.layout)
    nothing = np.full((len(chunk.rows), 1), np.nan)
    others = [str(name) for name in parts if name not in outputs]
    lacking = {name: _about_lacking(name, others) for name in outputs if name not in parts}
    return replace(
        chunk,
        values=np.hstack([chunk.values[:, parts[name][1]] if name in parts else nothing for name in outputs]),
        layout=tuple(parts[name][0] if name in parts else Part(name, 1) for name in outputs),
        remarks={name: gap for name, gap in chunk.remarks.items() if name in ("", *outputs)} | lacking,
        fields={name: own for name, own in chunk.fields.items() if name in outputs},
    )


def _about_lacking(name: str, others: list[str]) -> str:
    """Returns the reason for an output that was not returned, with the nearest of the `others` that were."""
    reason = f"it returned no number for '{name}'"
    if others:
        reason += f". {nearest(name, others)}".rstrip(".")
    return reason


def _without_unlisted_arrays(chunk: ResultChunk) -> ResultChunk:
    """Returns the chunk without the arrays that the study does not list, unless it has nothing else."""
    arrays = [str(part.name) for part in chunk.layout if part.axis == ARRAY]
    if not 0 < len(arrays) < len(chunk.layout):
        return chunk
    kept = selected(chunk, [str(part.name) for part in chunk.layout if part.axis != ARRAY])
    remark = f"the array {listing(arrays)} was not analysed. To get its maps, list it under outputs"
    return replace(kept, remarks=kept.remarks | {arrays[0]: remark})


@dataclass
class _Faults:
    """The reasons why runs lack some or all of their outputs, by row of the design."""

    reasons: dict[int, list[str]]
    logs: dict[int, str]
    remarks: dict[str, set[str]]  # those that explain no gap, such as its unit, by output

    def add(self, rows: Array, reason: str) -> None:
        for row in rows.tolist():
            self.reasons.setdefault(row, []).append(reason)

    def add_gaps(self, chunk: ResultChunk) -> None:
        """Notes a reason for each run with a value that is not finite, and keeps the other remarks."""
        broken = ~np.isfinite(chunk.values)
        parts = columns_of(chunk.layout)
        for output, text in chunk.remarks.items():
            columns = parts[output][1] if output in parts else slice(0)
            if (lacking := broken[:, columns].any(axis=1)).any():
                self.add(chunk.rows[lacking], text)
                broken[:, columns] = False
            else:
                self.remarks.setdefault(output, set()).add(text)
        self._add_where(broken, chunk, "it gave NaN or an infinite value for {}")

    def without_markers(self, chunk: ResultChunk, failed_value: Sequence[float]) -> ResultChunk:
        """Returns the chunk with NaN for each marker of failure, and notes which runs gave one."""
        for marker in failed_value:
            values = without_markers(chunk.values, [marker])
            marked = np.isnan(values) & ~np.isnan(chunk.values)
            self._add_where(marked, chunk, f"it gave {marker:g} for {{}} (failed_value)")
            chunk = replace(chunk, values=values)
        return chunk

    def _add_where(self, lacking: Array, chunk: ResultChunk, reason: str) -> None:
        """Notes the reason for each run of a mask (runs, columns), with its columns' names for the braces."""
        for pattern in np.unique(lacking[lacking.any(axis=1)], axis=0) if lacking.any() else ():
            names = listing(np.array(names_in(chunk.layout)[0])[pattern], most=3)
            self.add(chunk.rows[(lacking == pattern).all(axis=1)], reason.format(names))

    def in_words(self) -> dict[int, str]:
        """Returns each failed run's first three reasons and the place of its log, by row."""
        texts = {}
        for row, reasons in self.reasons.items():
            parts = list(dict.fromkeys(reasons))[:3]
            if row in self.logs:
                parts.append(f"see {self.logs[row]}")
            texts[row] = "; ".join(parts)
        return texts


def collect(
    law: InputLaw,
    design: Design,
    chunks: Iterable[ResultChunk],
    outputs: Sequence[str] | None,
    failed_value: Sequence[float],
) -> Runs:
    """Returns the runs of a design, from the chunks of their results in any order."""
    faults = _Faults({}, {}, {})
    pieces: dict[str, list[Piece]] = {}
    # Nearly always all runs have one layout, and go straight into one array.
    layout: Layout = ()
    y = np.zeros((design.size, 0))
    placed = np.zeros(design.size, bool)
    others = []
    for chunk in (selected(raw, outputs) for raw in chunks):
        if chunk.log:
            faults.logs |= dict.fromkeys(chunk.rows.tolist(), chunk.log)
        if chunk.error:
            faults.add(chunk.rows, chunk.error)
            continue
        faults.add_gaps(chunk)
        chunk = faults.without_markers(chunk, failed_value)
        for name, own in chunk.fields.items():
            pieces.setdefault(name, []).append((chunk.rows, own))
        if not layout:
            layout = chunk.layout
            y = np.empty((design.size, chunk.values.shape[1]))
        if chunk.layout == layout:
            y[chunk.rows] = chunk.values
            placed[chunk.rows] = True
        else:
            others.append(chunk)
    remarks = [sorted(texts) for texts in faults.remarks.values()]
    notes = [f"As the runs were read, {texts[0]}." for texts in remarks if not texts[1:]]
    doubts = [
        Doubt(
            f"In some runs {texts[0]}, and in others {texts[1]}.",
            ONE_UNIT,
        )
        for texts in remarks
        if texts[1:]
    ]
    if others:
        first = ResultChunk(np.flatnonzero(placed), y[placed], layout)
        in_order = sorted([first, *others], key=lambda each: each.rows[0])
        layout, y = _merged(in_order, design.size, faults, notes)
    elif layout:
        y[~placed] = np.nan
    if layout:
        names, series = names_in(layout)
    else:  # every run failed
        names = list(outputs or ["y"])
        series = {}
        y = np.full((design.size, len(names)), np.nan)
    y[np.isinf(y)] = np.nan
    fields = {}
    for name, own_pieces in pieces.items():
        fields[name] = collected(name, own_pieces, design.size, faults.add).without_markers(failed_value)
        _fail_empty_fields(name, fields[name].present, y[:, names.index(name)], faults)
    runs = listed_runs(law, design, names, y, faults.in_words())
    return replace(runs, series=series, notes=notes, doubts=doubts, fields=fields)


def _fail_empty_fields(name: str, present: Array, column: Array, faults: _Faults) -> None:
    """Writes NaN into a field's `column` (runs,) for each run in which no cell has a value, and notes why."""
    empty = np.flatnonzero(~present & np.isfinite(column))
    faults.add(np.setdiff1d(empty, list(faults.reasons)), f"no cell of {name} has a value")
    column[empty] = np.nan


def _merged(chunks: list[ResultChunk], size: int, faults: _Faults, notes: list[str]) -> tuple[Layout, Array]:
    """Merges chunks whose layouts differ, output by output. Returns the layout and y (size, columns)."""
    versions: dict[str | None, list[ResultChunk]] = {}
    for chunk in chunks:
        for name, (part, columns) in columns_of(chunk.layout).items():
            versions.setdefault(name, []).append(ResultChunk(chunk.rows, chunk.values[:, columns], (part,)))
    if len(versions) > 1:  # a function that returns names may give a bare NaN for a failure
        versions.pop(None, None)
    layout, blocks = [], []
    for name, own in versions.items():
        for chunk in chunks:
            if name not in columns_of(chunk.layout):
                faults.add(chunk.rows, f"it returned no number for '{name}'")
        known = [chunk for chunk in own if np.isfinite(chunk.values).any()] or own
        usual = _usual_part(known)
        block = np.full((size, usual.size), np.nan)
        differing = [chunk for chunk in known if chunk.layout[0] != usual]
        for chunk in known:
            block[chunk.rows] = chunk.values if chunk.layout[0] == usual else _on_steps(chunk, usual, faults)
        if differing and usual.steps:
            notes.append(_about_the_steps(usual))
        layout.append(usual)
        blocks.append(block)
    return tuple(layout), np.hstack(blocks)


def _about_the_steps(usual: Part) -> str:
    if usual.axis == MATCH:
        return (
            f"The runs have different numbers of matches for {usual.name}, so the series holds the first "
            f"{usual.size} of each. For a run's own last match, read another output without 'all'."
        )
    return (
        f"The runs write {usual.name} at different values of {usual.axis or 'their steps'}, so it was "
        f"interpolated linearly to {usual.size} steps from {min(usual.steps):g} to {max(usual.steps):g}. To "
        f"choose the steps, add 'at' under model.read.{usual.name}."
    )


def _usual_part(chunks: list[ResultChunk]) -> Part:
    """Returns the part that most runs have for one output.

    For a series whose steps most runs do not share, it returns a part with common steps.
    """
    counts: Mapping[Part, int] = Counter(chunk.layout[0] for chunk in chunks for _ in chunk.rows)
    usual = max(counts, key=lambda part: (counts[part], part.size))
    if usual.axis == MATCH:
        return min(counts, key=lambda part: part.size)
    if not usual.steps or 2 * counts[usual] > sum(counts.values()):
        return usual
    steps = common_steps([np.array(part.steps) for part in counts for _ in range(counts[part]) if part.steps])
    return Part(usual.name, len(steps), len(steps) > 1, usual.axis, tuple(steps.tolist()))


def _on_steps(chunk: ResultChunk, usual: Part, faults: _Faults) -> Array | float:
    """Returns a series interpolated to the usual steps (runs, steps), or NaN with a fault if it cannot be."""
    own = chunk.layout[0]
    name = usual.name or "y"
    if not (own.steps and usual.steps):
        remedy = " (a table's column can be interpolated, with 'along')" if usual.series else ""
        faults.add(
            chunk.rows,
            f"for {name} it returned {own.size} values, where other runs returned {usual.size}{remedy}",
        )
        return np.nan
    if own.axis != usual.axis and " since " in own.axis:
        faults.add(chunk.rows, f"{name} runs along {own.axis}, but in other runs along {usual.axis}")
        return np.nan
    steps, at = np.array(own.steps), np.array(usual.steps)
    try:
        if gap := short_series(name, steps, at):
            faults.add(chunk.rows, gap)
        return np.array([interpolated(steps, values, at) for values in chunk.values])
    except InputError as error:
        faults.add(chunk.rows, f"{name} has other steps than in other runs, and {error}")
        return np.nan
