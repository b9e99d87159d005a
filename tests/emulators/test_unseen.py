"""An emulator knows what it has not seen: tails, regimes, noise of varying size, and small probabilities."""

import numpy as np
import pytest
from scipy import special, stats

import kbsi
from tests.support.helpers import THREE, holds, pick, units

NORMAL = dict.fromkeys(["x1", "x2", "x3"], stats.norm())
QUICK = {"kernels": ["quadratic"], "measures": []}
pytestmark = pytest.mark.long


@pytest.mark.parametrize("seed", range(2))
def test_paths_part_in_the_tails_of_normal_inputs(seed):
    cubic = kbsi.analyze(lambda x: x[:, 0] ** 3 + x[:, 1] ** 2 + x[:, 2], NORMAL, seed=seed, **QUICK)
    assert holds(cubic, np.array([15, 2, 1]) / 18, slack=0)
    mean, std = cubic.emulator.predict([[4, 0, 0]], return_std=True)
    assert abs(mean - 64) < 3 * std
    growing = kbsi.analyze(lambda x: np.exp(1.5 * x[:, 0] + x[:, 1]), NORMAL, seed=seed, **QUICK)
    assert holds(growing, np.expm1([2.25, 1, 0]) / np.expm1(3.25), slack=0, order="first")


@pytest.mark.parametrize("rounds", [None, 1])
def test_an_event_in_a_regime_that_a_design_misses_lies_in_its_interval(rounds):
    def model(x):
        return x[:, 0] + x[:, 1] / 2 + 60 * np.maximum(x[:, 2] + x[:, 3] - 1.85, 0)

    result = kbsi.analyze(model, units(4), runs=60, rounds=rounds, derived={"high": "y > 2"}, **QUICK)
    assert holds(result.outputs, 0.0084, slack=0, output="high", statistic="mean")
    assert rounds or holds(result.outputs, 0.75 + 60 * 0.15**3 / 6, slack=0, output="y", statistic="mean")


def test_rounds_find_the_regime_of_inputs_that_seem_fixable():
    def model(x):
        return x[:, 0] + x[:, 1] / 2 + 200 * np.maximum(x[:, 2] + x[:, 3] - 1.8, 0)

    results = [
        kbsi.analyze(model, units(4), seed=seed, groups={"both": ["x3", "x4"]}, **QUICK) for seed in range(5)
    ]
    assert not any({"x3", "x4"} & set(result.manifest["fixable"]["inputs"]) for result in results)
    regime = 200**2 * (0.2**4 / 12 - (0.2**3 / 6) ** 2)
    written = [result for result in results if not result.manifest["withheld"]["outputs"]]
    assert len(written) >= 4  # so rare a regime can pass for a heavy tail
    for result in written:
        assert holds(result, regime / (regime + 1.25 / 12), input="both") and pick(result, input="both") > 0.5


@pytest.mark.parametrize("how", ["table", "failures"])
def test_where_no_run_has_a_value_nothing_is_called_fixable(how):
    def model(x):
        y = x[:, 0] + 20 * np.maximum(x[:, 1] - 0.85, 0) * x[:, 2]
        return np.where(x[:, 1] > 0.75, np.nan, y) if how == "failures" else y

    keys = {"derived": {"high": "y > 1.1"}, **QUICK}
    if how == "table":
        x = stats.qmc.LatinHypercube(3, rng=0).random(80) * [1, 0.8, 1]
        result = kbsi.analyze_runs(x, model(x), THREE, **keys)
    else:
        result = kbsi.analyze(model, THREE, on_failure="drop", **keys)
    assert not result.manifest["fixable"]["inputs"]
    x = stats.qmc.Sobol(3, rng=0).random(2**16)
    truth = np.mean(x[:, 0] + 20 * np.maximum(x[:, 1] - 0.85, 0) * x[:, 2] > 1.1)
    assert holds(result.outputs, truth, output="high", statistic="mean")


@pytest.mark.parametrize("chance", [1e-3, 1e-6, 1e-8])
def test_a_small_probability_has_its_interval_indices_ranges_and_rule(chance):
    slopes, limit = np.array([0.8, 0.6, 0]), stats.norm.isf(chance)
    result = kbsi.analyze(
        lambda x: np.exp(x @ slopes / 4), NORMAL, derived={"high": f"y > {np.exp(limit / 4)}"}
    )
    assert holds(result.outputs, chance, slack=0, output="high", statistic="mean")
    assert pick(result.outputs, output="high", statistic="mean") == pytest.approx(chance, rel=0.1)
    # Given the others, the event has the chance p, and the total index is E p (1 - p) over the variance.
    z = np.linspace(-9, 9, 4001)
    given = [stats.norm.sf((limit - np.sqrt(1 - own**2) * z) / own) for own in slopes[:2]]
    totals = [np.trapezoid(stats.norm.pdf(z) * p * (1 - p), z) / chance / (1 - chance) for p in given]
    assert pick(result, output="high") == pytest.approx([*totals, 0], abs=0.03)
    assert np.isfinite(pick(result, output="high", kernel="laplacian")).all()
    assert result.sample("high").x1.mean() == pytest.approx(0.8 * stats.norm.pdf(limit) / chance, abs=0.1)
    assert "high" not in [*result.manifest["robust"], *result.manifest["robustness"]]
    rule = result.manifest["conditions"]["high"]["rule"]
    assert {term["input"] for term in rule["terms"]} <= {"x1", "x2"} and rule["precision"] > 0.3


@pytest.mark.parametrize(
    ("model", "limits"),
    [
        (lambda x: np.minimum(5 - x[:, 0], 4 * (4.3 + x[:, 0])), [5, 4.3]),
        (lambda x: np.minimum(4.5 - x[:, 0], 3 * (4.2 + x[:, 1])), [4.5, 4.2]),
        (lambda x: (5 - x[:, 0]) * (4.3 + x[:, 0]) * np.exp(-0.3 * x[:, 0]), [5, 4.3]),
    ],
    ids=["steeper side", "hidden mode", "smooth"],
)
def test_a_rare_event_with_two_parts_keeps_both(model, limits):
    result = kbsi.analyze(model, NORMAL, derived={"fails": "y < 0"}, **QUICK)
    truth = stats.norm.sf(limits).sum()
    assert holds(result.outputs, truth, slack=0, output="fails", statistic="mean")


@pytest.mark.parametrize("seed", range(2))
def test_noise_whose_size_depends_on_an_input(seed):
    def model(x1, x2, x3, seed):
        return x1 + (0.02 + 0.6 * x2**2) * np.random.default_rng(seed).normal()

    result = kbsi.analyze(model, THREE, runs=200, seed=seed, **QUICK)
    assert holds(result, [0.509, 0.195, 0, 0.491]) and pick(result) == pytest.approx(
        [0.509, 0.195, 0, 0.491], abs=0.08
    )


def test_later_runs_keep_away_from_where_runs_fail():
    def model(x):
        return np.where((x[:, 0] > 0.45) & (x[:, 1] > 0.45), np.nan, np.exp(x @ [2, 1, 0.5]))

    result = kbsi.analyze(model, THREE, runs=90, on_failure="drop", **QUICK)
    assert (result.runs.status[50:] == "failed").mean() <= 0.1


def test_a_nearly_exact_emulators_intervals_hold():
    models = {
        lambda x: x.prod(axis=1): np.tile([9 / 37, 16 / 37], 3),
        lambda x: np.maximum(x[:, 0] + x[:, 1] - 1, 0): np.array([0.4, 0.6, 0.4, 0.6, 0, 0]),
    }
    misses = []
    for model, truth in models.items():
        for seed in range(2):
            rows = kbsi.analyze(model, THREE, seed=seed, **QUICK).indices
            misses += list(np.maximum(rows.low - truth, truth - rows.high))
    # Of 24 intervals that each hold with 95%, more than three miss only 3% of the time.
    assert np.count_nonzero(np.greater(misses, 0)) <= 3 and max(misses) < 5e-4


@pytest.mark.parametrize("seed", range(2))
def test_a_ratio_with_no_variance_has_no_quadratic_index(seed):
    keys = {"kernels": ["quadratic", "laplacian"], "measures": [], "seed": seed}
    result = kbsi.analyze(lambda x: (2 + x[:, 0]) / (3 + x[:, 1]), NORMAL, **keys)
    assert np.isnan(pick(result)).all() and np.isfinite(pick(result, kernel="laplacian")).all()


@pytest.mark.parametrize(
    ("shape", "ambient"),
    [
        (lambda s: special.expit(s / 0.01), 0.02),
        (stats.norm(0, 0.015).pdf, 0.5),
        (stats.norm(0, 0.015).pdf, 0),
    ],
    ids=["front", "pulse", "bare pulse"],
)
def test_the_intervals_hold_where_a_front_or_a_pulse_moves_along_a_series(shape, ambient):
    def model(x):
        speed, delay, height, level = x.T[..., None]
        return (1 + 0.3 * height) * shape(
            0.2 + 0.4 * speed + 0.2 * delay - np.linspace(0.1, 0.9, 81)
        ) + ambient * level

    truth = stats.sobol_indices(func=lambda x: model(x.T).T, n=2**14, dists=[stats.uniform()] * 4, rng=0)
    rows = kbsi.analyze(model, units(4), runs=60, **QUICK).indices.query("output.str.contains(r'\\d')")
    for order, true in (("first", truth.first_order), ("total", truth.total_order)):
        own = rows[rows.order == order].sort_values("input", kind="stable")
        miss = np.maximum(own.low - true.T.ravel().clip(0, 1), true.T.ravel().clip(0, 1) - own.high)
        # A step that the front hardly ever reaches has a heavy tail, and may be withheld.
        assert own.estimate.notna().mean() > 0.8 and (miss > 0.02).mean() < 0.03
        assert np.nanmedian(abs(own.estimate - true.T.ravel())) < 0.02
