"""The kernel: a Matérn term in a learned metric, a trend, and an ANOVA term.

Hyperparameters have the shape (chains or draws, 1, size).
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbsi.base.arrays import Array
from kbsi.emulators.gp import compiled
from kbsi.emulators.gp.constants import BEND_REACH, BEND_STEP, EFFECT_DEGREE
from kbsi.emulators.gp.inputs import Inputs

Hyperparameters = Mapping[str, Tensor]


class Features(NamedTuple):
    metric: Tensor  # the coordinates in which the Matérn term measures distance
    trend: Tensor  # columns whose inner product is the trend's kernel


class Kernel:
    """The kernel without the sparse products, which are added separately.

    It takes a point as its active columns and then its `main_effects`.
    """

    def __init__(self, h: Hyperparameters, inputs: Inputs) -> None:
        owners = inputs.owners
        relevance = h["relevance"]
        steepness = h["ridge_steepness"]
        own = relevance[..., owners]
        shares = own / relevance.norm(dim=-1, keepdim=True)
        self.bends = h["bend"]
        self.metric_variance = h["metric_size"].square()
        self.directions = h["ridge_direction"].view(len(own), -1, len(owners)) * shares * steepness.mT
        self.offsets = h["ridge_offset"] * steepness
        # This keeps a ridge's variance near 1, be it a straight line or a step.
        gain = (1 + steepness**-2).sqrt()
        # The rates scale the bent inputs and the ridges for the metric, and the slopes do so for the trend.
        self.rates = torch.cat([h["input_rate"] * own, h["ridge_rate"] * gain], -1)
        slope = h["input_slope"] / relevance.shape[-1] ** 0.5
        self.slopes = torch.cat([slope.expand_as(own), h["ridge_slope"] * gain], -1)
        # The standard deviation of the coefficient of each column of `main_effects`.
        by_column = h["effects_size"] * h["effect_size"][..., owners] * shares.sqrt()
        degrees = torch.from_numpy(np.arange(1.0, EFFECT_DEGREE + 1)[:, None])
        self.effect_sizes = (degrees ** -h["effects_decay"] * by_column).view(len(own), 1, -1)
        if inputs.others:
            of_others = (h["others_size"] / inputs.others**0.5).expand(-1, -1, inputs.others)
            self.effect_sizes = torch.cat([self.effect_sizes, of_others], -1)

    def features(self, u: Tensor) -> Features:
        """Returns the features of the active standardised inputs u, (N, columns)."""
        bent = _bent(u.numpy(), self.bends)
        both = torch.cat([bent, torch.baddbmm(self.offsets, bent, self.directions.mT).tanh()], -1)
        return Features(both * self.rates, torch.nn.functional.pad(both * self.slopes, (0, 1), value=1.0))

    def covariance(self, x1: Tensor, x2: Tensor) -> Tensor:
        columns = self.bends.shape[-1]
        one = self.features(x1[..., :columns])
        other = self.features(x2[..., :columns])
        squares = 5 * torch.cdist(one.metric, other.metric).square()
        compiled.matern(squares.numpy().ravel())
        anova = (x1[..., columns:] * self.effect_sizes**2) @ x2[..., columns:].mT
        return self.metric_variance * squares + one.trend @ other.trend.mT + anova

    def variance(self, x: Tensor) -> Tensor:
        """Returns the diagonal of `covariance` at x and x."""
        columns = self.bends.shape[-1]
        own = (self.features(x[..., :columns]).trend, x[..., columns:] * self.effect_sizes)
        return self.metric_variance[:, 0] + torch.cat(own, -1).square().sum(-1)


def _bent(u: Array, bends: Tensor) -> Tensor:
    """Returns the bent inputs, (chains, N, columns), whose derivative by the bend is a central difference."""
    nearby = bends.detach().numpy()[:, 0] + BEND_STEP * np.array([0, 1, -1])[:, None, None]
    values = np.empty((nearby.size, len(u)))
    compiled.bend(np.tile(np.ascontiguousarray(u.T), (3 * len(bends), 1)), nearby.ravel(), BEND_REACH, values)
    bent, above, below = torch.from_numpy(values.reshape(*nearby.shape, len(u))).mT
    return torch.addcmul(bent, (above - below) / (2 * BEND_STEP), bends - bends.detach())


def main_effects(basis: Array, others: Array) -> Array:
    """Returns the main effects' columns: the active inputs' `anova.polynomials`, and the other inputs."""
    return np.ascontiguousarray(np.hstack([basis[1 : EFFECT_DEGREE + 1].reshape(-1, len(others)).T, others]))
