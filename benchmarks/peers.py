"""The peers. Each takes a model and a seed, and returns the first-order and then the total Sobol' indices.

SLOW_PEERS need `pip install --constraint requirements.lock pybass-emu dgpsi`.
"""

import warnings

import numpy as np
import openturns as ot
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample
from scipy import stats
from scipy.spatial.distance import cdist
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


def _indices_of(predict, model, seed):
    def in_blocks(columns):
        return np.concatenate([predict(x) for x in np.array_split(columns.T, columns.shape[1] // 1024)])

    found = stats.sobol_indices(func=in_blocks, n=2**14, dists=model.laws, rng=seed)
    return np.concatenate([found.first_order, found.total_order])


def pybass(model, seed):
    """Bayesian adaptive splines with the package's defaults, then SciPy's estimator on the posterior mean.

    The chain has 10,000 steps, and the mean is over every tenth of the last 1,000.
    """
    import pyBASS

    x, y = runs_of(model, seed)
    np.random.seed(seed)  # noqa: NPY002 (the package draws from the global generator)
    fit = pyBASS.bass(x, (y - y.mean()) / y.std(), thin=10, verbose=False)
    return _indices_of(lambda points: fit.predict(points).mean(axis=0), model, seed)


def _deep_mean(emulator, x):
    """The mean of dgpsi's `predict`, which also forms a variance that costs far more."""
    imputations = emulator.all_layer_set
    means, variances = [], []
    for j, node in enumerate(imputations[0][0]):  # the imputations differ only in the hidden layer's values
        near = np.exp(-cdist(x / node.length, node.input / node.length, "sqeuclidean"))
        means.append(near @ np.transpose([hidden[j].Rinv_y for hidden, _ in imputations]))
        variances.append(abs(node.scale * (1 + node.nugget - ((near @ node.Rinv) * near).sum(axis=1))))
    _, (top,) = imputations[0]
    widths = top.length**2 + 2 * np.transpose(variances)
    shared = np.log(top.length**2 / widths).sum(axis=1, keepdims=True) / 2
    shared = shared - cdist(x / top.length, top.global_input / top.length, "sqeuclidean")
    predictions = []
    for mean, (_, (top,)) in zip(np.transpose(means), imputations, strict=True):
        gaps = (mean**2 / widths).sum(axis=1, keepdims=True) - 2 * (mean / widths) @ top.input.T
        predictions.append(np.exp(shared - gaps - (1 / widths) @ top.input.T**2) @ top.Rinv_y)
    return np.mean(predictions, axis=0)


def dgpsi(model, seed):
    """A deep GP with the package's defaults, then SciPy's estimator on its mean.

    That is two layers of squared-exponential kernels, 500 steps of stochastic EM, and ten imputations.
    """
    import dgpsi as package

    x, y = runs_of(model, seed)
    low, span = x.min(axis=0), np.ptp(x, axis=0)
    package.set_thread(1)
    package.nb_seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (the package draws from the global generator)
    fit = package.dgp((x - low) / span, ((y - y.mean()) / y.std())[:, None])
    fit.train(disable=True)
    emulator = package.emulator(fit.estimate())
    # The short cut reads the package's internals, so it is checked on every fit.
    probe = np.random.default_rng(seed).random((32, x.shape[1]))
    np.testing.assert_allclose(_deep_mean(emulator, probe), emulator.predict(probe)[0][:, 0], atol=1e-4)
    return _indices_of(lambda points: _deep_mean(emulator, (points - low) / span), model, seed)


PEERS = {"SALib": salib, "OpenTURNS": openturns, "scikit-learn": scikit_learn}
SLOW_PEERS = {"pybass": pybass, "dgpsi": dgpsi}
