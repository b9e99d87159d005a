"""The process given one draw of its hyperparameters: its mean, its paths, and its leave-one-out errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from kbsi.base.arrays import Array, chunks
from kbsi.emulators.gp import censoring, constants
from kbsi.emulators.gp.anova import Products
from kbsi.emulators.gp.censoring import Sites
from kbsi.emulators.gp.fitted import Draw
from kbsi.emulators.gp.kernel import Kernel, main_effects, matern
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.gp.warp import Warp

_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(constants.NOISE_NODES)


class Coefficients(NamedTuple):
    """Of c functions. Each tensor has a row for each basis function, and c columns."""

    kernels: Tensor  # the Matérn term, centred on each observation
    waves: Tensor  # its random Fourier features
    trend: Tensor
    effects: Tensor
    products: Tensor


@dataclass(frozen=True)
class Functions:
    """Some functions on the warped scale, each a sum of basis functions."""

    kernel: Kernel
    products: Products
    centres: Tensor
    frequencies: Tensor  # (waves, coordinates)
    phases: Tensor  # (waves, 1)
    coefficients: Coefficients

    def __call__(self, u: Array, basis: Array) -> Tensor:
        """Takes standardised inputs and their polynomials to (N, c)."""
        own, features = self.coefficients, self.kernel.features(torch.from_numpy(u))
        values = own.trend.T @ features.trend.T + own.effects.T @ main_effects(basis).T
        values += own.products.T @ torch.from_numpy(self.products.values(basis))
        for rows in chunks(len(u), constants.VALUES_AT_ONCE // max(len(self.centres), len(self.phases))):
            points = features.metric[rows]
            values[:, rows] += own.kernels.T @ matern(self.centres, points)
            if len(self.phases):
                values[:, rows] += own.waves.T @ torch.addmm(self.phases, self.frequencies, points.T).cos_()
        return values.double().T

    def in_single_precision(self) -> Functions:
        kernel = Kernel({name: each.float() for name, each in self.kernel.h.items()}, self.kernel.owners)
        coefficients = Coefficients(*(each.float() for each in self.coefficients))
        centres, frequencies, phases = (
            each.float() for each in (self.centres, self.frequencies, self.phases)
        )
        return Functions(kernel, self.products, centres, frequencies, phases, coefficients)


class Conditional:
    def __init__(self, draw: Draw, observations: Observations, reference: Array, limits: Array) -> None:
        h = {name: torch.from_numpy(values) for name, values in draw.hyperparameters.items()}
        self._kernel, self._warp = Kernel(h, observations.inputs.owners), Warp(h, reference)
        self._observations, self._products, self._limits = observations, draw.products, limits.tolist()
        self._features = self._kernel.features(torch.from_numpy(observations.u))
        self._product_columns = torch.from_numpy(draw.products.values(observations.basis))
        # Standard deviations: on the warped scale, and on that of the output's range.
        self.noise, self.output_noise = float(h["noise"]), float(h["output_noise"])

        self._sites = Sites.first(observations.side)
        of_products = self._product_columns.T @ self._product_columns
        without_sites = observations.covariance(
            self._kernel, self._warp, of_products, Sites(*np.zeros_like(self._sites))
        )
        self._solve(without_sites)
        for _ in range(constants.CENSORING_UPDATES if observations.side.any() else 0):
            inverse = torch.cholesky_inverse(self._root)
            weights, precision = (inverse @ self._z).numpy(), inverse.diagonal().numpy()
            self._sites = censoring.updated(self._sites, observations.side, weights, precision)[0]
            self._solve(without_sites)

    def functions(self, paths: int, rng: np.random.Generator) -> Functions:
        """Returns the mean, and then the paths.

        A path is one from the prior, plus the mean that its errors at the observations would give (Wilson et
        al. 2020). The mean itself comes from a prior path that is zero.
        """

        def normal(rows: int) -> Tensor:
            return torch.from_numpy(np.pad(rng.standard_normal((rows, paths)), ((0, 0), (1, 0))))

        observations, size = self._observations, self._kernel.h["metric_size"]
        effect_sizes, centres = self._kernel.effect_sizes().T, self._features.metric
        frequencies, phases, amplitudes = _fourier_features(centres.shape[1], paths > 0, rng)
        from_prior = Coefficients(
            kernels=torch.from_numpy(np.zeros((len(centres), 1 + paths))),
            waves=size * amplitudes * normal(len(phases)),
            trend=normal(self._features.trend.shape[1]),
            effects=effect_sizes * normal(len(effect_sizes)),
            products=normal(len(self._products)),
        )
        prior = Functions(self._kernel, self._products, centres, frequencies, phases, from_prior)
        of_run, alone = (
            each.sqrt()[:, None] for each in observations.noise(self._kernel, self._warp, self._sites)
        )
        noise = of_run * normal(len(centres))[observations.run] + alone * normal(len(centres))
        errors = self._z[:, None] - prior(observations.u, observations.basis) - noise
        weights = torch.cholesky_solve(errors, self._root)
        updated = Coefficients(
            kernels=size**2 * weights,
            waves=from_prior.waves,
            trend=from_prior.trend + self._features.trend.T @ weights,
            effects=from_prior.effects + effect_sizes**2 * (main_effects(observations.basis).T @ weights),
            products=from_prior.products + self._product_columns @ weights,
        )
        return replace(prior, coefficients=updated)

    def output(self, z: Tensor) -> Tensor:
        """Undoes the warp, as far as a floor or ceiling allows."""
        return self._warp.inverse(z).clamp_(*self._limits)

    def with_noise(self, z: Tensor, scores: Tensor) -> Tensor:
        """Returns the output with both kinds of noise, from one standard normal score."""
        plain, noisy = self.output(z), self.output(z + self.noise * scores)
        free = (self._limits[0] < noisy) & (noisy < self._limits[1])
        return plain + torch.hypot(noisy - plain, free * self.output_noise * scores).copysign(scores)

    def moment(self, z: Tensor, std: Tensor | float, power: int = 1) -> Tensor:
        """Returns the mean of the output to that power, where the warped one is normal about z."""
        nodes = torch.from_numpy(_NODES).view(-1, *[1] * z.dim())
        values = self.output(z + nodes * std)
        return torch.tensordot(
            torch.from_numpy(_MASSES / _MASSES.sum()), values if power == 1 else values**power, 1
        )

    @cached_property
    def left_out(self) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of each run's warped output, given the other runs."""
        run, is_derivative = self._observations.run, self._observations.is_derivative
        inverse = torch.cholesky_inverse(self._root)
        weights, variances = inverse @ self._z, inverse.diagonal().reciprocal()
        errors = weights * variances
        for row in np.unique(run[is_derivative]):  # a run's derivatives leave with it
            own = np.flatnonzero(run == row)
            first_row = torch.linalg.inv(inverse[own][:, own])[0]
            errors[row], variances[row] = first_row @ weights[own], first_row[0]
        variances -= torch.from_numpy(self._sites.variance) + self._observations.output_noise(
            self._kernel, self._warp
        )
        variances.clamp_(min=self.noise**2)
        return (self._z - errors)[~is_derivative], variances.sqrt()[~is_derivative]

    def _solve(self, without_sites: Tensor) -> None:
        self._z = self._observations.warped(self._warp, self._sites)[0]
        self._root = _cholesky(without_sites + torch.from_numpy(self._sites.variance).diag())


def _cholesky(matrix: Tensor) -> Tensor:
    """Runs that the tuning did not have can lie so close together that they need more jitter."""
    root, failure = torch.linalg.cholesky_ex(matrix)
    for jitter in np.geomspace(constants.JITTER, 1, 11):
        if not failure:
            break
        root, failure = torch.linalg.cholesky_ex(matrix + jitter * matrix.diagonal().diag())
    return root


def _fourier_features(coordinates: int, wanted: bool, rng: np.random.Generator) -> tuple[Tensor, ...]:
    """Returns the frequencies, phases and amplitudes of cosines whose random sum has the Matérn covariance.

    The frequencies follow Student's law with 5 degrees of freedom. Between the runs only the rare high ones
    matter, so those are drawn more often, and get less weight.
    """
    count, power = constants.FOURIER_FEATURES if wanted else 0, constants.TAIL_EMPHASIS
    strata = (np.arange(count)[:, None] + 1 - rng.random((count, 1))) / max(count, 1)
    chi_square = 2 * special.gammaincinv(5 / 2, strata**power)
    frequencies = rng.standard_normal((count, coordinates)) * np.sqrt(5 / chi_square)
    amplitudes = np.sqrt(2 * power * strata ** (power - 1) / max(count, 1))
    return tuple(map(torch.from_numpy, (frequencies, rng.uniform(0, 2 * np.pi, (count, 1)), amplitudes)))
