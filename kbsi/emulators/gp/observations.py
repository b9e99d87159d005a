"""What the process observes: runs, some of them censored, and derivatives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kbsi.base.arrays import Array
from kbsi.emulators.gp import anova, constants
from kbsi.emulators.gp.fitted import FittedProcess
from kbsi.emulators.gp.inputs import Inputs
from kbsi.emulators.gp.kernel import Hyperparameters, main_effects
from kbsi.emulators.gp.warp import Warp


class Warped(NamedTuple):
    """The observations under each chain's or draw's hyperparameters, before any is censored."""

    z: Tensor
    log_jacobian: Tensor
    run_noise: Tensor  # the variance that an observation shares with the others of its run
    own_noise: Tensor


def noise_size(h: Mapping[str, Any], inputs: Inputs, basis: Any, library: ModuleType = torch) -> Any:
    """Returns the noise's standard deviation, (draws, 1, N or 1), from the polynomials at N points."""
    if not inputs.is_random:
        return h["noise"]
    coefficients = h["noise_shape"] * h["noise_change"][..., np.tile(inputs.owners, 2)]
    change = coefficients @ library.asarray(basis[1:3].reshape(-1, basis.shape[-1]))
    return h["noise"] * library.exp(constants.NOISE_REACH * library.tanh(change / constants.NOISE_REACH))


@dataclass(frozen=True)
class Observations:
    """The runs come first, and then the derivatives.

    A derivative is observed as a value a small step away from its run. It shares that run's noise, so that
    only their difference is new. The kernel then needs no derivatives of its own.
    """

    inputs: Inputs
    u: Array  # (observations, columns)
    run: Array  # the run to which each observation belongs
    t: Array  # (outputs, observations): that run's outputs, each on the scale of its range
    change: Array  # the change of t over a derivative's step; zero for a run
    side: Array  # -1 on a floor, 1 on a ceiling, and otherwise 0

    @staticmethod
    def of(process: FittedProcess, rows: Array, most: int) -> Observations:
        """Takes those rows of the process's runs, with their first `most` derivatives."""
        inputs = process.inputs
        x = process.x[rows]
        t = process.t[:, rows]
        gradients = (
            process.gradients[rows] / process.span if len(process.gradients) else np.full_like(x, np.nan)
        )
        u = inputs.encoding(x)
        inner = process.limits + np.array([1, -1]) * constants.FLOOR_WIDTH
        side = (t[0] > inner[1]).astype(float) - (t[0] < inner[0])
        slopes = inputs.encoding.derivatives(x, gradients)
        known = np.isfinite(slopes) & (side == 0)[:, None]
        own, columns = np.nonzero(known & (known.sum(axis=1).cumsum() <= most)[:, None])
        steps = np.copysign(constants.DERIVATIVE_STEP, -u[own, columns])  # inwards, to stay in the law
        stepped = u[own] + steps[:, None] * np.eye(u.shape[1])[columns]
        run = np.append(np.arange(len(x)), own)
        return Observations(
            inputs=inputs,
            u=np.vstack([u, stepped]),
            run=run,
            t=np.clip(t, *inner)[:, run],
            change=np.append(0 * side, steps * slopes[own, columns]),
            side=side[run],
        )

    def with_copies(self, steps: Sequence[Array]) -> Observations:
        """Returns the observations and then a copy moved by each step. The copies count as further runs."""
        count, size = 1 + len(steps), len(self.run)
        u = np.vstack([self.u, *(self.u + step for step in steps)])
        run = self.run + size * np.arange(count)[:, None]
        return Observations(
            self.inputs, u, run.ravel(), *(np.tile(each, count) for each in (self.t, self.change, self.side))
        )

    @property
    def is_derivative(self) -> Array:
        return np.asarray(self.run != np.arange(len(self.run)))

    @cached_property
    def active(self) -> Array:
        return self.inputs.split(self.u)[0]

    @cached_property
    def basis(self) -> Array:
        return anova.polynomials(self.inputs.positions(self.active), constants.PRODUCT_DEGREE)

    @cached_property
    def effects(self) -> Array:
        return main_effects(self.basis, self.inputs.split(self.u)[1])

    @property
    def points(self) -> Tensor:
        """Returns the observations' points as the kernel takes them: active columns, then main effects."""
        return torch.from_numpy(np.hstack([self.active, self.effects]))

    def under(self, h: Hyperparameters, warp: Warp) -> Warped:
        """Returns the warped observations and their noise under the hyperparameters h."""
        slope = warp.slope(self.t)
        censored = torch.from_numpy(self.side != 0)
        z = torch.addcmul(warp(self.t), slope, torch.from_numpy(self.change))
        # Noise that is added to an output itself grows with the warp's slope. The outputs share its mean.
        of_output = (
            (h["output_noise"] * slope).square().mean(1).masked_fill(censored, constants.FLOOR_SOFTNESS**2)
        )
        steps = torch.from_numpy(constants.DERIVATIVE_STEP * self.is_derivative)
        return Warped(
            z=z,
            log_jacobian=slope.log().masked_fill(censored, 0).sum((1, 2)),
            run_noise=noise_size(h, self.inputs, self.basis)[:, 0].square() + of_output,
            own_noise=(h["derivative_noise"][:, 0] * steps).square(),
        )
