"""Series and fields whose runs have steps of their own. The truth is a formula."""

import numpy as np
import pytest
import pyvista as pv
import xarray as xr

import kbsi
from kbsi.base.expressions import Operand, parse
from kbsi.fields.geometry import RUN
from kbsi.fields.output import Output, Piece
from kbsi.simulators.collecting import collect
from kbsi.simulators.field_readers import from_a_variable, within
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.readers import Reader
from kbsi.simulators.returned import tabulated
from kbsi.tables.field_files import read_variable
from tests.fields.test_labels import netcdf
from tests.fields.test_meshes import TYPES, blocks_of, formula, with_data
from tests.support.helpers import THREE, UNIT, pick


def curve(steps, values, axis="t"):
    return xr.DataArray(np.array(values, float), {axis: steps}, [axis])


def returned(*arrays):
    chunks = [
        tabulated({"v": array}, None, ()).take(np.array([0]), np.array([k])) for k, array in enumerate(arrays)
    ]
    return collect(len(arrays), chunks, ["v"], []).outputs["v"]


def field(*arrays):
    return Output(
        len(arrays), [Piece(np.array([k]), own.expand_dims(RUN)) for k, own in enumerate(arrays)], False
    )


def value(text, **outputs):
    return parse(text).evaluate({name: Operand(output) for name, output in outputs.items()}).values


def test_durations_count_seconds_and_dates_count_days():
    minutes = np.array([0, 1, 4])
    assert returned(curve(minutes.astype("m8[m]"), minutes)).reduced("integral") == pytest.approx([60 * 8])
    dates = [np.datetime64(first) + minutes.astype("m8[D]") for first in ("2024-02-27", "2024-02-28")]
    output = returned(*(curve(own, minutes) for own in dates))
    assert output.reduced("integral") == pytest.approx([8, 8])
    assert output.reduced("end") == pytest.approx([4, 5])


def test_the_only_coordinate_gives_the_steps():
    array = xr.DataArray([1.0, 1, 1], {"t": ("row", [0, 0.5, 7])}, ["row"])
    assert returned(array).reduced("integral") == pytest.approx([7])


def test_whole_numbers_as_steps_are_interpolated():
    fine, coarse = np.arange(7), np.array([0, 1, 3, 6])
    array, _ = returned(curve(fine, fine, "depth"), curve(coarse, coarse, "depth")).on_common_cells()
    assert array.values == pytest.approx(np.array([fine, fine]))


def test_the_small_steps_of_a_sweep_are_told_apart():
    steps = [np.array([low, 1, 1e6]) for low in (1e-3, 2e-3)]
    assert returned(*(curve(own, own, "f") for own in steps)).at([0.01]) == pytest.approx([0.01, 0.01])
    assert returned(*(curve(own, own, "f") for own in steps)).is_ragged


def test_shuffled_places_are_matched_and_longitudes_interpolated():
    a, b = curve([3, 1, 2], [30, 10, 20], "node"), curve([2, 3, 1], [20, 30, 10], "node")
    assert value("max(abs(a - b))", a=field(a), b=field(b)) == 0
    assert field(curve([350.0, 0, 10], [1, 2, 3], "lon")).at([354]) == pytest.approx([1.4])


def test_a_mean_weighs_uneven_steps_by_their_lengths():
    steps = np.array([0, 0.1, 0.2, 10])
    assert returned(curve(steps, steps)).reduced("mean") == pytest.approx([5])
    assert returned(curve([0, 2, 4], [0, 0, 3])).reduced("mean") == pytest.approx([1])


def test_the_integral_of_a_loop_stops():
    with pytest.raises(kbsi.InputError, match="turn back"):
        returned(curve([0, 1, 2, 1, 0], [0, 2, 3, 1, 0])).reduced("integral")
    assert returned(curve([2, 1, 0], [2, 1, 0])).reduced("integral") == pytest.approx([2])


def test_a_fields_integral_counts_the_time_and_its_maximum_an_overflow():
    times = [np.array([0, 0.1, 4]), np.linspace(0, 4, 9)]
    output = field(*(curve(own, own, "time") * curve([0.5, 1.5], [1, 1], "x") for own in times))
    assert output.reduced("integral") == pytest.approx([16, 16])
    assert field(curve([0, 1, 2], [1, np.inf, np.nan], "x")).reduced("max") == np.inf


def test_at_keeps_a_jump_and_adds_only_its_ends():
    series = curve([0, 1, 1, 2], [0, 0, 4, 4]).expand_dims(RUN)
    cells = within("v", series, np.array([0.5, 0.75, 1.5])).field
    assert cells.geometry.cells.t.values.tolist() == [0.5, 1, 1, 1.5]
    assert cells.values.tolist() == [[0, 0, 4, 4]]


@pytest.mark.parametrize("at", [[1], [1, 2]])
def test_at_among_files_that_count_time_differently_raises_a_doubt(tmp_path, at):
    chunks = []
    for k, unit in enumerate(["days", "hours"]):
        time = (["time"], [0, 48], {"units": f"{unit} since 2001-01-01"})
        path = netcdf(tmp_path / f"{k}.nc", {"time": time, "v": (["time"], [0, 1], {})})
        values, part, remark, cells = from_a_variable("v", path, Reader(variable="v", along="time", at=at))
        fields = {"v": cells} if cells else {}
        chunks.append(ResultChunk(np.array([k]), np.array([values]), (part,), "", "", {"v": remark}, fields))
    (doubt,) = collect(2, chunks, None, []).doubts
    assert "days since" in doubt.reason and "hours since" in doubt.reason


def test_an_angle_is_interpolated_the_short_way():
    def model(x1, x2, x3):
        times = np.array([0, 0.3 + 0.4 * x2, 1])
        return {"heading": curve(times, (350 + 20 * times + x1) % 360)}

    result = kbsi.analyze(
        model, THREE, "direct", 600, outputs={"heading": {"period": 360}}, kernels=["quadratic"]
    )
    means = result.outputs.query("statistic == 'mean'").set_index("output").estimate
    assert (means[["heading[0.2]", "heading[0.8]"]] % 360).tolist() == pytest.approx([354.5, 6.5], abs=0.1)


def test_points_and_cells_of_one_mesh_meet_in_the_cells(tmp_path):
    with_data(blocks_of(TYPES.TETRA)).save(tmp_path / "mesh.vtu")
    a, b = (field(read_variable(tmp_path / "mesh.vtu", name)) for name in ("at_points", "in_cells"))
    assert value("max(abs(a - b)) + max(abs(b - a))", a=a, b=b) == pytest.approx([0], abs=1e-4)


def test_a_place_on_a_mesh_needs_all_its_coordinates(tmp_path):
    grid = with_data(blocks_of(TYPES.TETRA))
    grid.point_data["vector"] = np.outer(grid["at_points"], [1, 2, 3])
    grid.save(tmp_path / "mesh.vtu")
    scalar, vector = (field(read_variable(tmp_path / "mesh.vtu", name)) for name in ("at_points", "vector"))
    assert vector.at([1.2, 0.4, 0.5, 1]) == pytest.approx([2 * formula(1.2, 0.4, 0.5)])
    for output in (scalar, vector):
        with pytest.raises(kbsi.InputError, match=r"x, y(,| and) z"):
            output.at([1, 1])


def test_points_that_move_and_have_no_cells_do_not_match(tmp_path):
    for k in range(2):
        cloud = pv.PolyData(np.random.default_rng(k).random((20, 3)))
        cloud["v"] = cloud.points[:, 0]
        cloud.save(tmp_path / f"{k}.vtp")
    _, faults = field(*(read_variable(tmp_path / f"{k}.vtp", "v") for k in range(2))).on_common_cells()
    assert "other values of x" in faults[1]


def test_common_steps_follow_a_short_spike():
    def inrush(peak, level, pace):
        t = np.union1d(np.geomspace(1e-6, 1 + pace / 1000, 150 + int(30 * pace)), 0)
        values = level * t + 10 * (1 + peak) * 1000 * t * np.exp(-1000 * t)
        return {"i": xr.DataArray(values, {"t": t})}

    inputs = dict.fromkeys(["peak", "level", "pace"], UNIT)
    result = kbsi.analyze(inrush, inputs, runs=24, rounds=1, kernels=["quadratic"], measures=[])
    assert result.manifest["fixable"]["inputs"] == ["pace"]
    assert result.field("i")["mean"].max() == pytest.approx(15 / np.e, rel=0.03)


def test_a_common_grid_follows_a_thin_layer():
    def layer(wall, core, stretch):
        side = 0.5 * np.linspace(0, 1, 30) ** (3 + stretch)
        y = np.union1d(0.5 - side, 0.5 + side)
        values = 15 * wall * np.exp(-abs(y - 0.5) / 0.004) + core + np.zeros((3, 1))
        return {"T": xr.DataArray(values, {"x": [0.0, 1, 2], "y": y})}

    inputs = dict.fromkeys(["wall", "core", "stretch"], UNIT)
    result = kbsi.analyze(layer, inputs, runs=24, kernels=["l2"], measures=[])
    of_the_wall = 15**2 * 0.004  # the integral of its squared slope, where the core's is 1
    truth = of_the_wall / (1 + of_the_wall)
    assert pick(result, output="T", kernel="l2")[0] == pytest.approx(truth, abs=0.04)
