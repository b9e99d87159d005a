"""A field from a variable of a file of arrays, or from a mesh file."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from kbsi.base.errors import InputError, KbsiError, listing, nearest
from kbsi.fields.geometry import CELL, POINT, Coordinate, Field, Geometry
from kbsi.fields.mesh import Mesh
from kbsi.tables.array_files import Variable, reader_for


def field_of(variable: Variable, others: Sequence[Variable], runs: str | int | None) -> Field:
    """Returns the variable as a field, with the coordinates that `others` hold for it.

    `runs` is the variable's axis along the runs, or None if it belongs to a single run.
    """
    own = list(variable.axes)
    values = variable.values[None] if runs is None else np.moveaxis(variable.values, own.index(runs), 0)
    if runs is not None:
        own.remove(runs)
    axes = [axis if isinstance(axis, str) else f"axis_{k}" for k, axis in enumerate(own)]
    listed = re.split(
        r"[\s:]+", " ".join(variable.attributes.get(key, "") for key in ("coordinates", "cell_measures"))
    )
    coordinates = {}
    for each in (each for each in others if each.axes and each is not variable):
        name = each.path[-1]
        cells = each.values if each.values.dtype.kind in "fM" else each.values.astype(str)
        if (each.axes == (name,) or name in listed) and set(each.axes) <= set(axes):
            coordinates[name] = Coordinate(tuple(map(str, each.axes)), cells, each.coordinate_attributes)
        elif (k := _unnamed_axis(each, own, others, runs)) is not None:
            axes[k] = name
            coordinates[name] = Coordinate((name,), cells, each.coordinate_attributes)
    unit = variable.attributes.get("units", "")
    return Field.of(values, Geometry(tuple(axes), values.shape[1:], coordinates, unit))


def _unnamed_axis(
    vector: Variable, axes: list[str | int], others: Sequence[Variable], runs: object
) -> int | None:
    """Returns the position of the unnamed axis whose coordinate this vector is, or None.

    The vector must be the only rising one of its length, and the axis the only one of that length.
    """
    length = vector.axes[0]
    rivals = [each for each in others if each.axes == (length,) and each.is_rising]
    fits = isinstance(length, int) and length != runs and axes.count(length) == 1
    return axes.index(length) if fits and len(rivals) == 1 and rivals[0] is vector else None


def read_field(path: Path, name: str) -> Field:
    """Returns the named field of a single run. A variable without an axis gives a single number."""
    try:
        reader = reader_for(path)
        return _from_variables(reader(path, [name]), name, path.name) if reader else _from_a_mesh(path, name)
    except KbsiError:
        raise
    except (Exception, SystemExit) as error:  # each library has errors of its own, and meshio exits
        cause = f" ({error})" if isinstance(error, Exception) and str(error) else ""
        raise InputError(f"{path.name} is no whole NetCDF, HDF5, MATLAB or mesh file{cause}") from None


def _from_variables(variables: list[Variable], name: str, source: str) -> Field:
    found = [each for each in variables if name in each.spellings]
    found = found or [each for each in variables if each.path[-1] == name]
    if not found:
        raise InputError(
            f"{source} has no variable '{name}'. {nearest(name, [v.path[-1] for v in variables])}"
        )
    if len(found) > 1:
        paths = listing("/".join(each.path) for each in found)
        raise InputError(f"{source} has several variables named '{name}': {paths}. Name one in full")
    if not found[0].is_numeric:
        raise InputError(f"'{name}' in {source} holds no real numbers")
    return field_of(found[0], variables, None)


def _from_a_mesh(path: Path, name: str) -> Field:
    import meshio

    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        read = meshio.read(path)
    if name not in read.point_data and name not in read.cell_data:
        known = [*read.point_data, *read.cell_data]
        raise InputError(f"{path.name} has no variable '{name}'. {nearest(name, known)}")
    points = np.pad(np.asarray(read.points, float), [(0, 0), (0, 3 - read.points.shape[1])])
    mesh = Mesh(
        points, [block.type for block in read.cells], [np.asarray(block.data) for block in read.cells]
    )
    axis = POINT if name in read.point_data else CELL
    values = np.asarray(read.point_data[name] if axis == POINT else np.concatenate(read.cell_data[name]))
    values = values.reshape(len(values), *(size for size in values.shape[1:] if size > 1))
    return Field.of(
        values[None].astype(values.dtype.newbyteorder("=")), Geometry.on_a_mesh(mesh, axis, values.shape)
    )
