"""The Gaussian process, in whole studies."""

import numpy as np
import pytest
from scipy import special, stats

import kbsi
from benchmarks.mechanistic import MODELS
from tests.support.helpers import ISHIGAMI_INPUTS, THREE, ishigami, ishigami_indices, pick, units

NEW = np.random.default_rng(1).random((500, 3))
QUICK = {"kernels": ["quadratic"], "measures": []}


@pytest.mark.long
def test_ishigami_is_nearly_exact_and_x3_is_found():
    result = kbsi.analyze(ishigami, ISHIGAMI_INPUTS, "gp", 120, rounds=1)
    for order, truth in zip(("first", "total"), ishigami_indices(), strict=True):
        assert pick(result, order=order) == pytest.approx(truth, abs=2e-3)
    assert result.tests.dependent.all()
    assert pick(result, "low", kernel="laplacian", order="first")[2] == 0
    assert sorted(set(result.convergence.runs)) == [48, 72, 96, 120]
    assert "could hold up to 2.5% of the input law" in " ".join(result.manifest["notes"])


@pytest.mark.long
def test_a_step_is_learned():
    step = kbsi.analyze(lambda x: (x[:, 0] > 0.7) + x[:, 1], THREE, "gp", 64, **QUICK)
    assert pick(step) == pytest.approx(np.array([0.21, 1 / 12, 0]) / (0.21 + 1 / 12), abs=0.008)
    assert pick(step, "low")[0] <= 0.21 / (0.21 + 1 / 12) <= pick(step, "high")[0]


@pytest.mark.long
def test_a_skewed_output_is_analysed_on_its_own_scale():
    rates = np.array([2.5, 2, 1.5, 1])
    result = kbsi.analyze(lambda x: np.exp(np.cos(np.pi * x) @ rates / 2) - 40, units(4), "gp", 50, **QUICK)
    ratios = special.i0(rates) / special.i0(rates / 2) ** 2  # each factor's mean square over its squared mean
    assert pick(result, order="first") == pytest.approx((ratios - 1) / (ratios.prod() - 1), abs=5e-3)


@pytest.mark.long
def test_a_column_that_starts_near_zero_is_predicted_there():
    x = np.random.default_rng(0).random((60, 2))
    emulator = kbsi.analyze_runs(x, np.sin(3 * x[:, 0]) + 2 * x[:, 1], **QUICK).emulator
    new = 0.03 + 0.9 * NEW[:, :2]
    assert emulator.predict(new)[:, 0] == pytest.approx(np.sin(3 * new[:, 0]) + 2 * new[:, 1], abs=1e-3)


@pytest.mark.long
def test_a_floor_and_a_ceiling_are_kept_exactly():
    def clipped(x):
        return np.clip(x @ [3, 2, 1] - 2.5, 0, 1.5)

    result = kbsi.analyze(clipped, THREE, "gp", 50, **QUICK)
    assert "a floor at 0 and a ceiling at 1.5" in result.manifest["emulators"]["gp"]["y"]["form"]
    assert np.sqrt(np.mean((result.emulator.predict(NEW)[:, 0] - clipped(NEW)) ** 2)) < 0.01
    paths = result.emulator.sample(NEW)
    assert (paths.min(), paths.max()) == (0, 1.5)


@pytest.mark.long
def test_noise_that_multiplies_the_output_is_averaged_and_sampled():
    rng = np.random.default_rng(0)
    x = rng.random((200, 1))
    y = np.exp(3 * x[:, 0] + 0.5 * rng.standard_normal(200))
    emulator = kbsi.analyze_runs(x, y, units(1), **QUICK).emulator
    mean, std = emulator.predict([[0.3], [0.7]], return_std=True)
    truth = stats.lognorm(0.5, scale=np.exp([0.9, 2.1]))
    assert mean[:, 0] == pytest.approx(truth.mean(), rel=0.1)
    assert std[:, 0] == pytest.approx(truth.std(), rel=0.3)


@pytest.mark.long
def test_a_tolerance_refines_the_integration_rather_than_spend_runs():
    inputs = dict.fromkeys("abcd", stats.lognorm(0.5))
    spent = []
    for seed in range(3):
        result = kbsi.analyze(lambda x: x.prod(axis=1), inputs, "gp", 100, tolerance=0.01, seed=seed, **QUICK)
        spent.append(result.manifest["runs"]["gp"]["total"])
        assert pick(result, order="first") == pytest.approx(np.expm1(0.25) / np.expm1(4 * 0.25), abs=0.01)
    assert np.median(spent) < 40


@pytest.mark.long
def test_intervals_hold_across_a_slanted_jump():
    """A learned direction can turn until the jump falls between the runs, which then fit exactly."""
    truth = np.array([1, 2, 1, 2, 1, 1]) / 4  # the jump has variance 1/4, its main effects 1/12 each
    held, widths = [], []
    for seed in range(3):
        rows = kbsi.analyze(
            lambda x: (x[:, 0] + x[:, 1] > 1) + x[:, 2], THREE, "gp", 80, rounds=1, seed=seed, **QUICK
        ).indices
        held.append((rows.low <= truth) & (truth <= rows.high))
        widths.append((rows.high - rows.low).max())
    assert np.median(widths) < 0.2  # a held-out run on the wrong side of the jump widens one study
    assert np.mean(held) >= 0.75  # the least that any single model may have


@pytest.mark.long
def test_variance_beyond_the_runs_brings_a_warning():
    """Of the variance of this lognormal output, over half comes from its largest 2%."""
    inputs = dict.fromkeys("ab", stats.lognorm(1))
    result = kbsi.analyze(lambda x: x.prod(axis=1), inputs, "gp", 20, **QUICK)
    assert any("beyond the range of the runs" in warning for warning in result.warnings)


@pytest.mark.long
def test_rounds_find_a_regime_that_a_fixed_design_misses():
    model = MODELS["runaway"]
    truth = stats.sobol_indices(func=lambda x: model.function(x.T), n=2**16, dists=model.laws, rng=0)
    result = kbsi.analyze(model.function, model.inputs, "gp", 120, rounds=4, seed=1, **QUICK)
    assert pick(result) == pytest.approx(truth.total_order, abs=0.03)
    assert "regime" not in " ".join(result.manifest["notes"])


@pytest.mark.long
def test_rounds_spend_the_budget_near_a_front():
    def front(x):
        return np.tanh(20 * (x[:, 0] + x[:, 1] - 1))

    runs = kbsi.analyze(front, THREE, "gp", 48, rounds=3, **QUICK).runs
    assert runs.id.nunique() == len(runs) == 48
    assert (abs(runs.x1 + runs.x2 - 1)[16:] < 0.15).mean() > 0.5  # that band holds 28% of the input law


@pytest.mark.long
def test_rounds_run_the_extremes():
    runs = kbsi.analyze(lambda x: x.sum(axis=1), units(6), "gp", 30, rounds=2, **QUICK).runs
    # Either tail has the probability 1 / 6!, so 30 draws meet both once in 600 studies.
    assert runs.y.min() < 1
    assert runs.y.max() > 5


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"tolerance": 0.1}, "a tolerance sets its own rounds"),
        ({"runs": 2001}, "at most 2,000 runs"),
        ({"runs": 15}, "15 runs are too few for 4 rounds"),
    ],
)
def test_rounds_are_refused_where_no_runs_can_be_chosen(keys, words):
    with pytest.raises(kbsi.InputError, match=words):
        kbsi.analyze(ishigami, THREE, rounds=4, **keys)
