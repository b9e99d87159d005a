"""What a simulator returned, before it is matched with the study's outputs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from kbsi.base.arrays import Array
from kbsi.simulators.serving import named

# Of the rules by which a command's values are written and read. Before revision 1, a real number could lack
# its point, and the comma in 1,234 was taken for thousands.
REVISION = 1


class Field(NamedTuple):
    """Some columns of a result: one named number, a named series, or all of an unnamed result."""

    name: str | None
    size: int
    series: bool = False
    axis: str = ""
    steps: tuple[float, ...] = ()


Layout = tuple[Field, ...]


def columns_of(layout: Layout) -> dict[str | None, tuple[Field, slice]]:
    found, start = {}, 0
    for part in layout:
        found[part.name] = part, slice(start, start + part.size)
        start += part.size
    return found


@dataclass(frozen=True)
class ResultChunk:
    """Runs whose results have one layout. Failed runs have none."""

    rows: Array  # in the design
    values: Array  # (rows, columns)
    layout: Layout = ()
    error: str = ""
    log: str = ""  # where to read more, relative to the results folder
    remarks: dict[str, str] = field(default_factory=dict)  # by output: why it has gaps, or how it was read

    def state(self) -> dict[str, Any]:
        return vars(self) | {"rows": self.rows.astype(np.uint32 if self.rows.max() < 2**32 else np.int64)}

    @staticmethod
    def from_state(state: dict[str, Any]) -> ResultChunk:
        return replace(ResultChunk(**state), layout=layout_from(state["layout"]))


def layout_from(fields: list[Any]) -> Layout:
    return tuple(Field(name, size, series, axis, tuple(steps)) for name, size, series, axis, steps in fields)


@dataclass(frozen=True)
class Outcome:
    """One run."""

    values: list[float] = field(default_factory=list)
    layout: Layout = ()
    error: str = ""
    log: str = ""
    reader: str = ""  # how a command's outputs were read; empty if it did not finish
    readers: dict[str, str] = field(default_factory=dict)  # the same for each output
    remarks: dict[str, str] = field(default_factory=dict)
    revision: int = 0

    @property
    def complete(self) -> bool:
        return not self.error and all(map(math.isfinite, self.values))

    def part(self, name: str) -> tuple[list[float], Field, str]:
        """One output's values, its layout, and the remark on it."""
        found, columns = columns_of(self.layout)[name]
        return self.values[columns], found, self.remarks.get(name, "")

    def chunk(self, row: int) -> ResultChunk:
        values = np.array([self.values], float)
        return ResultChunk(np.array([row]), values, self.layout, self.error, self.log, self.remarks)


def numbers_from(result: Any) -> Array:
    """Raises ValueError or TypeError for what is not real numbers."""
    if np.ma.isMaskedArray(result):
        result = np.ma.filled(result.astype(float), np.nan)
    values = np.asarray(result)
    if values.dtype.kind in "cUS" or (
        values.dtype == object and any(isinstance(v, str) for v in values.flat)
    ):
        raise TypeError("not real numbers")
    return values.astype(float)


def tabulated(result: Any, runs: int | None) -> tuple[Array, Layout]:
    """A result as (runs, columns). `runs` is None for the result of a single run, which has no such axis."""

    def rows_of(part: Any) -> tuple[Array, bool]:
        values = numbers_from(part)
        values = values[None] if runs is None else values
        if runs == 1 and values.shape[:1] != (1,) and values.ndim < 2:  # squeezed
            values = values[None]
        if values.shape[:1] != (runs or 1,) or values.ndim > 2 or not values.size:
            expected = (
                "a number or a list of numbers" if runs is None else f"shape ({runs},) or ({runs}, outputs)"
            )
            raise ValueError(f"it has shape {np.shape(part)}, where {expected} was expected")
        return values.reshape(len(values), -1), values.ndim == 2 and values.shape[1] > 1

    if result is None:
        raise ValueError("it is None; is a return statement missing?")
    parts = named(result)
    if parts is None:
        values = rows_of(result)[0]
        return values, (Field(None, values.shape[1]),)
    found = {}
    for name, part in parts.items():
        try:
            found[name] = rows_of(part)
        except (ValueError, TypeError):
            continue  # a message, say; if it is a declared output, the run fails for the lack of it
    if not found:
        raise ValueError("none of its entries holds a number for each run")
    layout = tuple(Field(name, values.shape[1], series) for name, (values, series) in found.items())
    return np.hstack([values for values, _ in found.values()]), layout
