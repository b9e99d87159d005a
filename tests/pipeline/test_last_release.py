"""What release 0.3 stored opens whole, predicts as it did, and repeats no run."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import kbsi
from tests.support.helpers import ROOT, cli, read

STUDIES = ["command", "field", "levels", "observations", "rounds", "table"]


@pytest.fixture
def stored(tmp_path):
    """Studies that release 0.3 ran, without their work folders. Each simulator leaves a file `called`."""
    zipfile.ZipFile(ROOT / "tests/support/release-0.3.zip").extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", STUDIES)
def test_a_result_loads_with_all_its_tables(stored, name):
    folder = stored / "results" / name
    result = kbsi.load_result(folder)
    for table in ("indices", "tests", "runs", "convergence", "outputs", "interactions", "shapley", "ranges"):
        if (folder / f"{table}.csv").exists():
            written = read(folder, table).select_dtypes("number").dropna(axis=1, how="all")
            loaded = getattr(result, table)[written.columns]
            assert loaded.to_numpy(float) == pytest.approx(written.to_numpy(float), rel=1e-5, nan_ok=True)
    manifest = json.loads((folder / "manifest.json").read_text())
    for key in ("runs", "emulators", "estimated_laws"):
        assert result.manifest[key] == manifest[key]
    assert "matters most" in str(result) or "leads" in str(result)


def test_maps_and_samples_load(stored):
    maps = kbsi.load_result(stored / "results/field").field("head")
    written = xr.load_dataset(stored / "results/field/field-head.nc")
    assert maps.estimate.values == pytest.approx(written.estimate.values, nan_ok=True)
    sample = kbsi.load_result(stored / "results/observations").sample("observations")
    written = pd.read_csv(stored / "results/observations/sample-observations.csv")
    assert sample.x1.to_numpy() == pytest.approx(written.x1.to_numpy(), rel=1e-5)


@pytest.mark.parametrize("name", STUDIES)
def test_an_emulator_predicts_as_it_did(stored, name):
    then = json.loads((stored / "predictions.json").read_text())[name]
    emulator = kbsi.load_emulator(stored / "results" / name / "emulator-gp.zip")
    mean, std = emulator.predict(np.array(then["x"]), return_std=True)
    assert mean == pytest.approx(np.array(then["mean"]), abs=1e-5)
    assert std == pytest.approx(np.array(then["std"]), rel=0.01, abs=1e-5)
    assert emulator.sample(np.array(then["x"]), paths=3).shape == (3, *mean.shape)


@pytest.mark.long
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs_again_with_no_simulator_call(stored, name):
    folder = stored / "results" / name
    runs, indices = read(folder, "runs"), read(folder)
    with (stored / f"{name}.yaml").open("a") as study:  # the upgrade step for the earlier joint indices
        study.write("\nstandardise: false\n")
    cli(stored, "run", f"{name}.yaml")
    assert not list(stored.rglob("called"))
    pd.testing.assert_frame_equal(read(folder, "runs").set_index("id"), runs.set_index("id"), check_like=True)
    again = indices.merge(read(folder), on=["output", "input", "order"], suffixes=("", "_again"))
    assert len(again) == len(indices)
    assert again.estimate_again.to_numpy() == pytest.approx(again.estimate.to_numpy(), abs=0.05, nan_ok=True)
