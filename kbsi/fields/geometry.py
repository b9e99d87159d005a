"""Where a field's cells lie: its axes and coordinates, or its mesh."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbsi.base.arrays import Array, chunks, without_markers
from kbsi.base.errors import InputError, listing
from kbsi.fields.mesh import Mesh

POINT, CELL = "point", "cell"  # the axis along a mesh
MOST_FIELD_VALUES = 10**9  # cells × runs
# A field's column holds this value in each run that has any cell. No user takes it as a marker of failure.
PRESENT = math.pi
_TIME = re.compile(r"(t|time|(time[ _]?)?step|date|year|month|day|hour)s?( ?[(\[].*)?", re.IGNORECASE)
_MEASURE = re.compile(r"(cell_?)?(area|volume)|areacell.", re.IGNORECASE)
_SAME_PLACE = 1e-5  # of a coordinate's range, which allows for single precision and for printing


class Coordinate(NamedTuple):
    axes: tuple[str, ...]
    values: Array
    attributes: dict[str, str]  # such as units and calendar

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind in "fiu"


@dataclass(frozen=True, eq=False)
class Geometry:
    """The axes and coordinates of a field. Cells are numbered in C order: the last axis changes fastest."""

    axes: tuple[str, ...]
    shape: tuple[int, ...]
    coordinates: dict[str, Coordinate] = field(default_factory=dict)
    unit: str = ""  # of the values
    mesh: Mesh | None = None  # along the first axis, which is then POINT or CELL

    @staticmethod
    def unnamed(shape: Sequence[int]) -> Geometry:
        return Geometry(tuple(f"axis_{k}" for k in range(len(shape))), tuple(shape))

    @staticmethod
    def on_a_mesh(mesh: Mesh, axis: str, shape: Sequence[int]) -> Geometry:
        places = mesh.points if axis == POINT else mesh.centres
        coordinates = {name: Coordinate((axis,), own, {}) for name, own in zip("xyz", places.T, strict=True)}
        further = ["component", *(f"component_{k}" for k in range(2, len(shape)))]
        return Geometry((axis, *further)[: len(shape)], tuple(shape), coordinates, mesh=mesh)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __str__(self) -> str:
        return " × ".join(f"{size:,} {axis}" for axis, size in zip(self.axes, self.shape, strict=True))

    def named(self, axes: Sequence[str]) -> Geometry:
        if len(axes) != len(self.axes):
            raise InputError(f"it has the shape {self.shape}, so give {len(self.axes)} names.")
        if self.mesh:
            raise InputError("a mesh has coordinates of its own. Remove this key.")
        if set(axes) == set(self.axes):
            return self
        new = dict(zip(self.axes, axes, strict=True))
        coordinates = {
            new.get(name, name): each._replace(axes=tuple(new[axis] for axis in each.axes))
            for name, each in self.coordinates.items()
        }
        return replace(self, axes=tuple(axes), coordinates=coordinates)

    def along(self, axis: str) -> Coordinate:
        """Returns the axis's own coordinate, or else its positions from 0."""
        own = self.coordinates.get(axis)
        return own if own and own.axes == (axis,) else Coordinate((axis,), np.arange(self.length(axis)), {})

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)]

    def is_time(self, axis: str) -> bool:
        own = self.along(axis)
        counts_time = own.values.dtype.kind in "mM" or " since " in own.attributes.get("units", "")
        return counts_time or bool(_TIME.fullmatch(axis))

    def on_cells(self, coordinate: Coordinate) -> Array:
        """Returns the coordinate's value in each cell, in the field's shape."""
        order = np.argsort([self.axes.index(axis) for axis in coordinate.axes])
        shape = [
            size if axis in coordinate.axes else 1 for axis, size in zip(self.axes, self.shape, strict=True)
        ]
        return np.broadcast_to(coordinate.values.transpose(order).reshape(shape), self.shape)

    @cached_property
    def sizes(self) -> Array:
        """Returns each cell's length, area or volume as far as that is known, and otherwise 1."""
        if self.mesh:
            known = self.mesh.sizes(self.axes[0] == POINT)
            factors = [] if known is None else [Coordinate(self.axes[:1], known, {})]
        else:
            factors = [each for name, each in self.coordinates.items() if self.is_measure(name)][:1]
            covered = factors[0].axes if factors else ()
            factors += filter(None, (self._widths(axis) for axis in self.axes if axis not in covered))
        sizes = math.prod(map(self.on_cells, factors), start=np.ones(self.shape))
        return np.nan_to_num(abs(sizes)).ravel()

    def _widths(self, axis: str) -> Coordinate | None:
        own = self.along(axis)
        if not own.is_numeric or self.is_time(axis) or len(own.values) < 2:
            return None
        values = own.values.astype(float)
        if not ((np.diff(values) > 0).all() or (np.diff(values) < 0).all()):
            return None
        widths = abs(np.gradient(values))
        return own._replace(values=widths * np.cos(np.radians(values)) if self.is_latitude(axis) else widths)

    def is_measure(self, name: str) -> bool:
        """Tells whether the named coordinate is the cells' area or volume."""
        return bool(_MEASURE.fullmatch(name)) and self.coordinates[name].is_numeric

    def is_latitude(self, name: str) -> bool:
        if not (own := self.coordinates.get(name)):
            return False
        named = name.lower() in ("lat", "latitude") or own.attributes.get("units", "").endswith("north")
        return named and own.is_numeric and bool(abs(own.values).max() <= 90)

    def difference(self, other: Geometry) -> str:
        """Returns how this differs from the other, in words that follow a field's name, or else ""."""
        if self is other:
            return ""
        if (self.axes, self.shape) != (other.axes, other.shape):
            return f"has {self} cells, where other runs have {other}"
        if self.mesh and other.mesh and not self.mesh.has_the_elements_of(other.mesh):
            return "lies on another mesh than in other runs"
        names = [
            name
            for name in other.coordinates
            if not _alike(self.coordinates.get(name), other.coordinates[name])
        ]
        return f"has other values of {listing(names)} than in other runs" if names else ""

    def cell_at(self, places: Sequence[float]) -> int:
        """Returns the number of the cell with these coordinates, one for each axis."""
        if len(places) != len(self.axes):
            raise InputError(f"give a value for each of the axes {listing(self.axes)}.")
        position = []
        for axis, place in zip(self.axes, places, strict=True):
            own = self.along(axis)
            values = own.values.astype(float) if own.is_numeric else np.arange(len(own.values))
            position.append(int(abs(values - place).argmin()))
            if abs(values[position[-1]] - place) > _SAME_PLACE * np.ptp(values) / len(values) ** 0.5:
                raise InputError(
                    f"no cell has {axis} = {place:g}. The nearest has {values[position[-1]]:.8g}."
                )
        return int(np.ravel_multi_index(position, self.shape))


def _alike(own: Coordinate | None, other: Coordinate) -> bool:
    if own is None or own.values.shape != other.values.shape:
        return False
    if not (own.is_numeric and other.is_numeric):
        return np.array_equal(own.values, other.values)
    first, second = (np.nan_to_num(each.values.astype(float)) for each in (own, other))
    return bool(abs(first - second).max() <= _SAME_PLACE * np.ptp(second) + 1e-7 * abs(second).max())


@dataclass(frozen=True, eq=False)
class Field:
    """One output's values in some runs."""

    geometry: Geometry
    values: Array  # (runs, cells), in single precision if they came so; not finite in a masked cell

    @staticmethod
    def of(values: Array, geometry: Geometry | None = None) -> Field:
        """Makes a field of values whose first axis is that of the runs."""
        values = values if values.dtype == np.float32 else np.asarray(values, float)
        return Field(geometry or Geometry.unnamed(values.shape[1:]), values.reshape(len(values), -1))

    def take(self, rows: Array | slice) -> Field:
        return Field(self.geometry, self.values[rows])

    def without_markers(self, markers: Sequence[float]) -> Field:
        """Returns the field with NaN for each marker. The values may be the user's, so it masks a copy."""
        values = self.values
        for rows in chunks(len(values), 2**20 // values.shape[1]) if markers else ():
            masked = without_markers(values[rows].astype(float), markers)
            if np.count_nonzero(np.isnan(masked)) > np.count_nonzero(np.isnan(values[rows])):
                values = values.copy() if values is self.values else values
                values[rows] = masked
        return Field(self.geometry, values)

    @property
    def present(self) -> Array:
        """Tells for each run whether it has a value in any cell."""
        parts = (self.values[rows] for rows in chunks(len(self.values), 2**20 // self.values.shape[1]))
        return np.concatenate([np.isfinite(part).sum(axis=1) > 0 for part in parts])
