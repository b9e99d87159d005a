"""The mean of the process on thousands of runs, where an exact posterior would cost too much.

So many runs leave little doubt about the hyperparameters, and their mode is enough. It comes from the
likelihood of blocks of runs. The mean is a sum of kernels at some of the runs, the inducing
points, and is fitted to all of them (Snelson and Ghahramani 2006).
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, optimize

from kbsi.base.arrays import Array, chunks, generator
from kbsi.base.workers import Report
from kbsi.emulators.gp import constants
from kbsi.emulators.gp.anova import Products
from kbsi.emulators.gp.conditional import Conditional, cholesky
from kbsi.emulators.gp.fitted import Draws, FittedProcess, SparseMean
from kbsi.emulators.gp.kernel import Kernel
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.gp.process import Process
from kbsi.emulators.gp.tuning import Prior, Target


def _prior(fit: FittedProcess) -> Prior:
    return Prior(fit.inputs, len(fit.span), constants.MODE_RIDGES)


def with_more_ridges(fit: FittedProcess, normal_scores: Array) -> Array:
    """Extends a chain's normal scores to the mode's larger number of ridges.

    The new ridges start weak, in random directions.
    """
    prior = _prior(fit)
    places = prior.places_in(Prior(fit.inputs, len(fit.span)))
    weak = ("ridge_rate", "ridge_slope")
    fresh = generator(0, "ridges").standard_normal(prior.size)
    fresh[[name in weak for name, _ in prior.labels]] = constants.WEAK_RIDGE
    return np.where(places < 0, fresh, normal_scores[:, places])


def mode(fit: FittedProcess, start: Array, is_warm: bool, products: Products, report: Report) -> Array:
    """Returns the normal scores of the hyperparameters at their posterior mode, (1, size).

    A warm start, at an earlier mode, has less far to go, so the search spends its effort on more of the runs.
    """
    most = constants.MODE_RUNS * (constants.MODE_GROWTH if is_warm else 1)
    rows = np.arange(min(len(fit.y), most))
    steps = constants.MODE_STEPS * constants.MODE_RUNS // max(len(rows), constants.MODE_RUNS)
    kernel = Kernel(_prior(fit)(torch.from_numpy(start)), fit.inputs)
    places = kernel.features(torch.from_numpy(Observations.of(fit, rows, 0).active)).metric[0].numpy()
    # Blocks of neighbours show the fine detail. Alone, they would favour a kernel that fits each block with
    # a trend of its own, and cannot follow the output from one block to the next.
    scattered, rest = np.split(rows, [int(constants.SCATTERED_SHARE * len(rows))])
    blocks = np.array_split(scattered, -(-len(scattered) // constants.BLOCK_RUNS)) + _blocks(places, rest)
    targets = [
        Target(Observations.of(fit, block, 0), fit.reference, [products], constants.MODE_RIDGES)
        for block in blocks
    ]
    tried: list[tuple[float, Array]] = []

    def energy(normal_scores: Array) -> tuple[float, Array]:
        """Returns the energy and its gradient, both divided by the number of runs.

        Every block's energy holds the prior, so all but one copy of the prior are subtracted.
        """
        energies, gradients = zip(
            *(each.energy(normal_scores[None].copy(), np.inf) for each in targets), strict=True
        )
        value = (np.sum(energies) - (len(targets) - 1) * normal_scores @ normal_scores / 2) / len(rows)
        gradient = (np.sum(gradients, axis=(0, 1)) - (len(targets) - 1) * normal_scores) / len(rows)
        tried.append((np.nan_to_num(value, nan=np.inf, posinf=np.inf), normal_scores.copy()))
        report(min(len(tried) / steps, 1))
        return tried[-1][0], np.nan_to_num(gradient)

    # A very steep ridge stretches a thin slab of the law so far that no runs can fill it.
    bounds = [
        (None, constants.STEEPEST if name == "ridge_steepness" else None) for name, _ in _prior(fit).labels
    ]
    optimize.minimize(
        energy,
        start[0],
        jac=True,
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxfun": steps, "maxcor": steps},
    )
    return min(tried, key=lambda each: each[0])[1][None]


def _blocks(places: Array, rows: Array) -> list[Array]:
    """Splits the rows into blocks of neighbours, by repeatedly halving them across their longest axis."""
    if len(rows) <= constants.BLOCK_RUNS:
        return [rows]
    centred = places[rows] - places[rows].mean(axis=0)
    order = np.argsort(centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1], kind="stable")
    return [block for half in np.array_split(rows[order], 2) for block in _blocks(places, half)]


def sparse_mean(fit: FittedProcess, normal_scores: Array, products: Products, report: Report) -> SparseMean:
    """Fits the sparse mean.

    Its inducing points are the first runs, and then runs drawn in proportion to their squared errors. The
    very worst runs are neighbours, so taking only those would leave the rest of the space bare.
    """
    rng = generator(0, "inducing points")
    h = _prior(fit)(torch.from_numpy(normal_scores))
    draw = Draws(
        {name: each.numpy().copy() for name, each in h.items()}, products.factors[None], products.sizes[None]
    )
    count = constants.INDUCING_POINTS // constants.INDUCING_ROUNDS
    rows, rest = np.split(np.arange(len(fit.y)), [count])
    while True:
        trial = _with_enough_noise(fit, draw, rows, rest)
        if not len(rest) or len(rows) >= constants.INDUCING_POINTS:
            return SparseMean(trial.draw, rows, _weights(fit, trial.exact, rest, report))
        priorities = trial.errors[len(rows) :] / rng.exponential(size=len(rest))
        drawn, rest = np.split(rest[np.argsort(-priorities, kind="stable")], [count])
        rows = np.append(rows, drawn)


class _Trial(NamedTuple):
    draw: Draws
    exact: Conditional  # on the inducing points
    errors: Array  # squared errors: of each inducing point when it is left out, and then of the other runs
    noise: float  # its variance, in the same units


def _with_enough_noise(fit: FittedProcess, draw: Draws, rows: Array, rest: Array) -> _Trial:
    """Raises the noise for as long as the runs are then predicted better.

    The worst runs may lie on a kink that is finer than the mode knows, and a curve through them would swing.
    The noise never rises above the errors, or it would count as variance that the output does not have.
    """
    observations = Observations.of(fit, rows, 0)
    others = fit.inputs.encoding(fit.x[rest])

    def tried(own: Draws) -> _Trial:
        exact = Conditional(own, observations, fit.reference, fit.limits)
        z = np.concatenate([exact.left_out()[0], exact.at(exact.functions(0, generator(0)), others)], axis=-1)
        errors = exact.mean_output(z, exact.noise)[0, 0] - fit.t[:, np.append(rows, rest)]
        noise = exact.variance(z, exact.noise)[0, 0].mean(axis=1)
        weights = 1 / fit.t.var(axis=1)
        return _Trial(own, exact, weights @ errors**2, float(weights @ noise))

    def noisier(own: Draws) -> Draws:
        h = own.hyperparameters
        return replace(
            own, hyperparameters=h | {"noise": constants.NOISE_STEP * np.hypot(h["noise"], h["output_noise"])}
        )

    best = tried(draw)
    while True:
        other = tried(noisier(best.draw))
        if not other.noise < other.errors.mean() < constants.NOISE_GAIN * best.errors.mean():
            return best
        best = other


def process_of(fit: FittedProcess, mean: SparseMean) -> Process:
    return Process(mean.draw, Observations.of(fit, mean.rows, 0), fit.reference, fit.limits)


def _weights(fit: FittedProcess, exact: Conditional, rest: Array, report: Report) -> Array:
    """Returns the weights of the inducing points' kernels, (1, outputs, points).

    The other runs update the posterior on the inducing points, in a regression on whitened kernels. What
    those kernels miss of a run's variance counts as its noise. A censored run that is no inducing point is
    predicted well already, and is passed over.
    """
    root = exact.covariance(exact.observations)[0]
    np.einsum("ii->i", root)[:] *= 1 + constants.JITTER
    root = cholesky(root)
    z, variances = (each[0] for each in exact.observed)
    white = root.T / np.sqrt(variances)
    precision = white @ white.T + np.eye(len(root))
    weighted = white @ (z / np.sqrt(variances)).T
    for some in chunks(len(rest), constants.POINTS_AT_ONCE):
        observations = Observations.of(fit, rest[some], 0)
        warped = exact.warped(observations)
        kernels = exact.covariance(observations)[0]
        white = linalg.solve_triangular(root, kernels.T, lower=True, overwrite_b=True, check_finite=False)
        missed = np.maximum(exact.prior_variance(observations)[0] - np.sum(white**2, axis=0), 0)
        scale = (observations.side == 0) / np.sqrt(warped.run_noise[0].numpy() + missed)
        white *= scale
        precision += white @ white.T
        weighted += white @ (scale * warped.z[0].numpy()).T
        report(some.stop / len(rest))
    coefficients = linalg.cho_solve((cholesky(precision), True), weighted)
    return np.asarray(linalg.solve_triangular(root, coefficients, lower=True, trans="T").T[None])
