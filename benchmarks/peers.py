"""The peers. Each takes a model and a seed, and returns the first-order and then the total Sobol' indices."""

import warnings

import numpy as np
import openturns as ot
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern


def runs_of(model, seed):
    unit = stats.qmc.Sobol(len(model.laws), rng=seed).random(2**12)[: model.runs] + 2.0**-31
    x = model.at(unit)
    return x, model.function(x)


def salib(model, seed, runs=None):
    d = len(model.laws)
    problem = {"num_vars": d, "names": list(model.inputs), "bounds": [[0, 1]] * d}
    with warnings.catch_warnings(action="ignore"):
        unit = salib_sample.sample(
            problem, (runs or model.runs) // (d + 2), calc_second_order=False, seed=seed + 1
        )
        on_unit_cube = all(law.dist.name == "uniform" and law.support() == (0, 1) for law in model.laws)
        y = model.function(unit if on_unit_cube else model.at(unit + 2.0**-31))
        found = salib_analyze.analyze(problem, y, calc_second_order=False, seed=seed + 1)
    return np.concatenate([found["S1"], found["ST"]])


def _openturns_law(law):
    if law.dist.name == "uniform":
        return ot.Uniform(*law.support())
    if law.dist.name == "norm":
        return ot.Normal(law.mean(), law.std())
    return ot.LogNormal(np.log(law.median()), law.args[0])


def openturns(model, seed):
    """Sparse (LARS) polynomial chaos, hyperbolic truncation 0.75, degree by corrected leave-one-out error."""
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    x, y = runs_of(model, seed)
    d, laws = x.shape[1], [_openturns_law(law) for law in model.laws]
    order = ot.HyperbolicAnisotropicEnumerateFunction(d, 0.75)
    basis = ot.OrthogonalProductPolynomialFactory(
        [ot.StandardDistributionPolynomialFactory(law) for law in laws], order
    )
    fits = []
    for degree in range(1, 15):
        size = order.getBasisSizeFromTotalDegree(degree)
        if size > 3000:
            break
        selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        algorithm = ot.FunctionalChaosAlgorithm(
            x,
            y[:, None],
            ot.JointDistribution(laws),
            ot.FixedStrategy(basis, size),
            ot.LeastSquaresStrategy(selection),
        )
        algorithm.run()
        fits.append((min(algorithm.getResult().getErrorHistory()), algorithm.getResult()))
        if len(fits) > 3 and min(error for error, _ in fits[-3:]) > min(error for error, _ in fits):
            break
    found = ot.FunctionalChaosSobolIndices(min(fits, key=lambda fit: fit[0])[1])
    return np.array(
        [found.getSobolIndex(j) for j in range(d)] + [found.getSobolTotalIndex(j) for j in range(d)]
    )


def scikit_learn(model, seed):
    """An anisotropic Matérn 5/2, best of three starts, then SciPy's estimator on its mean."""
    x, y = runs_of(model, seed)
    centre, scale = x.mean(axis=0), x.std(axis=0) * 12**0.5
    kernel = ConstantKernel(1.0, (1e-3, 1e6)) * Matern(np.ones(x.shape[1]), (1e-2, 1e4), nu=2.5)
    gp = GaussianProcessRegressor(
        kernel, alpha=1e-8, normalize_y=True, n_restarts_optimizer=2, random_state=seed
    )
    with warnings.catch_warnings(action="ignore"):
        gp.fit((x - centre) / scale, y)
    found = stats.sobol_indices(
        func=lambda v: gp.predict((v.T - centre) / scale), n=2**14, dists=model.laws, rng=seed
    )
    return np.concatenate([found.first_order, found.total_order])


PEERS = {"SALib": salib, "OpenTURNS": openturns, "scikit-learn": scikit_learn}
