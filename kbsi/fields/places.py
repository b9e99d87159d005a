"""The cells in which some places lie."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.spatial import KDTree

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.fields.geometry import Coordinate, Geometry


def nearest_cells(geometry: Geometry, places: Mapping[str, Array]) -> Array:
    """Returns the number of the cell nearest to each place, from the places' coordinates by name.

    A name that is no coordinate and no axis is passed over.
    """
    known = {axis: geometry.along(axis) for axis in geometry.axes} | geometry.coordinates
    given = {name.casefold(): values for name, values in places.items()}
    # Coordinates along the same axes, such as a mesh's x and y, find those axes' positions together.
    groups: dict[tuple[str, ...], dict[str, Coordinate]] = {}
    for name, each in known.items():
        if name.casefold() in given and not geometry.is_measure(name):
            groups.setdefault(each.axes, {})[name] = each
    positions = {axis: np.zeros(1, int) for axis in geometry.axes if geometry.length(axis) == 1}
    for axes, own in sorted(groups.items(), key=lambda item: -len(item[0])):
        found = _nearest(own, [given[name.casefold()] for name in own])
        positions |= zip(axes, np.unravel_index(found, [geometry.length(axis) for axis in axes]), strict=True)
    if lacking := [axis for axis in geometry.axes if axis not in positions]:
        names = [name for name, each in known.items() if lacking[0] in each.axes]
        raise InputError(
            f"it does not say where along {lacking[0]} each one lies. Add a column "
            f"{listing(names, last=' or ')}."
        )
    return np.asarray(np.ravel_multi_index([positions[axis] for axis in geometry.axes], geometry.shape))


def _nearest(coordinates: Mapping[str, Coordinate], places: list[Array]) -> Array:
    pairs = [
        _as_numbers(name, each.values.ravel(), own)
        for (name, each), own in zip(coordinates.items(), places, strict=True)
    ]
    cells, wanted = (np.column_stack(each) for each in zip(*pairs, strict=True))
    tree = KDTree(np.nan_to_num(cells))
    distances, found = tree.query(wanted)
    # No place within a grid or a mesh is farther from its cell than that cell is from its neighbours.
    reach = tree.query(np.nan_to_num(cells[found]), [min(2 * cells.shape[1], len(cells))])[0][:, 0]
    if cells.shape[1] == 1:  # only the outer cells have an end, half a step away
        reach = np.where((cells.min() < wanted[:, 0]) & (wanted[:, 0] < cells.max()), np.inf, reach / 2)
    if (outside := distances > reach).any():
        where = listing(
            f"{name} = {own[outside.argmax()]}" for name, own in zip(coordinates, places, strict=True)
        )
        raise InputError(f"no cell lies near {where}. Check its coordinates and their units.")
    return np.asarray(found)


def _as_numbers(name: str, cells: Array, places: Array) -> tuple[Array, Array]:
    try:
        if cells.dtype.kind == "U":
            return np.arange(len(cells), dtype=float), np.array(
                [cells.tolist().index(str(each)) for each in places], float
            )
        numbers = places.astype(cells.dtype if cells.dtype.kind in "mM" else float)
        if np.isfinite(numbers).all():
            return cells.astype(float), numbers.astype(float)
    except (ValueError, TypeError):
        pass
    raise InputError(f"give each {name} as the field has it, such as {cells[0]}.")
