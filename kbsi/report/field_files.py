"""A field's maps as an xarray Dataset, and as files for xarray and ParaView."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import redirect_stderr
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.doubts import WITHHELD
from kbsi.base.errors import InputError, nearest
from kbsi.fields.geometry import CELL, Coordinate, Geometry
from kbsi.fields.mesh import Mesh
from kbsi.report.maps import FieldMaps
from kbsi.report.notation import file_stems
from kbsi.report.view import View
from kbsi.system.archive import replacing

if TYPE_CHECKING:
    import xarray as xr

    from kbsi.result import Result

_LIMITS = {
    "estimate": "quadratic index",
    "low": "lower limit of the index",
    "high": "upper limit of the index",
}
_STATISTICS = {
    "mean": "mean",
    "std": "standard deviation",
    "q2": "share of the variance that the emulator predicts",
}
_MOST_GRID_CELLS = 250_000  # in a .vtu file, which lists every cell's corners
_ELEMENTS = {  # of a grid, by its number of axes: their kind, and their corners in VTK's order
    1: ("line", [[0], [1]]),
    2: ("quad", [[0, 0], [0, 1], [1, 1], [1, 0]]),
    3: ("hexahedron", [[z, y, x] for z in (0, 1) for y, x in ((0, 0), (0, 1), (1, 1), (1, 0))]),
}


def dataset_of(result: Result, name: str) -> xr.Dataset:
    """Returns a field's maps. A series counts as a field with one axis."""
    import xarray as xr

    view = View(result)
    known = [*view.maps, *result.manifest["series"]]
    if name not in known:
        remedy = nearest(name, known) if known else "This study has none."
        raise InputError(f"field: '{name}' is no field. {remedy}")
    maps = view.maps[name] if name in view.maps else _of_a_series(view, name)
    geometry = maps.geometry
    unit = view.noted(name, "unit")
    axes = list(map(_variable_name, geometry.axes))
    variables: dict[str, Any] = {
        key: (
            ["order", "input", *axes],
            getattr(maps, key).reshape(*maps.estimate.shape[:2], *geometry.shape),
            {"long_name": text},
        )
        for key, text in _LIMITS.items()
    }
    for key, text in _STATISTICS.items():
        attributes = {"long_name": text} | ({"units": unit} if unit and key != "q2" else {})
        variables[key] = (axes, getattr(maps, key).reshape(geometry.shape), attributes)
    coordinates = {
        _variable_name(key): (list(map(_variable_name, each.axes)), each.values, each.attributes)
        for key, each in geometry.coordinates.items()
    }
    attributes = {
        "output": name,
        "method": view.method,
        "level": view.study["level"],
        "kbsi_format": result.manifest["format"],
    } | ({WITHHELD: maps.withheld} if maps.withheld else {})
    return xr.Dataset(variables, coordinates | {"order": maps.orders, "input": maps.inputs}, attributes)


def _variable_name(name: str) -> str:
    """Returns the name in a form that NetCDF allows, and that the Dataset does not use for something else."""
    allowed = re.sub(r"^\W|[/\x00-\x1f]|\s$", "_", name)
    return f"{allowed}_" if allowed in ("order", "input", *_LIMITS, *_STATISTICS) else allowed


def _of_a_series(view: View, name: str) -> FieldMaps:
    series = view.result.manifest["series"][name]
    rows = view.result.indices
    rows = rows[(rows["method"] == view.method) & (rows["kernel"] == "quadratic")]
    if rows.empty:
        raise InputError(f"field: {name} is a series, and needs the quadratic kernel. Add it to kernels.")
    orders = rows["order"].unique().tolist()
    inputs = rows["input"].unique().tolist()
    axis, steps = series["axis"], series["outputs"]
    table = rows.set_index(["order", "input", "output"]).reindex(list(product(orders, inputs, steps)))
    statistics = (
        view.result.measures["outputs"]
        .query("method == @view.method")
        .set_index(["statistic", "output"])["estimate"]
    )
    validation_scores = view.result.manifest["emulators"].get(view.method, {})
    return FieldMaps(
        Geometry((axis,), (len(steps),), {axis: Coordinate((axis,), np.array(series["steps"]), {})}),
        orders,
        inputs,
        **{key: table[key].to_numpy().reshape(len(orders), len(inputs), -1) for key in _LIMITS},
        **{key: np.array([statistics.get((key, step), np.nan) for step in steps]) for key in ("mean", "std")},
        q2=np.array([validation_scores.get(step, {}).get("q2") for step in steps], float),
        withheld=" ".join(filter(None, table[WITHHELD].dropna().unique())) if WITHHELD in table else "",
    )


def write_fields(result: Result, folder: Path) -> Iterator[str]:
    """Writes each field's maps, and yields the name of each file as it is written."""
    view = View(result)
    for (name, maps), stem in zip(view.maps.items(), file_stems("field", view.maps), strict=True):
        with replacing(folder / f"{stem}.nc") as temporary:
            dataset_of(result, name).to_netcdf(temporary, engine="netcdf4")
        yield f"{stem}.nc"
        if mesh := maps.geometry.mesh or _grid_as_a_mesh(maps.geometry):
            with replacing(folder / f"{stem}.vtu") as temporary:
                _write_vtu(temporary, mesh, maps)
            yield f"{stem}.vtu"


def _grid_as_a_mesh(geometry: Geometry) -> Mesh | None:
    """Returns a grid as a mesh whose x is the last axis, or None if its shape or size does not allow that.

    ParaView needs it, because its NetCDF reader takes no axes of names, such as that of the inputs.
    """
    if len(geometry.axes) not in _ELEMENTS or geometry.size > _MOST_GRID_CELLS or min(geometry.shape) < 2:
        return None
    points = np.zeros((geometry.size, 3))
    for k, axis in enumerate(reversed(geometry.axes)):
        own = geometry.along(axis)
        places = own if own.is_numeric else own._replace(values=np.arange(len(own.values)))
        points[:, k] = geometry.on_cells(places).ravel()
    numbers = np.arange(geometry.size).reshape(geometry.shape)
    kind, corners = _ELEMENTS[len(geometry.axes)]
    nodes = [
        numbers[tuple(slice(1, None) if step else slice(-1) for step in corner)].ravel() for corner in corners
    ]
    return Mesh(points, [kind], [np.column_stack(nodes)])


def _write_vtu(path: Path, mesh: Mesh, maps: FieldMaps) -> None:
    import meshio

    geometry = maps.geometry
    arrays = {key: getattr(maps, key) for key in _STATISTICS}
    for key, (i, order), (j, name) in product(_LIMITS, enumerate(maps.orders), enumerate(maps.inputs)):
        # meshio writes a name into the XML as it is.
        label = re.sub(r"[<>&\"']", "_", f"{order} {name}" if key == "estimate" else f"{order} {name} {key}")
        arrays[label] = getattr(maps, key)[i, j]
    has_components = geometry.mesh is not None and len(geometry.axes) > 1
    data: dict[str, Array] = {
        key: each.reshape(geometry.shape[0], -1) if has_components else each for key, each in arrays.items()
    }
    written = meshio.Mesh(mesh.points, list(zip(mesh.kinds, mesh.blocks, strict=True)))
    if geometry.mesh and geometry.axes[0] == CELL:
        ends = np.cumsum(list(map(len, mesh.blocks)))[:-1]
        written.cell_data = {key: np.split(each, ends) for key, each in data.items()}
    else:
        written.point_data = data
    with redirect_stderr(io.StringIO()):
        meshio.write(path, written, "vtu")
