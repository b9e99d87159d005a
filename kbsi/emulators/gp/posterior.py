"""The posterior of the outputs: a mixture of processes, one for each draw of the hyperparameters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from kbsi.base.arrays import Array, chunks, generator
from kbsi.emulators.base import Members, SamplePaths, Varying
from kbsi.emulators.gp import constants, large
from kbsi.emulators.gp.conditional import Conditional
from kbsi.emulators.gp.fitted import FittedProcess
from kbsi.emulators.gp.functions import Functions
from kbsi.emulators.gp.observations import Observations
from kbsi.emulators.gp.process import Process
from kbsi.emulators.torch_settings import standard_settings


class Posterior:
    """The posterior of a fitted process.

    With thousands of runs the mean is the sparse one, and the paths are shifted so that they centre on it.
    """

    @standard_settings()
    def __init__(self, process: FittedProcess) -> None:
        self.process = process
        observed = Observations.of(process, process.exact_rows, constants.MOST_DERIVATIVES)
        affordable = max(constants.KERNEL_VALUES // len(observed.run), constants.FEWEST_DRAWS)
        self.draws = min(affordable, len(process.draws))
        self.conditional = Conditional(
            process.draws[: self.draws], observed, process.reference, process.limits
        )
        self._means = self.conditional.functions(0, generator(0))

        # Points between the runs show how far the draws differ, and what single precision would lose.
        rows = generator(0, "probe").integers(len(process.y), size=(256, process.x.shape[1]))
        probe = process.inputs.encoding(np.take_along_axis(process.x, rows, axis=0))
        means = _Source(self.conditional, self._means)
        exact = means.at(probe)
        variance = exact.var(axis=0).mean(axis=-1)
        self._real = means.precision(probe, variance)
        needed = np.max(variance / (exact.var(axis=(0, 2)) + constants.JITTER)) / constants.MEAN_PRECISION**2
        self._needed = int(np.clip(np.ceil(needed), 1, self.draws))  # draws, for the mean
        self._sparse: _Source | None = None
        if process.sparse:
            own = large.process_of(process, process.sparse)
            self._sparse = _Source(own, own.of_weights(process.sparse.weights))
            self._sparse_real = self._sparse.precision(probe, variance)

    @standard_settings()
    def paths(self, count: int, inflation: Array, rng: np.random.Generator, exact: bool = False) -> Paths:
        """Draws paths. Unless `exact`, they may come from fewer draws and be in single precision."""
        draws = self.draws
        real = np.float64 if exact else self._real
        if not exact:  # a draw costs far more than a path, so a few paths take only some of the draws
            draws = min(draws, max(count // constants.PATHS_IN_A_DRAW, constants.DRAWS_IN_A_MEAN))
        averaged = min(self._needed, draws if exact else constants.DRAWS_IN_A_MEAN)
        sources = []
        if count or not self._sparse:
            functions = self.conditional.functions(-(-count // draws), rng) if count else self._means
            sources.append(_Source(self.conditional, functions.first(draws if count else averaged, real)))
        if self._sparse:
            functions = self._sparse.functions.first(1, np.float64 if exact else self._sparse_real)
            sources.append(_Source(self._sparse.process, functions))
        return Paths(self.process, sources, averaged, count, inflation)

    @cached_property
    @standard_settings()
    def left_out(self) -> tuple[Array, Array, Array]:
        """Returns the leave-one-out prediction, its variance and the noise variance, each (runs, outputs).

        A sparse mean predicts each run as it stands, so that only runs which it has not seen are left out.
        """
        process, own = self.process, self.conditional
        z, std = own.left_out()
        noise = own.noise_at(own.observations.u[: z.shape[-1]])
        means = own.mean_output(z, noise)[:, 0]
        variance = own.variance(z, std)[:, 0].mean(axis=0) + means.var(axis=0)
        if not self._sparse:
            return means.mean(axis=0).T, variance.T, own.variance(z, noise)[:, 0].mean(axis=0).T
        sparse, functions = self._sparse
        u = process.inputs.encoding(process.x)
        z, noise = sparse.at(functions, u), sparse.noise_at(u)
        # The calibration scales the paths by this. A few runs that alone pin a feature would rule a mean.
        variance = np.broadcast_to(np.median(variance, axis=1), process.y.shape)
        return sparse.mean_output(z, noise)[0, 0].T, variance, sparse.variance(z, noise)[0, 0].T


class _Source(NamedTuple):
    """Some functions, with the process that evaluates and unwarps them."""

    process: Process
    functions: Functions

    def at(self, u: Array, real: type = np.float64) -> Array:
        """Returns each draw's mean, (draws, outputs, N)."""
        functions = self.functions.first(len(self.functions.rates), real)
        return self.process.output(self.process.at(functions, u))[:, 0]

    def precision(self, u: Array, variance: Array) -> type:
        """Returns float32 if its error at u is small beside each output's variance, and else float64."""
        loss = ((self.at(u, np.float32) - self.at(u)) ** 2).mean(axis=(0, 2))
        return np.float32 if np.all(loss < constants.SINGLE_PRECISION_ERROR**2 * variance) else np.float64

    @property
    def cost(self) -> float:
        """Estimates the nanoseconds for one point.

        A basis function that is only summed takes about a thirtieth of the time of a kernel's value.
        """
        draws, functions, effects = self.functions.of_effects.shape
        kernels = self.functions.centres.shape[1]
        return float(draws * (kernels + functions * (kernels + effects) / 30 + effects / 4))


class _Warped(NamedTuple):
    """One source's functions at some points, on the warped scale."""

    z: Array
    noise: Array  # its standard deviation
    common: Array  # the normal scores of the noise, which all functions share; empty to average over it

    def output(self, process: Process) -> Array:
        return process.with_noise(*self) if self.common.size else process.mean_output(self.z, self.noise)


@dataclass
class Paths(SamplePaths):
    """The posterior mean and sample paths. The draws of the hyperparameters supply the paths in turn."""

    process: FittedProcess
    sources: list[_Source]  # the first has its draws' means and their paths, and the last gives the mean
    averaged: int  # the number of draws that the mean averages
    count: int
    inflation: Array
    # If it is given, the points have a seed as their last input, and this gives its noise, (N, outputs).
    of_the_seed: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        self.cost = sum(each.cost for each in self.sources)

    def __call__(self, x: Array, noise: Array | None = None) -> Array:
        """Returns the mean and then the paths at x, (c, N, outputs).

        A path is averaged over the noise, unless `noise` gives its normal scores, (paths, N, outputs).
        """
        process = self.process
        t = np.empty((1 + self.count, len(process.span), len(x)))
        normal_scores = None if noise is None else noise.transpose(0, 2, 1)
        for rows in chunks(len(x), constants.POINTS_AT_ONCE * (1 if self.count else 4)):
            t[..., rows] = self._unwarped(
                self._warped(x[rows]), None if normal_scores is None else normal_scores[..., rows]
            )
        if normal_scores is not None:
            self._scatter_on_limits(t[1:], normal_scores)
        return self._in_units(t)

    def varying(self, x: Array) -> Varying:
        """Returns a cheap way to vary a screened-out input, which is linear on the warped scale."""
        inputs = self.process.inputs
        warped = self._warped(x)
        owners = inputs.encoding.owners[inputs.is_other]

        def at(j: int, values: Array) -> Array:
            new = inputs.encoding.of_input(j, values.ravel()).reshape(-1, *values.shape)
            change = (new - inputs.encoding.of_input(j, x[:, j])[:, None]).reshape(len(new), -1)
            moved = []
            for own, (_, functions) in zip(warped, self.sources, strict=True):
                slopes = functions.of_effects[..., -len(owners) :][..., owners == j]
                z, noise, common = (
                    np.tile(each, len(values)) if each.shape[-1] == len(x) else each for each in own
                )
                moved.append(_Warped(z + (slopes @ change).reshape(*z.shape[:3], -1), noise, common))
            return self._in_units(self._unwarped(moved, None))

        return at

    def pick_freeze(self, subsets: Sequence[Members], a: Array, b: Array) -> Array:
        out = {(j,) for j in self.process.screened_out}.intersection(subsets)
        usual = super().pick_freeze
        at = self.varying(a) if out else None
        return np.stack(
            [at(own[0], b.T[list(own)]) if at and own in out else usual([own], a, b)[0] for own in subsets]
        )

    def _in_units(self, t: Array) -> Array:
        t *= self.process.span[:, None]
        t += self.process.lowest[:, None]
        return t.transpose(0, 2, 1)

    def _warped(self, x: Array) -> list[_Warped]:
        common = np.zeros(0)
        if self.of_the_seed:
            x, common = x[:, :-1], self.of_the_seed(x[:, -1]).T
        u = self.process.inputs.encoding(x)
        return [
            _Warped(process.at(functions, u), process.noise_at(u), common)
            for process, functions in self.sources
        ]

    def _unwarped(self, warped: list[_Warped], normal_scores: Array | None) -> Array:
        process, (z, noise, _) = self.sources[0].process, warped[0]
        values, *sparse = (
            own.output(source.process) for own, source in zip(warped, self.sources, strict=True)
        )
        if normal_scores is not None:
            padded = np.resize(normal_scores, (z.shape[1] - 1, len(z), *z.shape[2:]))
            values[:, 1:] = process.with_noise(z[:, 1:], noise, padded.swapaxes(0, 1))
        mean = values[: self.averaged, 0].mean(axis=0)
        inflation = self.inflation[:, None]
        t = np.empty((1 + len(z) * (z.shape[1] - 1), *mean.shape))
        t[1:].reshape(z.shape[1] - 1, len(z), *mean.shape)[:] = values[:, 1:].swapaxes(0, 1)
        t = t[: 1 + self.count]
        t[0] = sparse[0][0, 0] if sparse else mean
        if sparse or (inflation != 1).any():
            t[1:] *= inflation
            t[1:] += t[0] - inflation * mean
            np.clip(t, *self.process.limits, out=t)
        return t

    def _scatter_on_limits(self, t: Array, normal_scores: Array) -> None:
        """Replaces values of t on a floor or ceiling by quantiles of the runs that lie there.

        A floor has some width, within which the process says nothing, so only the runs show the scatter.
        """
        process = self.process
        runs = process.t
        for limit in process.limits[np.isfinite(process.limits)]:
            on_it = abs(t - limit) < constants.FLOOR_WIDTH
            within = abs(runs - limit) < constants.FLOOR_WIDTH
            t[on_it] = np.quantile(runs[within], special.ndtr(normal_scores[on_it]))
