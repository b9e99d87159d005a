"""The variables in NetCDF, MATLAB and HDF5 files, as each format's own library shows them."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.fields.geometry import MOST_FIELD_VALUES
from kbsi.tables.text import tidy

_NETCDF_ATTRIBUTES = {
    "_NCProperties",
    "_Netcdf4Dimid",
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "valid_range",
}
_ATTRIBUTES = ("units", "calendar", "long_name", "standard_name", "positive", "coordinates", "cell_measures")
_UNREADABLE = np.array(None)  # has no axis, so its variable is listed among those that were not used


@dataclass(frozen=True)
class Variable:
    path: tuple[str, ...]  # its groups or structures, and then its own name
    values: Array  # floats with NaN for a gap, or text
    axes: tuple[str | int, ...]  # each one's name or, where the file has none, its length
    attributes: Mapping[str, str] = field(default_factory=dict)

    @property
    def is_numeric(self) -> bool:
        return self.values.dtype.kind == "f"

    @property
    def is_rising(self) -> bool:
        return self.is_numeric and self.values.ndim == 1 and bool(np.all(np.diff(self.values) > 0))

    @property
    def spellings(self) -> list[str]:
        """Returns the ways in which a user may write the variable's whole path."""
        return ["/".join(self.path), "/" + "/".join(self.path), ".".join(self.path)]

    @property
    def coordinate_attributes(self) -> dict[str, str]:
        return {
            key: text for key, text in self.attributes.items() if key not in ("coordinates", "cell_measures")
        }


def reader_for(path: Path) -> Callable[[Path, Sequence[str]], list[Variable]] | None:
    """Returns the function that reads this file of arrays, or None if the file is of another kind.

    That function also takes the names that are wanted. It passes over other fields, which may be huge.
    """
    import h5py

    if path.suffix.lower() == ".mat":
        return _from_matlab
    if h5py.is_hdf5(path):
        return _from_hdf5
    return _from_netcdf if _is_classic_netcdf(path) else None


def _is_classic_netcdf(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def variables_of(
    path: tuple[str, ...], values: Any, axes: Sequence[str] = (), attributes: Mapping[str, Any] | None = None
) -> Iterator[Variable]:
    """Yields one variable for an array, and one for each member of a structure or a table.

    Its numbers are floats, and it has no axis of length 1.
    """
    if isinstance(values, list) and values and isinstance(values[0], dict):  # an array of structures
        values = {key: [member[key] for member in values] for key in values[0]}
    values = values if isinstance(values, dict) else _as_array(values)
    if isinstance(values, dict) or values.dtype.names:
        for key in values if isinstance(values, dict) else values.dtype.names:
            yield from variables_of((*path, key), values[key], axes)
        return
    if values.dtype.kind in "fiub":
        values = np.ma.filled(
            values.astype(np.float32 if values.dtype == "f4" else float, copy=False), np.nan
        )
    elif values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    names = axes if len(axes) == values.ndim else [""] * values.ndim
    long_axes = [axis or size for axis, size in zip(names, values.shape, strict=True) if size > 1]
    texts = {
        key: value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for key, value in (attributes or {}).items()
        if key in _ATTRIBUTES
    }
    yield Variable(tuple(map(tidy, path)), np.asarray(values).squeeze(), tuple(long_axes), texts)


def _as_array(values: Any) -> Array:
    """Returns the values as an array. A cell array becomes one of numbers or texts, with NaN for []."""
    if isinstance(values, list) or np.asarray(values).dtype == object:
        try:
            values = np.array([cell if np.size(cell) else np.nan for cell in values])
        except (ValueError, TypeError):  # cells of unequal sizes, or an object of a class
            return _UNREADABLE
    values = np.asanyarray(values)
    return values if values.size and values.dtype.kind in "fiubSUMV" else _UNREADABLE


def _values_of(name: str, array: Any, wanted: Sequence[str]) -> Any:
    """Reads an array of netCDF4 or h5py, unless it is a field that is not wanted."""
    if (
        sum(size > 1 for size in array.shape) > 2
        and wanted
        and not any(path.endswith(name) for path in wanted)
    ):
        return _UNREADABLE
    if array.size > MOST_FIELD_VALUES:  # a small file can unpack to that
        raise InputError(f"{name} has over {MOST_FIELD_VALUES:,} values, which is the limit. Keep a part.")
    return array[...]


def _from_hdf5(path: Path, wanted: Sequence[str]) -> list[Variable]:
    import h5py

    with h5py.File(path) as file:
        places: list[str] = []
        file.visit(places.append)
        if any(_NETCDF_ATTRIBUTES & set(file[place].attrs) for place in ("/", *places)):
            return _from_netcdf(path, wanted)
        variables: list[Variable] = []
        for place in places:
            if isinstance(item := file[place], h5py.Dataset) and item.size:
                values = _values_of(place.split("/")[-1], item, wanted)
                # A fill value other than the default 0 was chosen to mark what was never written.
                if item.dtype.kind in "fiu" and item.fillvalue:
                    values = np.ma.masked_equal(values, item.fillvalue)
                scales = [place] if item.is_scale else [axis[0].name if axis else "" for axis in item.dims]
                axes = [scale.split("/")[-1] for scale in scales]
                variables += variables_of(tuple(place.split("/")), values, axes, item.attrs)
        return variables


def _from_netcdf(path: Path, wanted: Sequence[str]) -> list[Variable]:
    """Reads through netCDF4. Unlike xarray, it masks values that are out of range or were never written."""

    def walk(group: Any, place: tuple[str, ...]) -> Iterator[Variable]:
        for name, variable in group.variables.items():
            values = _values_of(name, variable, wanted)
            if variable.dtype == "S1" and values.ndim == 2:  # words, as rows of letters
                values = np.array([b"".join(row) for row in np.ma.filled(values, b"")])
            axes = ["" if axis.startswith("phony_dim") else axis for axis in variable.dimensions]
            yield from variables_of((*place, name), values, axes[: np.ndim(values)], variable.__dict__)
        for name, inner in group.groups.items():
            yield from walk(inner, (*place, name))

    with warnings.catch_warnings(action="ignore"):  # of types that it skips, and of its own build
        import netCDF4

        # From disk, it would read zeros where a file of the classic format is cut short.
        with netCDF4.Dataset(
            path.resolve(), memory=path.read_bytes() if _is_classic_netcdf(path) else None
        ) as file:
            return list(walk(file, ()))


def _from_matlab(path: Path, wanted: Sequence[str]) -> list[Variable]:
    import h5py
    from scipy.io import loadmat

    if h5py.is_hdf5(path):  # version 7.3
        with h5py.File(path) as file:
            content = {name: _matlab_value(file[name]) for name in file if not name.startswith("#")}
    else:
        with warnings.catch_warnings(action="ignore"):  # of objects, which it cannot read
            content = loadmat(path, simplify_cells=True)
    return [
        variable
        for name, values in content.items()
        if not name.startswith("__")
        for variable in variables_of((name,), values)
    ]


def _matlab_value(item: Any) -> Any:
    """Returns what SciPy gives for the same variable in an older file. MATLAB stores the axes in reverse."""
    if {"MATLAB_object_decode", "MATLAB_sparse", "MATLAB_empty"} & set(item.attrs):
        return []
    if hasattr(item, "keys"):
        return {name: _matlab_value(item[name]) for name in item}
    values = np.transpose(item[()])
    if values.dtype == object:  # references, to the cells of a cell array
        return [_matlab_value(item.file[cell]) for cell in values.flat] if 1 in values.shape else []
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        return np.squeeze(["".join(map(chr, row)) for row in np.atleast_2d(values)])
    return [] if values.dtype.names else values.squeeze()  # the names are real and imag
