"""The variance that an emulator leaves unexplained. It is part of the output, and so of every denominator."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from kbsi.anova.functionals import AfSample, OutputSample, PickFreezeSample, Sample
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
    """Variances. docs/method.md has their symbols."""

    noise: float  # all that the emulator credits to no input
    unmeasured: float = 0.0  # ν: the part of it that may be the inputs' own fine detail
    bias: float = 0.0  # B

    @staticmethod
    def of(regressor: Regressor, declared: bool) -> Residual:
        """`declared` says that the simulator is random."""
        noise = regressor.noise()
        if regressor.additive:  # interactions are no part of a first-order AF
            return Residual(noise)
        measured = noise if declared else replicate_variance(regressor.x, regressor.y)
        bias = regressor.bias()
        if not regressor.chooses_runs:  # such paths cannot show that a poor fit may have overlooked an input
            missed = max(float(np.mean(regressor.leave_one_out()[1] ** 2)) - measured, 0.0)
            bias += missed * min(missed / (regressor.y.var() or 1), 1)
        return Residual(noise, max(noise - measured, 0.0), bias)

    def of_event(self, quantity: Array, limits: Sequence[float]) -> Residual:
        """From the quantity's own. Noise makes the event a coin toss near the limits."""

        def tossed(noise: float) -> float:
            chance = probability(quantity, limits, noise)
            return float(np.mean(chance * (1 - chance)))

        measured = tossed(self.noise - self.unmeasured)
        return Residual(measured, max(tossed(self.noise + self.bias) - measured, 0.0))

    def most(self, total_index: float, variance: float) -> float:
        """Returns the most of it that an AF could hold.

        An input has its usual share of the fine detail. As far as nothing is explained, it may have all.
        """
        return self.bias + self.unmeasured * min(total_index + self.unmeasured / variance, 1)


class Unexplained:
    """Adds it to the AFs as white noise: all of it to the output, and a share to each path's other AFs."""

    def __init__(
        self, residual: Residual, runs: int, paths: int, inflation: float, rng: np.random.Generator
    ) -> None:
        self._residual, self._noise, self._seed = residual, residual.noise, int(rng.integers(2**32))
        freedom = runs / 2  # the fit itself takes the other half
        self._path_scales = np.append(1, np.sqrt(rng.chisquare(freedom, paths) / freedom))[:, None, None]
        # The shares' 84% quantile is a half, so that an interval's upper end allows the whole.
        self._path_shares = (
            inflation**2 * np.append(0, rng.permutation(np.linspace(-2, 1, paths).clip(0)))[:, None, None]
        )

    def values(self, copies: int, size: int) -> Array:
        return np.sqrt(self._noise) * self._scores(copies, size)

    def added(self, sample: Sample) -> Sample:
        if isinstance(sample, PickFreezeSample):
            if sample.role != "paths":
                return replace(sample, adjustment=np.array([[0], [0], [self._noise]]))
            _, total, output = (np.mean(left[0] * right[0]) for left, right in sample.factors())
            held = self._held(total, output + self._noise)
            return replace(sample, adjustment=np.hstack([held, held, self._noise * self._path_scales**2]))
        if isinstance(sample, AfSample | OutputSample):
            sample = replace(sample, output=sample.output + self._for(sample))
        if isinstance(sample, AfSample) and sample.role == "paths":
            std = np.sqrt(self._held(np.mean(sample.total[0] ** 2), np.mean(sample.output[0] ** 2)))
            first, total = (af + std * self._scores(1, af.shape[1]) for af in (sample.first, sample.total))
            sample = replace(sample, first=first, total=total)
        return sample

    def alone(self, sample: AfSample, subset: int) -> AfSample:
        """The AFs of a random simulator's seed."""
        noise = self._for(sample)
        return AfSample(
            subset, sample.role, noise, noise, sample.output + noise, sample.weights, sample.weights
        )

    def _held(self, total: float, variance: float) -> Array:
        """Returns the variance that each path's AF holds, from the variances of the mean's AF and output."""
        return self._path_shares * self._residual.most(total / (variance or 1), variance or 1)

    def _scores(self, copies: int, size: int) -> Array:
        """With variance 1."""
        scores = np.broadcast_to(ndtri((np.arange(size) + 0.5) / size), (copies, size))
        return generator(self._seed, size).permuted(scores, axis=1)[..., None]

    def _for(self, sample: AfSample | OutputSample) -> Array:
        copies, size, _ = sample.output.shape
        if sample.role == "paths":
            return self._path_scales[:copies] * self.values(1, size)
        if isinstance(sample, OutputSample) and sample.role == "replicates":  # quantiles need the tails
            return self.values(1, copies * size).reshape(copies, size, 1)
        return self.values(1 if sample.role == "laws" else copies, size)
