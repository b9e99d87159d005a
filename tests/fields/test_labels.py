"""Coordinates by the CF conventions, in files that netCDF4 wrote, and what no result may depend on."""

import h5py
import netCDF4
import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import kbsi
from kbsi.base.expressions import Operand, parse
from kbsi.fields.coordinates import sizes
from kbsi.fields.geometry import RUN
from kbsi.fields.output import Output
from kbsi.fields.places import nearest_cells
from kbsi.report.canvas import canvas_for
from kbsi.simulators.collecting import collect
from kbsi.simulators.field_readers import from_a_variable
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.readers import Reader
from kbsi.tables.field_files import read_variable
from tests.support.helpers import THREE, pick

NORTH, EAST = {"units": "degrees_N"}, {"standard_name": "longitude"}


def netcdf(path, variables):
    """Each variable, by its path, has its axes, its values and its attributes."""
    with netCDF4.Dataset(path, "w") as file:
        for name, (axes, values, attributes) in variables.items():
            for axis, length in zip(axes, np.shape(values), strict=True):
                if axis not in file.dimensions:
                    file.createDimension(axis, length)
            variable = file.createVariable(name, "f8", axes)
            variable.setncatts(attributes)
            variable[:] = values
    return path


def shares(path, variables, name="v"):
    weights = sizes(read_variable(netcdf(path / "out.nc", variables), name))
    return weights / weights.sum()


def collected(paths, name="v"):
    readings = [from_a_variable(name, path, Reader(variable=name)) for path in paths]
    chunks = [
        ResultChunk(np.array([k]), np.array([reading.values]), (reading.part,), fields={name: reading.field})
        for k, reading in enumerate(readings)
    ]
    return collect(len(paths), chunks, None, []).outputs[name]


def test_times_in_other_units_and_from_other_epochs_are_the_same_times(tmp_path):
    days = np.arange(4.0)
    forms = {
        "days since 2001-02-27": days,
        "hours since 2001-02-27": 24 * days,
        "days since 2001-01-01": 57 + days,
    }
    paths = [
        netcdf(tmp_path / f"{k}.nc", {"time": (["time"], times, {"units": unit}), "v": (["time"], days, {})})
        for k, (unit, times) in enumerate(forms.items())
    ]
    output = collected(paths)
    assert output.reduced("integral") == pytest.approx([4.5] * 3)
    assert output.on_common_cells()[0].values == pytest.approx(np.tile(days, (3, 1)))


@pytest.mark.parametrize("holder", ["station", "code"])
def test_stations_are_no_distances(tmp_path, holder):
    numbers = [1001, 1002, 1003, 9000]
    variables = {"station": (["station"], numbers, {}), "v": (["station"], [1, 2, 3, 4], {})}
    variables[holder] = (["station"], numbers, {"cf_role": "timeseries_id"})
    assert shares(tmp_path, variables) == pytest.approx([0.25] * 4)


def test_latitudes_and_their_bounds(tmp_path):
    edges = np.array([0, 30, 60, 90])
    middles = (edges[1:] + edges[:-1]) / 2
    zones = np.diff(np.sin(np.radians(edges)))
    values = {"v": (["j", "i"], np.ones((3, 2)), {})}
    for attributes in (NORTH, {"standard_name": "latitude"}):
        assert 2 * shares(tmp_path, values | {"j": (["j"], middles, attributes)})[::2] == pytest.approx(zones)
    edges = np.array([0, 10, 80, 90])
    bounded = {
        "j": (["j"], middles, NORTH | {"bounds": "ends"}),
        "ends": (["j", "two"], np.c_[edges[:-1], edges[1:]], {}),
    }
    assert 2 * shares(tmp_path, values | bounded)[::2] == pytest.approx(np.diff(np.sin(np.radians(edges))))


def test_a_measure_of_any_name_and_in_any_group(tmp_path):
    volume, area = np.arange(1.0, 13).reshape(2, 3, 2), np.ones((3, 2))
    variables = {
        "z": (["z"], [0, 50], {}),
        "/grid/dv": (["z", "y", "x"], volume, {}),
        "/grid/da": (["y", "x"], area, {}),
        "/ocean/v": (["z", "y", "x"], volume, {"cell_measures": "area: ../grid/da volume: /grid/dv"}),
    }
    assert shares(tmp_path, variables) == pytest.approx(volume.ravel() / volume.sum())


def test_a_coordinate_is_that_of_the_nearest_group(tmp_path):
    variables = {"/a/x": (["x"], [0, 1, 2], {}), "x": (["x"], [0, 1, 9], {}), "/c/x": (["x"], [5, 6, 7], {})}
    variables |= {f"/{group}/v": (["x"], [1, 1, 1], {}) for group in "ab"}
    path = netcdf(tmp_path / "out.nc", variables)
    assert read_variable(path, "a/v").x.values.tolist() == [0, 1, 2]
    assert read_variable(path, "b/v").x.values.tolist() == [0, 1, 9]


def test_a_curvilinear_grid_has_its_true_areas_and_places(tmp_path):
    north, east = np.meshgrid(np.linspace(2, 78, 20), np.arange(340.0, 380, 2) % 360, indexing="ij")
    variables = {"phi": (["j", "i"], north, NORTH), "lam": (["j", "i"], east, EAST)}
    variables["v"] = (["j", "i"], north, {"coordinates": "lam phi"})
    areas = np.cos(np.radians(north)).ravel()
    assert shares(tmp_path, variables) == pytest.approx(areas / areas.sum(), rel=0.07)
    canvas = canvas_for(read_variable(tmp_path / "out.nc", "v").copy(data=np.arange(400).reshape(20, 20)))
    assert canvas.to_scale
    assert canvas.height == pytest.approx(76 / 38 / np.cos(np.radians(40)))


def test_longitudes_wrap():
    around = xr.DataArray(np.arange(12), {"lon": ("lon", np.arange(0.0, 360, 30), {"units": "degrees_east"})})
    assert nearest_cells(around, {"lon": np.array([-90, 350, 344])}).tolist() == [9, 0, 11]
    across = xr.DataArray(np.arange(4), {"lon": [340.0, 350, 0, 10]})
    assert sizes(across) == pytest.approx([10] * 4)
    assert nearest_cells(across, {"lon": np.array([-11, 358, 9])}).tolist() == [1, 2, 3]
    shifted = around.assign_coords(lon=(around.lon + 180) % 360 - 180).sortby("lon")
    assert difference(around * 1.0, shifted * 1.0) == 0


def difference(a, b):
    operands = {
        name: Operand(Output.of(array.expand_dims(RUN), False))
        for name, array in zip("ab", (a, b), strict=True)
    }
    return parse("max(abs(a - b))").evaluate(operands).values.item()


def test_arithmetic_aligns_by_coordinate():
    a = xr.DataArray(np.arange(9.0).reshape(3, 3) ** 2, {"lat": [-10.0, 0, 30], "x": [0.0, 1, 2]})
    assert difference(a, a[::-1]) == difference(a, a.T) == difference(a.T, a[::-1, ::-1]) == 0
    assert difference(a, a.lat * 1.0) == abs(a - a.lat).max()
    with pytest.raises(kbsi.InputError, match="3 lat × 3 x"):
        difference(a, xr.DataArray(np.ones((2, 5))))


@pytest.mark.parametrize("form", ["mat", "mat4", "h5", "linked"])
def test_a_curve_is_a_series_whether_it_rises_or_not(tmp_path, form):
    times = np.linspace(0, 2, 9)
    curves = [1 - np.exp(-times), np.sin(2 * times)]
    paths = [tmp_path / f"{k}.{'mat' if 'mat' in form else 'h5'}" for k in range(2)]
    for path, y in zip(paths, curves, strict=True):
        if "mat" in form:
            scipy.io.savemat(path, {"t": times, "y": y}, format=form[3:] or "5")
            continue
        with h5py.File(path, "w") as file:
            file["t"], file["y" if form == "h5" else "raw/response"] = times, y
            if form == "linked":
                file["y"] = h5py.SoftLink("/raw/response")
    output = collected(paths, "y")
    assert output.is_series
    assert output.reduced("integral") == pytest.approx(np.trapezoid(curves, times))


def outputs(x, reverse=False, transpose=False, unit=1.0):
    lat, depth = np.array([0.0, 20, 70]), np.array([1.0, 2, 5, 9])
    values = x[:, :1, None] * lat[:, None] / 30 + x[:, 1:2, None] * x[:, 2:, None] * depth
    heat = xr.DataArray(unit * values, {"lat": lat, "depth": depth}, ["run", "lat", "depth"])
    heat = heat[:, ::-1] if reverse else heat
    flow = xr.DataArray(np.outer(x[:, 1], [1, 5]) + x[:, 2:] ** 2, {"t": [0.5, 2]}, ["run", "t"])
    return {
        "heat": heat.transpose("run", "depth", "lat") if transpose else heat,
        "flow": flow[:, ::-1] if reverse else flow,
        "stress": np.exp(x[:, 2]) / unit,
    }


def result_of(**changes):
    derived = {"average": "mean(heat)", "volume": "integral(flow)"}
    return kbsi.analyze(
        lambda x: outputs(x, **changes), THREE, "direct", 3000, derived=derived, kernels=["quadratic", "l1"]
    )


@pytest.fixture(scope="module")
def as_written():
    return result_of()


@settings(max_examples=6)
@given(reverse=st.booleans(), transpose=st.booleans(), unit=st.sampled_from([1e-6, 1, 1e3]))
def test_no_index_depends_on_the_order_of_axes_or_on_units(as_written, **changes):
    result = result_of(**changes)
    keys = ["output", "kernel", "input", "order"]
    changed, expected = (
        each.indices.set_index(keys).sort_index()[["estimate", "low", "high"]]
        for each in (result, as_written)
    )
    assert changed.to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-5)
    assert abs(result.field("heat").estimate - as_written.field("heat").estimate).max() < 1e-5
    assert not result.warnings


def test_distinct_outputs_weigh_the_same_and_a_series_steps_keep_their_sizes():
    def model(x):
        return {"stress": 1e6 * x[:, 0], "v": x[:, 1:] * [1, 3]}

    result = kbsi.analyze(model, THREE, "direct", 20_000, kernels=["l2"])
    assert pick(result, kernel="l2", output="joint") == pytest.approx([0.5, 0.05, 0.45], abs=0.005)
    result = kbsi.analyze(model, THREE, "direct", 20_000, kernels=["l2"], standardise=False)
    assert pick(result, kernel="l2", output="joint") == pytest.approx([1, 0, 0], abs=0.005)
