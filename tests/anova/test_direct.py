import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import kbsi
from kbsi.anova.direct import GridEstimator
from kbsi.anova.paired import PairedEstimator
from kbsi.study.declarations import law_from
from tests.support.helpers import ISHIGAMI_INPUTS, THREE, base, ishigami, ishigami_indices, paper, pick, units

PAPER_KERNELS = [
    "l1",
    "quadratic",
    {"name": "gaussian", "alpha": 1 / 8},
    {"name": "laplacian", "alpha": 1 / 4},
]
NORMALS = dict.fromkeys(["x1", "x2"], stats.norm())


def sobol_g(x):
    a = np.array([0, 0] + [6.52] * 8)
    return np.prod((abs(4 * x - 2) + a) / (1 + a), axis=1)


def test_the_g_function_matches_its_true_indices():
    rows = kbsi.analyze(sobol_g, units(10), "direct", 10**6, kernels=PAPER_KERNELS).indices.merge(
        paper("sobol_g")
    )
    assert len(rows) == 80
    assert abs(rows.estimate - rows.truth).max() < 0.006


@pytest.mark.parametrize("own_model", [False, True])
def test_the_vector_model_matches_its_true_indices(own_model):
    def dependency_model(given, values, innovations):
        return -0.6 * values + 0.8 * stats.norm.ppf(innovations)

    result = kbsi.analyze(
        lambda x: np.c_[x[:, 0] + x[:, 1] + 2 * x[:, 0] * x[:, 1], x[:, 0] ** 2 + 2**0.5 * x[:, 1]],
        NORMALS,
        "direct",
        10**6,
        dependence=dependency_model if own_model else {"correlation": [["x1", "x2", -0.6]]},
        standardise=False,
        kernels=[
            "l1",
            "l2",
            "quadratic",
            {"name": "gaussian", "alpha": 1 / 40},
            {"name": "laplacian", "alpha": 40**-0.5},
        ],
    )
    rows = result.indices.query("output == 'joint'").merge(paper("vector", rho=-0.6))
    assert len(rows) == 20
    assert abs(rows.estimate - rows.truth).max() < 0.01


@pytest.mark.parametrize(("runs", "seed"), [*((800_000, seed) for seed in range(6)), (3_000_000, 0)])
def test_the_control_variate_sharpens_a_product_and_its_groups(runs, seed):
    parts = 1 / (3 * (1 + np.array([0, 0] + [6.52] * 8)) ** 2)
    sets = [*([j] for j in range(10)), [0, 2]]
    own = np.array([np.prod(1 + parts[members]) for members in sets])
    whole = np.prod(1 + parts)
    result = kbsi.analyze(
        sobol_g, units(10), "direct", runs, kernels=["quadratic"], groups={"g": ["x1", "x3"]}, seed=seed
    )
    assert pick(result, order="first") == pytest.approx((own - 1) / (whole - 1), abs=3e-4)
    assert pick(result, order="total") == pytest.approx((whole - whole / own) / (whole - 1), abs=3e-4)


def test_intervals_hold_the_truth():
    truth, held = np.column_stack(ishigami_indices()).ravel(), []
    for seed in range(25):
        rows = kbsi.analyze(
            ishigami, ISHIGAMI_INPUTS, "direct", 8000, kernels=["quadratic"], seed=seed
        ).indices
        held.append((rows.low <= truth) & (truth <= rows.high))
        assert (rows.high - rows.low).max() < 0.35
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("options", [{"runs": 20_000}, {"estimator": "paired", "m1": 50, "m": 100}])
def test_an_input_with_no_effect_gives_exactly_zero(offset, options):
    result = kbsi.analyze(
        lambda x: (base(x) + 7 * x[:, 2]) - 7 * x[:, 2] + offset, THREE, "direct", **options
    )
    assert (result.indices.query("input == 'x3'")[["estimate", "low", "high"]] == 0).all(axis=None)
    assert set(pick(result.tests, "p_value", input="x3")) == {1}
    assert pick(result.tests, "dependent", input="x1").all()


def test_the_paired_estimator_gives_the_papers_table():
    kernels = [*PAPER_KERNELS, {"name": "exponential", "alpha": 2**0.5}]
    result = kbsi.analyze(sobol_g, units(10), "direct", estimator="paired", m1=100, m=2000, kernels=kernels)
    rows = result.indices.merge(paper("sobol_g"))
    assert ((rows.low <= rows.truth) & (rows.truth <= rows.high)).mean() > 0.85
    for kernel, first, third in [
        ("l1", 4.966, 4.236),
        ("gaussian", 5.244, 4.517),
        ("laplacian", 6.034, 5.688),
    ]:
        statistics = pick(result.tests, "statistic", kernel=kernel, test="discrepancy")
        assert statistics[[0, 2]] == pytest.approx([first, third], abs=0.3)
    assert result.tests.critical_value.dropna().to_numpy() == pytest.approx(1.959964**0.5)
    assert result.tests.query("kernel != 'exponential'").dependent.all()
    diverging = result.indices.query("kernel == 'exponential'")
    assert diverging.estimate.isna().all() and diverging.withheld.str.contains("a few terms dominate").all()


def test_the_paired_statistics_follow_the_papers_two_formulas():
    """Corollary 3, with the kernel's values worked out here from the AFs and the index from the table."""
    m, q, alpha, law = 60, 0.5, 0.3, law_from(ISHIGAMI_INPUTS, None, False)
    kernels = [{"name": "gaussian", "alpha": alpha}]
    result = kbsi.analyze(
        ishigami, ISHIGAMI_INPUTS, "direct", estimator="paired", m1=16, m=m, M=200, kernels=kernels
    )
    estimator = PairedEstimator(law, law.subsets({}), 16, m, 200, 0)
    y = ishigami(estimator.design.at(np.arange(estimator.design.size)))[:, None]

    def excess(pairs):
        return np.exp(-alpha * (pairs[0, 0, :, 0] - pairs[0, 1, :, 0]) ** 2) - 1

    for name, sample in zip(law.names, estimator.functionals(y).samples, strict=False):
        variance, (total_index,) = (
            np.mean(excess(sample.total) ** 2),
            pick(result, kernel="gaussian", input=name),
        )
        expected = {
            "standardised": abs(excess(sample.total).mean() / np.sqrt(variance / m)) ** q,
            "discrepancy": m ** (q / 2)
            * (variance / excess(sample.output).mean() ** 2) ** (-q / 2)
            * total_index,
        }
        for test, statistic in expected.items():
            assert pick(result.tests, "statistic", input=name, test=test) == pytest.approx(statistic)


@pytest.mark.parametrize("options", [{"runs": 20_000}, {"estimator": "paired", "m1": 20, "m": 40}])
def test_noise_too_small_to_stop_on_is_withheld_and_an_effect_as_small_is_not(options, size=1e-9):
    rng, options = np.random.default_rng(0), options | {"kernels": ["quadratic"]}
    noisy = kbsi.analyze(lambda x: base(x) + size * rng.normal(size=len(x)), THREE, "direct", **options)
    assert noisy.indices.estimate.isna().all() and noisy.tests.dependent.isna().all()
    assert noisy.tests.withheld.str.contains("does not repeat itself.*seed").all()
    wavy = kbsi.analyze(
        lambda x: base(x) + size * np.sin(900 * x[:, 2]) * np.sin(700 * x[:, 0]), THREE, "direct", **options
    )
    assert "repeat itself" not in " ".join(wavy.warnings)


def test_cauchy_outputs_get_only_the_numbers_that_exist():
    inputs, kernels = (
        dict.fromkeys(["c1", "c2"], stats.cauchy()),
        [{"name": "laplacian", "alpha": 0.25}, "quadratic"],
    )
    result = kbsi.analyze(base, inputs, "direct", 10**6, kernels=kernels)
    for order in ("first", "total"):
        assert pick(result, kernel="laplacian", order=order) == pytest.approx([0.8094, 0.9357], abs=0.005)
    assert np.isnan(pick(result)).all() and "too heavy for the quadratic kernel" in result.warnings[0]
    assert np.isnan(pick(result.outputs, statistic="std")).all()
    assert pick(result.outputs, statistic="q50") == pytest.approx([0], abs=0.02)
    assert "c2 matters most" in repr(result) and "robust scale" in " ".join(result.manifest["notes"])


def test_an_order_that_fails_is_reported_and_not_clipped():
    result = kbsi.analyze(sobol_g, units(10), "direct", 10**6, kernels=["energy"])
    found = [pick(result, kernel="energy", order=order)[0] for order in ("first", "total")]
    assert found == pytest.approx([0.828, 0.721], abs=0.006)
    assert "breaks the order" in " ".join(result.manifest["notes"])


def test_a_rare_level_is_enumerated():
    inputs = {"flag": {"distribution": "boolean", "p": 0.01}, "x": stats.uniform()}
    result = kbsi.analyze(lambda x: x[:, 0], inputs, "direct", 20_000, kernels=["l1"])
    assert pick(result, kernel="l1", order="first") == pytest.approx([1, 0])


@pytest.mark.long
@given(st.lists(st.integers(2, 7), min_size=1, max_size=3), st.integers(3000, 30_000))
def test_discrete_inputs_are_right_at_any_budget(levels, budget):
    inputs = {f"x{j}": {"distribution": "integer", "low": 1, "high": count} for j, count in enumerate(levels)}
    variances = np.array(levels) ** 2 - 1
    result = kbsi.analyze(lambda x: x.sum(axis=1), inputs, "direct", budget, kernels=["quadratic"])
    assert pick(result) == pytest.approx(variances / variances.sum(), abs=0.06)


@given(st.integers(1, 5), st.integers(500, 9000), st.integers(1, 9000))
def test_a_larger_budget_keeps_every_run_and_stays_within_its_ceiling(d, budget, more):
    law = law_from(units(d), None, False)
    small, large = (GridEstimator(law, law.subsets({}), size, 0).design for size in (budget, budget + more))
    assert budget / 2 < small.size <= budget
    blocks = {block.name: block for block in large.blocks}
    for block in small.blocks[::7]:
        assert set(map(bytes, block.points())) <= set(map(bytes, blocks[block.name].points()))
