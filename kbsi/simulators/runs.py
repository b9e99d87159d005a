"""The runs of one design: outputs matched by name, and the runs that failed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kbsi.arrays import Array
from kbsi.errors import listing, nearest
from kbsi.inputs.design import Design
from kbsi.inputs.law import InputLaw
from kbsi.simulators.outcomes import Layout, Piece
from kbsi.simulators.store import run_id

if TYPE_CHECKING:
    import pandas as pd

_LONG = 12  # more unnamed outputs than this are shown as a series


@dataclass(frozen=True)
class Runs:
    outputs: list[str]
    y: Array  # (N, n), NaN where a run failed
    rows: Array  # the runs that are listed: all of an emulator's, and otherwise those that failed
    x: Array  # their inputs
    ids: list[str]
    reasons: list[str]  # empty for a good run
    series: dict[str, dict[str, Any]] = field(default_factory=dict)  # name: outputs, axis, steps
    chosen: Array = field(default_factory=lambda: np.zeros(0, int))  # rows that are no plain sample

    @property
    def failed(self) -> Array:
        """Among the listed runs."""
        return np.array([bool(reason) for reason in self.reasons], bool)

    def head(self, count: int) -> Runs:
        listed = int(np.searchsorted(self.rows, count))
        return replace(
            self,
            y=self.y[:count],
            rows=self.rows[:listed],
            x=self.x[:listed],
            ids=self.ids[:listed],
            reasons=self.reasons[:listed],
        )

    def table(self, law: InputLaw) -> pd.DataFrame:
        import pandas as pd

        status = pd.DataFrame(
            {"status": np.where(self.failed, "failed", "ok"), "reason": self.reasons}, dtype=object
        )
        outputs = pd.DataFrame(self.y[self.rows], columns=self.outputs)
        return pd.concat([design_table(law, self.x, self.ids), outputs, status], axis=1)


def design_table(law: InputLaw, x: Array, ids: list[str]) -> pd.DataFrame:
    import pandas as pd

    columns = {
        name: [marginal.value(value) if np.isfinite(value) else None for value in column.tolist()]
        for name, marginal, column in zip(law.names, law.marginals, x.T, strict=True)
    }
    return pd.concat([pd.DataFrame({"id": ids}, dtype=object), pd.DataFrame(columns)], axis=1)


def unnamed_series(outputs: list[str]) -> dict[str, dict[str, Any]]:
    if len(outputs) <= _LONG or outputs != [f"y{j + 1}" for j in range(len(outputs))]:
        return {}
    return {"y": {"outputs": outputs, "axis": "position", "steps": list(range(1, len(outputs) + 1))}}


def selected(piece: Piece, outputs: Sequence[str] | None) -> Piece:
    """With the declared outputs in their order, or failed for the lack of them."""
    if piece.error or outputs is None:
        return piece
    if piece.layout[0].name is None:
        if piece.layout[0].size == len(outputs):
            return replace(
                piece, layout=tuple(piece.layout[0]._replace(name=name, size=1) for name in outputs)
            )
        declared = f"{len(outputs)} outputs are" if len(outputs) > 1 else "1 output is"
        return replace(piece, error=f"it returned {piece.layout[0].size} values, but {declared} declared")
    starts = np.cumsum([0, *(part.size for part in piece.layout)])
    parts = {
        str(part.name): (part, np.arange(start, start + part.size))
        for part, start in zip(piece.layout, starts, strict=False)
    }
    if missing := [name for name in outputs if name not in parts]:
        return replace(piece, error=f"it returned no number for '{missing[0]}'. {nearest(missing[0], parts)}")
    columns = np.concatenate([parts[name][1] for name in outputs])
    return replace(piece, values=piece.values[:, columns], layout=tuple(parts[name][0] for name in outputs))


def names_in(layout: Layout) -> tuple[list[str], dict[str, dict[str, Any]]]:
    if layout[0].name is None:
        names = ["y"] if layout[0].size == 1 else [f"y{j + 1}" for j in range(layout[0].size)]
        return names, unnamed_series(names)
    names, series = [], {}
    for part in layout:
        if not part.series:
            names.append(str(part.name))
            continue
        steps = (
            list(part.steps)
            if len({f"{step:g}" for step in part.steps}) == part.size
            else list(range(1, part.size + 1))
        )
        own = [f"{part.name}[{step:g}]" for step in steps]
        series[str(part.name)] = {"outputs": own, "axis": part.axis or "step", "steps": steps}
        names += own
    return names, series


def _difference(layout: Layout, usual: Layout) -> str:
    sizes = [sum(part.size for part in each) for each in (layout, usual)]
    if sizes[0] != sizes[1]:
        return f"it returned {sizes[0]} values, where other runs returned {sizes[1]}"
    return (
        "its outputs have other names or steps than those of other runs; write them at the same steps in "
        "every run"
    )


def collect(
    law: InputLaw,
    design: Design,
    pieces: Iterable[Piece],
    outputs: Sequence[str] | None,
) -> Runs:
    """A run fails as a whole if any output is missing or not finite, or its layout is not the usual one."""
    buffers: dict[Layout, Array] = {}
    members: dict[Layout, list[tuple[Array | slice, str]]] = {}
    counts: Counter[Layout] = Counter()
    reasons: dict[int, str] = {}

    def fail(rows: Any, reason: str, log: str) -> None:
        rows = range(rows.start, rows.stop) if isinstance(rows, slice) else rows.tolist()
        reasons.update(dict.fromkeys(rows, f"{reason}; see {log}" if log else reason))

    for raw in pieces:
        piece = selected(raw, outputs)
        if piece.error:
            fail(piece.rows, piece.error, piece.log)
            continue
        rows: Array | slice = piece.rows
        if piece.rows[-1] - piece.rows[0] + 1 == len(piece.rows):
            rows = slice(int(piece.rows[0]), int(piece.rows[-1]) + 1)
        if piece.layout not in buffers:
            buffers[piece.layout] = np.empty((design.size, piece.values.shape[1]))
        buffers[piece.layout][rows] = piece.values
        members.setdefault(piece.layout, []).append((rows, piece.log))
        counts[piece.layout] += len(piece.rows)
        broken = ~np.isfinite(piece.values)
        if broken.any():
            lacking = np.array(names_in(piece.layout)[0])[broken.any(axis=0)]
            fail(
                piece.rows[broken.any(axis=1)],
                f"it gave NaN or an infinite value for {listing(lacking, most=3)}",
                piece.log,
            )

    usual = max(counts, key=lambda layout: (counts[layout], sum(part.size for part in layout)), default=None)
    for layout, places in members.items():
        for rows, log in places if usual and layout != usual else ():
            fail(rows, _difference(layout, usual or ()), log)
    names, series = names_in(usual) if usual else (list(outputs or ["y"]), {})
    y = buffers[usual] if usual else np.empty((design.size, len(names)))
    failed = np.array(sorted(reasons), int)
    y[failed] = np.nan
    listed = np.arange(design.size) if design.listed is not None else failed
    x = design.at(listed) if len(listed) else np.zeros((0, law.d))
    return Runs(
        names,
        y,
        listed,
        x,
        [run_id(law, point) for point in x],
        [reasons.get(row, "") for row in listed.tolist()],
        series,
        design.chosen,
    )
