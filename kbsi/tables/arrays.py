"""Tables from files of named arrays: MATLAB, NetCDF and HDF5."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.tables.cells import check_size
from kbsi.tables.table import Column, Table, text_column
from kbsi.tables.text import tidy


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


def table_from_variables(variables: list[Variable], source: str, wanted: Sequence[str]) -> Table:
    """The runs lie along the axis that most variables share. A matrix is a series, or a set of inputs."""
    usable = [each for each in variables if len(each.axes) in (1, 2) and each.values.dtype.kind != "c"]
    coordinates = {each.name: each.values for each in usable if each.axes == (each.name,)}
    votes: Counter[str | int] = Counter()
    for each in (each for each in usable if each.name not in coordinates):
        # A variable that is asked for must lie along the runs, and a vector says more than a matrix.
        votes.update(dict.fromkeys(each.axes, 100 * (each.name in wanted) + 3 - len(each.axes)))
    if not votes:
        raise InputError(
            f"{source} holds no vector or matrix of numbers. Save a vector for each input and output."
        )
    axis = votes.most_common(1)[0][0]
    table, aside = Table(source, [], True), []
    for each in variables:
        values = each.values.T if each.axes[1:] == (axis,) != each.axes[:1] else each.values
        other = [name for name in each.axes if name != axis][:1] or [axis]
        steps = coordinates.get(
            str(other[0]), np.arange(1.0, 1 + values.shape[-1]) if values.ndim == 2 else np.zeros(0)
        )
        numeric = values.dtype == float
        if (
            not any(each is own for own in usable)
            or axis not in each.axes
            or (values.ndim == 2 and not numeric)
        ):
            aside += [each.name] * (each.name not in coordinates)
        elif values.ndim == 1:
            name = "(index)" if each.name == axis else each.name
            table.columns.append(Column(name, values) if numeric else text_column(name, _texts(values), "."))
        elif steps.dtype != float:  # its columns have names
            table.columns += [
                Column(tidy(name), own) for name, own in zip(_texts(steps), values.T, strict=True)
            ]
        elif (
            each.name in wanted
            or not wanted
            or not (other[0] in coordinates or values.shape[1] > len(values) / 2)
        ):
            table.add_series(
                each.name, values, other[0] if isinstance(other[0], str) else "position", steps.tolist()
            )
        else:
            aside.append(each.name)
    if not table.columns:
        raise InputError(
            f"{source} holds no vector or matrix of numbers. Save a vector for each input and output."
        )
    check_size(source, len(table), len(table.columns))
    table.columns.sort(key=lambda column: column.name != "(index)")
    table.notes += [
        f"{source}: set aside, since they are no value for each run: {listing(aside, 20)}."
    ] * bool(aside)
    return table
