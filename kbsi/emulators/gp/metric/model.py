"""The process as a GPyTorch model, and the search for its most probable hyperparameters.

The priors suit standardised inputs and outputs. They were set on the development models in benchmarks/.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from scipy import optimize
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from kbsi.base.arrays import Array, generator
from kbsi.emulators.gp.metric.derivatives import Derivatives

RANK = 3
_NOISE_FLOOR = 1e-8  # keeps the covariance positive definite when runs nearly repeat
_MARGIN_FLOOR = 1e-4  # without one, the likelihood grows without bound as a margin shrinks
_BOUND = 4.5  # prior standard deviations
_MOST_STEPS = 300
_SETTLED = 5e-3  # gain in log posterior over one step


class Normal(gpytorch.Module):
    """A hyperparameter with a normal prior. The optimiser sees its z-score, so that all have one scale."""

    def __init__(self, mean: float, std: float, *shape: int) -> None:
        super().__init__()
        self.mean, self.std = mean, std
        self.register_parameter("score", torch.nn.Parameter(torch.zeros(shape)))
        self.register_prior("prior", gpytorch.priors.NormalPrior(0.0, 1.0, validate_args=False), "score")

    def forward(self) -> torch.Tensor:
        return self.mean + self.std * self.score


class MaternSum(gpytorch.kernels.Kernel):
    """1 + Σ scale Matérn_5/2(|metric (u - u')|)."""

    def terms(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        """Each term's metric and scale."""
        raise NotImplementedError

    def forward(self, x1: torch.Tensor, x2: torch.Tensor, diag: bool = False, **_: Any) -> torch.Tensor:
        covariance = x1.new_ones(())
        for metric, scale in self.terms():
            r = 5**0.5 * self.covar_dist(x1 @ metric.T, x2 @ metric.T, diag=diag)
            covariance = covariance + scale * (1 + r + r**2 / 3) * torch.exp(-r)
        return covariance


class MetricKernel(MaternSum):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.log_inverse_length = Normal(-1.5, 1.0)  # shared by the inputs
        self.log_relevance = Normal(0.0, 1.2, width)
        self.projection = Normal(0.0, 0.4 / width**0.5, RANK, width)
        self.log_scale = Normal(0.5, 1.5)

    def terms(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        inverse_lengths = (self.log_inverse_length() + self.log_relevance()).exp()
        return [(torch.cat([inverse_lengths.diag(), self.projection()]), self.log_scale().exp())]


class RidgeKernel(MaternSum):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.log_inverse_length, self.log_relevance = Normal(-2.0, 1.0), Normal(0.0, 1.2, width)
        self.projection, self.log_steepness = Normal(0.0, 1 / width**0.5, 1, width), Normal(0.5, 1.0)
        self.log_scale, self.log_ridge_scale = Normal(-0.5, 2.0), Normal(-0.5, 1.5)

    def terms(self) -> list[tuple[torch.Tensor, torch.Tensor]]:
        return [
            ((self.log_inverse_length() + self.log_relevance()).exp().diag(), self.log_scale().exp()),
            (self.log_steepness().exp() * self.projection(), self.log_ridge_scale().exp()),
        ]


class Model(gpytorch.models.ExactGP):
    def __init__(self, u: torch.Tensor, form: str, derivatives: Derivatives | None = None) -> None:
        # Each call gives the noise. The likelihood's own would be fixed at a floor that is too high.
        noise = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(len(u)))
        super().__init__(u, torch.zeros(len(u)), noise)
        self.kernel = (RidgeKernel if form == "ridge" else MetricKernel)(u.shape[1])
        self.log_noise = Normal(-8.0, 3.0)
        self.log_margins = torch.nn.ModuleList(
            [Normal(0.0, 2.0), Normal(1.0, 2.0)] if form == "warped" else []
        )
        self.derivatives = derivatives
        if derivatives:
            self.log_derivative_noise = Normal(-8.0, 3.0)
        self.double()

    def forward(self, u: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        if self.derivatives:
            matrix = self.derivatives.joint_covariance(torch, u, *self.kernel.terms()[0])
        else:
            matrix = self.kernel.forward(u, u)
        covariance = gpytorch.linear_operator.to_linear_operator(matrix)  # lazy costs more
        return gpytorch.distributions.MultivariateNormal(u.new_zeros(len(matrix)), covariance)

    def noise(self) -> torch.Tensor:
        return _NOISE_FLOOR + self.log_noise().exp()

    def derivative_noise(self) -> torch.Tensor:
        return _NOISE_FLOOR + self.log_derivative_noise().exp()

    def margins(self) -> list[torch.Tensor]:
        return [_MARGIN_FLOOR + each().exp() for each in self.log_margins]

    def log_posterior(self, t: torch.Tensor) -> torch.Tensor:
        """For outputs t in [0, 1]: the marginal likelihood of their warp, its Jacobian, and the priors."""
        z, slope = t, torch.ones_like(t)
        if margins := self.margins():
            below, above = t + margins[0], 1 - t + margins[1]
            z, slope = below.log() - above.log(), 1 / below + 1 / above
        std = z.std(correction=0).clamp(min=1e-12)
        z, slope, noise = (z - z.mean()) / std, slope / std, self.noise().expand(len(t))
        if self.derivatives:  # by the chain rule
            own = slope[self.derivatives.rows].repeat_interleave(len(self.derivatives.columns))
            z = torch.cat([z, own * torch.from_numpy(self.derivatives.values.ravel())])
            slope, noise = (
                torch.cat([slope, own]),
                torch.cat([noise, self.derivative_noise().expand(len(own))]),
            )
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self)
        return len(z) * likelihood(self.forward(*self.train_inputs), z, noise=noise) + slope.log().sum()


@dataclass(frozen=True)
class Optimum:
    metrics: list[Array]
    scales: list[float]
    noise: float
    margins: list[float]
    derivative_noise: float
    converged: bool
    scores: Array  # every hyperparameter's z-score, from which a search on more runs starts


def maximise(
    u: Array,
    t: Array,
    form: str,
    earlier: Array | None,
    direction: Array | None,
    derivatives: Derivatives | None = None,
) -> Optimum:
    """By L-BFGS-B, for standardised inputs u (N, width) and outputs t (N,) in [0, 1].

    It starts near the `earlier` scores, if any. A ridge starts along the unit vector `direction`.
    """
    model, outputs = Model(torch.from_numpy(u), form, derivatives), torch.from_numpy(t)
    parameters = list(model.parameters())
    with torch.no_grad():
        if earlier is not None:  # part of the way back to the prior, so that a hidden effect can come back
            vector_to_parameters(torch.tensor(0.8 * earlier), parameters)
        # A zero projection is a saddle point. Some noise at first smooths the posterior.
        rng = generator(0, "projection", len(t), int(form == "warped"))
        draws = rng.standard_normal((RANK, u.shape[1])) * (0.5 if earlier is None else 0.2)
        model.kernel.projection.score += torch.tensor(
            draws if direction is None else direction * u.shape[1] ** 0.5
        )
        model.log_noise.score.clamp_(min=1.0 if earlier is None else 0.0)
    start = parameters_to_vector(parameters).detach().numpy().copy()

    def objective(scores: Array) -> tuple[float, Array]:
        vector_to_parameters(torch.tensor(scores), parameters)
        loss = -model.log_posterior(outputs)
        # SciPy's tolerance is relative, and this offset makes it absolute.
        return loss.item() + 1e6, parameters_to_vector(torch.autograd.grad(loss, parameters)).numpy()

    options = {"maxiter": _MOST_STEPS, "ftol": _SETTLED / 1e6, "maxcor": 30}
    bounds = [(-_BOUND, _BOUND)] * len(start)
    found = optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    vector_to_parameters(torch.tensor(found.x), parameters)
    with torch.no_grad():
        return Optimum(
            [metric.numpy() for metric, _ in model.kernel.terms()],
            [scale.item() for _, scale in model.kernel.terms()],
            model.noise().item(),
            [margin.item() for margin in model.margins()],
            model.derivative_noise().item() if derivatives else 0.0,
            bool(found.success),
            found.x,
        )
