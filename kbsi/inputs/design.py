"""Designs: the runs to make, in named lanes that are small enough to hold in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from kbsi.arrays import Array, chunks

LANE_SIZE = 2**17
SEQUENCE = "sequence"  # names the lanes of an emulator's design


@dataclass(frozen=True)
class Lane:
    """A larger budget keeps a lane's name and its runs, which is how the run store finds them again."""

    name: str
    rows: slice
    points: Callable[[], Array]


class Design:
    def __init__(self, listed: Array | None = None, chosen: Array | None = None) -> None:
        """An emulator's design is `listed`. Its `chosen` rows are no plain sample of the input law."""
        self.listed, self.chosen = listed, np.zeros(0, int) if chosen is None else chosen
        self.lanes: list[Lane] = []
        self.size = 0

    def add(self, name: str, size: int, points: Callable[[], Array]) -> slice:
        """Append a lane, and return its rows."""
        rows = slice(self.size, self.size + size)
        self.lanes.append(Lane(name, rows, points))
        self.size += size
        return rows

    def between(self, start: int, stop: int) -> Iterator[tuple[str, int, Array]]:
        """Each lane's name, first row and inputs, cut to the rows from start to stop."""
        for lane in self.lanes:
            first, last = max(start, lane.rows.start), min(stop, lane.rows.stop)
            if first < last:
                yield lane.name, first, lane.points()[first - lane.rows.start : last - lane.rows.start]

    def at(self, rows: Array) -> Array:
        """The inputs of these rows, which must be sorted."""
        parts = np.split(rows, np.searchsorted(rows, [lane.rows.stop for lane in self.lanes[:-1]]))
        return np.concatenate(
            [
                lane.points()[part - lane.rows.start]
                for lane, part in zip(self.lanes, parts, strict=True)
                if len(part)
            ]
        )


def listed_design(x: Array, chosen: Array | None = None) -> Design:
    design = Design(x, chosen)
    for number, rows in enumerate(chunks(len(x), LANE_SIZE)):
        design.add(f"{SEQUENCE}-{number}", rows.stop - rows.start, partial(np.asarray, x[rows]))
    return design
