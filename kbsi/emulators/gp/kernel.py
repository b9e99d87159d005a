"""The kernel: a Matérn term in a learned metric, a trend, and an ANOVA term.

Hyperparameters have the shape (..., 1, size), where the leading axis, if any, runs over chains.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from torch import Tensor

from kbsi.base.arrays import Array
from kbsi.emulators.gp.constants import BEND_REACH, EFFECT_DEGREE

Hyperparameters = Mapping[str, Tensor]
_LOG_2 = float(np.log(2))


def _distances(a: Tensor, b: Tensor) -> Tensor:
    """Returns r / log 2, where r is √5 times the distance between rows. A power of 2 is faster than exp."""
    scale = 5 / _LOG_2**2
    squares_a, squares_b = (scale * each.square().sum(-1, keepdim=True) for each in (a, b))
    return ((-2 * scale * a) @ b.mT).add_(squares_a).add_(squares_b.mT).abs_().sqrt_()


def _profile(distances: Tensor) -> tuple[Tensor, Tensor]:
    """Returns (1 + r + r² / 3) exp(-r) and exp(r)."""
    growth = distances.exp2()
    return distances.addcmul(distances, distances, value=_LOG_2 / 3).mul_(_LOG_2).add_(1).div_(growth), growth


def matern(a: Tensor, b: Tensor) -> Tensor:
    """Returns the Matérn 5/2 kernel between the rows of a and b.

    GPyTorch's gives the same values, with more passes over memory. This is much of a study's time.
    """
    return _profile(_distances(a, b))[0]


class _Matern(torch.autograd.Function):
    """`matern`, with its derivative in closed form: ∂k/∂a = 5/3 (1 + r) exp(-r) (b - a)."""

    @staticmethod
    def forward(context: Any, a: Tensor, b: Tensor) -> Tensor:
        distances = _distances(a, b)
        values, growth = _profile(distances)
        context.save_for_backward(a, b, distances.mul_(_LOG_2).add_(1).div_(growth))
        return values

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, Tensor]:
        a, b, factor = context.saved_tensors
        weights = outer * factor
        along_a = weights @ b - weights.sum(-1).unsqueeze(-1) * a
        along_b = weights.mT @ a - weights.sum(-2).unsqueeze(-1) * b
        return 5 / 3 * along_a, 5 / 3 * along_b


class Features(NamedTuple):
    metric: Tensor  # the coordinates in which the Matérn term measures distance
    trend: Tensor  # columns whose inner product is the trend's kernel


class Kernel(gpytorch.kernels.Kernel):
    """It takes points as `kernel_inputs` gives them. The ANOVA term's sparse products are added apart."""

    def __init__(self, hyperparameters: Hyperparameters, owners: Array) -> None:
        super().__init__()
        self.h, self.owners = hyperparameters, owners
        relevance = hyperparameters["relevance"]
        self._relevance = relevance[..., self.owners]
        self._shares = self._relevance / relevance.norm(dim=-1, keepdim=True)

    def features(self, u: Tensor) -> Features:
        """From the standardised inputs u, (N, columns)."""
        # The points lie along the last axis here, where torch works fastest.
        h, u = {name: values.mT for name, values in self.h.items()}, u.mT
        inner = u.clamp(-BEND_REACH, BEND_REACH)
        growth = torch.expm1(h["bend"] * inner)
        bent = growth / h["bend"] + (1 + growth) * (u - inner)
        directions = (
            self.h["ridge_direction"].squeeze(-2).unflatten(-1, (-1, len(self.owners))) * self._shares
        )
        steepness = h["ridge_steepness"]
        # The last factor keeps a ridge's variance near 1, be it a straight line or a step.
        ridges = torch.tanh(steepness * (directions @ bent + h["ridge_offset"])) * (1 + steepness**-2).sqrt()
        metric = [bent * (h["input_rate"] * self._relevance.mT), ridges * h["ridge_rate"]]
        slope = h["input_slope"] / self.h["relevance"].shape[-1] ** 0.5
        trend = [torch.ones_like(bent[..., :1, :]), bent * slope, ridges * h["ridge_slope"]]
        return Features(torch.cat(metric, -2).mT, torch.cat(trend, -2).mT)

    def effect_sizes(self) -> Tensor:
        """Returns the standard deviation of the coefficient of each column of `main_effects`."""
        h = self.h
        by_column = h["effects_size"] * h["effect_size"][..., self.owners] * self._shares.sqrt()
        degrees = torch.from_numpy(np.arange(1.0, EFFECT_DEGREE + 1))[:, None]
        return (degrees ** -h["effects_decay"] * by_column).flatten(-2).unsqueeze(-2)

    def forward(self, x1: Tensor, x2: Tensor, **_: Any) -> Tensor:
        columns = len(self.owners)
        one = self.features(x1[..., :columns])
        other = one if x2 is x1 else self.features(x2[..., :columns])
        metric = self.h["metric_size"] ** 2 * _Matern.apply(one.metric, other.metric)
        trend = one.trend @ other.trend.mT
        anova = (x1[..., columns:] * self.effect_sizes() ** 2) @ x2[..., columns:].mT
        return metric + trend + anova


def main_effects(basis: Array) -> Tensor:
    """Takes the result of `anova.polynomials` to the main effects' columns, (N, degrees × columns)."""
    return torch.from_numpy(basis[1 : EFFECT_DEGREE + 1].reshape(-1, basis.shape[-1])).T


def kernel_inputs(u: Array, basis: Array) -> Tensor:
    return torch.cat([torch.from_numpy(u), main_effects(basis)], -1)
