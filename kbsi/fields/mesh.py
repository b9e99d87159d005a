"""A mesh, and what VTK tells of it: its cells' sizes, its surface, and values at any place."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import ReadingError

POINT, CELL = "point", "cell"  # the axis along a mesh
# Of a cell's width. A chord leaves out less than this of a curved boundary, even on a coarse mesh.
_SAGITTA = 0.25
_ROUNDING = 1e-5  # likewise


def library(name: str) -> Any:
    """Returns one of the large libraries that only meshes need."""
    try:
        return import_module(name)
    except (ImportError, OSError) as error:
        raise ReadingError(
            f"This mesh needs {name} ({error}). Install kbsi with its extra, as with pip install '.[meshes]'"
        ) from None


@dataclass(frozen=True, eq=False)
class Mesh:
    points: Array  # (P, 3)
    # Release 0.3 stored blocks of elements, with meshio's names for their kinds, in the place of `vtu`.
    kinds: list[str] = field(default_factory=list)
    blocks: list[Array] = field(default_factory=list)
    vtu: Array | None = None  # the bytes of a file without data, which holds any kind of cell

    @staticmethod
    def of(grid: Any) -> Mesh:
        from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

        bare = grid.copy(deep=False)
        bare.clear_data()
        writer = vtkXMLUnstructuredGridWriter(input_data=bare, write_to_output_string=True, data_mode=1)
        writer.Write()
        return Mesh(np.array(grid.points, float), vtu=np.frombuffer(writer.output_string.encode(), np.uint8))

    @cached_property
    def grid(self) -> Any:
        """Returns the mesh as a `pyvista.UnstructuredGrid`."""
        pyvista = library("pyvista")
        if self.vtu is None:
            import meshio

            return pyvista.from_meshio(meshio.Mesh(self.points, zip(self.kinds, self.blocks, strict=True)))
        from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

        reader = vtkXMLUnstructuredGridReader(read_from_input_string=True)
        reader.SetInputString(self.vtu.tobytes().decode())
        reader.Update()
        return pyvista.wrap(reader.GetOutput())

    def places(self, axis: object) -> Array:
        return self.points if axis == POINT else np.asarray(self.grid.cell_centers().points)

    @cached_property
    def _owners(self) -> Array:
        """Returns the cell of each entry in the grid's list of its cells' points."""
        return np.repeat(np.arange(self.grid.n_cells), np.diff(self.grid.cell_offsets))

    @cached_property
    def _widths(self) -> tuple[Array, int]:
        """Returns each cell's measure as that of a cube with this width, and the cubes' dimension.

        A shell or a beam beside solids is as thick as those are wide. One that has only their points is their
        boundary, and has no size.
        """
        simplices = self._numbered.triangulate()  # or VTK would misjudge a cell that is not convex
        measured = simplices.compute_cell_sizes(vertex_count=True)
        names = ("VertexCount", "Length", "Area", "Volume")
        measures = np.array(
            [np.bincount(measured[CELL], abs(measured[name]), self.grid.n_cells) for name in names]
        )
        dimensions, measure = measures.argmax(axis=0), measures.max(axis=0)
        top, nodes = max(dimensions.max(), 1), self.grid.cell_connectivity
        is_top = dimensions == dimensions.max()
        own_points = np.bincount(self._owners, ~np.isin(nodes, nodes[is_top[self._owners]]))
        thickness = np.median(measure[is_top]) ** (1 / top)
        return (measure * thickness ** (top - dimensions) * (is_top | (own_points > 0))) ** (1 / top), top

    def sizes(self, axis: object) -> Array:
        """Returns each cell's length, area or volume, or each point's share of those around it."""
        if not self.grid.n_cells:
            return np.ones(len(self.points))
        sizes = np.power(*self._widths)
        shares = (sizes / np.bincount(self._owners))[self._owners]
        return np.bincount(self.grid.cell_connectivity, shares, len(self.points)) if axis == POINT else sizes

    @cached_property
    def _numbered(self) -> Any:
        """Returns the grid with the numbers of its points and cells as data, which VTK's filters pass on."""
        grid = self.grid.copy(deep=False)
        grid.point_data[POINT], grid.cell_data[CELL] = np.arange(grid.n_points), np.arange(grid.n_cells)
        return grid

    @cached_property
    def _body(self) -> Any:
        """Returns the grid without the cells that only mark a boundary."""
        return self._numbered.extract_cells(self._widths[0] > 0)

    @cached_property
    def _surface(self) -> Any:
        return self._body.extract_surface(algorithm="dataset_surface", nonlinear_subdivision=0).triangulate()

    def faces(self) -> tuple[Array, Array]:
        """Returns the corners of each triangle of its surface, (F, 3), and that triangle's cell."""
        corners = self._surface.regular_faces.reshape(-1, 3)
        return self._surface[POINT][corners], self._surface[CELL][self._surface.n_cells - len(corners) :]

    def interpolated(self, values: Array, axis: object, places: Array, among: Mesh | None) -> Array:
        """Returns values (points or cells, n) at other places, with NaN where a place lies outside.

        Two meshes of one body cut its curved boundary by other chords. So a place that is on the boundary of
        the mesh `among` which it lies may be a little outside.
        """
        body = self._body.copy(deep=False)
        (body.point_data if axis == POINT else body.cell_data)["values"] = values[body[axis]]
        width = self._widths[0].max()

        def sampled(points: Array) -> Array:
            probed = library("pyvista").PolyData(points).sample(body, tolerance=_ROUNDING * width)
            inside = probed["vtkValidPointMask"][:, None]
            return np.where(inside, probed["values"].reshape(len(points), -1), np.nan)

        result = sampled(places)
        outside = np.flatnonzero(np.isnan(result).all(axis=1))
        if among and len(outside):
            outside = outside[_nearest(among._boundary, places[outside])[0] < _ROUNDING * width]
        if among and len(outside):
            distances, cells, nearest = _nearest(body, places[outside])
            is_near = distances < _SAGITTA * self._widths[0][body[CELL][cells]]
            result[outside[is_near]] = sampled(nearest)[is_near]
        return result

    @cached_property
    def _boundary(self) -> Any:
        if self.grid.dimensionality != 2:
            return self._surface
        return self._surface.extract_feature_edges(feature_edges=False, manifold_edges=False)


def _nearest(grid: Any, places: Array) -> tuple[Array, Array, Array]:
    """Returns each place's distance from a grid, the nearest cell, and the nearest place in that cell."""
    cells, nearest = grid.find_closest_cell(places, return_closest_point=True)
    nearest = nearest.reshape(-1, 3)
    return np.linalg.norm(nearest - places, axis=1), np.atleast_1d(cells), nearest
