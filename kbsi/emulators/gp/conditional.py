"""The exact posterior given some draws of the hyperparameters: its means, paths and leave-one-out errors."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from kbsi.base.arrays import Array
from kbsi.emulators.gp import censoring, constants
from kbsi.emulators.gp.censoring import Sites
from kbsi.emulators.gp.fitted import Draws
from kbsi.emulators.gp.functions import Functions
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.gp.process import Process


class Conditional(Process):
    """The process conditioned on its observations."""

    def __init__(self, draws: Draws, observations: Observations, reference: Array, limits: Array) -> None:
        super().__init__(draws, observations, reference, limits)
        observed = self.warped(observations)
        covariance = self.covariance(observations)
        self._run_noise = observed.run_noise.numpy()
        self._own_noise = observed.own_noise.numpy()
        diagonal = np.einsum("kii->ki", covariance)
        diagonal += constants.JITTER * diagonal + self._own_noise
        covariance += self._run_noise[..., None] * (observations.run[:, None] == observations.run)

        self._sites = Sites.first(np.tile(observations.side, (len(draws), 1)))
        self._solve(covariance, observed.z.numpy())
        for _ in range(constants.CENSORING_UPDATES if observations.side.any() else 0):
            white = self._whitenings()
            weights = (self._z @ white.mT @ white)[:, 0]
            diagonal = np.einsum("kij,kij->kj", white, white)
            self._sites = censoring.updated(self._sites, observations.side, weights, diagonal)[0]
            self._solve(covariance, observed.z.numpy())

    @property
    def observed(self) -> tuple[Array, Array]:
        """Returns z and the variance of its noise, with each censored run's stand-in in its place."""
        return self._z, self._run_noise + self._own_noise + self._sites.variance

    def functions(self, paths: int, rng: np.random.Generator) -> Functions:
        """Returns each draw's mean and then its paths, for each output in turn.

        A path is one from the prior, plus the mean that its errors at the observations would give (Wilson et
        al. 2020). The mean itself comes from a prior path that is zero.
        """
        prior = self.prior_functions(paths, rng)
        normal = self._normal(paths, rng)
        observations, (draws, _, size) = self.observations, self._z.shape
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
        return self.of_weights(weights, prior)

    def left_out(self) -> tuple[Array, Array]:
        """Returns the mean and standard deviation of each run's z, given the other runs.

        For a normal vector with the covariance K, leaving out observation i gives the error (K⁻¹ z)ᵢ /
        (K⁻¹)ᵢᵢ and the variance 1 / (K⁻¹)ᵢᵢ. So one inverse serves all the runs.
        """
        run, is_derivative = self.observations.run, self.observations.is_derivative
        inverse = np.array([each.T @ each for each in self._whitenings()])
        weights = self._z @ inverse
        variances = 1 / inverse.diagonal(0, 1, 2)
        errors = weights * variances[:, None]
        for row in np.unique(run[is_derivative]):  # a run's derivatives leave with it
            own = np.flatnonzero(run == row)
            first_row = np.linalg.inv(inverse[:, own[:, None], own])[:, :1]
            errors[..., row] = np.sum(first_row * weights[..., own], -1)
            variances[:, row] = first_row[:, 0, 0]
        # Only the noise on the warped scale is part of z.
        signal = np.maximum(variances - self._sites.variance - self._run_noise, 0)[:, None, None]
        mean = (self._z - errors)[:, None]
        std = np.sqrt(signal + self.noise_at(self.observations.u) ** 2)
        return mean[..., ~is_derivative], std[..., ~is_derivative]

    def _solve(self, without_sites: Array, z: Array) -> None:
        self._z = z + (self.observations.side * self._sites.depth)[:, None]
        pairs = zip(without_sites, self._sites.variance, strict=True)
        self._roots = [cholesky(covariance + np.diag(variance)) for covariance, variance in pairs]

    def _whitenings(self) -> Array:
        """Returns each draw's W, with W' W = K⁻¹."""
        return np.array([lapack.dtrtri(root, lower=True)[0] for root in self._roots])


def cholesky(matrix: Array) -> Array:
    """Returns the lower Cholesky factor, with more jitter on the diagonal if it needs that.

    Runs that the tuning did not have can lie so close together that the usual jitter is too little.
    """
    root, failure = lapack.dpotrf(matrix.T, lower=True)
    for jitter in np.geomspace(constants.JITTER, 1, 11):
        if not failure:
            break
        root, failure = lapack.dpotrf(matrix + np.diag(jitter * matrix.diagonal()), lower=True)
    return np.asarray(root)
