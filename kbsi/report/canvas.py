"""Drawing a value for each cell of a field: along a line, on a grid, on a mesh or at scattered points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.ticker import MaxNLocator

from kbsi.base.arrays import Array
from kbsi.fields.geometry import POINT, Coordinate, Geometry
from kbsi.report.maps import in_words
from kbsi.report.style import short

MASK = "#c8c8c8"
_MOST_ALONG_AN_AXIS, _MOST_POINTS = 400, 40_000  # the most that a panel can show
_SLICES = (0.25, 0.6, 1.0)  # shares of a time axis; its start is left out, being mostly alike in all runs
_MOST_STRETCHED = 12  # the ratio of a map's sides, beyond which it could not be read at its true aspect
# The usual names of a horizontal and of a vertical coordinate.
_ACROSS = ("x", "lon", "longitude", "col", "column", "east")
_UP = ("y", "lat", "latitude", "row", "north", "z", "depth")


class Canvas:
    """The layout of a field's panels, each of which shows the axes in `plane` at one of a few `slices`."""

    height = 0.7  # of a panel, as a share of its width
    to_scale = False

    def __init__(self, geometry: Geometry, plane: list[str]) -> None:
        self.geometry, self.plane = geometry, plane
        others = sorted(
            (axis for axis in geometry.axes if axis not in plane),
            key=lambda axis: (geometry.length(axis) == 1, not geometry.is_time(axis)),
        )
        middle = {axis: geometry.length(axis) // 2 for axis in others}
        self.slices = [middle]
        if others:
            last = geometry.length(others[0]) - 1
            shares = _SLICES if geometry.is_time(others[0]) and last > 2 else (0, 0.5, 1)
            self.slices = [middle | {others[0]: k} for k in sorted({round(share * last) for share in shares})]

    def title(self, positions: dict[str, int]) -> str:
        places = {
            axis: self.geometry.along(axis).values for axis in positions if self.geometry.length(axis) > 1
        }
        return ", ".join(
            f"{short(axis, 12)} = {short(in_words(own[positions[axis]], own), 19)}"
            for axis, own in places.items()
        )

    def cut(self, values: Array, positions: dict[str, int]) -> Array:
        """Returns one slice, with its axes in the order of `plane`."""
        axes = self.geometry.axes
        own = values.reshape(self.geometry.shape)[tuple(positions.get(axis, slice(None)) for axis in axes)]
        remaining = [axis for axis in axes if axis in self.plane]
        return own.transpose([remaining.index(axis) for axis in self.plane])

    def label(self, name: str) -> str:
        own = self.geometry.coordinates.get(name)
        unit = own.attributes.get("units") if own else None
        return f"{short(name)} [{short(unit, 30)}]" if unit else short(name)

    def _set_extent(self, across: Array, up: Array, stretch: float | None) -> None:
        """Makes the panels true to scale, if they can then be read.

        `stretch` is the length of a vertical unit over that of a horizontal one, or None if the two cannot be
        compared.
        """
        if not stretch or not np.ptp(across):
            return
        height = stretch * np.ptp(up) / np.ptp(across)
        if 1 / _MOST_STRETCHED < height < _MOST_STRETCHED:
            self.height = float(height)
            self.to_scale = True
            self._stretch = stretch

    def _frame(self, axes: Axes, across: str, up: str) -> None:
        axes.set(
            xlabel=self.label(across),
            ylabel=self.label(up),
            aspect=self._stretch if self.to_scale else "auto",
        )
        axes.spines[:].set_visible(True)
        axes.tick_params(labelsize=7)


class Plane(Canvas, ABC):
    @abstractmethod
    def draw(self, axes: Axes, values: Array, **style: Any) -> ScalarMappable:
        """Draws one slice. A cell that is NaN is left out."""


class Line(Canvas):
    height = 0.55


class _Grid(Plane):
    def __init__(self, geometry: Geometry, plane: list[str]) -> None:
        if plane[0].lower() in _ACROSS or plane[1].lower() in _UP or geometry.is_time(plane[0]):
            plane = plane[::-1]
        super().__init__(geometry, plane)
        self._every = tuple(
            slice(None, None, -(-geometry.length(axis) // _MOST_ALONG_AN_AXIS)) for axis in plane
        )
        self._names = _two_coordinates(geometry, plane) or plane[::-1]
        own = [geometry.coordinates.get(name) or geometry.along(name) for name in self._names]
        places = [
            each if each.values.dtype.kind in "fiuM" else each._replace(values=np.arange(len(each.values)))
            for each in own
        ]
        self._places = [self.cut(geometry.on_cells(each), self.slices[0])[self._every] for each in places]
        if all(each.is_numeric for each in own) and not any(map(geometry.is_time, plane)):
            self._set_extent(self._places[0], self._places[1], _stretch(geometry, self._names, own))
        self._is_downward = (
            plane[0].lower() in ("row", "depth")
            or own[1].attributes.get("positive") == "down"
            or not geometry.coordinates
        )

    def draw(self, axes: Axes, values: Array, **style: Any) -> ScalarMappable:
        image = axes.pcolormesh(
            *self._places, values[self._every], shading="nearest", rasterized=True, **style
        )
        self._frame(axes, *self._names)
        for axis, places in zip((axes.xaxis, axes.yaxis), self._places, strict=True):
            if places.dtype.kind != "M":
                axis.set_major_locator(MaxNLocator(4, integer=bool(np.all(places % 1 == 0))))
        axes.yaxis.set_inverted(self._is_downward)
        return image


class _Points(Plane):
    """A mesh or scattered points. A solid is seen along the axis on which it is thinnest."""

    def __init__(self, geometry: Geometry, axis: str, names: list[str]) -> None:
        super().__init__(geometry, [axis])
        self._names = names
        own = [geometry.coordinates[name] for name in names]
        self._places = np.column_stack([each.values for each in own])
        none: Array = np.zeros(0, int)
        self._faces, self._owners = geometry.mesh.faces() if geometry.mesh else (none, none)
        if geometry.mesh and len(self._faces):
            shown = ["xyz".index(name) for name in names]
            corners = geometry.mesh.points[self._faces]
            order = np.argsort(corners[..., 3 - sum(shown)].mean(axis=1), kind="stable")  # the farthest first
            self._faces, self._owners = self._faces[order], self._owners[order]
            self._places = corners[order][..., shown]
        self._set_extent(self._places[..., 0], self._places[..., 1], _stretch(geometry, names, own))

    def draw(self, axes: Axes, values: Array, **style: Any) -> ScalarMappable:
        image: Any
        if len(self._faces):
            on_faces = (
                values[self._owners] if self.plane != [POINT] else _on_faces(values[self._faces], style)
            )
            image = PolyCollection(list(self._places), antialiased=False, linewidths=0, rasterized=True)
            image.set(array=on_faces, cmap=style["cmap"], clim=(style.get("vmin"), style.get("vmax")))
            axes.add_collection(image)
            axes.margins(0)
            axes.autoscale_view()
        else:
            some = slice(None, None, -(-len(values) // _MOST_POINTS))
            size = np.clip(6000 / len(values[some]), 1, 40)
            across, up = self._places[some].T
            image = axes.scatter(across, up, size, values[some], linewidths=0, rasterized=True, **style)
        self._frame(axes, *self._names)
        axes.locator_params(nbins=4)
        return image


def _on_faces(at_corners: Array, style: dict[str, Any]) -> Array:
    """Returns each face's mean over its corners, or its first corner's value, as categories have no mean."""
    is_categorical = getattr(style["cmap"], "name", "") == "categories"
    return np.asarray(at_corners[:, 0] if is_categorical else at_corners.mean(axis=1))


def _stretch(geometry: Geometry, names: list[str], own: list[Coordinate]) -> float | None:
    if geometry.is_latitude(names[1]):
        return float(1 / np.cos(np.radians(own[1].values.mean())))
    return 1.0 if len({each.attributes.get("units") for each in own}) == 1 else None


def _two_coordinates(geometry: Geometry, axes: list[str]) -> list[str] | None:
    """Returns the two widest coordinates that lie along all these axes and have no gap, horizontal first."""
    spans = {
        name: np.ptp(each.values)
        for name, each in geometry.coordinates.items()
        if set(each.axes) == set(axes)
        and name not in axes
        and each.is_numeric
        and not geometry.is_measure(name)
    }
    widest = sorted((name for name in spans if spans[name] > 0), key=lambda name: -spans[name])[:2]
    ordered = sorted(widest, key=lambda name: (name.lower() not in _ACROSS, name))
    return ordered if len(ordered) == 2 else None


def canvas_for(geometry: Geometry) -> Canvas:
    axes = [axis for axis in geometry.axes if geometry.length(axis) > 1] or list(geometry.axes[:1])
    for axis in axes:
        if not geometry.is_time(axis) and (names := _two_coordinates(geometry, [axis])):
            return _Points(geometry, axis, names)
    if len(axes) == 1 or geometry.mesh:
        return Line(geometry, axes[:1])
    longest = sorted(axes, key=lambda axis: (not geometry.is_time(axis), geometry.length(axis)))[-2:]
    return _Grid(geometry, [axis for axis in axes if axis in longest])
