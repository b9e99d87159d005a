"""The process given some draws of its hyperparameters: each one's mean, paths and leave-one-out errors."""

from __future__ import annotations

import numpy as np
import torch
from scipy import special
from scipy.linalg import lapack

from kbsi.base.arrays import Array
from kbsi.emulators.gp import censoring, compiled, constants
from kbsi.emulators.gp.anova import Products
from kbsi.emulators.gp.censoring import Sites
from kbsi.emulators.gp.fitted import Draws
from kbsi.emulators.gp.functions import Functions
from kbsi.emulators.gp.kernel import Kernel
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.gp.warp import Warp

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(constants.NOISE_NODES)
_MASSES /= _MASSES.sum()


class Conditional:
    """Values of the warped outputs z, and of the outputs t, are (draws, functions, outputs, N)."""

    def __init__(self, draws: Draws, observations: Observations, reference: Array, limits: Array) -> None:
        self._draws, self._observations, self._limits = draws, observations, limits
        h = {name: torch.from_numpy(values) for name, values in draws.hyperparameters.items()}
        self._kernel, warp = Kernel(h, observations.inputs), Warp(h, reference)
        self._inverse_warp, self._features = (
            warp.inverse(),
            self._kernel.features(torch.from_numpy(observations.active)),
        )
        self._products = np.array(
            [
                Products(*each).values(observations.basis)
                for each in zip(draws.factors, draws.sizes, strict=True)
            ]
        )
        # Standard deviations: on the warped scale, and on that of an output's range.
        self.noise, self.output_noise = (
            draws.hyperparameters[name][..., None] for name in ("noise", "output_noise")
        )

        observed = observations.under(h, warp)
        self._run_noise, self._own_noise = observed.run_noise.numpy(), observed.own_noise.numpy()
        points = observations.points
        covariance = self._kernel.forward(points, points).numpy() + self._products.mT @ self._products
        diagonal = np.einsum("kii->ki", covariance)
        diagonal += constants.JITTER * diagonal + self._own_noise
        covariance += self._run_noise[..., None] * (observations.run[:, None] == observations.run)

        self._sites = Sites.first(np.tile(observations.side, (len(draws), 1)))
        self._solve(covariance, observed.z.numpy())
        for _ in range(constants.CENSORING_UPDATES if observations.side.any() else 0):
            weights, inverse = self._precision()
            self._sites = censoring.updated(
                self._sites, observations.side, weights[:, 0], inverse.diagonal(0, 1, 2)
            )[0]
            self._solve(covariance, observed.z.numpy())

    def functions(self, paths: int, rng: np.random.Generator) -> Functions:
        """Returns each draw's mean and then its paths, for each output in turn.

        A path is one from the prior, plus the mean that its errors at the observations would give (Wilson et
        al. 2020). The mean itself comes from a prior path that is zero.
        """
        draws, outputs, size = self._z.shape

        def normal(count: int) -> Array:
            return np.pad(
                rng.standard_normal((draws, paths * outputs, count)), ((0, 0), (outputs, 0), (0, 0))
            )

        kernel, observations = self._kernel, self._observations
        metric, trend = (each.numpy() for each in self._features)
        variance, effect_sizes = kernel.metric_variance.numpy(), kernel.effect_sizes.numpy()
        frequencies, amplitudes = _fourier_features(draws, metric.shape[-1], paths > 0, rng)
        squares = np.sum(metric**2, axis=-1, keepdims=True)
        of_trend = normal(trend.shape[-1])
        prior = Functions(
            bends=kernel.bends.numpy()[:, 0].copy(),
            directions=kernel.directions.numpy(),
            offsets=kernel.offsets.numpy()[:, 0],
            rates=kernel.rates.numpy()[:, 0],
            centres=np.zeros((draws, 0, metric.shape[-1] + 2)),
            frequencies=frequencies,
            factors=self._draws.factors,
            sizes=self._draws.sizes,
            of_kernels=normal(0),
            of_waves=np.sqrt(variance) * amplitudes * normal(frequencies.shape[1]),
            of_trend=self._on_coordinates(of_trend),
            of_effects=effect_sizes * normal(effect_sizes.shape[-1]),
            of_products=normal(self._products.shape[1]),
        )
        errors = np.tile(self._z, (1, 1 + paths, 1))
        if paths:
            errors -= self.at(prior.first(draws, np.float64), observations.u).reshape(errors.shape)
            errors -= np.sqrt(self._run_noise)[:, None] * normal(size)[..., observations.run]
            errors -= np.sqrt(self._own_noise + self._sites.variance)[:, None] * normal(size)
        weights = np.array(
            [
                lapack.dpotrs(root, own.T, lower=True)[0].T
                for root, own in zip(self._roots, errors, strict=True)
            ]
        )
        return prior._replace(
            centres=5 * np.concatenate([-2 * metric, np.ones_like(squares), squares], axis=-1),
            of_kernels=variance * weights,
            of_trend=self._on_coordinates(of_trend + weights @ trend),
            of_effects=prior.of_effects + effect_sizes**2 * (weights @ observations.effects),
            of_products=prior.of_products + weights @ self._products.mT,
        )

    def at(self, functions: Functions, u: Array) -> Array:
        """Returns z at the standardised inputs u, (N, columns), in the functions' precision."""
        active, others = self._observations.inputs.split(u)
        z = functions.at(active, self._observations.inputs.positions(active), others)
        return z.reshape(len(z), z.shape[1] // self._z.shape[1], self._z.shape[1], len(u))

    def output(self, z: Array) -> Array:
        """Undoes the warp, as far as a floor or ceiling allows."""
        return self._unwarp(z, np.zeros(1), np.ones(1))

    def mean_output(self, z: Array) -> Array:
        """The same, averaged over the noise."""
        return self._unwarp(z, _NODES, _MASSES)

    def with_noise(self, z: Array, scores: Array) -> Array:
        """Returns the output with both kinds of noise, from one standard normal score."""
        plain, noisy = self.output(z), self.output(z + self.noise * scores)
        free = (self._limits[0] < noisy) & (noisy < self._limits[1])
        return plain + np.copysign(np.hypot(noisy - plain, free * self.output_noise * scores), scores)

    def variance(self, z: Array, std: Array) -> Array:
        """Returns the variance of a run's output, where the warped one is normal about z."""
        values = np.array([self.output(z + node * std) for node in _NODES])
        deviations = values - np.tensordot(_MASSES, values, 1)
        return np.asarray(np.tensordot(_MASSES, deviations**2, 1) + self.output_noise**2)

    def left_out(self) -> tuple[Array, Array]:
        """Returns the mean and standard deviation of each run's z, given the other runs."""
        run, is_derivative = self._observations.run, self._observations.is_derivative
        weights, inverse = self._precision()
        variances = 1 / inverse.diagonal(0, 1, 2)
        errors = weights * variances[:, None]
        for row in np.unique(run[is_derivative]):  # a run's derivatives leave with it
            own = np.flatnonzero(run == row)
            first_row = np.linalg.inv(inverse[:, own[:, None], own])[:, :1]
            errors[..., row], variances[:, row] = (
                np.sum(first_row * weights[..., own], -1),
                first_row[:, 0, 0],
            )
        # Only the noise on the warped scale is part of z.
        signal = np.maximum(variances - self._sites.variance - self._run_noise, 0)[:, None, None]
        return (self._z - errors)[:, None][..., ~is_derivative], np.sqrt(signal + self.noise**2)[
            ..., ~is_derivative
        ]

    def _on_coordinates(self, of_trend: Array) -> Array:
        """Takes coefficients of the trend's columns to those of the coordinates of `Functions`."""
        slopes = of_trend[..., :-1] * (self._kernel.slopes / self._kernel.rates).numpy()
        return np.concatenate([slopes, 0 * of_trend[..., -1:], of_trend[..., -1:]], axis=-1)

    def _unwarp(self, z: Array, nodes: Array, masses: Array) -> Array:
        t = np.zeros(z.shape)
        for own, out, warps, noise in zip(z, t, self._inverse_warp, self.noise.ravel(), strict=False):
            rows = (z.shape[1] * z.shape[2], z.shape[3])
            flat = np.ascontiguousarray(own, float).reshape(rows)
            compiled.unwarp(flat, warps, noise * nodes, masses, self._limits, out.reshape(rows))
        return t

    def _solve(self, without_sites: Array, z: Array) -> None:
        self._z = z + (self._observations.side * self._sites.depth)[:, None]
        pairs = zip(without_sites, self._sites.variance, strict=True)
        self._roots = [_cholesky(covariance + np.diag(variance)) for covariance, variance in pairs]

    def _precision(self) -> tuple[Array, Array]:
        """Returns K⁻¹ z and K⁻¹."""
        whitenings = (lapack.dtrtri(root, lower=True)[0] for root in self._roots)
        inverse = np.array([each.T @ each for each in whitenings])
        return self._z @ inverse, inverse


def _cholesky(matrix: Array) -> Array:
    """Runs that the tuning did not have can lie so close together that they need more jitter."""
    root, failure = lapack.dpotrf(matrix.T, lower=True)
    for jitter in np.geomspace(constants.JITTER, 1, 11):
        if not failure:
            break
        root, failure = lapack.dpotrf(matrix + np.diag(jitter * matrix.diagonal()), lower=True)
    return np.asarray(root)


def _fourier_features(
    draws: int, coordinates: int, wanted: bool, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Returns the frequencies, with their phases, and amplitudes of cosines that sum to a Matérn process.

    The frequencies follow Student's law with 5 degrees of freedom. Between the runs only the rare high ones
    matter, so those are drawn more often, and get less weight.
    """
    count, power = constants.FOURIER_FEATURES if wanted else 0, constants.TAIL_EMPHASIS
    strata = (np.arange(count)[:, None] + 1 - rng.random((draws, count, 1))) / max(count, 1)
    chi_square = 2 * special.gammaincinv(5 / 2, strata**power)
    turns = rng.standard_normal((draws, count, coordinates)) * np.sqrt(5 / chi_square) / (2 * np.pi)
    amplitudes = np.sqrt(2 * power * strata ** (power - 1) / max(count, 1))
    return np.concatenate([turns, 0 * strata, rng.random(strata.shape)], axis=-1), amplitudes.mT
