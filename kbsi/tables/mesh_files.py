"""A variable on a mesh, as the library of its file's format reads it."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import numpy as np

from kbsi.base.arrays import as_floats
from kbsi.base.errors import InputError, nearest
from kbsi.fields.geometry import MESH
from kbsi.fields.mesh import CELL, POINT, Mesh, library

if TYPE_CHECKING:
    from xarray import DataArray

_BY_VTK = (".vt", ".pv", ".e", ".case", ".foam")  # the starts of suffixes; .e is for Exodus
_Steps = Iterator[tuple[float, Any]]  # each time with its grid


def is_a_mesh(path: Path) -> bool:
    import meshio

    return path.suffix.lower().startswith(_BY_VTK) or path.suffix.lower() in meshio.extension_to_filetypes


def variable_on_a_mesh(path: Path, name: str) -> DataArray:
    """Returns it with the axes point or cell, then any components, and then time if there are several."""
    import xarray as xr

    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        times, grids = zip(*_steps_of(path, name), strict=True)
    grid = grids[-1]
    if name not in grid.array_names:
        raise InputError(f"{path.name} has no variable '{name}'. {nearest(name, grid.array_names)}")
    if not all(np.array_equal(grid.points, other.points) for other in grids):
        raise InputError(f"the mesh in {path.name} changes with time. Name the file of one time")
    axis, mesh = POINT if name in grid.point_data else CELL, Mesh.of(grid)
    values = np.stack([step.get_array(name, axis).reshape(len(mesh.places(axis)), -1) for step in grids], -1)
    coordinates: dict[str, Any] = {key: (axis, x) for key, x in zip("xyz", mesh.places(axis).T, strict=True)}
    array = xr.DataArray(as_floats(values), coordinates | {"time": list(times)}, [axis, "component", "time"])
    single = [other for other in array.dims[1:] if array.sizes[other] == 1]
    return array.squeeze(single, drop=True).assign_attrs({MESH: mesh})


def _steps_of(path: Path, name: str) -> _Steps:
    pyvista = library("pyvista")
    if path.suffix.lower() == ".msh":
        yield from _from_gmsh(path, name)
        return
    if not path.suffix.lower().startswith(_BY_VTK):
        yield 0, pyvista.read_meshio(path)
        return
    reader = pyvista.get_reader(path)
    times = getattr(reader, "time_values", [])
    for time in times or [0]:
        if times:
            reader.set_active_time_value(time)
        with pyvista.VtkErrorCatcher(raise_errors=True, send_to_logging=False):
            read = reader.read()
        # The blocks that lack the variable are sets of nodes or of sides.
        blocks = (
            list(read.recursive_iterator(skip_none=True)) if isinstance(read, pyvista.MultiBlock) else [read]
        )
        grid = pyvista.MultiBlock(
            [block for block in blocks if name in block.array_names] or blocks
        ).combine()
        ghosts = grid.cell_data.get("vtkGhostType", np.zeros(1))  # another process has these cells too
        yield time, grid.remove_cells(ghosts > 0) if ghosts.any() else grid


def _from_gmsh(path: Path, name: str) -> _Steps:
    """Yields the mesh as Gmsh exports it to VTK, which leaves out the views, with each step of those."""
    gmsh = library("gmsh")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        for option, value in (("General.Terminal", 0), ("Mesh.SaveAll", 1), ("Mesh.Binary", 1)):
            gmsh.option.setNumber(option, value)
        gmsh.merge(str(path))
        with TemporaryDirectory() as folder:
            gmsh.write(f"{folder}/mesh.vtk")
            grid = library("pyvista").read(f"{folder}/mesh.vtk")
        # It writes entity by entity, and only the nodes that some element has.
        elements = [gmsh.model.mesh.getElements(*entity) for entity in gmsh.model.getEntities()]
        cells, corners = (np.concatenate([tags for entity in elements for tags in entity[k]]) for k in (1, 2))
        nodes = gmsh.model.mesh.getNodes()[0]
        orders = {"NodeData": nodes[np.isin(nodes, corners)], "ElementData": cells}
        views = {gmsh.view.option.getString(view, "Name"): view for view in gmsh.view.getTags()}
        if name not in views:
            raise InputError(f"{path.name} has no variable '{name}'. {nearest(name, views)}")
        for step in range(int(gmsh.view.option.getNumber(views[name], "NbTimeStep"))):
            kind, tags, values, time, _ = gmsh.view.getModelData(views[name], step)
            if kind not in orders:
                raise InputError(
                    f"kbsi does not read Gmsh's {kind}. Write '{name}' for the nodes or the elements"
                )
            if len(tags):
                by_tag = np.full((int(max(orders[kind].max(), tags.max())) + 1, len(values[0])), np.nan)
                by_tag[tags] = values
                grid = grid.copy(deep=False)
                (grid.point_data if kind == "NodeData" else grid.cell_data)[name] = by_tag[orders[kind]]
                yield time, grid
    finally:
        gmsh.finalize()
