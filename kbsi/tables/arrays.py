"""Tables from files of named arrays: MATLAB, NetCDF and HDF5."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.tables.cells import check_size
from kbsi.tables.ids import INDEX
from kbsi.tables.table import Column, Table, text_column
from kbsi.tables.text import tidy

_USABLE = ((1, True), (1, False), (2, True))  # a variable's dimensions, and whether it holds real numbers


@dataclass(frozen=True)
class Variable:
    name: str
    values: Array
    axes: tuple[str | int, ...]  # each one's name or, where the file has none, its length


def _variables(
    name: str, values: Any, axes: Sequence[str] = (), attributes: Mapping[str, Any] | None = None
) -> Iterator[Variable]:
    """A structure or a table gives one for each of its fields."""
    if isinstance(values, list) and values and isinstance(values[0], dict):  # an array of structures
        values = {key: [each[key] for each in values] for key in values[0]}
    if (
        isinstance(values, dict)
        or np.asarray(values, object if isinstance(values, list) else None).dtype.names
    ):
        for key in values if isinstance(values, dict) else values.dtype.names:
            yield from _variables(key, values[key], axes)
        return
    values, given = np.asarray(values), attributes or {}
    if values.dtype == "S1" and values.ndim == 2:  # NetCDF stores words as rows of letters
        values, axes = np.array([b"".join(row) for row in values]), axes[:1]
    if values.dtype.kind in "fiub":
        missing = [each for key in ("_FillValue", "missing_value") for each in np.ravel(given.get(key, []))]
        values = np.where(np.isin(values, missing) | ~np.isfinite(values), np.nan, values).astype(float)
        values = values * np.ravel(given.get("scale_factor", 1))[0] + np.ravel(given.get("add_offset", 0))[0]
    own = [
        axis or size for axis, size in zip(axes or [""] * values.ndim, values.shape, strict=True) if size > 1
    ]
    yield Variable(tidy(name), values.squeeze(), tuple(own))


def _check_shape(path: Path, shape: Sequence[int]) -> None:
    """Before it is read, since a small file can unpack to a huge array."""
    longest = max(shape, default=1)
    check_size(path, longest, math.prod(shape) // max(longest, 1))


def from_matlab(path: Path) -> list[Variable]:
    from scipy import io

    for _, shape, _ in io.whosmat(path):
        _check_shape(path, shape)
    content = io.loadmat(path, simplify_cells=True)
    return [
        each
        for name, values in content.items()
        if not name.startswith("__")
        for each in _variables(name, values)
    ]


def from_netcdf3(path: Path) -> list[Variable]:
    from scipy import io

    with io.netcdf_file(path, mmap=False) as file:
        return [
            each
            for name, own in file.variables.items()
            for each in _variables(name, own.data, own.dimensions, vars(own))
        ]


def from_hdf5(path: Path) -> list[Variable]:
    """NetCDF-4 and MATLAB 7.3 files are HDF5 too."""
    try:
        import h5py
    except ImportError:
        raise InputError(f"{path} is an HDF5 file, which needs one more package: pip install h5py") from None

    found: list[Variable] = []

    def visit(place: str, item: Any) -> None:
        # NetCDF gives a dimension without values a dataset of zeros, and says so in its name.
        placeholder = "not a netCDF variable" in str(item.attrs.get("NAME", ""))
        if not isinstance(item, h5py.Dataset) or place.startswith("#") or placeholder or not item.size:
            return
        _check_shape(path, item.shape)
        name = place.rpartition("/")[2]
        axes = (
            [name]
            if item.is_scale
            else [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in item.dims]
        )
        taken = any(each.name == name for each in found)
        found.extend(_variables(place if taken else name, item[()], axes, item.attrs))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return found


def _texts(values: Array) -> list[str]:
    return [
        (each.decode(errors="replace") if isinstance(each, bytes) else str(each)).strip() for each in values
    ]


def _labels_an_axis(variable: Variable) -> bool:
    """As times or names do. A run's own value may look so too, but hardly ever does."""
    if variable.values.ndim != 1:
        return False
    if variable.values.dtype != float:
        return len(set(_texts(variable.values))) == len(variable.values)
    return variable.axes == (variable.name,) or bool(np.all(np.diff(variable.values) > 0))


def _axis_of_the_runs(variables: list[Variable], source: str, wanted: Sequence[str]) -> str | int:
    """The one that most variables share, among the axes of those that are asked for."""
    votes: dict[str | int, float] = defaultdict(float)
    for each in variables:
        for axis in dict.fromkeys(each.axes):
            votes[axis] += 100 * (each.name in wanted) + (
                0.1 if _labels_an_axis(each) else 3 - len(each.axes)
            )
    if not votes:
        raise InputError(
            f"{source} holds no vector or matrix of numbers. Save a vector for each input and output."
        )
    return max(votes, key=lambda axis: votes[axis])


def table_from_variables(variables: list[Variable], source: str, wanted: Sequence[str]) -> Table:
    """A vector along the runs is a column. A matrix is a series, or a set of inputs."""
    usable = [each for each in variables if (each.values.ndim, each.values.dtype == float) in _USABLE]
    axis, table = _axis_of_the_runs(usable, source, wanted), Table(source, [], True)
    labels = {
        each.axes[0]: each
        for each in sorted(usable, key=lambda v: v.values.dtype != float)
        if _labels_an_axis(each) and axis not in each.axes
    }
    used = set()
    for each in (each for each in usable if axis in each.axes):
        values = each.values if each.axes[0] == axis else each.values.T
        other = each.axes[-1] if each.axes[0] == axis else each.axes[0]
        own = labels.get(other)
        steps = own.values if own and own.values.dtype == float else np.arange(1.0, 1 + values.shape[-1])
        if values.ndim == 1:
            name = INDEX if each.name == axis else each.name
            column = Column(name, values) if values.dtype == float else text_column(name, _texts(values), ".")
            table.columns.insert(0 if name == INDEX else len(table.columns), column)
        elif own and own.values.dtype != float and sum(other in v.axes for v in usable if v.axes[1:]) == 1:
            table.columns += [
                Column(tidy(name), column) for name, column in zip(_texts(own.values), values.T, strict=True)
            ]
        elif (
            each.name in wanted
            or not wanted
            or not ((own and own.values is steps) or 2 * len(steps) > len(values))
        ):
            table.add_series(
                each.name, values, own.name if own and own.values is steps else "position", steps.tolist()
            )
        else:  # a series that was not asked for is no set of inputs
            continue
        used |= {each.name, own.name} if own else {each.name}
    if not table.columns:
        raise InputError(f"{source} has no variable {listing(wanted)}. Name one of its vectors or matrices.")
    check_size(source, len(table), len(table.columns))
    if aside := [each.name for each in variables if each.name not in used]:
        table.notes.append(f"{source}: these variables were not used: {listing(aside, 20)}.")
    return table
