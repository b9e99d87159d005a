"""NetCDF, MATLAB and HDF5 files that each format's own library wrote, read as that library reads them."""

import io
import struct

import h5py
import hdf5storage
import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy.io import savemat

from kbsi import InputError
from kbsi.tables.dataset import dataset_from
from kbsi.tables.reading import read_table
from kbsi.tables.table import Choices, Dialect
from tests.support.helpers import steps_in

RNG = np.random.default_rng(0)
A, B, Y = RNG.random((3, 30))
SQUARE, LABELS = RNG.random((30, 30)), ["oak", "pine", "beech"] * 10


def dataset(path, outputs=("y",), inputs=None, **dialect):
    table = read_table(path, Dialect(**dialect), wanted=[*outputs, *(inputs or [])])
    return dataset_from(table, None, Choices(inputs or (), outputs))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("i2", {"scale_factor": 0.001, "add_offset": 280.0}),
        ("f4", {}),
        ("f8", {"valid_range": [280.1, 280.9]}),
        ("f8", {"valid_max": 280.5, "missing_value": 280 + Y[0]}),
        ("i2", {"_Unsigned": "true", "scale_factor": 0.005}),
    ],
)
def test_netcdfs_conventions(tmp_path, form, kind, attributes):
    with netCDF4.Dataset(tmp_path / "t.nc", "w", format=form) as file:
        file.createDimension("member", 30), file.createDimension("letter", 5)
        file.createVariable("a", "f8", "member")[:] = A
        file.createVariable("wood", "S1", ("member", "letter"))[:] = np.array(LABELS, "S5")[:, None].view(
            "S1"
        )
        y = file.createVariable("y", kind, "member")
        y.setncatts(attributes)
        y[:-1] = 280 + Y[:-1]  # the last run is never written
    with netCDF4.Dataset(tmp_path / "t.nc") as file:
        expected = file["y"][:].astype(float).filled(np.nan)
    data = dataset(tmp_path / "t.nc")
    np.testing.assert_array_equal(data.y[:, 0], expected)
    assert np.isnan(expected[-1]) or "_Unsigned" in attributes
    assert data.inputs["wood"].tolist() == LABELS


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_file_of_xarrays(tmp_path, form):
    variables = {
        "a": ("run", A),
        "wood": ("run", LABELS),
        "y": (("time", "run"), SQUARE),
        "rain": (("run", "time"), SQUARE),
    }
    xr.Dataset(variables, {"time": np.arange(30) / 2}).to_netcdf(tmp_path / "t.nc", format=form)
    data = dataset(tmp_path / "t.nc", inputs=["a", "wood", "max(rain)"])
    np.testing.assert_array_equal(
        np.c_[data.y, data.inputs["max(rain)"]], np.c_[SQUARE.T, SQUARE.max(axis=1)]
    )
    assert steps_in(data, "y")[:2] == [0, 0.5]
    (tmp_path / "cut.nc").write_bytes((tmp_path / "t.nc").read_bytes()[:-3000])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path / "cut.nc")


@pytest.mark.parametrize("version", ["7", "7.3"])
def test_matlabs_variables_are_as_matlab_shows_them(tmp_path, version):
    variables = {
        "p": {"a": A[:, None], "on": B[:, None] > 0.5},
        "wood": np.array(LABELS, object)[:, None],
        "t": np.arange(30.0)[None] / 2,
        "y": SQUARE,
        "z": A + 1j,
        "title": "a trial",
        "nothing": np.zeros((0, 0)),
    }
    padded = np.array([label.ljust(5) for label in LABELS[::-1]])
    if version == "7":
        savemat(tmp_path / "t.mat", variables | {"floor": padded}, do_compression=True)
    else:
        hdf5storage.savemat(
            str(tmp_path / "t.mat"), variables | {"floor": padded[:, None]}, store_python_metadata=False
        )
    with pytest.raises(InputError, match="--run-axis first or --run-axis last"):
        dataset(tmp_path / "t.mat")
    np.testing.assert_array_equal(dataset(tmp_path / "t.mat", run_axis="last").y, SQUARE.T)
    data = dataset(tmp_path / "t.mat", run_axis="first")
    np.testing.assert_array_equal(data.y, SQUARE)
    expected = {"a": A, "on": 1.0 * (B > 0.5), "wood": LABELS, "floor": LABELS[::-1]}
    assert {name: list(values) for name, values in data.inputs.items()} == {
        k: list(v) for k, v in expected.items()
    }
    assert steps_in(data, "y")[:2] == [0, 0.5]


def element(kind, content):
    """Of a MAT-file, level 5: its type, its length, and its content padded to eight bytes."""
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def test_a_matlab_string_is_passed_over(tmp_path):
    def matrix(kind, name, storage, content):
        flags, shape = element(6, struct.pack("<II", kind, 0)), element(5, struct.pack("<ii", 1, 1))
        return element(14, flags + shape + element(1, name) + element(storage, content))

    names = b"".join(element(1, text) for text in (b"author", b"MCOS", b"string"))
    string = element(14, element(6, struct.pack("<II", 17, 0)) + names + matrix(13, b"", 6, bytes(4)))
    savemat(stream := io.BytesIO(), {"a": A, "y": Y})
    (tmp_path / "t.mat").write_bytes(stream.getvalue() + string + matrix(9, b"", 2, bytes(1)))
    data = dataset(tmp_path / "t.mat")
    np.testing.assert_array_equal(np.c_[data.inputs["a"], data.y], np.c_[A, Y])
    assert "neither inputs nor outputs" in data.notes[0]


@pytest.mark.parametrize("user_block", [0, 512, 4096])
def test_hdf5_groups_with_the_same_names(tmp_path, user_block):
    with h5py.File(tmp_path / "t.h5", "w", userblock_size=user_block) as file:
        file["pipe/size"], file["valve/size"], file["fine/y"] = A, B, Y
        file["coarse/y"], file["coarse/seconds"] = Y.round(1), A * B
    with pytest.raises(InputError, match="coarse/y, fine/y"):
        dataset(tmp_path / "t.h5")
    data = dataset(tmp_path / "t.h5", ["fine/y"])
    assert (list(data.inputs), data.y[:, 0].tolist()) == (["seconds", "pipe/size", "valve/size"], Y.tolist())


def test_what_was_never_written_to_hdf5_is_a_gap(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["a"], file["wood"] = A, LABELS
        file.create_dataset("y", (30,), float, fillvalue=-5)[:28] = Y[:28]
    data = dataset(tmp_path / "t.h5")
    assert (list(data.reasons), data.inputs["wood"].tolist()) == ([28, 29], LABELS)
