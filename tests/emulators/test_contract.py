"""What every emulator must do."""

import zipfile
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import kbsi
from kbsi.methods import METHODS
from kbsi.study.declarations import law_from
from tests.support.helpers import THREE, UNIT, base, pick, units

# An additive emulator needs gradients, and has tests of its own.
EMULATORS = [name for name, method in METHODS.items() if method.emulated() and not method.regressor.additive]
pytestmark = pytest.mark.parametrize("method", EMULATORS)
QUICK = {"kernels": ["quadratic"], "measures": []}
INPUTS = {"a": UNIT, "b": stats.norm(), "kind": {"distribution": "categorical", "values": ["low", "high"]}}


def model(x):
    a, b = x[:, 0].astype(float), x[:, 1].astype(float)
    return np.c_[np.sin(3 * a) + 0.3 * b + (x[:, 2] == "high"), np.exp(a) * (3 + 0.2 * b)]


@cache
def fitted(method):
    return kbsi.analyze(
        model, INPUTS, method, 50 if METHODS[method].regressor.chooses_runs else 200, kernels=["quadratic"]
    )


def new_points():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {"kind": rng.choice(["low", "high"], 500), "b": rng.normal(size=500), "a": rng.random(500)}
    )


def test_it_predicts_new_points(method):
    truth = model(new_points()[["a", "b", "kind"]].to_numpy())
    errors = fitted(method).emulator.predict(new_points()) - truth
    assert ((errors**2).mean(axis=0) < 0.02 * truth.var(axis=0)).all()


@pytest.mark.long
def test_its_q2_is_that_of_new_points_where_the_runs_leave_much_unexplained(method):
    """No emulator resolves the fast wave, which is a third of the variance.

    A training error would hide it.
    """

    def wavy(x):
        return x[:, 0] + np.sin(5000 * x[:, 1] ** 2) / 12**0.5

    result = kbsi.analyze(wavy, THREE, method, 250, kernels=["quadratic"])
    new = np.random.default_rng(0).random((2000, 3))
    q2 = 1 - np.mean((result.emulator.predict(new)[:, 0] - wavy(new)) ** 2) / wavy(new).var()
    assert q2 == pytest.approx(2 / 3, abs=0.06)
    # Two standard errors of a Q² from 100 held-out runs.
    assert result.manifest["emulators"][method]["y"]["q2"] == pytest.approx(q2, abs=0.1)


def test_it_is_saved_without_pickle_and_loads_the_same(method, tmp_path):
    from kbsi.report.files import write_emulator

    write_emulator(fitted(method).emulator, tmp_path)
    path, x = tmp_path / f"emulator-{method}.zip", [[0.3, -1.0, "high"], [0.9, 0.5, "low"]]
    assert kbsi.load_emulator(path).predict(x) == pytest.approx(fitted(method).emulator.predict(x), rel=1e-9)
    assert kbsi.load_emulator(path).sample(x) == pytest.approx(fitted(method).emulator.sample(x), rel=1e-7)
    assert {name.rpartition(".")[2] for name in zipfile.ZipFile(path).namelist()} == {"json", "npy"}
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(kbsi.InputError, match="damaged"):
        kbsi.load_emulator(path)


def test_far_from_the_runs_it_warns_and_stays_finite(method):
    with pytest.warns(UserWarning, match="outside the input law"):
        assert np.isfinite(fitted(method).emulator.predict([[500.0, 1e4, "low"]])).all()
    with pytest.raises(kbsi.InputError, match="Did you mean 'high'"):
        fitted(method).emulator.predict([[0.5, 0, "hihg"]])


def test_its_first_path_is_its_prediction(method):
    law, rng = law_from(INPUTS, None, False), np.random.default_rng(0)
    x = law.sample(rng.random((40, 3)))
    for regressor in fitted(method).emulator.regressors:
        assert regressor.sample_paths(5, np.ones(1), rng)(x)[0] == pytest.approx(
            regressor.predict(x), abs=0.01
        )


def test_its_paths_hold_unseen_runs(method):
    emulator, truth = fitted(method).emulator, model(new_points()[["a", "b", "kind"]].to_numpy())
    paths, (mean, std) = emulator.sample(new_points()), emulator.predict(new_points(), return_std=True)
    assert paths.shape == (200, 500, 2)
    low, high = np.quantile(paths, [0.025, 0.975], axis=0)
    assert (((low <= truth) & (truth <= high)).mean(axis=0) > 0.85).all()
    assert (abs(mean - truth) <= 2 * std).mean() > 0.85
    assert (np.median(std, axis=0) < 0.2 * truth.std(axis=0)).all()


@settings(max_examples=5)
@given(rows=st.lists(st.integers(0, 29), min_size=1, max_size=8), seed=st.integers(0, 2**40))
def test_a_seed_gives_the_same_paths_whatever_the_points(method, rows, seed):
    emulator, points = fitted(method).emulator, new_points()[:30]
    whole = emulator.sample(points, 20, seed)
    assert emulator.sample(points.iloc[rows], 20, seed) == pytest.approx(whole[:, rows], abs=1e-7)
    assert not np.array_equal(emulator.sample(points, 20, seed + 1), whole)


@pytest.mark.parametrize("keys", [{"paths": 0}, {"paths": 2.5}, {"seed": -1}, {"seed": None}])
def test_sample_refuses_what_is_no_count(method, keys):
    with pytest.raises(kbsi.InputError, match=f"sample: {next(iter(keys))} is .* whole number"):
        fitted(method).emulator.sample(new_points(), **keys)


@pytest.mark.long
def test_the_users_torch_settings_neither_matter_nor_change(method):
    def indices():
        return kbsi.analyze(lambda x: np.sin(4 * x[:, 0] * x[:, 1]), units(2), method, 20, **QUICK).indices

    usual, threads = indices(), torch.get_num_threads()
    try:
        torch.set_num_threads(3)
        torch.set_float32_matmul_precision("medium")
        with torch.inference_mode(), torch.device("meta"), torch.autocast("cpu"):
            assert indices().equals(usual)
            assert not torch.is_grad_enabled()
        assert torch.get_num_threads() == 3
        assert "mkl_get_max_threads() : 1" not in torch.__config__.parallel_info()
        assert torch.backends.mkldnn.enabled
    finally:
        torch.set_num_threads(threads)
        torch.set_float32_matmul_precision("highest")


def test_a_poor_emulator_says_so_and_has_wide_intervals(method):
    result = kbsi.analyze(lambda x: np.sin(5000 * x[:, 0] ** 2), THREE, method, 50, kernels=["quadratic"])
    assert "predicts unseen runs poorly" in result.warnings[0]
    assert pick(result, "high")[0] - pick(result, "low")[0] > 0.5


@pytest.mark.long
def test_units_and_repeated_runs_change_nothing(method):
    x = np.random.default_rng(0).random((60, 3))
    x = np.vstack([x, x[:10], x[10:20] + 1e-13])
    y, options = np.sin(3 * x[:, 0]) + 2 * x[:, 1], {"method": method, "kernels": ["quadratic"]}
    plain, scaled = kbsi.analyze_runs(x, y, **options), kbsi.analyze_runs(x * [1e10, 1e-7, 1], y, **options)
    assert pick(scaled) == pytest.approx(pick(plain), abs=2e-3)
    assert "With 70 runs, such a regime" in " ".join(plain.manifest["notes"])


@pytest.mark.long
def test_48_idle_inputs_are_indistinguishable_from_zero(method):
    result = kbsi.analyze(base, units(50), method, 120, kernels=["quadratic", "laplacian"])
    assert not result.indices.isna().any(axis=None)
    assert (result.indices.query("input not in ('x1', 'x2')").low == 0).all()
    assert pick(result)[:2] == pytest.approx([0.2, 0.8], abs=0.02)
    assert list(result.tests.query("p_adjusted <= 0.05").input) == ["x1", "x2"]


@pytest.mark.long
def test_replicates_measure_the_noise_which_belongs_to_no_input(method):
    x = np.repeat(np.indices((4, 4)).reshape(2, -1).T, 30, axis=0)
    y = x @ [1, 2] + np.random.default_rng(0).normal(0, 2.5, len(x))
    result = kbsi.analyze_runs(x, y, method=method, kernels=["quadratic"])
    low, high = pick(result, "low"), pick(result, "high")
    assert ((low <= [0.1, 0.4]) & (high >= [0.1, 0.4])).all()  # variances of 1.25 and 5, beside 6.25
    assert low[1] > 0.25
    assert (high - low).max() < 0.3


@pytest.mark.long
def test_a_series_costs_a_scalar_beside_it_nothing(method):
    def peak(x1, x2, x3):
        return {"peak": x1 + x2**2}

    def both(x1, x2, x3):
        return peak(x1, x2, x3) | {"wave": np.sin((5 + 9 * x1 + x3) * np.linspace(0, 1, 45))}

    alone, beside = (kbsi.analyze(each, THREE, method, 12, kernels=["l2"]) for each in (peak, both))
    assert beside.manifest["emulators"][method]["peak"] == alone.manifest["emulators"][method]["peak"]


@pytest.mark.long
def test_a_series_has_an_index_at_each_step(method):
    t = np.linspace(0, 1, 200)
    result = kbsi.analyze(
        lambda x: np.outer(x[:, 0], 1 - t) + np.outer(x[:, 1], t), THREE, method, 60, kernels=["l2"]
    )
    assert pick(result, kernel="l2", input="x1")[:-1] == pytest.approx(
        (1 - t) ** 2 / ((1 - t) ** 2 + t**2), abs=0.01
    )
    assert pick(result, kernel="l2", output="joint") == pytest.approx([0.5, 0.5, 0], abs=0.01)
    assert len(result.emulator.loadings) == 2
