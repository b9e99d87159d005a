"""Curves that end, and cells that only some runs have. The truth is a formula, or plain sampling of it."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import kbsi
from kbsi.study.loading import load_content
from tests.support.helpers import UNIT, pick

pytestmark = pytest.mark.usefixtures("short_chains")
QUICK = {"kernels": ["quadratic"], "measures": []}
BATTERY = {"lasts": stats.uniform(500, 2000), "idle": UNIT}


def curve(times, values):
    return xr.DataArray(values, {"t": times}, "t")


def battery(lasts, idle):
    times = np.append(np.arange(0, lasts, 37), lasts)
    return {"V": curve(times, 4 - times / lasts)}


def mean_of(result, output):
    return pick(result.outputs, output=output, statistic="mean")[0]


def holds(maps, name, truth):
    return (
        ((maps[f"{name}_low"] <= truth) & (truth <= maps[f"{name}_high"])).where(maps[name].notnull()).mean()
    )


def test_a_curve_ends_where_its_run_does(tmp_path):
    derived = {"energy": "integral(V)", "lowest": "min(V)", "ends": "end(V)", "early": "V[250]"}
    result = kbsi.analyze(battery, BATTERY, runs=40, rounds=1, derived=derived, **QUICK)
    assert mean_of(result, "energy") == pytest.approx(5250, rel=1e-3)
    assert mean_of(result, "ends") == pytest.approx(1500, rel=1e-3)
    assert result.runs.lowest.to_numpy() == pytest.approx(3)
    assert result.runs.early.to_numpy() == pytest.approx(4 - 250 / result.runs.lasts)
    maps = result.field("V")
    assert maps.t.max() == pytest.approx(result.runs.lasts.max())
    shortest = np.maximum(maps.t, 500)
    present, mean = (2500 - shortest) / 2000, 4 - maps.t * np.log(2500 / shortest) / (2500 - shortest)
    assert maps.present.values == pytest.approx(present.values, abs=0.03)
    assert abs(maps["mean"] - mean).max() < 0.01
    assert holds(maps, "present", present) == holds(maps, "mean", mean) == 1
    assert result.manifest["fixable"]["inputs"] == ["idle"]
    assert pick(result, output=f"V[{maps.t.values[25]:g}]") == pytest.approx([1, 0], abs=0.01)
    assert "Where V has a value at all depends on lasts" in " ".join(str(result).split())
    loaded = kbsi.load_result(result.save(tmp_path).parent)
    assert loaded.field("V").identical(maps)
    predicted = loaded.emulator.predict({"lasts": [1000], "idle": [0.5]})[0, : len(maps.t)]
    assert np.isfinite(predicted[maps.t < 930]).all() and np.isnan(predicted[maps.t > 1070]).all()


def test_a_long_table_keeps_each_runs_own_end(tmp_path):
    x = stats.qmc.Halton(2, rng=0).random(30) * [2000, 1] + [500, 0]
    runs = [
        battery(*point)["V"].to_dataframe("V").assign(run=k, lasts=point[0], idle=point[1])
        for k, point in enumerate(x)
    ]
    pd.concat(runs).to_csv(tmp_path / "long.csv")
    content = {"inputs": ["lasts", "idle"], "outputs": ["V"], "derived": {"energy": "integral(V)"}}
    table = load_content(content | {"model": {"data": "long.csv", "along": "t"}}, tmp_path).table
    assert table.y[:, table.outputs.index("energy")] == pytest.approx(3.5 * x[:, 0])
    assert table.vectors["V"].presence


def test_relative_steps_are_fractions_of_each_runs_span():
    keys = {"outputs": {"V": {"relative": True}}, "derived": {"energy": "integral(V)"}}
    result = kbsi.analyze(
        lambda lasts, idle: {"V": battery(lasts, idle)["V"] * (1 + idle)}, BATTERY, runs=20, **keys, **QUICK
    )
    maps = result.field("V")
    assert maps["mean"].values == pytest.approx(1.5 * (4 - np.linspace(0, 1, 51)), rel=1e-3)
    assert (maps.present == 1).all()
    assert mean_of(result, "energy") == pytest.approx(1.5 * 5250, rel=0.01)


def test_a_reduction_sees_the_solvers_own_steps():
    def spike(a, b):
        at = 0.3 + 0.4 * a
        times = np.union1d([0, 0.5, 1], at + np.linspace(-1e-3, 1e-3, 21))
        return {"v": curve(times, a + 10 * b * np.maximum(1 - abs(times - at) / 1e-3, 0))}

    derived = {"peak": "max(v)", "average": "mean(v)"}
    result = kbsi.analyze(spike, dict.fromkeys("ab", UNIT), runs=24, derived=derived, **QUICK)
    assert mean_of(result, "peak") == pytest.approx(5.5, abs=0.01)
    assert pick(result, output="peak") == pytest.approx([1 / 101, 100 / 101], abs=0.003)
    assert result.runs.average.to_numpy() == pytest.approx(result.runs.a + result.runs.b / 100)


def test_a_bare_curve_is_compared_by_its_times():
    def ramp(pace, b):
        times = np.linspace(0, 1, 5 + int(20 * b)) ** (1 + 2 * pace)
        return curve(times, (1 + b) * times)

    result = kbsi.analyze(ramp, {"pace": UNIT, "b": UNIT}, runs=24, **QUICK)
    assert pick(result, output="y[0.5]") == pytest.approx([0, 1], abs=0.003)
    assert result.field("y")["mean"].sel(t=0.5) == pytest.approx(0.75, abs=0.003)


@pytest.mark.parametrize(("method", "runs"), [("gp", 60), ("direct", 20_000)])
def test_statistics_and_indices_are_those_where_a_cell_has_a_value(method, runs):
    """The stress beside a hole has a pole inside it."""
    distance = np.linspace(0.6, 2, 29)

    def stress(x):
        radius, load = 0.5 + x[:, :1], 100 + 50 * x[:, 1:2]
        return np.where(distance > radius, load * (1 + 2 * (radius / distance) ** 4), np.nan)

    inputs = dict.fromkeys(["radius", "load", "idle"], UNIT)
    fixed = {"rounds": 1} if method == "gp" else {}
    result = kbsi.analyze(stress, inputs, method, runs, **fixed, outputs={"y": {"axes": ["r"]}}, **QUICK)
    maps = result.field("y")
    # The stress is linear in the load, so two Gauss points integrate its square exactly.
    radii, loads = (np.arange(40_000) + 0.5) / 40_000, 0.5 + np.array([-1, 1]) / np.sqrt(12)
    points = np.stack(np.meshgrid(radii, loads, indexing="ij"), -1).reshape(-1, 2)
    grid = stress(points).reshape(len(radii), len(loads), -1)
    known = maps["mean"].notnull().values
    assert known[2:].all()
    truths = {
        "present": np.isfinite(grid).mean((0, 1)),
        "mean": np.nanmean(grid, (0, 1)),
        "std": np.nanstd(grid, (0, 1)),
    }
    for name, truth in truths.items():
        assert holds(maps, name, truth) > 0.9
    assert maps["mean"].values[known] == pytest.approx(truths["mean"][known], rel=0.03)
    total = np.nanvar(grid, axis=0).mean(axis=0) / truths["std"] ** 2
    of_radius = maps.sel(order="total", input="radius")
    assert abs(of_radius.estimate.values - total)[known].mean() < 0.02
    assert ((of_radius.low <= total + 1e-3) & (total - 1e-3 <= of_radius.high)).values[known].mean() > 0.9


def test_an_input_that_only_decides_where_there_is_a_value_is_not_fixable():
    def cut(a, ends, idle):
        times = np.arange(0.0, 10 + 20 * ends)
        return {"v": curve(times, a * times)}

    result = kbsi.analyze(cut, dict.fromkeys(["a", "ends", "idle"], UNIT), runs=40, **QUICK)
    assert result.manifest["fixable"]["inputs"] == ["idle"]


def test_a_nan_within_a_curve_is_still_a_failure():
    def diverging(lasts, idle):
        voltage = battery(lasts, idle)["V"]
        return {"V": voltage.where((voltage.t < 300) | (idle < 0.8))}

    with pytest.raises(kbsi.StudyError, match="NaN") as raised:
        kbsi.analyze(diverging, BATTERY, runs=20, **QUICK)
    runs = raised.value.runs
    assert (runs.status == "failed").tolist() == (runs.idle >= 0.8).tolist()


@pytest.mark.parametrize(
    "duration",
    [
        lambda s: timedelta(seconds=s),
        lambda s: pd.Timedelta(seconds=s),
        lambda s: np.timedelta64(round(1e3 * s), "ms"),
    ],
)
def test_a_duration_counts_seconds(duration):
    def wait(a):
        return {"y": duration(100 * a) if a < 0.9 else pd.NaT if a < 0.95 else np.timedelta64("NaT")}

    with pytest.raises(kbsi.StudyError) as raised:
        kbsi.analyze(wait, {"a": UNIT}, runs=40, **QUICK)
    runs = raised.value.runs
    assert runs.y.to_numpy() == pytest.approx(
        np.where(runs.a < 0.9, 100 * runs.a, np.nan), abs=1e-3, nan_ok=True
    )
