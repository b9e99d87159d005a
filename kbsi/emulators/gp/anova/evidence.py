"""Learning the hyperparameters by maximum evidence, with GPyTorch."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import gpytorch
import numpy as np
import torch
from scipy import linalg

from kbsi.base.arrays import Array
from kbsi.emulators.gp.anova.spectra import CONSTANT, KINDS, Spectra, prior, spectra_from
from kbsi.emulators.gp.anova.warp import Warp

_MOST_STEPS = 40
_LONGEST_STEP = 3.0
_SETTLED = 0.25  # gain in log evidence over two steps
_OFFSET_SPREAD = 4.0  # of the prior on a warp's log offset, around its first guess


class AnovaKernel(gpytorch.kernels.Kernel):
    """The ANOVA kernel, among a fixed set of runs. Its inputs are the runs' numbers."""

    def __init__(self, trend: Array) -> None:
        super().__init__()
        self.fixed = torch.from_numpy(trend @ trend.T + CONSTANT)
        self.factors = torch.empty(0, dtype=torch.float64)  # reused: fresh memory costs as much as the sums

    def tune(self, features: Array, spectra: Spectra) -> None:
        self.features = torch.from_numpy(features)  # (d, N, columns)
        self.side_by_side = self.features.permute(1, 0, 2).flatten(1)
        weighted = self.features * torch.from_numpy(spectra.interaction)[:, None]
        self.factors.resize_(len(features), *self.fixed.shape)
        self.product = torch.full_like(self.fixed, spectra.scale)
        for factor, left, right in zip(self.factors, weighted, self.features, strict=True):
            self.product.mul_(torch.mm(left, right.T, out=factor))
        additive = (self.side_by_side * torch.from_numpy(spectra.main.ravel())) @ self.side_by_side.T
        self.matrix = self.fixed + additive + self.product

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, diag: bool = False, **_: Any) -> torch.Tensor:
        rows, columns = x1[..., 0].long(), x2[..., 0].long()
        return (
            self.matrix[rows, columns] if diag else self.matrix.index_select(0, rows).index_select(1, columns)
        )


class Process(gpytorch.models.ExactGP):
    def __init__(self, trend: Array) -> None:
        runs = torch.arange(len(trend), dtype=torch.float64)
        unconstrained = gpytorch.constraints.Positive(transform=None)
        super().__init__(
            runs,
            torch.zeros_like(runs),
            gpytorch.likelihoods.GaussianLikelihood(noise_constraint=unconstrained),
        )
        self.kernel = AnovaKernel(trend)
        self.double().requires_grad_(False)

    def tune(self, features: Array, spectra: Spectra) -> None:
        self.kernel.tune(features, spectra)
        self.likelihood.noise_covar.raw_noise.fill_(spectra.noise)

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    def marginal(self) -> gpytorch.distributions.MultivariateNormal:
        return self.likelihood(self.forward(*self.train_inputs))


@dataclass(frozen=True)
class Optimum:
    theta: Array  # of the kernel alone
    warp: Warp
    log_evidence: float


class Evidence:
    """Minus the log posterior of the hyperparameters.

    They are the kernel's, and then a logarithmic warp's log offset.
    """

    def __init__(self, features: Array, trend: Array, slopes: Array, y: Array, warp: Warp) -> None:
        self.process, self._features, self._slopes = Process(trend), features, slopes
        self._y, self._warp = y, warp
        mean, precision = prior(slopes.shape[1])
        offset = [] if warp.log_offset is None else [warp.log_offset]
        self._kernel_size, self._mean = len(mean), np.append(mean, offset)
        self._precision = linalg.block_diag(precision, np.eye(len(offset)) / _OFFSET_SPREAD**2)

    def start(self, kernel: Array) -> Array:
        return np.concatenate([kernel, self._mean[len(kernel) :]])

    def optimum(self, theta: Array, value: float) -> Optimum:
        return Optimum(theta[: self._kernel_size], self._warp_at(theta), -value)

    def value(self, theta: Array) -> float:
        self._spectra = spectra_from(theta, self._slopes)
        self.process.tune(self._features, self._spectra)
        # An explicit factorisation: left alone, GPyTorch turns to an approximate solver above 800 runs.
        self._root, failed = torch.linalg.cholesky_ex(self.process.marginal().covariance_matrix)
        if failed:
            return np.inf
        z, jacobian = self._warped(theta)
        self._alpha = torch.cholesky_solve(torch.from_numpy(z)[:, None], self._root)[:, 0]
        away = theta - self._mean
        misfit = z @ self._alpha.numpy() + away @ self._precision @ away
        return float(misfit / 2 + self._root.diagonal().log().sum() - jacobian)

    def gradient_and_information(self, theta: Array) -> tuple[Array, Array]:
        """At the point last given to `value`. The information is the average information of REML."""
        kernel, alpha, spectra = self.process.kernel, self._alpha, self._spectra
        features, inverse = kernel.features, torch.cholesky_inverse(self._root)
        d, runs, _ = features.shape
        # For each column of each spectrum: dK/dlog(λ) times alpha, and its trace against K's inverse.
        # Plane 0 is for the main effects, and plane 1 for the interactions.
        applied, solved = torch.empty((2, 2, *features.shape), dtype=torch.float64)
        applied[0] = (alpha @ features)[:, None]
        solved[0] = (inverse @ kernel.side_by_side).view(runs, d, -1).permute(1, 0, 2)
        others = torch.empty_like(inverse)
        for j, own in enumerate(features):
            torch.div(kernel.product, kernel.factors[j], out=others).nan_to_num_()
            torch.mm(others, own * alpha[:, None], out=applied[1, j])
            torch.mm(others.mul_(inverse), own, out=solved[1, j])
        applied.mul_(features)
        traces = solved.mul_(features).sum(2)
        sizes = np.stack([spectra.main, spectra.interaction])
        by_column = (traces - alpha @ applied).numpy() * sizes / 2
        moves = (
            (applied @ torch.from_numpy(self._slopes * sizes[..., None])).sum(0).permute(1, 0, 2).flatten(1)
        )

        noise = float(np.exp(theta[d * KINDS + 1]))
        moves = torch.column_stack([moves, kernel.product @ alpha, noise * alpha])
        shared = (
            np.array([(inverse * kernel.product).sum(), noise * inverse.trace()])
            - (alpha @ moves[:, -2:]).numpy()
        )
        slope = np.append(np.einsum("adp,adpk->dk", by_column, self._slopes), shared / 2)
        # The information vanishes for a term that the runs do not need, though its slope does not.
        blocks = np.einsum(
            "adpk,adpl->dkl", self._slopes * abs(by_column)[..., None], self._slopes, optimize=True
        )
        extra = linalg.block_diag(*blocks, np.diag(abs(shared) / 2)) * 0.3
        if self._warp.log_offset is not None:
            (z_up, up), (z_down, down) = (self._warped(theta + step) for step in (1e-4, -1e-4))
            change = (z_up - z_down) / 2e-4
            slope = np.append(slope, change @ alpha.numpy() - (up - down) / 2e-4)
            moves = torch.column_stack([moves, torch.from_numpy(-np.sqrt(2) * change)])
            extra = linalg.block_diag(extra, 1.0)
        information = (moves.T @ inverse @ moves).numpy() / 2
        return slope + self._precision @ (theta - self._mean), information + extra + self._precision

    def _warp_at(self, theta: Array) -> Warp:
        offset = None if self._warp.log_offset is None else float(np.clip(theta[-1], -30, 8))
        return replace(self._warp, log_offset=offset).standardising(self._y)

    def _warped(self, theta: Array) -> tuple[Array, float]:
        warp = self._warp_at(theta)
        return warp(self._y), float(np.log(warp.slope(self._y) * abs(warp.span)).sum())


def maximise(evidence: Evidence, start: Array) -> Optimum:
    """Damped Newton steps, of which ten or twenty are usually enough."""
    theta = evidence.start(start)
    value = evidence.value(theta)
    damping, gains = 0.1, [np.inf, np.inf]
    for _ in range(_MOST_STEPS if np.isfinite(value) else 0):
        slope, curvature = evidence.gradient_and_information(theta)
        for _ in range(7):
            step = np.linalg.solve(curvature + damping * np.eye(len(theta)), -slope)
            step *= min(1, _LONGEST_STEP / max(abs(step).max(), 1e-12))
            if (trial := evidence.value(theta + step)) < value:
                break
            damping = 6 * damping + 0.1
        else:
            break
        gains.append(value - trial)
        theta, value, damping = theta + step, trial, damping / 3
        if sum(gains[-2:]) < _SETTLED:
            break
    return evidence.optimum(theta, value)
