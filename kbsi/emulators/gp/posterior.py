"""The posterior of the output: a mixture of processes, one for each draw of the hyperparameters."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import special

from kbsi.base.arrays import Array, chunks, generator
from kbsi.emulators.base import Cost, SamplePaths
from kbsi.emulators.gp import anova, constants
from kbsi.emulators.gp.conditional import Conditional, Functions
from kbsi.emulators.gp.fitted import FittedProcess
from kbsi.emulators.gp.inputs import Inputs
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.torch_settings import standard_settings


def _arguments(inputs: Inputs, x: Array, degree: int, dtype: type) -> tuple[Array, Array]:
    """Returns the standardised inputs and their polynomials, which all the draws share."""
    u = np.asfortranarray(inputs.encoding(x))
    return u.astype(dtype), anova.polynomials(inputs.positions(u).astype(dtype), degree)


class Posterior:
    @standard_settings()
    def __init__(self, process: FittedProcess) -> None:
        self.process, runs = process, len(process.y)
        self._blocks = process.blocks()
        observed = [Observations.of(process, rows, constants.MOST_DERIVATIVES) for rows in self._blocks]
        affordable = max(constants.KERNEL_VALUES // len(observed[0].run), constants.FEWEST_DRAWS)
        draws = process.draws[: max(min(affordable, constants.DRAWS), len(observed))]
        self.conditionals = [
            Conditional(draw, observed[k % len(observed)], process.reference, process.limits)
            for k, draw in enumerate(draws)
        ]
        self.degree = max(constants.EFFECT_DEGREE, *(draw.products.degree for draw in draws))
        self._means = [each.functions(0, generator(0)) for each in self.conditionals]

        # Points between the runs show how far the draws differ, and what single precision would lose.
        rng = generator(0, "probe")
        probe = np.take_along_axis(process.x, rng.integers(runs, size=(256, process.x.shape[1])), axis=0)
        exact = self._at(probe, self._means, np.float64)
        rounded = self._at(probe, [each.in_single_precision() for each in self._means], np.float32)
        spread = np.sqrt(exact.var(axis=0).mean())
        self._single = np.sqrt(np.mean((rounded - exact) ** 2)) < constants.SINGLE_PRECISION_ERROR * spread
        needed = (spread / (constants.MEAN_PRECISION * exact.std() or 1)) ** 2
        self.averaged = int(np.clip(np.ceil(needed), len(observed), len(draws)))  # draws, for the mean

    @standard_settings()
    def paths(self, count: int, inflation: float, rng: np.random.Generator, exact: bool = False) -> Paths:
        """Unless `exact`, they may be computed in single precision."""
        shares = [len(range(k, count, len(self.conditionals))) for k in range(len(self.conditionals))]
        functions = [
            self.conditionals[k].functions(share, rng) if share else self._means[k]
            for k, share in enumerate(shares[: max(count, self.averaged)])
        ]
        if exact or not self._single:
            return Paths(self, functions, np.float64, count, inflation)
        return Paths(self, [each.in_single_precision() for each in functions], np.float32, count, inflation)

    @cached_property
    @standard_settings()
    def left_out(self) -> tuple[Array, Array, Array]:
        """For each run, from the others: the prediction, its variance, and the variance of the noise."""
        x = self.process.x
        means, variances, noises = np.zeros((3, len(self.conditionals), len(x)))
        for k, each in enumerate(self.conditionals):
            own, (z, std) = self._blocks[k % len(self._blocks)], each.left_out
            means[k, own] = each.moment(z, each.noise).numpy()
            for table, spread in ((variances, std), (noises, each.noise)):
                variance = (each.moment(z, spread, 2) - each.moment(z, spread) ** 2).clamp(min=0)
                table[k] = variance.mean().item() + each.output_noise**2  # for the runs of other blocks
                table[k, own] = variance.numpy() + each.output_noise**2
            others = np.setdiff1d(np.arange(len(x)), own)
            for rows in chunks(len(others), constants.POINTS_AT_ONCE):
                z = self._means[k](*_arguments(self.process.inputs, x[others[rows]], self.degree, np.float64))
                means[k, others[rows]] = each.moment(z[:, 0], each.noise).numpy()
        return means.mean(axis=0), variances.mean(axis=0) + means.var(axis=0), noises.mean(axis=0)

    def _at(self, x: Array, means: list[Functions], dtype: type) -> Array:
        arguments = _arguments(self.process.inputs, x, self.degree, dtype)
        pairs = zip(self.conditionals, means, strict=True)
        return np.array([each.output(mean(*arguments)[:, 0]).numpy() for each, mean in pairs])


@dataclass
class Paths(SamplePaths):
    """The draws supply the paths in turn."""

    posterior: Posterior
    functions: list[Functions]  # of each draw: its mean, and its share of the paths
    dtype: type
    count: int
    inflation: float
    cost: Cost = Cost.MODERATE

    @standard_settings()
    def __call__(self, x: Array, noise: Array | None = None) -> Array:
        """A path is averaged over the noise, unless `noise` gives its standard normal scores, (N, paths)."""
        posterior, process = self.posterior, self.posterior.process
        t, turn = np.zeros((len(x), 1 + self.count)), len(posterior.conditionals)
        for rows in chunks(len(x), constants.POINTS_AT_ONCE):
            arguments = _arguments(process.inputs, x[rows], posterior.degree, self.dtype)
            for k, (each, functions) in enumerate(zip(posterior.conditionals, self.functions, strict=False)):
                z = functions(*arguments)
                values = each.moment(z, each.noise)
                if noise is not None:
                    values[:, 1:] = each.with_noise(z[:, 1:], torch.from_numpy(noise[rows, k::turn]))
                t[rows, 1 + k :: turn] = values[:, 1:].numpy()
                if k < posterior.averaged:
                    t[rows, 0] += values[:, 0].numpy() / posterior.averaged
        t[:, 1:] = np.clip(t[:, :1] + self.inflation * (t[:, 1:] - t[:, :1]), *process.limits)
        if noise is not None:
            self._scatter_on_limits(t[:, 1:], noise)
        return process.lowest + process.span * t

    def _scatter_on_limits(self, t: Array, noise: Array) -> None:
        """A floor has some width, within which the process says nothing. The runs there show the scatter."""
        process = self.posterior.process
        runs = process.t
        for limit in process.limits[np.isfinite(process.limits)]:
            on_it, within = abs(t - limit) < constants.FLOOR_WIDTH, abs(runs - limit) < constants.FLOOR_WIDTH
            t[on_it] = np.quantile(runs[within], special.ndtr(noise[on_it]))
