"""The process as a GPyTorch model, and the search for its most probable hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import gpytorch
import numpy as np
import torch
from scipy import linalg, optimize
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from kbsi.base.arrays import Array
from kbsi.emulators.gp.anova.spectra import CONSTANT, KINDS, LOG_LIMITS, NOISE_FLOOR, Spectra, prior
from kbsi.emulators.gp.anova.warp import Warp

_MOST_STEPS = 60
_SETTLED = 0.25  # gain in log posterior over two steps
_OFFSET_STD = 4.0  # of the prior on a warp's log offset, around its first guess
_OFFSET_LIMITS = (-30, 8)
_SECOND_ORDER_SHARE = 0.3  # see `_information`; it changes the steps, and not the optimum
_FIRST_RADIUS = 3.0  # of the trust region, for each input


@lru_cache(maxsize=4)
def _kernel_prior(d: int) -> gpytorch.priors.Prior:
    mean, precision = map(torch.from_numpy, prior(d))
    return gpytorch.priors.MultivariateNormalPrior(mean, precision_matrix=precision, validate_args=False)


class AnovaKernel(gpytorch.kernels.Kernel):
    """With its noise. An input point is its trend's columns, and then each input's basis functions."""

    def __init__(self, slopes: Array) -> None:
        super().__init__()
        self.slopes, self.d = torch.from_numpy(slopes), slopes.shape[1]
        self.used = self.slopes.any(dim=-1)
        self.used[1, :, 0] = True  # the 1 of 1 + B_j
        self.theta = torch.nn.Parameter(torch.zeros(self.d * KINDS + 2, dtype=torch.float64))
        self.register_prior("prior", _kernel_prior(self.d), "theta")

    def sizes(self) -> tuple[torch.Tensor, torch.Tensor]:
        """The spectra (2, d, columns) of main effects and interactions; and the scale and the noise."""
        logs = torch.einsum("adpk,dk->adp", self.slopes, self.theta[:-2].view(self.d, KINDS))
        return logs.clamp(*LOG_LIMITS).exp() * self.used, self.theta[-2:].clamp(*LOG_LIMITS).exp()

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, **_: Any) -> torch.Tensor:
        """Each row has its own copy of the sizes, so that one backward pass gives a derivative for each."""
        self.by_row = [each.expand(len(x1), *each.shape) for each in self.sizes()]
        spectra, (scale, noise) = self.by_row[0], self.by_row[1].unbind(1)
        (trend1, own), (trend2, other) = (x.tensor_split([-self.used[0].numel()], dim=1) for x in (x1, x2))
        main, interaction = (spectra * own.view(len(x1), 1, self.d, -1)).unbind(1)
        product = scale[:, None]
        for left, right in zip(interaction.unbind(1), other.view(len(x2), self.d, -1).unbind(1), strict=True):
            product = product * (left @ right.T)
        smooth = CONSTANT + trend1 @ trend2.T + main.flatten(1) @ other.T + product
        return smooth + noise.diag() if x1 is x2 else smooth


class Model(gpytorch.models.ExactGP):
    def __init__(self, features: Array, trend: Array, slopes: Array, y: Array, warp: Warp) -> None:
        points = torch.from_numpy(np.hstack([trend, *features]))
        self._floor = torch.full((len(y),), NOISE_FLOOR, dtype=torch.float64)
        # Each call gives this noise. The likelihood's own would be fixed at a floor that is too high.
        likelihood = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(len(y)).double())
        super().__init__(points, torch.from_numpy((y - warp.edge) / warp.span), likelihood)
        self.logarithmic = warp.log_offset is not None
        self.kernel = AnovaKernel(slopes)
        if warp.log_offset is not None:
            self.log_offset = torch.nn.Parameter(torch.tensor(warp.log_offset, dtype=torch.float64))
            normal = gpytorch.priors.NormalPrior(warp.log_offset, _OFFSET_STD, validate_args=False)
            self.register_prior("prior", normal.double(), "log_offset")

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        self.covariance = self.kernel.forward(x, x)
        operator = gpytorch.linear_operator.to_linear_operator(self.covariance)  # lazy costs more
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), operator)

    def warped(self, log_offset: torch.Tensor | None) -> tuple[torch.Tensor, torch.Tensor]:
        """The standardised outputs, and the log of that map's Jacobian."""
        f, slope = self.train_targets, torch.ones_like(self.train_targets)
        if log_offset is not None:
            shifted = f + log_offset.clamp(*_OFFSET_LIMITS).exp()
            f, slope = shifted.log(), 1 / shifted
        std = f.std(correction=0)
        std = std if std > 0 else torch.ones_like(std)
        return (f - f.mean()) / std, (slope / std).log().sum()

    def log_posterior(self) -> torch.Tensor:
        """Minus infinity where rounding leaves the covariance indefinite."""
        process = self.forward(*self.train_inputs)
        self.root, failed = torch.linalg.cholesky_ex(self.covariance.detach() + self._floor.diag())
        if failed:
            return torch.tensor(-np.inf)
        self.z, jacobian = self.warped(self.log_offset if self.logarithmic else None)
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        return len(self.z) * likelihood(process, self.z, noise=self._floor) + jacobian


def _information(model: Model, by_row: list[torch.Tensor]) -> Array:
    """An approximation of minus the Hessian that is positive definite. `by_row` is the gradient in the sizes.

    It is the average information J' K⁻¹ J / 2, with J the Jacobian of K α at fixed α = K⁻¹ z (Gilmour,
    Thompson and Cullis 1995), plus the prior's precision. J vanishes for a term that the runs do not need. So
    the second derivative of the exponential, from log sizes to sizes, is added in absolute value.
    """
    kernel, alpha = model.kernel, torch.cholesky_solve(model.z.detach()[:, None], model.root)
    spectra, shared = (each[0].detach() for each in kernel.by_row)
    of_spectra, of_shared = torch.autograd.grad((model.covariance @ alpha).sum(), kernel.by_row)
    columns = [torch.einsum("nadp,adpk->ndk", of_spectra, spectra[..., None] * kernel.slopes).flatten(1)]
    columns.append(of_shared * shared)
    pulls = (by_row[0].sum(0) * spectra).abs()[..., None] * kernel.slopes
    blocks = [*torch.einsum("adpk,adpl->dkl", pulls, kernel.slopes), (by_row[1].sum(0) * shared).abs().diag()]
    extra = _SECOND_ORDER_SHARE * linalg.block_diag(*blocks) + prior(kernel.d)[1]
    if model.logarithmic:
        offset = model.log_offset.detach()
        change = torch.autograd.functional.jvp(model.warped, offset, torch.ones_like(offset))[1][0]
        columns.insert(0, -(2**0.5) * change[:, None])
        extra = linalg.block_diag(1 + _OFFSET_STD**-2, extra)
    white = torch.linalg.solve_triangular(model.root, torch.hstack(columns), upper=False)
    return np.asarray((white.T @ white).numpy() / 2 + extra)


@dataclass(frozen=True)
class Optimum:
    theta: Array  # of the kernel alone
    spectra: Spectra
    warp: Warp
    log_posterior: float
    converged: bool


def maximise(features: Array, trend: Array, slopes: Array, y: Array, warp: Warp, start: Array) -> Optimum:
    """By SciPy's dogleg trust-region method, with the average information in the Hessian's place."""
    model = Model(features, trend, slopes, y, warp)
    parameters = list(model.parameters())  # any log offset, and then the kernel's
    offset = [] if warp.log_offset is None else [warp.log_offset]
    last: dict[str, Any] = {}

    def value(at: Array) -> float:
        if not np.array_equal(at, last.get("at", [])):
            vector_to_parameters(torch.tensor(at), parameters)
            last.clear()
            last.update(at=at.copy(), loss=-model.log_posterior())
        return float(last["loss"].item())

    def derivatives(at: Array) -> tuple[Array, Array]:
        if not np.isfinite(value(at)):
            return np.zeros(len(at)), np.eye(len(at))
        if "derivatives" not in last:
            wanted = [*parameters, *model.kernel.by_row]
            *gradient, of_spectra, of_shared = torch.autograd.grad(last["loss"], wanted, retain_graph=True)
            information = _information(model, [of_spectra, of_shared])
            last["derivatives"] = parameters_to_vector(gradient).numpy(), information
        return last["derivatives"]

    values = [np.inf, np.inf]

    def stop_when_settled(intermediate_result: optimize.OptimizeResult) -> None:
        if intermediate_result.fun < values[-1]:
            values.append(intermediate_result.fun)
        if values[-3:][0] - values[-1] < _SETTLED:
            raise StopIteration

    found = optimize.minimize(
        value,
        np.append(offset, start),
        method="dogleg",
        jac=lambda at: derivatives(at)[0],
        hess=lambda at: derivatives(at)[1],
        callback=stop_when_settled,
        options={"maxiter": _MOST_STEPS, "initial_trust_radius": _FIRST_RADIUS * model.kernel.d**0.5},
    )
    vector_to_parameters(torch.tensor(found.x), parameters)
    (main, interaction), (scale, noise) = (each.detach().numpy() for each in model.kernel.sizes())
    log_offset = float(np.clip(found.x[0], *_OFFSET_LIMITS)) if offset else None
    return Optimum(
        found.x[len(offset) :],
        Spectra(main, interaction, float(scale), float(noise) + NOISE_FLOOR),
        replace(warp, log_offset=log_offset).standardising(y),
        -float(found.fun),
        bool(np.isfinite(found.fun) and found.nit < _MOST_STEPS),
    )
