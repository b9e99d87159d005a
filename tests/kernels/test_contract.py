"""What every kernel must do, checked against its formula over all pairs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import kbsi
from kbsi.indices.discrepancy import AfValues
from kbsi.kernels.base import OutputScale
from kbsi.kernels.catalogue import KERNELS
from kbsi.study.declarations import kernels_from
from tests.support.helpers import THREE, base, pick


def norm(r, p=2):
    return (abs(r) ** p).sum(axis=1)


FORMULAS = {
    "quadratic": ({}, lambda r, s, v: (r @ s.T) ** 2),
    "l2": ({}, lambda r, s, v: np.outer(norm(r), norm(s))),
    "l1": ({}, lambda r, s, v: np.outer(norm(r, 1), norm(s, 1))),
    "lp": ({"p": 3}, lambda r, s, v: np.outer(norm(r, 3), norm(s, 3))),
    "power": ({"p": 2}, lambda r, s, v: (r @ s.T) ** 4),
    "polynomial": ({"degree": 3}, lambda r, s, v: sum((r @ s.T / v) ** j for j in (1, 2, 3))),
    "gaussian": ({}, lambda r, s, v: np.exp(-cdist(r, s, "sqeuclidean") / (4 * v))),
    "laplacian": ({}, lambda r, s, v: np.exp(-cdist(r, s, "cityblock") / np.sqrt(2 * r.shape[1] * v))),
    "cauchy": ({"alpha": 0.7}, lambda r, s, v: 1 / (1 + 0.7 * cdist(r, s, "sqeuclidean"))),
    "exponential": ({"alpha": 0.3}, lambda r, s, v: np.exp(0.3 * r @ s.T)),
    "energy": (
        {"a": 1.2},
        lambda r, s, v: (norm(r)[:, None] ** 0.6 + norm(s) ** 0.6 - cdist(r, s) ** 1.2) / 2,
    ),
}


def ratio(kernel, af, output):
    scale = OutputScale(output.var(axis=0)[None], np.arange(output.shape[1])[None])
    found = [AfValues(values[None, None], None, scale).discrepancy(kernel) for values in (af, output)]
    return (found[0].values / found[1].values * np.exp(found[0].log_factor - found[1].log_factor)).item()


def test_every_kernel_has_a_formula_here():
    assert set(FORMULAS) == set(KERNELS)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize(("size", "width", "error"), [(1500, 1, 3e-3), (100, 2, 1e-9), (1500, 2, 0.12)])
def test_the_discrepancy_is_the_mean_over_all_pairs(name, centred, size, width, error):
    rng = np.random.default_rng(0)
    af, rest = (v - v.mean(axis=0) for v in rng.beta(2, 5, (2, size, width)) * 4)
    settings, formula = FORMULAS[name]
    kernel, zero, variance = (
        KERNELS[name](centred=centred, **settings),
        np.zeros((1, width)),
        (af + rest).var(axis=0).sum(),
    )

    def discrepancy(r):
        at_zero = formula(zero, zero, variance).item()
        return formula(r, r, variance).mean() + (
            at_zero - 2 * formula(r, zero, variance).mean() if centred else -at_zero
        )

    expected = discrepancy(af) / discrepancy(af + rest)
    from_norms = name in ("l1", "lp")
    assert ratio(kernel, af, af + rest) ** (1 + from_norms) == pytest.approx(expected, rel=error)


@given(st.sampled_from(sorted(KERNELS)), st.floats(-30, 30), st.integers(1, 2))
def test_default_parameters_ignore_the_outputs_unit(name, power, width):
    kernel = KERNELS[name](**({"p": 3} if name == "lp" else {}))
    af, rest = (v - v.mean(axis=0) for v in np.random.default_rng(1).random((2, 60, width)))
    assert ratio(kernel, af * 10**power, (af + rest) * 10**power) == pytest.approx(
        ratio(kernel, af, af + rest), rel=1e-8
    )


def test_extreme_alphas_neither_cancel_nor_overflow():
    af, rest = (v - v.mean() for v in np.random.default_rng(2).random((2, 80, 1)))
    assert ratio(KERNELS["gaussian"](alpha=1e-18), af, af + rest) == pytest.approx(
        af.var() / (af + rest).var()
    )
    assert ratio(KERNELS["exponential"](alpha=1e5), af, af) == pytest.approx(1)


def test_alpha_from_a_bound_follows_the_paper():
    scale = OutputScale(np.ones((1, 4)), np.arange(4)[None])
    gaussian, laplacian = kernels_from(
        [{"name": name, "bound": 3} for name in ("gaussian", "laplacian")]
    ).values()
    assert (gaussian.alpha_for(scale).item(), laplacian.alpha_for(scale).item()) == pytest.approx(
        (1 / 72, 1 / 12)
    )


def test_a_users_kernel_weights_and_q():
    def squared_product(r, s):
        return (r * s).sum(axis=1) ** 2

    kernels = [squared_product, {"name": "quadratic", "weights": [1, 1e-12]}]
    result = kbsi.analyze(lambda x: np.c_[base(x), x[:, 2]], THREE, "direct", 60_000, kernels=kernels, q=1)
    assert pick(result, kernel="squared_product", output="y1") == pytest.approx([0.04, 0.64, 0], abs=0.01)
    assert pick(result, output="joint") == pytest.approx([0.04, 0.64, 0], abs=0.01)
