"""The process given the runs: exact, or for many runs on a subset of them as centres."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from kbsi.base.arrays import Array, chunks
from kbsi.emulators.gp.anova.spectra import CONSTANT, Spectra
from kbsi.emulators.gp.anova.trend import Trend
from kbsi.emulators.gp.cholesky import stable_cholesky

MOST_EXACT = 3000
_CENTRES = 2000


@dataclass(frozen=True)
class Expansion:
    """c functions of the form constant + Σ_j φ_j main_j + Σ_m weights_m Π_j φ_j factors_jm."""

    constant: Array  # (c,)
    main: Array  # (d, columns, c)
    factors: Array  # (d, columns, M)
    weights: Array  # (M, c)

    def __call__(self, features: Array) -> Array:
        values = np.empty((features.shape[1], len(self.constant)))
        for rows in chunks(len(values), 2**17 // len(self.weights) + 16):
            products = np.ones((rows.stop - rows.start, len(self.weights)))
            for own, factors in zip(features[:, rows], self.factors, strict=True):
                products *= own @ factors
            values[rows] = (
                self.constant + (features[:, rows] @ self.main).sum(axis=0) + products @ self.weights
            )
        return values


class Posterior:
    def __init__(
        self, features: Array, spectra: Spectra, trend: Trend, gap_variance: Array | float = 0.0
    ) -> None:
        """`gap_variance` is further noise on runs that came after the tuning and fell into a step's gap."""
        self._features, self._spectra, self._trend = features, spectra, trend
        runs = features.shape[1]
        self.sparse = runs > MOST_EXACT
        self._centres = features[:, :_CENTRES] if self.sparse else features
        self.noise = spectra.noise
        matrix = self._covariance(self._centres)
        extra = 0 if self.sparse else gap_variance
        self._root = stable_cholesky(matrix + np.diag(np.full(len(matrix), self.noise) + extra))
        if self.sparse:
            self._white = np.concatenate(
                [
                    linalg.solve_triangular(self._root, self._covariance(features[:, rows]).T, lower=True)
                    for rows in chunks(runs, 2000)
                ],
                axis=1,
            )
            # What the centres cannot express acts as further noise.
            self.noise += max(float((self._prior_variance() - (self._white**2).sum(axis=0)).mean()), 0.0)
            self._inner_root = stable_cholesky(self._white @ self._white.T + self.noise * np.eye(_CENTRES))

    def mean(self, z: Array) -> Expansion:
        return self._expansion(self._coefficients(z[:, None]))

    def leave_one_out(self, z: Array) -> tuple[Array, Array]:
        """Each run's error when it is predicted from the others, and the predicted standard deviation."""
        if not self.sparse:
            return linalg.cho_solve((self._root, True), z) / self._precisions, self._precisions**-0.5
        projected = linalg.solve_triangular(self._inner_root, self._white, lower=True)
        remainder = np.maximum(1 - np.einsum("mi,mi->i", projected, projected), 1e-9)
        return (z - (projected @ z) @ projected) / remainder, np.sqrt(self.noise / remainder)

    def paths(self, z: Array, count: int, inflation: float, rng: np.random.Generator) -> Expansion:
        """The mean, then whole posterior paths: draws from the prior, corrected by the runs z, (N, 1)."""
        prior = self._prior_paths(count, inflation, rng)
        noise = np.sqrt(self._spectra.noise) * inflation * rng.standard_normal((len(z), count + 1))
        noise[:, 0] = 0
        update = self._expansion(self._coefficients(z - prior(self._features) - noise))
        return Expansion(
            update.constant + prior.constant,
            update.main + prior.main,
            np.concatenate([update.factors, prior.factors], axis=2),
            np.concatenate([update.weights, prior.weights]),
        )

    def best_levels(self, z: Array) -> tuple[float, float]:
        """The factor on the whole kernel, and the noise, that maximise the evidence of these runs."""
        sizes, axes = np.linalg.eigh(self._covariance(self._centres))
        noises = np.append(self.noise, np.logspace(-8, 1, 37))
        spectrum = np.maximum(sizes, 0) + noises[:, None]
        factors = ((z @ axes) ** 2 / spectrum).mean(axis=1)
        best = (np.log(factors) + np.log(spectrum).mean(axis=1)).argmin()
        return float(factors[best]), float(factors[best] * noises[best])

    def precision(self) -> Array:
        return linalg.cho_solve((self._root, True), np.eye(len(self._root)))

    @cached_property
    def _precisions(self) -> Array:
        return (linalg.lapack.dtrtri(self._root, lower=1)[0] ** 2).sum(axis=0)

    def _covariance(self, features: Array) -> Array:
        spectra, centres = self._spectra, self._centres
        product, symmetric = (
            np.full((features.shape[1], centres.shape[1]), spectra.scale),
            features is centres,
        )
        for rows in chunks(len(product), 2**17 // centres.shape[1]):  # to stay in the processor's cache
            columns = slice(rows.stop if symmetric else None)
            block = product[rows, columns].copy()
            for own, other, spectrum in zip(
                features[:, rows], centres[:, columns], spectra.interaction, strict=True
            ):
                block *= (own * spectrum) @ other.T
            if symmetric:
                product[columns, rows] = block.T
            product[rows, columns] = block
        additive = np.hstack(list(features * spectra.main[:, None])) @ np.hstack(list(centres)).T
        return CONSTANT + additive + product + self._trend.columns(features) @ self._trend.columns(centres).T

    def _prior_variance(self) -> Array:
        main, factors = (
            np.einsum("dip,dip,dp->di", self._features, self._features, spectrum)
            for spectrum in (self._spectra.main, self._spectra.interaction)
        )
        trend = (self._trend.columns(self._features) ** 2).sum(axis=1)
        return CONSTANT + main.sum(axis=0) + self._spectra.scale * factors.prod(axis=0) + trend

    def _coefficients(self, z: Array) -> Array:
        if not self.sparse:
            return linalg.cho_solve((self._root, True), z)
        white = linalg.cho_solve((self._inner_root, True), self._white @ z)
        return linalg.solve_triangular(self._root, white, lower=True, trans="T")

    def _trend_factors(self) -> Array:
        return np.eye(self._features.shape[2])[self._trend.degrees].transpose(1, 2, 0)

    def _expansion(self, alpha: Array) -> Expansion:
        spectra, centres = self._spectra, self._centres.transpose(0, 2, 1)
        trend = self._trend.sizes[:, None] * (self._trend.columns(self._centres).T @ alpha)
        return Expansion(
            CONSTANT * alpha.sum(axis=0),
            spectra.main[..., None] * (centres @ alpha),
            np.concatenate([spectra.interaction[..., None] * centres, self._trend_factors()], axis=2),
            np.concatenate([spectra.scale * alpha, trend]),
        )

    def _prior_paths(self, count: int, inflation: float, rng: np.random.Generator) -> Expansion:
        """Function 0 is zero. Products of random factors have the interactions' covariance, on average."""
        spectra, products = self._spectra, 160

        def draws(*shape: int) -> Array:
            return inflation * rng.standard_normal((*shape, count + 1)) * (np.arange(count + 1) > 0)

        factors = np.sqrt(spectra.interaction)[..., None] * rng.choice(
            [-1.0, 1.0], (*spectra.main.shape, products)
        )
        factors[:, 0] = 1
        return Expansion(
            np.sqrt(CONSTANT) * draws(),
            np.sqrt(spectra.main)[..., None] * draws(*spectra.main.shape),
            np.concatenate([factors, self._trend_factors()], axis=2),
            np.concatenate(
                [
                    np.sqrt(spectra.scale / products) * draws(products),
                    self._trend.sizes[:, None] * draws(len(self._trend.sizes)),
                ]
            ),
        )
