"""The Gaussian process's arithmetic, against GPyTorch, scikit-learn, SciPy and closed forms."""

from dataclasses import replace
from functools import cache

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.kernel_ridge import KernelRidge

from kbsi.emulators.base import Task
from kbsi.emulators.gp import anova, censoring, constants
from kbsi.emulators.gp.anova import Products
from kbsi.emulators.gp.censoring import Sites
from kbsi.emulators.gp.chains import Chains
from kbsi.emulators.gp.conditional import Conditional
from kbsi.emulators.gp.kernel import Kernel, kernel_inputs, matern
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.gp.regressor import GaussianProcess
from kbsi.emulators.gp.tuning import Target
from kbsi.emulators.gp.warp import Warp
from kbsi.study.declarations import law_from
from tests.support.helpers import THREE

NEW = np.random.default_rng(1).random((40, 3))


def oblique(x):
    return np.tanh(x @ [5, 4, -3] - 3) + 0.3 * np.sin(9 * x[:, 0] * x[:, 2])


@cache
def fitted():
    x = stats.qmc.Halton(3, rng=0).random(30)
    y = oblique(x)
    process = GaussianProcess.fit(x, y, Task(law_from(THREE, None, False), y.min(), y.max(), 30, {}), None)
    return replace(process, limits=np.array([-np.inf, np.inf]))


def tensors(draw):
    return {name: torch.from_numpy(values) for name, values in draw.hyperparameters.items()}


def at(x):
    u = fitted().inputs.encoding(x)
    return u, anova.polynomials(fitted().inputs.positions(u), constants.PRODUCT_DEGREE)


def conditional(process, rows=slice(None)):
    observations = Observations.of(process, np.arange(len(process.y))[rows], 100)
    return Conditional(process.draws[0], observations, process.reference, process.limits)


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_the_matern_term_is_gpytorchs(scale):
    a, b = (torch.from_numpy(scale * each) for each in (NEW[:25], NEW[25:]))
    peer = gpytorch.kernels.MaternKernel(2.5).double()
    peer.lengthscale = 1.0
    assert matern(a, b).numpy() == pytest.approx(peer(a, b).to_dense().detach().numpy(), abs=1e-7)


def test_the_energy_and_its_gradient_are_those_of_gpytorchs_likelihood():
    process, rng = fitted(), np.random.default_rng(0)
    observations = Observations.of(process, np.arange(30), 0)
    target = Target(observations, process.reference, [Products.none()])
    position = rng.standard_normal((1, target.prior.size))

    def peer(scores):
        h, t = target.prior(torch.from_numpy(scores[0])), torch.from_numpy(observations.t)
        warp, points = Warp(h, process.reference), kernel_inputs(observations.u, observations.basis)
        slopes = (warp(t + 1e-6) - warp(t - 1e-6)) / 2e-6
        noise = h["noise"][0] ** 2 + (h["output_noise"][0] * slopes) ** 2
        prior = gpytorch.distributions.MultivariateNormal(0 * t, Kernel(h, process.inputs.owners)(points))
        marginal = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)(prior)
        return -(marginal.log_prob(warp(t)) + slopes.log().sum()).item() - stats.norm.logpdf(scores).sum()

    energy, gradient = target.energy(position, np.inf)
    assert energy[0] == pytest.approx(peer(position) - (30 + position.size) * np.log(2 * np.pi) / 2, rel=1e-4)
    for direction in 1e-4 * rng.standard_normal((3, *position.shape)):
        change = (peer(position + direction) - peer(position - direction)) / 2
        assert np.sum(gradient * direction) == pytest.approx(change, rel=2e-3)


def test_the_mean_and_the_paths_are_those_of_the_conditional_normal_law():
    process, rng = fitted(), np.random.default_rng(0)
    h, (u, basis) = tensors(process.draws[0]), at(np.vstack([process.x, NEW]))
    points, columns = kernel_inputs(u, basis), process.draws[0].products.values(basis)
    k = Kernel(h, process.inputs.owners)(points).to_dense().numpy() + columns.T @ columns
    warp, t = Warp(h, process.reference), torch.from_numpy(process.reference)
    noise = (h["noise"][0] ** 2 + (h["output_noise"][0] * warp.slope(t)) ** 2).numpy()
    peer = KernelRidge(alpha=1, kernel="precomputed")
    peer.fit(k[:30, :30], np.c_[warp(t).numpy(), k[:30, 30:]], sample_weight=1 / noise)
    predicted = peer.predict(k[30:, :30])

    drawn = np.array([conditional(process).functions(10, rng)(*at(NEW)).numpy() for _ in range(150)])
    assert drawn[0, :, 0] == pytest.approx(predicted[:, 0], abs=1e-3)
    std = np.sqrt(np.diag(k[30:, 30:] - predicted[:, 1:]))
    assert drawn[..., 1:].std(axis=(0, 2)) == pytest.approx(std, rel=0.15)


@pytest.mark.parametrize("with_gradients", [False, True])
def test_leave_one_out_is_what_refitting_gives(with_gradients):
    process = fitted()
    if with_gradients:
        steps = 1e-6 * np.eye(3)
        slopes = [(oblique(process.x + step) - oblique(process.x - step)) / 2e-6 for step in steps]
        process = replace(process, gradients=np.transpose(slopes))
    refitted = [
        conditional(process, np.arange(30) != k).functions(0, np.random.default_rng(0))(*at(process.x[[k]]))
        for k in range(4)
    ]
    assert conditional(process).left_out[0][:4].numpy() == pytest.approx(np.ravel(refitted), abs=1e-3)


@given(mean=st.floats(-3, 3), std=st.floats(0.8, 5), side=st.sampled_from([-1.0, 1.0]))
def test_a_censored_run_gets_the_moments_of_the_truncated_normal_law(mean, std, side):
    sides = np.array([side])
    sites = Sites.first(sides)
    for _ in range(60):
        precision = 1 / (std**2 + sites.variance)
        sites = censoring.updated(sites, sides, precision * (side * sites.depth - mean), precision)[0]
    variance = 1 / (1 / std**2 + 1 / sites.variance[0])
    found = variance * (mean / std**2 + side * sites.depth[0] / sites.variance[0])
    truth = stats.truncnorm(*sorted([-mean / std, side * np.inf]), mean, std)
    assert [found, variance] == pytest.approx([truth.mean(), truth.var()], rel=1e-4)


@given(margins=st.tuples(st.floats(-8, 8), st.floats(-8, 8)), t=st.floats(0, 1))
def test_the_warp_is_undone_within_the_runs_and_grows_no_faster_than_a_line_far_beyond(margins, t):
    h = dict(
        zip(("lower_margin", "upper_margin"), torch.from_numpy(np.exp(margins)).view(2, 1, 1), strict=True)
    )
    warp = Warp(h, NEW[:, 0])
    assert warp.inverse(warp(torch.from_numpy(np.array([t])))).item() == pytest.approx(t, abs=1e-8)
    near, far = warp.inverse(torch.from_numpy(np.array([100.0, 200.0]))).numpy()
    assert 1 <= near <= far < 3 * near


def test_the_factors_have_mean_zero_and_the_polynomials_are_orthonormal():
    basis = anova.polynomials((np.arange(20_000)[:, None] + 0.5) / 10_000 - 1, 12)
    assert basis[:, 0] @ basis[:, 0].T / 20_000 == pytest.approx(np.eye(13), abs=1e-4)
    factors = np.array([[[0, degree, 0.3], [0, 0, 0], [0, 0, 0]] for degree in (anova.STEP, anova.KINK, 5)])
    assert Products(factors, np.ones(3)).values(basis).mean(axis=1) == pytest.approx([0, 0, 0], abs=1e-4)


def test_a_column_is_included_with_its_posterior_probability():
    rng = np.random.default_rng(0)
    column, z = rng.standard_normal((1, 6)), rng.standard_normal(6)
    covariances = [np.eye(6), np.eye(6) + column.T @ column]
    without, with_it = (stats.multivariate_normal(cov=each).pdf(z) for each in covariances)
    for present in (False, True):
        draws = [
            anova.gibbs_sweep(covariances[present], z, column, np.array([present]), 1.0, rng)
            for _ in range(2000)
        ]
        assert np.mean(draws) == pytest.approx(np.e * with_it / (np.e * with_it + without), abs=0.04)


def test_the_chains_find_the_spread_of_an_ill_conditioned_normal_law():
    rng = np.random.default_rng(0)
    rotation, stds = stats.ortho_group.rvs(30, random_state=0), np.geomspace(0.003, 1, 30)
    hessian, chains, draws = rotation / stds**2 @ rotation.T, Chains(30, rng), []

    def energy(positions, highest):
        return np.sum((positions - 1) @ hessian * (positions - 1), axis=1) / 2, (positions - 1) @ hessian

    for _ in range(120):
        chains.advance(energy, 20)
        draws.append((chains.positions - 1) @ rotation / stds)
    assert np.sqrt(np.mean(np.square(draws[20:]), axis=(0, 1))) == pytest.approx(np.ones(30), rel=0.25)
