"""The variance that an emulator leaves unexplained. It is part of the output, and so of every denominator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from kbsi.anova.functionals import AfSample, OutputSample, PickFreezeSample
from kbsi.base.arrays import Array, generator
from kbsi.emulators.base import Regressor
from kbsi.emulators.events import probability


def replicate_variance(x: Array, y: Array) -> float:
    """The pooled variance among runs with the same inputs, which is certainly noise. Zero without any."""
    _, point, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    deviations = (y - y[0]) - (np.bincount(point, y - y[0]) / counts)[point]
    return float(deviations @ deviations / max(len(y) - len(counts), 1))


@dataclass(frozen=True)
class Residual:
    """Variances, with one for each of an emulator's outputs. docs/method.md has their symbols."""

    noise: Array  # all that the emulator credits to no input
    unmeasured: Array  # ν: the part of it that may be the inputs' own fine detail
    bias: Array  # B
    overlooked: Array  # what the inputs that are screened out may hold, since held-out runs show a poor fit

    @staticmethod
    def of(regressor: Regressor, declared: bool, errors: Array, inflation: Array) -> Residual:
        """`declared` says that the simulator is random. `errors` are the mean squares of held-out runs.

        Those need no `inflation`, by which all of it is multiplied later.
        """
        noise = regressor.noise()
        if regressor.additive:  # interactions are no part of a first-order AF
            return Residual(noise, 0 * noise, 0 * noise, 0 * noise)
        measured = (
            noise if declared else np.array([replicate_variance(regressor.x, y) for y in regressor.y.T])
        )

        def overlooked(error: Array) -> Array:
            missed = np.maximum(error - measured, 0)
            return np.asarray(missed * np.minimum(missed / _nonzero(regressor.y.var(axis=0)), 1))

        bias = regressor.bias()
        if not regressor.chooses_runs:  # such paths cannot show that a poor fit may have overlooked an input
            bias = bias + overlooked(np.mean(regressor.leave_one_out()[1] ** 2, axis=0))
        return Residual(noise, np.maximum(noise - measured, 0), bias, overlooked(errors) / inflation**2)

    def of_event(self, quantity: Array, limits: Sequence[float]) -> Residual:
        """From the quantity's own. Noise makes the event a coin toss near the limits."""

        def tossed(noise: Array) -> Array:
            chance = probability(quantity, limits, noise.item())
            return np.atleast_1d(np.mean(chance * (1 - chance)))

        measured = tossed(self.noise - self.unmeasured)
        return Residual(
            measured,
            np.maximum(tossed(self.noise + self.bias) - measured, 0),
            0 * measured,
            tossed(self.overlooked),
        )

    def most(self, total_index: Array, variance: Array, screened: float) -> Array:
        """Returns the most of it that an AF could hold.

        An input has its usual share of the fine detail. As far as nothing is explained, it may have all. So
        may the inputs that are screened out, of which the AF has the share `screened`.
        """
        share = total_index + self.unmeasured / variance + screened**0.5
        return np.asarray(
            self.bias + self.unmeasured * np.minimum(share, 1) + self.overlooked * screened**0.5
        )


class Unexplained:
    """Adds it to the AFs as white noise: all of it to the output, and a share to each path's other AFs."""

    def __init__(
        self,
        residual: Residual,
        explained: Array,
        runs: int,
        paths: int,
        inflation: Array,
        rng: np.random.Generator,
    ) -> None:
        """`explained` is the variance of the emulator's mean."""
        self._residual, self._noise, self._seed = residual, residual.noise, int(rng.integers(2**32))
        self._variance = _nonzero(explained + residual.noise)
        freedom = runs / 2  # the fit itself takes the other half
        self._path_scales = np.append(1, np.sqrt(rng.chisquare(freedom, paths) / freedom))[:, None, None]
        # The shares' 84% quantile is a half, so that an interval's upper end allows the whole.
        shares = np.append(0, rng.permutation(np.linspace(-2, 1, paths).clip(0)))
        self._path_shares = inflation**2 * shares[:, None, None]

    def added(self, sample: Any, screened: float = 0) -> Any:
        if isinstance(sample, PickFreezeSample):
            if sample.role != "paths":
                return replace(sample, adjustment=np.outer([0, 0, 1], self._noise))
            held = self._held(np.mean((sample.mixed[0] - sample.a[0]) ** 2, axis=0) / 2, screened)
            return replace(sample, adjustment=np.hstack([held, held, self._noise * self._path_scales**2]))
        if isinstance(sample, AfSample | OutputSample) and sample.output is not None:
            sample = replace(
                sample, output=sample.output + self.values(sample.role, *sample.output.shape[:2])
            )
        if isinstance(sample, AfSample) and sample.role == "paths":
            std = np.sqrt(self._held(np.mean(sample.total[0] ** 2, axis=0), screened))
            first, total = (af + std * self._scores(af.shape[1]) for af in (sample.first, sample.total))
            sample = replace(sample, first=first, total=total)
        return sample

    def values(self, role: str, copies: int, size: int) -> Array:
        """Returns the noise of such a sample, (copies, size, m)."""
        if role == "replicates":  # quantiles need the tails
            return np.asarray(np.sqrt(self._noise) * self._scores(copies * size).reshape(copies, size, -1))
        scales = self._path_scales if role == "paths" else np.ones((copies, 1, 1))
        return np.asarray(scales * np.sqrt(self._noise) * self._scores(size))

    def _held(self, total: Array, screened: float) -> Array:
        """Returns the variance that each path's AF holds, from the variance of the mean's total AF."""
        return np.asarray(
            self._path_shares * self._residual.most(total / self._variance, self._variance, screened)
        )

    def _scores(self, size: int) -> Array:
        """Returns (size, m), with variance 1."""
        scores = np.broadcast_to(ndtri((np.arange(size) + 0.5) / size), (len(self._noise), size))
        return generator(self._seed, size).permuted(scores, axis=1).T


def _nonzero(variance: Array) -> Array:
    return np.where(variance > 0, variance, 1)
