"""A field from a variable of a file of arrays, or from a mesh file."""

from __future__ import annotations

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from kbsi.base.errors import InputError, KbsiError, nearest
from kbsi.fields.geometry import CELL, POINT, Field, Geometry
from kbsi.fields.mesh import Mesh
from kbsi.tables.array_files import arrays_in
from kbsi.tables.arrays import field_of, with_coordinates
from kbsi.tables.table import INDEX


def read_field(path: Path, name: str) -> Field:
    """Returns the named field of a single run. A variable without an axis gives a single number."""
    try:
        variables = arrays_in(path, [name])
        if variables is None:
            return _from_a_mesh(path, name)
    except KbsiError:
        raise
    except (Exception, SystemExit) as error:  # each library has errors of its own, and meshio exits
        cause = f" ({error})" if isinstance(error, Exception) and str(error) else ""
        raise InputError(f"{path.name} is no whole NetCDF, HDF5, MATLAB or mesh file{cause}") from None
    if name not in variables:
        raise InputError(f"{path.name} has no variable '{name}'. {nearest(name, variables)}")
    if variables[name].dtype.kind != "f":
        raise InputError(f"'{name}' in {path.name} holds no real numbers")
    return field_of(with_coordinates(variables[name].expand_dims(INDEX), variables.values()))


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
