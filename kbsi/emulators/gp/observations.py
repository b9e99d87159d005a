"""What the process observes: runs, some of them censored, and derivatives."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from kbsi.base.arrays import Array
from kbsi.emulators.gp import anova, constants
from kbsi.emulators.gp.censoring import Sites
from kbsi.emulators.gp.fitted import FittedProcess
from kbsi.emulators.gp.inputs import Inputs
from kbsi.emulators.gp.kernel import Kernel, kernel_inputs
from kbsi.emulators.gp.warp import Warp


@dataclass(frozen=True)
class Observations:
    """The runs come first, and then the derivatives.

    A derivative is observed as a value a small step away from its run. It shares that run's noise, so that
    only their difference is new. The kernel then needs no derivatives of its own.
    """

    inputs: Inputs
    u: Array  # (observations, columns)
    run: Array  # to which each observation belongs
    t: Array  # that run's output, on the scale of its range
    change: Array  # of t over the step; zero for a run
    side: Array  # -1 on a floor, 1 on a ceiling, and otherwise 0

    @staticmethod
    def of(process: FittedProcess, rows: Array, most: int) -> Observations:
        """Takes those rows of the process's runs, with their first `most` derivatives."""
        inputs, x, t = process.inputs, process.x[rows], process.t[rows]
        gradients = (
            process.gradients[rows] / process.span if len(process.gradients) else np.full_like(x, np.nan)
        )
        u, inner = inputs.encoding(x), process.limits + np.array([1, -1]) * constants.FLOOR_WIDTH
        side = (t > inner[1]).astype(float) - (t < inner[0])
        slopes = inputs.encoding.derivatives(x, gradients)
        known = np.isfinite(slopes) & (side == 0)[:, None]
        own, columns = np.nonzero(known & (known.sum(axis=1).cumsum() <= most)[:, None])
        steps = np.copysign(constants.DERIVATIVE_STEP, -u[own, columns])  # inwards, to stay in the law
        stepped = u[own] + steps[:, None] * np.eye(u.shape[1])[columns]
        run, change = np.append(np.arange(len(x)), own), np.append(0 * t, steps * slopes[own, columns])
        return Observations(inputs, np.vstack([u, stepped]), run, np.clip(t, *inner)[run], change, side[run])

    @property
    def is_derivative(self) -> Array:
        return np.asarray(self.run != np.arange(len(self.run)))

    @cached_property
    def basis(self) -> Array:
        return anova.polynomials(self.inputs.positions(self.u), constants.PRODUCT_DEGREE)

    @cached_property
    def _kernel_inputs(self) -> Tensor:
        return kernel_inputs(self.u, self.basis)

    def warped(self, warp: Warp, sites: Sites) -> tuple[Tensor, Tensor]:
        """Returns the observed values z, and the logarithm of the warp's Jacobian."""
        t = torch.from_numpy(self.t)
        slope = warp.slope(t)
        z = warp(t) + slope * torch.from_numpy(self.change) + torch.from_numpy(self.side * sites.depth)
        return z, slope.log() @ torch.from_numpy(1 - abs(self.side))

    def output_noise(self, kernel: Kernel, warp: Warp) -> Tensor:
        """Returns the variance in z of the noise that is added to the output itself."""
        std = kernel.h["output_noise"][..., 0] * warp.slope(torch.from_numpy(self.t))
        return std.masked_fill(torch.from_numpy(self.side != 0), constants.FLOOR_SOFTNESS) ** 2

    def noise(self, kernel: Kernel, warp: Warp, sites: Sites) -> tuple[Tensor, Tensor]:
        """Returns two variances for each observation: of its run's noise, and of noise that is its alone."""
        steps = torch.from_numpy(constants.DERIVATIVE_STEP * self.is_derivative)
        alone = (kernel.h["derivative_noise"][..., 0] * steps) ** 2 + torch.from_numpy(sites.variance)
        return kernel.h["noise"][..., 0] ** 2 + self.output_noise(kernel, warp), alone

    def covariance(self, kernel: Kernel, warp: Warp, of_products: Tensor, sites: Sites) -> Tensor:
        """Returns the covariance of z, given the part of it that comes from the sparse products."""
        signal = kernel.forward(self._kernel_inputs, self._kernel_inputs) + of_products
        of_run, alone = self.noise(kernel, warp, sites)
        alone = alone + constants.JITTER * signal.diagonal(dim1=-2, dim2=-1)
        return torch.addcmul(signal + alone.diag_embed(), of_run.unsqueeze(-1), self._same_run)

    @cached_property
    def _same_run(self) -> Tensor:
        return torch.from_numpy(self.run[:, None] == self.run).double()


def limits_of(t: Array) -> Array:
    """Returns the floor and the ceiling on which many of the outputs t lie: 0 or -inf, and 1 or inf."""
    counts = np.sum([t < constants.FLOOR_WIDTH, t > 1 - constants.FLOOR_WIDTH], axis=1)
    many = counts >= max(constants.FLOOR_SHARE * len(t), constants.FLOOR_RUNS)
    return np.where(many, [0, 1], [-np.inf, np.inf])
