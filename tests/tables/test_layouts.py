"""Files as other programs write them: the right columns and rows, or a message with a way on."""

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import io

from kbsi import InputError
from kbsi.tables import salib
from kbsi.tables.dataset import dataset_from
from kbsi.tables.reading import from_memory, read_table
from kbsi.tables.table import Choices
from tests.support.helpers import steps_in

RNG = np.random.default_rng(0)
X, Y = RNG.random((30, 2)).round(6), RNG.random((30, 4)).round(6)
FRAME = pd.DataFrame(np.c_[X, Y[:, 0]], columns=["a", "b", "y"])


def dataset(tmp_path, *contents, suffix="", **choices):
    tables = []
    for k, content in enumerate(contents):
        path = tmp_path / f"t{k}{suffix}"
        path.write_text(content) if isinstance(content, str) else content(path)
        tables.append(read_table(path, wanted=choices.get("outputs", ())))
    return dataset_from(tables[0], [*tables, None][1], Choices(**choices))


def assert_runs(data, y=Y[:, :1], names=("a", "b")):
    assert list(data.inputs) == list(names)
    assert np.column_stack([*data.inputs.values(), data.y]) == pytest.approx(np.c_[X, y])


def numbers(values):
    return "".join("  ".join(map(str, row)) + "\n" for row in values.tolist())


@pytest.mark.parametrize("gap", ["   ", " ", "\t"])
@pytest.mark.parametrize("marker", ["% ", "#", ""])
def test_a_header_whose_names_hold_spaces(tmp_path, marker, gap):
    header = marker + gap.join(["L (mm)", "w (mm)", "Temperature (K)", "Flux (W)"])
    text = f"% Model: plate.mph\n% Date: Jan 3 2024, 10:15\n{header}\n" + numbers(np.c_[X, Y[:, :2]])
    data = dataset(tmp_path, text, outputs=["Temperature (K)"], inputs=["L (mm)", "w (mm)"])
    assert_runs(data, names=["L (mm)", "w (mm)"])


def test_a_name_is_not_guessed_onto_a_column(tmp_path):
    text = "# beam length beam width top temperature heat flux\n" + numbers(np.c_[X, Y[:, :2]])
    with pytest.raises(InputError, match=r"'top temperature' has no sure place.* by their numbers"):
        dataset(tmp_path, text, outputs=["top temperature"])


def long_table(steps, names=("[run number]", "a", "b", "[step]", "v")):
    rows = [(run + 1, *X[run], step, Y[run, k]) for run in range(30) for k, step in enumerate(steps)]
    return pd.DataFrame(rows, columns=names)


@pytest.mark.parametrize("ragged", ['"-25","25","-25","25"', '"-25","25","-25","25","1"'])
def test_a_row_for_each_step_below_a_ragged_preamble(tmp_path, ragged):
    preamble = f'"Results"\n"m.nlogo"\n"trial"\n"01/02/2024"\n"min-x","max-x","min-y","max-y"\n{ragged}\n'
    data = dataset(
        tmp_path,
        preamble + long_table([0, 1, 2, 3]).sort_values("[step]", kind="stable").to_csv(index=False),
        outputs=["v"],
    )
    assert_runs(data, Y)
    assert steps_in(data, "v") == [0, 1, 2, 3]


@given(st.lists(st.integers(-50, 50), min_size=2, max_size=4, unique=True), st.booleans())
def test_any_steps_in_any_order_become_a_series(tmp_path_factory, steps, with_ids):
    table = long_table(steps, ["key", "a", "b", "depth", "v"]).iloc[:, 1 - with_ids :]
    data = dataset(
        tmp_path_factory.mktemp("long"),
        table.to_csv(index=False),
        outputs=["v"],
        along="depth",
        **({"id": "key"} if with_ids else {"inputs": ["a", "b"]}),
    )
    assert_runs(data, Y[:, np.argsort(steps)])


@pytest.mark.parametrize(
    ("column", "good", "bad", "ok"),
    [
        ("status", ["ok"] * 4, "failed", []),
        ("status", ["", "", "", "ok"], "diverged", []),
        ("status", ["running", "running", "running", "done"], "limit", ["status=running", "status=done"]),
        ("ierr", [0] * 4, 3, ["ierr=0"]),
    ],
)
def test_a_run_fails_if_one_of_its_steps_does(tmp_path, column, good, bad, ok):
    table = long_table([0, 1, 2, 3], ["run", "a", "b", "step", "v"]).assign(**{column: good * 30})
    table.loc[[6, 23], column] = bad
    data = dataset(tmp_path, table.to_csv(index=False), outputs=["v"], ok=ok)
    assert np.flatnonzero(np.isnan(data.y).all(axis=1)).tolist() == [1, 5]
    assert np.delete(data.y, [1, 5], axis=0) == pytest.approx(np.delete(Y, [1, 5], axis=0))


def test_an_input_may_stand_on_one_row_of_its_run(tmp_path):
    table = long_table([0, 1, 2, 3], ["run", "a", "b", "step", "v"])
    table.loc[table.step > 0, "a"] = table.loc[8, "b"] = np.nan
    assert_runs(dataset(tmp_path, table.to_csv(index=False), outputs=["v"]), Y)


@pytest.mark.parametrize("slip", ["0.5x", 7])
def test_a_slip_in_an_input_does_not_make_it_a_series(tmp_path, slip):
    table = long_table([0, 1, 2, 3], ["run", "a", "b", "step", "v"]).astype({"b": object})
    table.loc[10, "b"] = slip
    with pytest.raises(InputError, match=f"line 12: b is '{slip}'. Its run starts with another value"):
        dataset(tmp_path, table.to_csv(index=False), outputs=["v"])
    assert list(dataset(tmp_path, table.to_csv(index=False), outputs=["v"], inputs=["a"]).inputs) == ["a"]


def two_files(own, other, name="real_name"):
    order = RNG.permutation(30)
    return FRAME[["a", "b"]].set_axis(own).to_csv(index_label=name), FRAME[["y"]].set_axis(other).iloc[
        order
    ].to_csv(index_label=name)


@pytest.mark.parametrize("ids", [[*range(29), "base"], list(range(1000, 1210, 7))])
def test_a_shared_column_of_ids_joins_the_tables(tmp_path, ids):
    assert_runs(dataset(tmp_path, *two_files(ids, ids)))
    assert_runs(dataset(tmp_path, *two_files(ids, ids), inputs=["a", "b"]))


def test_ids_in_two_spellings(tmp_path):
    data = dataset(tmp_path, *two_files(range(1, 31), [f"ID{k}" for k in range(1, 31)], "id"))
    assert_runs(data)
    assert "by their ids" in data.notes[0]
    files = (
        FRAME[["a", "b"]].to_csv(index_label="id"),
        FRAME[["y"]].set_axis([f"r{k}x{k}" for k in range(30)]).to_csv(index_label="id"),
    )
    with pytest.raises(InputError, match="--join position"):
        dataset(tmp_path, *files)
    assert_runs(dataset(tmp_path, *files, join="position"))


def test_results_that_repeat_their_inputs_are_joined_by_them(tmp_path):
    assert_runs(
        dataset(
            tmp_path,
            FRAME[["a", "b"]].to_csv(index=False),
            FRAME.sample(frac=1, random_state=0).to_csv(index=False),
        )
    )


@pytest.mark.parametrize("marker", ["FAIL", -999])
def test_one_hopeless_output_is_set_aside(tmp_path, marker):
    data = dataset(
        tmp_path, FRAME.assign(z=marker).to_csv(index=False), outputs=["y", "z"], failed_value=[-999]
    )
    assert_runs(data)
    assert not data.reasons
    assert "No run gave a number for z" in data.notes[0]


def test_inputs_in_a_multiindex(tmp_path):
    indexed = FRAME.set_index(["a", "b"])
    assert_runs(dataset(tmp_path, indexed.to_parquet, suffix=".parquet", outputs=["y"]))
    with pytest.raises(InputError, match=r"Use reset_index\(\)"):
        from_memory(indexed, "x")
    x, y = indexed[[]].reset_index(), indexed.y[::-1].reset_index()
    assert_runs(dataset_from(from_memory(x, "x"), from_memory(y, "y"), Choices()))


def test_salibs_odd_names_and_groups(tmp_path):
    (tmp_path / "p.txt").write_text("% a remark\n%clay 0 1\nsand 0 2\n")
    assert list(salib.read_parameters(tmp_path / "p.txt")[0]) == ["%clay", "sand"]
    problem = {"names": ["a", "b"], "bounds": [[0, 1]] * 2}
    assert salib.from_problem(problem | {"groups": []})[1] == {}
    assert salib.from_problem(problem | {"groups": ["a", "a"]})[1] == {"a group": ["a", "b"]}


def test_class_labels_become_events(tmp_path):
    data = dataset(
        tmp_path,
        FRAME.assign(y=np.where(X[:, 0] > 0.5, "stable", "failed")).to_csv(index=False),
        outputs=["y"],
    )
    assert data.classes == ["y=failed", "y=stable"]
    assert_runs(data, np.c_[X[:, 0] <= 0.5, X[:, 0] > 0.5])


def test_an_output_that_kept_an_inputs_name():
    x = FRAME[["a", "b"]]
    data = dataset_from(from_memory(x, "x"), from_memory(x.a + 1, "y"), Choices())
    assert_runs(data, X[:, :1] + 1)


def matlab(path):
    io.savemat(path, {"runs": {"a": X[:, 0], "b": X[:, 1:]}, "v": Y.T, "title": "trial"}, appendmat=False)


def netcdf(path):
    with io.netcdf_file(path, "w") as file:
        file.createDimension("member", 30), file.createDimension("time", 4)
        for name, axes, values in [
            ("a", ["member"], X[:, 0]),
            ("b", ["member"], X[:, 1]),
            ("time", ["time"], [1, 2, 3, 4]),
        ]:
            file.createVariable(name, "d", axes)[:] = values
        packed = file.createVariable("v", "d", ["time", "member"])
        packed[:], packed.scale_factor = 2 * Y.T, 0.5


def hdf5(path):
    with h5py.File(path, "w") as file:
        file["inputs/a"], file["inputs/b"], file["time"], file["v"] = X[:, 0], X[:, 1], [1.0, 2, 3, 4], Y
        file["time"].make_scale()
        file["v"].dims[1].attach_scale(file["time"])


@pytest.mark.parametrize("write", [matlab, netcdf, hdf5])
def test_files_of_arrays(tmp_path, write):
    suffix = ".mat" if write is matlab else ""
    data = dataset(tmp_path, write, suffix=suffix, outputs=["v"])
    assert_runs(data, Y)
    assert steps_in(data, "v") == [1, 2, 3, 4]
    (tmp_path / f"cut{suffix}").write_bytes((tmp_path / f"t0{suffix}").read_bytes()[:200])
    with pytest.raises(InputError, match="cannot be read"):
        read_table(tmp_path / f"cut{suffix}")


def test_a_vector_of_times_is_no_input(tmp_path):
    data = dataset(
        tmp_path,
        lambda path: io.savemat(path, {"X": X, "t": [0.5, 1, 2, 4], "Y": Y}, appendmat=False),
        suffix=".mat",
        outputs=["Y"],
    )
    assert_runs(data, Y, ["X[1]", "X[2]"])
    assert steps_in(data, "Y") == [0.5, 1, 2, 4]


def test_numbered_names_join_two_tables_wherever_they_stand(tmp_path):
    x = FRAME[["a", "b"]].assign(job=[f"sim_{k}" for k in range(30)])
    y = FRAME[["y"]].assign(file=[f"out/sim_{k:03}.dat" for k in range(30)]).iloc[RNG.permutation(30)]
    assert_runs(dataset(tmp_path, x.to_csv(index=False), y.reset_index(drop=True).to_csv()))


def test_replicates_of_a_series(tmp_path):
    table = long_table([0, 1, 2, 3], ["run", "a", "b", "step", "v"])
    data = dataset(
        tmp_path, pd.concat([table.assign(rep=1), table.assign(rep=2)]).to_csv(index=False), outputs=["v"]
    )
    assert list(data.inputs) == ["a", "b"]
    assert data.y == pytest.approx(np.vstack([Y, Y]))


@pytest.mark.parametrize("ids", [list(range(30)), [f"real_{k}" for k in range(30)]])
def test_results_are_joined_by_the_ids_that_they_refer_to(tmp_path, ids):
    shuffled = FRAME.assign(name=ids).sample(frac=1, random_state=0)
    sweep_in = FRAME[["a", "b"]].set_axis(ids).to_csv(index_label="run_id")
    sweep_out = pd.DataFrame({"run_id": range(30), "input_run_id": shuffled.name, "y": shuffled.y})
    files = sweep_in, sweep_out.to_csv(index=False)
    assert_runs(dataset(tmp_path, *files, id="input_run_id"))
    with pytest.raises(InputError, match="--id run_id or --id input_run_id"):
        dataset(tmp_path, *files)


def test_a_row_for_each_date(tmp_path):
    table = long_table(
        ["2024-02-27", "2024-02-28", "2024-03-01", "2024-03-02"], ["run", "a", "b", "date", "v"]
    )
    data = dataset(
        tmp_path,
        table.assign(rain=Y.ravel()).to_csv(index=False),
        outputs=["v"],
        inputs=["a", "b", "sum(rain)"],
    )
    assert data.inputs.pop("sum(rain)") == pytest.approx(Y.sum(axis=1))
    assert_runs(data, Y)
    assert steps_in(data, "v") == [0, 1, 3, 4]


def test_a_plateau_in_labelled_rows_is_no_row_of_maxima(tmp_path):
    flow = np.r_[0.2, 0.9, 0.9, np.geomspace(0.5, 0.01, 20)]
    table = pd.DataFrame({"run": [f"r{k}" for k in range(23)], "flow": flow, "depth": flow**0.6})
    assert dataset(tmp_path, table.to_csv(index=False), outputs=["depth"]).y[:, 0] == pytest.approx(flow**0.6)
