"""An array's values on other cells, and the cells on which the runs' arrays can be compared.

Nothing is extrapolated: a cell that lies outside an array's steps, grid or mesh has no value.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.fields.coordinates import alike, is_monotone, numbers, resolution, role, sizes, tolerances
from kbsi.fields.geometry import INFERRED, LISTED, MESH, RUN, Geometry

if TYPE_CHECKING:
    from xarray import DataArray

COMMON_STEPS = 51  # of a series whose runs have steps of their own


def values_on(array: DataArray, cells: DataArray) -> Array:
    """Returns the values of an array with an axis of runs on other cells, as (runs, *cells.shape).

    Along an axis that the array lacks, the result has the length 1. Raises InputError if they do not match.
    """
    on_the_mesh, array = array.dims[1], _with_the_axes_of(array, cells)
    values = array.transpose(RUN, *cells.dims, missing_dims="ignore").values
    for k, axis in enumerate(cells.dims, 1):
        if axis not in array.dims:
            values = np.expand_dims(values, k)
        elif axis in cells.coords and axis in array.coords:
            if not alike(array[axis], cells[axis]):
                values = between(values, k, *_positions(array[axis], cells[axis]))
        else:
            values = _on_points(values, k, array, cells, on_the_mesh)
    return values


def _with_the_axes_of(array: DataArray, cells: DataArray) -> DataArray:
    """Returns the array with the other's names for its axes. Only times may differ in both name and steps."""
    unmatched = [axis for axis in array.dims[1:] if axis not in cells.dims]
    names = dict(zip(unmatched, (axis for axis in cells.dims if axis not in array.dims), strict=False))
    for axis in unmatched:
        if (
            axis not in names
            or array.ndim <= cells.ndim
            or not _are_one_axis(array[axis], cells[names[axis]])
        ):
            raise _mismatch(array, cells)
    return array.rename(names)


def _are_one_axis(first: DataArray, second: DataArray) -> bool:
    is_bare = not (first.name in first.coords and second.name in second.coords)
    return is_bare or alike(first, second) or role(first) == role(second) == "time"


def _mismatch(array: DataArray, cells: DataArray, what: str = "") -> InputError:
    geometries = f"one has {Geometry.of(array)} cells, and another {Geometry.of(cells)}"
    return InputError(f"they have other values of {what}" if what else geometries)


def _counts(steps: Array) -> bool:
    """Tells whether the steps are whole numbers in a row, as a table's rows and columns are."""
    return bool(np.all(steps % 1 == 0) and np.all(np.diff(np.unique(steps)) == 1))


def _positions(coordinate: DataArray, wanted: DataArray) -> tuple[Array, Array | None]:
    """Returns each wanted place's position along the sorted coordinate, or else NaN, and that order."""
    if "label" in (role(coordinate), role(wanted)):
        known = {label: position for position, label in enumerate(coordinate.values.tolist())}
        return np.array([known.get(label, np.nan) for label in wanted.values.tolist()]), None
    if INFERRED in coordinate.attrs:
        raise InputError(
            f"they have other values of {coordinate.name}. If it is the axis, add along: {coordinate.name}"
        )
    steps, places = numbers(coordinate, wanted), numbers(wanted)
    order = np.argsort(steps, kind="stable")
    positions = positions_among(steps[order], places)
    is_shuffled = np.diff(steps[order]).all() and not (positions % 1 > 0).any()
    if not (is_monotone(steps) or is_shuffled or role(wanted) == "longitude"):
        raise InputError(f"{coordinate.name} does not rise or fall throughout, so it cannot be interpolated")
    if LISTED in coordinate.attrs and wanted.size > 1 and role(wanted) != "time" and _counts(places):
        positions[positions % 1 > 0] = np.nan
    return positions, order


def positions_among(steps: Array, places: Array) -> Array:
    """Returns each place's fractional position among rising steps, and NaN beyond them."""
    positions = np.interp(places, steps, np.arange(len(steps)))
    nearest = positions.round().astype(int)
    # An end that was printed with seven digits may miss its true place.
    is_a_step = abs(places - steps[nearest]) <= tolerances(steps)[nearest]
    inside = (steps[0] < places) & (places < steps[-1])
    return np.where(is_a_step, nearest, np.where(inside, positions, np.nan))


def between(values: Array, axis: int, positions: Array, order: Array | None = None) -> Array:
    """Returns the values interpolated linearly to fractional positions along an axis, taken in some order."""
    ends = (end(np.nan_to_num(positions)).astype(int) for end in (np.floor, np.ceil))
    below, above = (np.take(values, end if order is None else order[end], axis) for end in ends)
    shares = (positions % 1).astype(values.dtype).reshape(-1, *[1] * (values.ndim - axis - 1))
    return np.asarray(below + shares * (above - below))


def _on_points(values: Array, k: int, array: DataArray, cells: DataArray, on_the_mesh: Hashable) -> Array:
    """Returns the values on an axis that has no coordinate of its own, such as that of a mesh's points."""
    axis = cells.dims[k - 1]
    names = [name for name, coordinate in _places(cells, axis).items() if name in array.coords]
    coordinates = [array[name].transpose(*cells[name].dims) for name in names]
    is_alike = all(alike(coordinate, cells[coordinate.name]) for coordinate in coordinates)
    if array.sizes[axis] == cells.sizes[axis] and is_alike:
        return values
    if not names or any(coordinate.ndim > 1 or coordinate.dtype.kind == "U" for coordinate in coordinates):
        raise _mismatch(array, cells, listing(names) if array.sizes[axis] == cells.sizes[axis] else "")
    points = np.column_stack([numbers(coordinate, cells[coordinate.name]) for coordinate in coordinates])
    wanted = np.column_stack([numbers(cells[name]) for name in names])
    distances, twins = KDTree(points).query(wanted)
    has_a_twin = distances <= resolution(points)
    mesh = array.attrs.get(MESH)
    if mesh and not has_a_twin.all() and mesh.grid.max_cell_dimensionality:
        by_point = np.moveaxis(values, k, 0)
        flat = mesh.interpolated(
            by_point.reshape(len(points), -1), on_the_mesh, wanted, cells.attrs.get(MESH)
        )
        return np.moveaxis(flat.reshape(-1, *by_point.shape[1:]), 0, k)
    if has_a_twin.sum() < min(len(points), len(wanted)):  # without cells, a hole would be filled
        raise _mismatch(array, cells, listing(names))
    return between(values, k, np.where(has_a_twin, twins, np.nan))


def _places(cells: DataArray, axis: Hashable) -> dict[Hashable, DataArray]:
    return {
        name: coordinate
        for name, coordinate in cells.coords.items()
        if axis in coordinate.dims and role(coordinate) != "size"
    }


def common_cells(arrays: Sequence[DataArray], is_series: bool) -> DataArray:
    """Returns cells that span those of all the arrays, of which the first is the most usual one.

    Of several meshes, that is the largest. Along an axis with a coordinate, it is new steps if need be.
    """
    cells = arrays[0][0]
    if len(arrays) > 1 and cells.attrs.get(MESH):
        extents = np.array([sizes(array[0]).sum() for array in arrays])
        cells = arrays[int(np.argmax(extents >= (1 - 1e-6) * extents.max()))][0]
    elif any(_places(cells, axis) for axis in cells.dims if axis not in cells.coords):
        cells = max(arrays, key=lambda array: array[0].size)[0]
    for axis in cells.dims:
        coordinates = [array[axis] for array in arrays if axis in array.coords and axis in cells.coords]
        if not all(alike(coordinate, cells[axis]) for coordinate in coordinates):
            cells = with_steps(cells, axis, _common_steps(coordinates, cells[axis], is_series))
    return cells


def with_steps(cells: DataArray, axis: Hashable, steps: Array) -> DataArray:
    """Returns cells with other steps along an axis, and without the other coordinates along it."""
    cells = cells.drop_vars([name for name in cells.coords if name != axis and axis in cells[name].dims])
    stretched = cells.isel({axis: np.zeros(len(steps), int)})
    return stretched.assign_coords({axis: (axis, steps, cells[axis].attrs)})


def _common_steps(coordinates: list[DataArray], usual: DataArray, is_series: bool) -> Array:
    if role(usual) == "label":
        return np.array(list(dict.fromkeys(np.concatenate(coordinates).tolist())))
    by_run = [numbers(coordinate, usual) for coordinate in coordinates]
    steps = np.unique(np.concatenate(by_run))
    steps = steps[np.diff(steps, prepend=-np.inf) > tolerances(steps) / 10]
    if len(steps) > max(map(len, by_run)) and not (_counts(steps) and not is_series):
        steps = _spanning(by_run, COMMON_STEPS if is_series else int(np.median(list(map(len, by_run)))))
    if usual.dtype.kind in "mM":
        return np.asarray(np.zeros(1, usual.dtype) + (1e9 * steps).astype("m8[ns]"))
    return steps


def _spanning(by_run: list[Array], count: int) -> Array:
    """Returns steps over the span of all the runs: evenly spaced, or geometrically if theirs are."""
    starts, middles, ends = np.array([np.quantile(steps, [0, 0.5, 1]) for steps in by_run]).T
    low, high = starts.min(), ends.max()
    is_geometric = low > 0 and high > 100 * low and np.median(middles) < 3 * np.sqrt(low * high)
    spaced = np.geomspace if is_geometric else np.linspace
    # Ends that differ by less than a step, as when a solver oversteps, are one end.
    second, last_but_one = spaced(low, high, max(count, 3))[[1, -2]]
    low = starts.max() if starts.max() < second else low
    high = ends.min() if ends.min() > last_but_one else high
    return np.array([float(f"{step:.12g}") for step in spaced(low, high, count)])
