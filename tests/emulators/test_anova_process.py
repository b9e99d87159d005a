from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn.kernel_ridge import KernelRidge

import kbsi
from kbsi.emulators.base import Task
from kbsi.emulators.gp.anova import posterior
from kbsi.emulators.gp.anova.basis import WIDTH, basis_for, features
from kbsi.emulators.gp.anova.evidence import Model
from kbsi.emulators.gp.anova.process import AnovaProcess
from kbsi.emulators.gp.anova.spectra import CONSTANT, exponents, first_guess, prior
from kbsi.emulators.gp.anova.warp import log_warp
from kbsi.study.declarations import law_from
from tests.support.helpers import ISHIGAMI_INPUTS, THREE, ishigami, ishigami_indices, pick, units

LAW = law_from(THREE, None, False)


def fit(function, runs, law=LAW):
    x = stats.qmc.Halton(law.d, rng=0).random(runs)
    y = function(x)
    return AnovaProcess.fit(x, y, Task(law, y.min(), y.max(), {}), None)


def wavy(x):
    return np.sin(4 * x[:, 0]) * np.cos(3 * x[:, 1]) + x[:, 2] ** 2 * x[:, 0]


def kernel_matrix(gp, own):
    main, factors = (
        [(phi * weights) @ phi.T for phi, weights in zip(own, part, strict=True)]
        for part in (gp.spectra.main, gp.spectra.interaction)
    )
    trend = gp.trend.columns(own)
    return CONSTANT + sum(main) + gp.spectra.scale * np.prod(factors, axis=0) + trend @ trend.T


def test_the_log_posterior_is_the_sum_of_scipys_densities():
    x = np.random.default_rng(0).random((30, 3))
    y, bases = np.exp(wavy(x)), [basis_for(marginal, WIDTH) for marginal in LAW.marginals]
    warp, own, theta = log_warp(y, y.min(), y.max()).standardising(y), features(bases, x), first_guess(3) + 1
    model = Model(own, np.zeros((30, 0)), exponents(bases), y, warp)
    model.kernel.initialize(theta=torch.from_numpy(theta))
    (main, interaction), (scale, noise) = (each.detach().numpy() for each in model.kernel.sizes())
    terms = [np.einsum("dip,dp,dkp->dik", own, spectrum, own) for spectrum in (main, interaction)]
    covariance = CONSTANT + terms[0].sum(axis=0) + scale * terms[1].prod(axis=0) + (noise + 1e-9) * np.eye(30)
    expected = (
        stats.multivariate_normal(cov=covariance).logpdf(warp(y))
        + np.log(warp.slope(y) * abs(warp.span)).sum()
        + stats.multivariate_normal(prior(3)[0], np.linalg.inv(prior(3)[1])).logpdf(theta)
        + stats.norm(scale=4).logpdf(0)
    )
    assert model.log_posterior().item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("runs", [60, 810])  # GPyTorch leaves Cholesky's method above 800
def test_predictions_agree_with_scikit_learn_on_the_kernels_formula(runs):
    gp, new = fit(wavy, runs), np.random.default_rng(0).random((50, 3))
    matrix, spectra = kernel_matrix(gp, gp._features(np.vstack([gp.x, new]))), gp.spectra
    peer = KernelRidge(alpha=spectra.noise, kernel="precomputed").fit(matrix[:runs, :runs], gp.warp(gp.y))
    expected = gp.warp.edge + gp.warp.inverse(peer.predict(matrix[runs:, :runs]))
    assert gp.predict(new) == pytest.approx(expected, abs=1e-5)


def test_leave_one_out_is_what_refitting_gives():
    gp = fit(wavy, 30)
    refitted = [
        gp.conditioned(np.delete(gp.x, k, 0), np.delete(gp.y, k)).predict(gp.x[k : k + 1])[0]
        for k in range(5)
    ]
    assert gp.leave_one_out()[0][:5] == pytest.approx(refitted, abs=1e-5)


def test_kernel_integrals_match_brute_force():
    gp, x, nodes = fit(wavy, 60), np.random.default_rng(1).random((4, 3)), (np.arange(50) + 0.5) / 50
    assert gp.integrable()

    def averaged(point, over):
        grid = np.meshgrid(*(nodes if j in over else point[j : j + 1] for j in range(3)))
        return gp.predict(np.stack(grid, axis=-1).reshape(-1, 3)).mean()

    _, first, total = gp.sample_paths(LAW, 0, 1, np.random.default_rng(0)).exact_functionals(
        [(1,), (0, 2)], x
    )
    mean = averaged(x[0], (0, 1, 2))
    for k, (members, others) in enumerate([((1,), (0, 2)), ((0, 2), (1,))]):
        assert first[k, :, 0] == pytest.approx([averaged(point, others) - mean for point in x], abs=3e-3)
        assert total[k, :, 0] == pytest.approx(
            gp.predict(x) - [averaged(point, members) for point in x], abs=3e-3
        )


def test_a_transformed_output_is_analysed_on_its_own_scale():
    rates = np.array([2.5, 2, 1.5, 1])
    result = kbsi.analyze(lambda x: np.exp(np.cos(np.pi * x) @ rates / 2) - 40, units(4), "gp", 50)
    assert "logarithm" in result.manifest["emulators"]["gp"]["y"]["form"]
    ratios = special.i0(rates) / special.i0(rates / 2) ** 2  # each factor's mean square over its squared mean
    assert pick(result, order="first") == pytest.approx((ratios - 1) / (ratios.prod() - 1), abs=5e-3)


def test_a_tolerance_refines_the_integration_rather_than_spend_runs():
    inputs = dict.fromkeys("abcd", stats.lognorm(0.5))
    result = kbsi.analyze(lambda x: x.prod(axis=1), inputs, "gp", 100, kernels=["quadratic"], tolerance=0.01)
    assert result.manifest["runs"]["gp"]["total"] < 40
    assert pick(result, order="first") == pytest.approx(np.expm1(0.25) / np.expm1(4 * 0.25), abs=0.01)


def test_an_exact_emulator_is_integrated_more_finely(monkeypatch):
    def indices():
        inputs = dict.fromkeys("abcd", stats.lognorm(0.5))
        result = kbsi.analyze(lambda x: x.prod(axis=1), inputs, "gp", 50, kernels=["quadratic"])
        return result.indices.query("order == 'first'")

    fine = indices()
    monkeypatch.setattr("kbsi.emulators.integration._MOST_UNASKED", 1)
    # Four times as many random points would halve the width, and Sobol' points do no worse.
    assert fine.eval("high - low").mean() < 0.7 * indices().eval("high - low").mean()
    assert fine.estimate.to_numpy() == pytest.approx(np.expm1(0.25) / np.expm1(4 * 0.25), abs=0.005)


def test_a_poor_fit_of_a_logarithm_stays_near_the_runs():
    y = np.exp(np.linspace(0, 9, 50))
    warp = log_warp(y, y.min(), y.max()).standardising(y)
    exact, poor = (warp.trusted_for(np.array([error])) for error in (0, 0.5))
    beyond = warp(100 * y[-1:])
    assert poor.inverse(warp(y)) + poor.edge == pytest.approx(y)
    assert exact.inverse(beyond) + exact.edge == pytest.approx(100 * y[-1])
    assert poor.inverse(beyond) < 10 * y[-1]


def test_a_tuning_that_further_runs_refute_gives_way_to_its_rival():
    x = np.random.default_rng(0).random((450, 3))
    refuted = replace(fit(lambda x: x[:, 2], 400), rivals=[fit(wavy, 60)])
    gp = AnovaProcess.fit(x, wavy(x), Task(LAW, wavy(x).min(), wavy(x).max(), {}), refuted)
    new = np.random.default_rng(1).random((200, 3))
    assert np.std(gp.predict(new) - wavy(new)) < 0.05 * wavy(new).std()


def test_paths_have_the_posteriors_variance():
    gp, rng = fit(wavy, 25), np.random.default_rng(0)
    new = rng.random((30, 3))
    own = gp._features(np.vstack([gp.x, new]))
    k = kernel_matrix(gp, own) + gp.spectra.noise * np.eye(own.shape[1])
    variance = (
        np.diag(k[25:, 25:] - k[25:, :25] @ np.linalg.solve(k[:25, :25], k[:25, 25:])) - gp.spectra.noise
    )
    drawn = np.hstack(
        [gp._posterior().paths(gp.warp(gp.y)[:, None], 100, 1, rng)(own[:, 25:])[:, 1:] for _ in range(20)]
    )
    assert drawn.var(axis=1) == pytest.approx(variance, rel=0.25)


def test_ishigami_is_nearly_exact_and_x3_is_found():
    result = kbsi.analyze(ishigami, ISHIGAMI_INPUTS, "gp", 120)
    for order, truth in zip(("first", "total"), ishigami_indices(), strict=True):
        assert pick(result, order=order) == pytest.approx(truth, abs=1e-3)
    assert result.tests.dependent.all()
    assert pick(result, "low", kernel="laplacian", order="first")[2] == 0
    assert sorted(set(result.convergence.runs)) == [48, 72, 96, 120]


def test_a_step_is_learned():
    step = kbsi.analyze(lambda x: (x[:, 0] > 0.7) + x[:, 1], THREE, "gp", 64, kernels=["quadratic"])
    assert pick(step) == pytest.approx(np.array([0.21, 1 / 12, 0]) / (0.21 + 1 / 12), abs=0.008)
    assert pick(step, "low")[0] <= 0.21 / (0.21 + 1 / 12) <= pick(step, "high")[0]


def test_many_runs_switch_to_centres(monkeypatch):
    gp, new = fit(wavy, 150), np.random.default_rng(0).random((200, 3))
    monkeypatch.setattr(posterior, "MOST_EXACT", 300)
    monkeypatch.setattr(posterior, "_CENTRES", 200)
    x = np.random.default_rng(1).random((1500, 3))
    sparse = gp.conditioned(x, wavy(x))
    assert sparse._posterior().sparse
    assert sparse.predict(new) == pytest.approx(wavy(new), abs=5e-3)
    assert sparse.leave_one_out()[0] == pytest.approx(wavy(x), abs=0.02)
