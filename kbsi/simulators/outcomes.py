"""What a simulator returned, before it is matched with the study's outputs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kbsi.base.arrays import Array
from kbsi.simulators.stored_fields import AnyField

# The revision of the rules by which a command's values are written and read. `kbsi.earlier.stores` brings the
# runs of an earlier one up to date.
REVISION = 2
# As a part's axis, these mark a field, and an unlabelled array, which is a field only if the study lists it.
FIELD, ARRAY = "(field)", "(array)"


class Part(NamedTuple):
    """Some columns of a result: one named number, a named series, or all of an unnamed result.

    A field has one column, which only says whether the run gave it.
    """

    name: str | None
    size: int
    series: bool = False
    axis: str = ""
    steps: tuple[float, ...] = ()


Layout = tuple[Part, ...]


def columns_of(layout: Layout) -> dict[str | None, tuple[Part, slice]]:
    """Returns each part of a layout with the columns that it takes, by name."""
    found = {}
    start = 0
    for part in layout:
        found[part.name] = part, slice(start, start + part.size)
        start += part.size
    return found


@dataclass(frozen=True)
class ResultChunk:
    """The results of some runs that share one layout. That of failed runs is empty."""

    rows: Array  # in the design
    values: Array  # (rows, columns)
    layout: Layout = ()
    error: str = ""
    log: str = ""  # where to read more, relative to the results folder
    remarks: dict[str, str] = field(default_factory=dict)  # by output: why it has gaps, or how it was read
    fields: dict[str, AnyField] = field(default_factory=dict)

    def take(self, positions: Array, rows: Array) -> ResultChunk:
        """Returns some of its runs, as these rows of a design."""
        fields = {name: own.take(positions) for name, own in self.fields.items()}
        return replace(self, rows=rows, values=self.values[positions], fields=fields)


class Reading(NamedTuple):
    """One output of one run."""

    values: list[float]
    part: Part
    remark: str = ""  # such as why a value is missing
    field: AnyField | None = None


@dataclass(frozen=True)
class Outcome:
    """The result of one run, as the store keeps it."""

    values: list[float] = field(default_factory=list)
    layout: Layout = ()
    error: str = ""
    log: str = ""
    reader: str = ""  # a digest of how a command's outputs were read; empty if it did not finish
    readers: dict[str, str] = field(default_factory=dict)  # such a digest for each output
    remarks: dict[str, str] = field(default_factory=dict)
    revision: int = 0
    fields: dict[str, AnyField] = field(default_factory=dict)

    @property
    def complete(self) -> bool:
        return not self.error and all(map(math.isfinite, self.values))

    def reading(self, name: str) -> Reading:
        part, columns = columns_of(self.layout)[name]
        return Reading(self.values[columns], part, self.remarks.get(name, ""), self.fields.get(name))

    def chunk(self, row: int) -> ResultChunk:
        values = np.array([self.values], float)
        return ResultChunk(
            np.array([row]), values, self.layout, self.error, self.log, self.remarks, self.fields
        )
