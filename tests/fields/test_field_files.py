"""Fields from a simulator's files, which each format's own library wrote, and through the pipeline."""

import sys
import zipfile

import meshio
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from hypothesis import given
from hypothesis import strategies as st

import kbsi
from kbsi.simulators.field_readers import on_a_grid
from tests.support.helpers import ROOT, THREE, cli, count_lines, pick, read
from tests.support.simulating import simulate, write

SOLVER = """
import json, sys
import numpy as np

a, b = map(float, sys.argv[2:])
rows, cols = np.array([10.0, 20]), np.array([1.0, 2, 4])
v = a * rows[:, None] + b * cols
if sys.argv[1] == "nc":
    import netCDF4
    with netCDF4.Dataset("out.nc", "w") as f:
        for name, own in (("row", rows), ("col", cols)):
            f.createDimension(name, len(own))
            f.createVariable(name, "f8", name)[:] = own
        f.createVariable("v", "f8", ("row", "col"))[:] = v
if sys.argv[1] == "h5":
    import h5py
    with h5py.File("out.h5", "w") as f:
        f["results/v"], f["row"], f["col"] = v, rows, cols
cells = [(r, c, v[i, j]) for j, c in enumerate(cols) for i, r in enumerate(rows)]
open("long.csv", "w").write("row,col,v\\n" + "".join("%g,%g,%.17g\\n" % each for each in cells))
open("wide.csv", "w").write(
    "time," + ",".join("V_%g_%g" % each[:2] for each in cells) + "\\n0" + ",0" * 6
    + "\\n1," + ",".join("%.17g" % each[2] for each in cells) + "\\n"
)
json.dump({"v": v.tolist()}, open("out.json", "w"))
"""
READERS = {
    "nc": {"file": "out.nc", "variable": "v"},
    "h5": {"file": "out.h5", "variable": "v"},
    "long": {"file": "long.csv", "column": "v", "along": ["row", "col"]},
    "wide": {"file": "wide.csv", "columns": r"V_(?P<row>\d+)_(?P<col>\d+)", "row": -1},
    "json": {"file": "out.json", "json": "v"},
}
ON_A_MESH = """
import sys
import meshio, numpy as np

a, b = map(float, sys.argv[1:])
open(sys.argv[0] + ".called", "a").write("once\\n")
points = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 4, 0]])
mesh = meshio.Mesh(points, [("triangle", [[0, 1, 2], [2, 1, 3]])], {"t": a * points[:, 0] + b * points[:, 1]})
mesh.cell_data = {"stress": [np.array([a, b])]}
mesh.write("result.vtu")
"""


@pytest.mark.parametrize("kind", READERS)
def test_each_reader_gives_the_cells_in_their_places(tmp_path, kind):
    write(tmp_path, {"solver.py": SOLVER})
    model = {
        "command": [sys.executable, "solver.py", kind, "{{x1}}", "{{x2}}"],
        "files": ["solver.py"],
        "read": {"v": READERS[kind]},
    }
    outputs = {"v": {"axes": ["row", "col"]}} if kind == "json" else None
    runs = simulate(tmp_path, model, 4, outputs=outputs)[0]
    field = runs.vectors["v"]
    a, b = runs.x[:, :2].T[..., None, None]
    expected = a * np.array([[10], [20]]) + b * np.array([1, 2, 4])
    assert field.basis.centre + field.scores @ field.basis.loadings == pytest.approx(
        expected.reshape(4, -1), rel=1e-5
    )
    assert kind == "json" or field.geometry.cells.col.values.tolist() == [1, 2, 4]


@given(st.permutations(range(12)), st.integers(6, 12))
def test_a_long_table_may_list_any_cells_in_any_order(order, count):
    cells = np.array(order[:count])
    found = on_a_grid(cells * 1.0, pd.DataFrame({"row": cells // 4, "col": cells % 4}), "table")
    rows, cols = np.meshgrid(found.row, found.col, indexing="ij")
    expected = np.where(np.isin(4 * rows + cols, cells), 4 * rows + cols, np.nan)
    assert found.values == pytest.approx(expected, nan_ok=True)


def study(folder, **keys):
    content = {"inputs": THREE, "methods": {"gp": {"runs": 12}}, "kernels": ["l2"], "measures": []} | keys
    (folder / "s.yaml").write_text(yaml.safe_dump(content))


@pytest.mark.slow
def test_a_mesh_goes_to_maps_on_that_mesh(tmp_path):
    write(
        tmp_path, {"solver.py": ON_A_MESH.replace('sys.argv[0] + ".called"', repr(str(tmp_path / "called")))}
    )
    read_keys = {name: {"file": "result.vtu", "variable": name} for name in ("t", "stress")}
    model = {"command": [sys.executable, "solver.py", "{{x1}}", "{{x2}}"], "files": ["solver.py"]}
    model |= {"intended": "x3"}
    study(tmp_path, model=model | {"read": {"t": read_keys["t"]}})
    cli(tmp_path, "run", "s.yaml")
    study(tmp_path, model=model | {"read": read_keys})
    cli(tmp_path, "run", "s.yaml")
    assert count_lines(tmp_path / "called") == 12
    folder = tmp_path / "results/s"
    assert meshio.read(folder / "field-t.vtu").point_data["total x2"] == pytest.approx(
        [np.nan, 0, 1, 1], abs=0.01, nan_ok=True
    )
    assert meshio.read(folder / "field-stress.vtu").cell_data["total x1"][0] == pytest.approx(
        [1, 0], abs=0.01
    )
    # The triangles' areas are 1/2 and 3/2.
    assert pick(read(folder), kernel="l2", output="stress") == pytest.approx([0.25, 0.75, 0], abs=0.01)


@pytest.mark.slow
def test_no_run_is_lost_to_unequal_shapes(tmp_path):
    source = f"""
import numpy as np, xarray as xr
def f(x1, x2, x3):
    open({str(tmp_path / "called")!r}, "a").write("once\\n")
    return {{"depth": xr.DataArray(np.full((2 + (x1 > 0.7), 2), x2), dims=["y", "x"]), "peak": x2}}
"""
    write(tmp_path, {"m.py": source})
    study(tmp_path, model={"python": "m.py:f"})
    printed = " ".join(cli(tmp_path, "run", "s.yaml", status=1).split())
    assert "2 y × 2 x" in printed
    assert "3 y × 2 x" in printed
    study(tmp_path, model={"python": "m.py:f"}, outputs=["peak"])
    cli(tmp_path, "run", "s.yaml")
    assert count_lines(tmp_path / "called") == 12


@pytest.mark.slow
def test_an_ensemble_on_disk(tmp_path):
    x = np.random.default_rng(0).random((30, 2))
    lat, lon = np.array([0.0, 30, 60]), np.arange(4.0)
    sst = x[:, 0, None, None] * lat[:, None] / 30 + x[:, 1, None, None] * np.ones(4)
    variables = {"a": ("member", x[:, 0]), "b": ("member", x[:, 1]), "sst": (("member", "lat", "lon"), sst)}
    xr.Dataset(variables, {"lat": lat, "lon": lon}).to_netcdf(tmp_path / "ensemble.nc")
    inputs = dict.fromkeys("ab", THREE["x1"])
    study(tmp_path, inputs=inputs, model={"data": "ensemble.nc"}, outputs=["sst"], methods={"gp": {}})
    cli(tmp_path, "run", "s.yaml")
    maps = kbsi.load_result(tmp_path / "results/s").field("sst")
    assert maps.estimate.sel(order="total", input="a", lon=2).values == pytest.approx([0, 0.5, 0.8], abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("release", ["release-0.1", "results-0.2"])
def test_results_of_earlier_releases_load(tmp_path, release):
    zipfile.ZipFile(ROOT / f"tests/support/{release}.zip").extractall(tmp_path)
    folders = [path.parent for path in tmp_path.rglob("indices.csv")]
    assert folders
    for folder in folders:
        result = kbsi.load_result(folder)
        assert result.indices.estimate.tolist() == pytest.approx(read(folder).estimate.tolist(), nan_ok=True)
        assert "matters most" in str(result)
        assert result.plot().axes
    assert result.save(tmp_path / "again").exists()
