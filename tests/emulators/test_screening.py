"""Many inputs, fixed inputs and many runs."""

import numpy as np
import pytest

import kbsi
from kbsi.base.arrays import generator
from kbsi.emulators.gp import constants
from tests.support.helpers import BUDGETS, THREE, UNIT, ishigami_indices, pick, units

QUICK = {"kernels": ["quadratic"], "measures": []}


def test_two_inputs_among_more_than_there_are_runs(short_chains):
    """The second has no linear effect. The variances are 1/3 and 16/45."""
    inputs = units(30) | {"soil": {"distribution": "categorical", "values": ["clay", "sand"]}}
    result = kbsi.analyze(lambda x: 2 * x[:, 4] + 8 * (x[:, 21] - 0.5) ** 2, inputs, runs=24, **QUICK)
    assert pick(result)[[4, 21]] == pytest.approx([15 / 31, 16 / 31], abs=0.03)
    assert len(result.manifest["fixable"]["inputs"]) == 29

    # The short way for a screened-out input must give what the points themselves do.
    (process,), rng = result.emulator.regressors, np.random.default_rng(0)
    a, b = np.floor(rng.random((2, 9, 31)) * ([8] * 30 + [2])) / ([8] * 30 + [1])
    paths = process.sample_paths(5, np.array([1.5]), generator(0))
    for j in (min(process.screened_out), 30):
        whole = paths(np.where(np.arange(31) == j, b, a))
        assert paths.pick_freeze([(j,)], a, b)[0] - paths(a) == pytest.approx(whole - paths(a), abs=1e-4)


@pytest.mark.long
def test_an_input_that_only_interacts_is_found():
    def model(x):
        z = np.pi * (2 * x[:, [7, 40, 66]] - 1)
        return np.sin(z[:, 0]) * (1 + 0.1 * z[:, 2] ** 4) + 7 * np.sin(z[:, 1]) ** 2

    result = kbsi.analyze(model, units(70), runs=150, **QUICK)
    assert pick(result)[[7, 40, 66]] == pytest.approx(ishigami_indices()[1], abs=0.03)


@pytest.mark.long
@pytest.mark.parametrize("power", [1, 2])
def test_none_is_fixable_where_all_matter_a_little(power):
    result = kbsi.analyze(lambda x: np.sum((x - 0.5) ** power, axis=1), units(80), runs=60, **QUICK)
    assert np.mean((pick(result, "low") <= 1 / 80) & (pick(result, "high") >= 1 / 80)) > 0.9
    assert not result.manifest["fixable"]["inputs"]
    assert "do not show that a few inputs dominate" in " ".join(str(result).split())


@pytest.mark.parametrize("method", BUDGETS)
def test_a_fixed_input_reaches_the_model_and_has_no_indices(method, short_chains, tmp_path):
    fixed = {"k": {"distribution": "fixed", "value": 2}, "soil": {"distribution": "fixed", "value": "clay"}}
    result = kbsi.analyze(
        lambda x: (x[:, 0] * x[:, 2] + x[:, 3] * (x[:, 1] == "clay")).astype(float),
        fixed | {"a": UNIT, "b": UNIT},
        method,
        BUDGETS[method],
        kernels=["quadratic"],
        measures=["shapley", "interactions", "hsic"],
    )
    assert pick(result) == pytest.approx([0.8, 0.2], abs=0.01)
    assert {*result.shapley.input, *result.hsic.input, *result.interactions.other} == {"a", "b"}
    assert method != "direct" or "k = 2 and soil = clay" in result.save(tmp_path).read_text()


def kinked(x):
    return np.sin(4 * x[:, 0] + 3 * x[:, 1]) + 2 * abs(x[:, 1] - x[:, 2])


@pytest.fixture
def few_inducing_points(monkeypatch):
    """Small limits, so that 2,400 runs are many times the inducing points."""
    for name, value in {"TUNING_RUNS": 100, "PATH_RUNS": 100, "INDUCING_POINTS": 200}.items():
        monkeypatch.setattr(constants, name, value)


@pytest.mark.long
@pytest.mark.parametrize(("noise", "seed"), [(0, 0), (0, 1), (0.3, 0)])
def test_all_the_runs_of_a_large_table_count(few_inducing_points, monkeypatch, tmp_path, noise, seed):
    monkeypatch.setattr(constants, "MODE_RUNS", 500)
    rng = np.random.default_rng(seed)
    x, new = rng.random((2400, 3)), rng.random((500, 3))
    result = kbsi.analyze_runs(x, kinked(x) + noise * rng.standard_normal(len(x)), THREE, cores=1, **QUICK)
    emulator = kbsi.load_result(result.save(tmp_path).parent).emulator
    # From the 200 inducing points alone, the noise would leave an error of about 0.1.
    assert np.std(emulator.predict(new)[:, 0] - kinked(new)) < 0.015 + noise / 7
    low, high = np.quantile(emulator.sample(new)[..., 0], [0.025, 0.975], axis=0)
    y = kinked(new) + noise * rng.standard_normal(len(new))
    assert np.mean((low <= y) & (y <= high)) > 0.88
    share = result.manifest["emulators"]["gp"]["y"]["noise_share"]
    assert share == pytest.approx(noise**2 / y.var(), abs=0.03)


@pytest.mark.long
def test_a_noisy_table_of_many_blocks_keeps_its_overall_shape(few_inducing_points):
    """Within a small block of neighbours, the noise hides all but a trend."""
    rng = np.random.default_rng(0)
    x, new = rng.random((2400, 3)), rng.random((500, 3))
    result = kbsi.analyze_runs(x, kinked(x) + 0.3 * rng.standard_normal(len(x)), THREE, cores=1, **QUICK)
    assert np.std(result.emulator.predict(new)[:, 0] - kinked(new)) < 0.1
