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


def matern(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the Matérn 5/2 kernel between the rows of a and b, and its factor (1 + r) exp(-r).

    GPyTorch's gives the same values. This one makes fewer passes over memory, which is most of a study's
    time.
    """
    squares_a, squares_b = (each.square().sum(-1, keepdim=True) for each in (a, b))
    left = torch.cat([-2 * a, squares_a, torch.ones_like(squares_a)], -1)
    right = torch.cat([b, torch.ones_like(squares_b), squares_b], -1)
    squares = (5 * left @ right.mT).abs_()
    r = squares.sqrt()
    decay = r.neg().exp_()
    factor = r.add_(1).mul_(decay)
    return squares.mul_(decay).div_(3).add_(factor), factor


class _Matern(torch.autograd.Function):
    """`matern`, with its derivative in closed form: ∂k/∂a = 5/3 (1 + r) exp(-r) (b - a)."""

    @staticmethod
    def forward(context: Any, a: Tensor, b: Tensor) -> Tensor:
        values, factor = matern(a, b)
        context.save_for_backward(a, b, factor)
        return values

    @staticmethod
    def backward(context: Any, outer: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        a, b, factor = context.saved_tensors
        weights = outer * factor
        along_a = weights @ b - weights.sum(-1).unsqueeze(-1) * a
        along_b = weights.mT @ a - weights.sum(-2).unsqueeze(-1) * b
        return 5 / 3 * along_a, 5 / 3 * along_b


class Features(NamedTuple):
    metric: Tensor  # the coordinates in which the Matérn term measures distance
    trend: Tensor  # columns whose inner product is the trend's kernel


class Kernel(gpytorch.kernels.Kernel):  # type: ignore[misc]
    """It takes points as `kernel_inputs` gives them. The ANOVA term's sparse products are added apart."""

    def __init__(self, hyperparameters: Hyperparameters, owners: Array) -> None:
        super().__init__()
        self.h, self.owners = hyperparameters, owners
        relevance = hyperparameters["relevance"]
        self._relevance = relevance[..., self.owners]
        self._shares = self._relevance / relevance.norm(dim=-1, keepdim=True)

    def features(self, u: Tensor) -> Features:
        """From the standardised inputs u, (N, columns)."""
        h, inner = self.h, u.clamp(-BEND_REACH, BEND_REACH)
        growth = torch.expm1(h["bend"] * inner)
        bent = growth / h["bend"] + (1 + growth) * (u - inner)
        directions = h["ridge_direction"].squeeze(-2).unflatten(-1, (u.shape[-1], -1)) * self._shares.mT
        steepness = h["ridge_steepness"]
        # The last factor keeps a ridge's variance near 1, be it a straight line or a step.
        ridges = torch.tanh(steepness * (bent @ directions + h["ridge_offset"])) * (1 + steepness**-2).sqrt()
        metric = [bent * (h["input_rate"] * self._relevance), ridges * h["ridge_rate"]]
        slope = h["input_slope"] / h["relevance"].shape[-1] ** 0.5
        trend = [torch.ones_like(bent[..., :1]), bent * slope, ridges * h["ridge_slope"]]
        return Features(torch.cat(metric, -1), torch.cat(trend, -1))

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
        return metric + trend + anova  # type: ignore[no-any-return]


def main_effects(basis: Array) -> Tensor:
    """Takes the result of `anova.polynomials` to the main effects' columns, (N, degrees × columns)."""
    return torch.from_numpy(basis[1 : EFFECT_DEGREE + 1].reshape(-1, basis.shape[-1])).T


def kernel_inputs(u: Array, basis: Array) -> Tensor:
    return torch.cat([torch.from_numpy(u), main_effects(basis)], -1)
