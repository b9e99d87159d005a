"""The posterior of the outputs: a mixture of processes, one for each draw of the hyperparameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from kbsi.base.arrays import Array, chunks, generator
from kbsi.emulators.base import Members, SamplePaths, Varying
from kbsi.emulators.gp import constants
from kbsi.emulators.gp.conditional import Conditional
from kbsi.emulators.gp.fitted import FittedProcess
from kbsi.emulators.gp.functions import Functions
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.torch_settings import standard_settings


class Posterior:
    """It has a conditional for each block of the runs, and so usually one."""

    @standard_settings()
    def __init__(self, process: FittedProcess) -> None:
        self.process, self._blocks = process, process.blocks()
        observed = [Observations.of(process, rows, constants.MOST_DERIVATIVES) for rows in self._blocks]
        affordable = max(constants.KERNEL_VALUES // len(observed[0].run), constants.FEWEST_DRAWS)
        self.draws = max(min(affordable, len(process.draws)) // len(observed), 1)  # in each block
        numbers = np.arange(len(observed) * self.draws).reshape(len(observed), -1) % len(process.draws)
        self.conditionals = [
            Conditional(process.draws[own], observations, process.reference, process.limits)
            for own, observations in zip(numbers, observed, strict=True)
        ]
        self._means = [each.functions(0, generator(0)) for each in self.conditionals]

        # Points between the runs show how far the draws differ, and what single precision would lose.
        rows = generator(0, "probe").integers(len(process.y), size=(256, process.x.shape[1]))
        probe = process.inputs.encoding(np.take_along_axis(process.x, rows, axis=0))
        exact, rounded = (self._means_at(probe, real) for real in (np.float64, np.float32))
        variance, loss = exact.var(axis=0).mean(axis=-1), ((rounded - exact) ** 2).mean(axis=(0, 2))
        self._real = (
            np.float32 if np.all(loss < constants.SINGLE_PRECISION_ERROR**2 * variance) else np.float64
        )
        needed = np.max(variance / (exact.var(axis=(0, 2)) + constants.JITTER)) / constants.MEAN_PRECISION**2
        self._needed = int(np.clip(np.ceil(needed / len(observed)), 1, self.draws))  # draws, for the mean

    @standard_settings()
    def paths(self, count: int, inflation: Array, rng: np.random.Generator, exact: bool = False) -> Paths:
        """Unless `exact`, they may come from fewer draws, and be computed in single precision."""
        blocks, draws, real = len(self.conditionals), self.draws, np.float64 if exact else self._real
        if not exact:  # a draw costs far more than a path, so a few paths take only some of the draws
            wanted = max(count // constants.PATHS_IN_A_DRAW, constants.DRAWS_IN_A_MEAN)
            draws = min(draws, max(wanted // blocks, 1))
        averaged = min(self._needed, draws if exact else max(constants.DRAWS_IN_A_MEAN // blocks, 1))
        share, used = -(-count // (draws * blocks)), draws if count else averaged
        functions = [each.functions(share, rng) for each in self.conditionals] if count else self._means
        functions = [each.first(used, real) for each in functions]
        return Paths(self, functions, averaged, count, inflation)

    @cached_property
    @standard_settings()
    def left_out(self) -> tuple[Array, Array, Array]:
        """For each run and output, from the others: the prediction, its variance, and that of the noise."""
        process = self.process
        means, variances, noises = np.zeros((3, len(self._blocks), self.draws, *process.t.shape))
        for k, (each, own) in enumerate(zip(self.conditionals, self._blocks, strict=True)):
            z, std = each.left_out()
            means[k][..., own] = each.mean_output(z)[:, 0]
            for table, spread in ((variances, std), (noises, each.noise)):
                variance = each.variance(z, spread)[:, 0]
                table[k] = variance.mean(axis=-1, keepdims=True)  # for the runs of other blocks
                table[k][..., own] = variance
            others = np.setdiff1d(np.arange(len(process.y)), own)
            z = each.at(self._means[k], process.inputs.encoding(process.x[others]))
            means[k][..., others] = each.mean_output(z)[:, 0]
        mean, variance, noise = (each.mean(axis=(0, 1)).T for each in (means, variances, noises))
        return mean, variance + means.var(axis=(0, 1)).T, noise

    def _means_at(self, u: Array, real: type) -> Array:
        """Returns (draws, outputs, N)."""
        pairs = zip(self.conditionals, self._means, strict=True)
        return np.concatenate(
            [each.output(each.at(mean.first(self.draws, real), u))[:, 0] for each, mean in pairs]
        )


@dataclass
class Paths(SamplePaths):
    """The draws supply the paths in turn."""

    posterior: Posterior
    functions: list[Functions]  # of each block: its draws' means, and their shares of the paths
    averaged: int  # draws, for the mean
    count: int
    inflation: Array

    def __post_init__(self) -> None:
        draws, functions, effects = self.functions[0].of_effects.shape
        kernels = self.functions[0].centres.shape[1]
        # A basis function that is only summed takes about a thirtieth of the time of a kernel's value.
        self.cost = (
            len(self.functions) * draws * (kernels + functions * (kernels + effects) / 30 + effects / 4)
        )

    def __call__(self, x: Array, noise: Array | None = None) -> Array:
        """A path is averaged over the noise, unless `noise` gives its normal scores, (paths, N, outputs)."""
        process = self.posterior.process
        t = np.empty((1 + self.count, len(process.span), len(x)))
        scores = None if noise is None else noise.transpose(0, 2, 1)
        for rows in chunks(len(x), constants.POINTS_AT_ONCE * (1 if self.count else 4)):
            warped = self._warped(process.inputs.encoding(x[rows]))
            t[..., rows] = self._unwarped(warped, None if scores is None else scores[..., rows])
        if scores is not None:
            self._scatter_on_limits(t[1:], scores)
        return self._in_units(t)

    def varying(self, x: Array) -> Varying:
        """Such an input only adds a straight line on the warped scale."""
        inputs = self.posterior.process.inputs
        warped, owners = self._warped(inputs.encoding(x)), inputs.encoding.owners[~inputs.is_active]

        def at(j: int, values: Array) -> Array:
            new = inputs.encoding.of_input(j, values.ravel()).reshape(-1, *values.shape)
            change, moved = (new - inputs.encoding.of_input(j, x[:, j])[:, None]).reshape(len(new), -1), []
            for z, functions in zip(warped, self.functions, strict=True):
                slopes = functions.of_effects[..., -len(owners) :][..., owners == j]
                moved.append(np.tile(z, len(values)) + (slopes @ change).reshape(*z.shape[:3], -1))
            return self._in_units(self._unwarped(moved, None))

        return at

    def pick_freeze(self, subsets: Sequence[Members], a: Array, b: Array) -> Array:
        out = {(j,) for j in self.posterior.process.screened_out}.intersection(subsets)
        at, usual = self.varying(a) if out else None, super().pick_freeze
        return np.stack(
            [at(own[0], b.T[list(own)]) if at and own in out else usual([own], a, b)[0] for own in subsets]
        )

    def _in_units(self, t: Array) -> Array:
        t *= self.posterior.process.span[:, None]
        t += self.posterior.process.lowest[:, None]
        return t.transpose(0, 2, 1)

    def _warped(self, u: Array) -> list[Array]:
        return [
            each.at(own, u) for each, own in zip(self.posterior.conditionals, self.functions, strict=True)
        ]

    def _unwarped(self, warped: list[Array], scores: Array | None) -> Array:
        means, paths, blocks = [], [], len(self.functions)
        for k, (each, z) in enumerate(zip(self.posterior.conditionals, warped, strict=True)):
            values = each.mean_output(z)
            if scores is not None:
                padded = np.resize(scores, (z.shape[1] - 1, blocks, len(z), *z.shape[2:]))
                values[:, 1:] = each.with_noise(z[:, 1:], padded[:, k].swapaxes(0, 1))
            means.append(values[: self.averaged, 0].mean(axis=0))
            paths.append(values[:, 1:].swapaxes(0, 1))
        mean = np.mean(means, axis=0)
        t = np.empty((1 + len(paths[0]) * blocks * paths[0].shape[1], *mean.shape))
        t[0], in_turn = mean, t[1:].reshape(len(paths[0]), blocks, *paths[0].shape[1:])
        for k, own in enumerate(paths):
            in_turn[:, k] = own
        t, inflation, limits = t[: 1 + self.count], self.inflation[:, None], self.posterior.process.limits
        if (inflation != 1).any():
            t[1:] *= inflation
            t[1:] += (1 - inflation) * mean
            np.clip(t, *limits, out=t)
        return t

    def _scatter_on_limits(self, t: Array, scores: Array) -> None:
        """A floor has some width, within which the process says nothing. The runs there show the scatter."""
        process = self.posterior.process
        runs = process.t
        for limit in process.limits[np.isfinite(process.limits)]:
            on_it, within = abs(t - limit) < constants.FLOOR_WIDTH, abs(runs - limit) < constants.FLOOR_WIDTH
            t[on_it] = np.quantile(runs[within], special.ndtr(scores[on_it]))
