"""The variables in NetCDF, MATLAB and HDF5 files, as each format's own library shows them."""

from __future__ import annotations

import math
import re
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

_NETCDF_ATTRIBUTES = {"_FillValue", "missing_value", "scale_factor", "add_offset", "valid_range", "_Unsigned"}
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

    if h5py.is_hdf5(path):
        return _from_hdf5
    if path.suffix.lower() == ".mat":
        return _from_matlab
    return _from_netcdf if _is_classic_netcdf(path) else None


def _is_classic_netcdf(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def variables_of(
    path: tuple[str, ...], values: Any, axes: Sequence[str] = (), attributes: Mapping[str, Any] | None = None
) -> Iterator[Variable]:
    """Yields one variable for an array, and one for each member of a structure or a table."""
    if isinstance(values, list) and values and isinstance(values[0], dict):  # an array of structures
        values = {key: [each[key] for each in values] for key in values[0]}
    if isinstance(values, dict):
        members = list(values)
    else:
        values = _as_array(values)
        if not values.dtype.names:
            yield _variable(path, values, axes, attributes or {})
            return
        members = list(values.dtype.names)
    for key in members:
        yield from variables_of((*path, key), values[key], axes)


def _variable(
    path: tuple[str, ...], values: Array, axes: Sequence[str], attributes: Mapping[str, Any]
) -> Variable:
    """Returns the array with its numbers as floats, and without its axes of length 1."""
    if values.dtype.kind in "fiub":
        real = np.float32 if values.dtype.kind == "f" and values.dtype.itemsize <= 4 else float
        values = np.ma.filled(values.astype(real, copy=False), np.nan)
    elif values.dtype.kind not in "OSUM":  # complex numbers, say
        values = _UNREADABLE
    names = axes if len(axes) == values.ndim else [""] * values.ndim
    own = [axis or size for axis, size in zip(names, values.shape, strict=True) if size > 1 and values.size]
    texts = {
        key: value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for key, value in attributes.items()
        if key in _ATTRIBUTES
    }
    return Variable(tuple(map(tidy, path)), np.asarray(values).squeeze(), tuple(own), texts)


def _as_array(values: Any) -> Array:
    """Returns the values as an array. A cell array of numbers becomes numbers, with NaN for an empty cell."""
    if not isinstance(values, list) and getattr(values, "dtype", None) != np.dtype(object):
        return values.toarray() if hasattr(values, "toarray") else np.asanyarray(values)
    cells = values if isinstance(values, list) else np.squeeze(values).tolist()
    try:
        if any(isinstance(cell, str | bytes) for cell in cells):
            return np.array([cell if np.size(cell) == 1 else "" for cell in cells], object)
        return np.array([np.squeeze(cell) if np.size(cell) else np.nan for cell in cells])
    except (ValueError, TypeError):  # cells of unequal sizes, or an object of a class
        return _UNREADABLE


def _check_shape(path: Path, shape: Sequence[int]) -> None:
    """Refuses a huge array before it is read, since a small file can unpack to one."""
    if math.prod(shape) > MOST_FIELD_VALUES:
        raise InputError(
            f"{path} has an array of over {MOST_FIELD_VALUES:,} values, which is the limit. Keep a part."
        )


def _is_passed_over(name: str, shape: Sequence[int], wanted: Sequence[str]) -> bool:
    is_field = sum(size > 1 for size in shape) > 2
    return (
        is_field
        and bool(wanted)
        and not any(re.search(rf"(^|[/.]){re.escape(name)}$", each) for each in wanted)
    )


def _from_netcdf(path: Path, wanted: Sequence[str]) -> list[Variable]:
    """Reads through netCDF4, which masks fill values and those out of range, and unpacks the rest."""
    with warnings.catch_warnings(action="ignore"):  # of types that it skips, and of its own build
        import netCDF4

        def walk(group: Any, place: tuple[str, ...]) -> Iterator[Variable]:
            for name, variable in group.variables.items():
                if _is_passed_over(name, variable.shape, wanted):
                    yield Variable((*place, name), _UNREADABLE, ())
                    continue
                _check_shape(path, variable.shape)
                values = variable[...]
                if getattr(values, "dtype", None) == "S1" and values.ndim == 2:  # words, as rows of letters
                    values = np.array([b"".join(row) for row in np.ma.filled(values, b"")])
                axes = ["" if axis.startswith("phony_dim") else axis for axis in variable.dimensions]
                yield from variables_of((*place, name), values, axes[: np.ndim(values)], variable.__dict__)
            for name, inner in group.groups.items():
                yield from walk(inner, (*place, name))

        # From disk, it would read zeros where a file of the classic format is cut short.
        content = path.read_bytes() if _is_classic_netcdf(path) else None
        with netCDF4.Dataset(path.resolve(), memory=content) as file:
            return list(walk(file, ()))


def _from_matlab(path: Path, wanted: Sequence[str]) -> list[Variable]:
    """Reads one variable at a time, since SciPy cannot list a file with a string or another object."""
    from scipy.io import matlab

    found: list[Variable] = []
    with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        for name, part in matlab.varmats_from_mat(stream):
            try:
                ((_, shape, _),) = matlab.whosmat(part)
            except TypeError:
                found.append(Variable(("a MATLAB object, such as a string or a table",), _UNREADABLE, ()))
                continue
            _check_shape(path, shape)
            if name:  # the one without a name holds the objects' data
                found += variables_of((name,), matlab.loadmat(part, simplify_cells=True)[name])
    return found


def _from_hdf5(path: Path, wanted: Sequence[str]) -> list[Variable]:
    """Reads an HDF5 file. That may be a NetCDF-4 or MATLAB 7.3 file, each with conventions of its own."""
    import h5py

    with h5py.File(path, "r") as file:
        if any("MATLAB_class" in item.attrs for item in file.values()):
            names = [name for name in file if not name.startswith("#")]
            return [each for name in names for each in variables_of((name,), _matlab_value(path, file[name]))]
        places: list[str] = []
        file.visit(places.append)
        datasets = {place: file[place] for place in places if isinstance(file[place], h5py.Dataset)}
        keys = {key for item in (file, *datasets.values()) for key in item.attrs}
        if keys & {"_NCProperties", "_Netcdf4Dimid", *_NETCDF_ATTRIBUTES}:
            return _from_netcdf(path, wanted)
        found: list[Variable] = []
        for place, item in ((place, item) for place, item in datasets.items() if item.size):
            if _is_passed_over(place.rpartition("/")[2], item.shape, wanted):
                found.append(Variable(tuple(place.split("/")), _UNREADABLE, ()))
                continue
            _check_shape(path, item.shape)
            scales = [axis[0].name if len(axis) else "" for axis in item.dims]
            axes = [name.rpartition("/")[2] for name in ([place] if item.is_scale else scales)]
            values = item[()]
            # A fill value other than the default 0 was chosen to mark what was never written.
            if item.dtype.kind in "fiu" and item.fillvalue:
                values = np.ma.masked_equal(values, item.fillvalue)
            found += variables_of(tuple(place.split("/")), values, axes, item.attrs)
        return found


def _matlab_value(path: Path, item: Any) -> Any:
    """Returns what SciPy gives for the same variable in an older file. MATLAB stores the axes in reverse."""
    if "MATLAB_object_decode" in item.attrs or "MATLAB_sparse" in item.attrs:
        return _UNREADABLE
    if hasattr(item, "keys"):
        return {name: _matlab_value(path, item[name]) for name in item}
    if item.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    _check_shape(path, item.shape)
    values = np.transpose(item[()])
    if values.dtype == object:  # references, to the cells of a cell array
        cells = [_matlab_value(path, item.file[reference]) for reference in values.flat]
        if values.squeeze().ndim < 2:
            return cells
        return [cells[start : start + values.shape[1]] for start in range(0, len(cells), values.shape[1])]
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        rows = ["".join(map(chr, row)) for row in np.atleast_2d(values)]
        return rows if len(rows) > 1 else rows[0]
    return _UNREADABLE if values.dtype.names else values.squeeze()  # the names are real and imag
