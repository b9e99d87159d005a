"""One run's variable, from a file of arrays or from a mesh file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from kbsi.base.errors import InputError, KbsiError, nearest
from kbsi.tables.array_files import arrays_in
from kbsi.tables.conventions import with_coordinates
from kbsi.tables.mesh_files import is_a_mesh, variable_on_a_mesh

if TYPE_CHECKING:
    from xarray import DataArray


def read_variable(path: Path, name: str, along: str | None = None) -> DataArray:
    """Returns a variable with its coordinates. `along` names the one of an axis that the file leaves bare."""
    try:
        if is_a_mesh(path):
            return variable_on_a_mesh(path, name)
        variables = arrays_in(path, [name])
    except (KbsiError, MemoryError):
        raise
    except (Exception, SystemExit) as error:  # each library has errors of its own, and meshio exits
        raise InputError(
            f"{path.name} is damaged, or holds a part that is not read ({error!s:.200})"
        ) from None
    if variables is None:
        raise InputError(f"{path.name} is in no format that kbsi reads. Write NetCDF, HDF5, MATLAB or VTK")
    for wanted in filter(None, [name, along]):
        if wanted not in variables:
            raise InputError(f"{path.name} has no variable '{wanted}'. {nearest(wanted, variables)}")
    if variables[name].dtype.kind != "f":
        raise InputError(f"'{name}' in {path.name} holds no real numbers")
    return with_coordinates(variables[name], variables.values(), along and str(variables[along].name))
