"""The variance that an emulator leaves unexplained. It is part of the output, and so of every denominator."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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
    missed: float = 0.0  # E: the held-out error beyond the noise that is certain
    bias: float = 0.0  # B

    @staticmethod
    def of(regressor: Regressor, held_out_error: float, declared: bool) -> Residual:
        """`declared` says that the simulator is random."""
        noise = regressor.noise()
        if regressor.additive:  # interactions are no part of a first-order AF
            return Residual(noise)
        measured = noise if declared else replicate_variance(regressor.x, regressor.y)
        unmeasured = max(noise - measured, 0.0)
        return Residual(noise, unmeasured, max(held_out_error - measured, unmeasured), regressor.bias())

    def of_event(self, quantity: Array, limits: Sequence[float]) -> Residual:
        """From the quantity's own. Noise makes the event a coin toss near the limits."""

        def tossed(noise: float) -> float:
            chance = probability(quantity, limits, noise)
            return float(np.mean(chance * (1 - chance)))

        measured = tossed(self.noise - self.unmeasured)
        unmeasured, missed = (
            max(tossed(self.noise - self.unmeasured + more) - measured, 0.0)
            for more in (self.unmeasured + self.bias, self.missed)
        )
        return Residual(measured, unmeasured, missed)

    def most(self, total_index: float, variance: float) -> float:
        """That an AF could hold. The last term is for a poor emulator, which may have overlooked an input."""
        return self.bias + total_index * self.unmeasured + min(self.missed / variance, 1) * self.missed


class Unexplained:
    """Adds it to the AFs as white noise."""

    def __init__(self, residual: Residual, runs: int, paths: int, rng: np.random.Generator) -> None:
        self._residual, self._noise, self._seed = residual, residual.noise, int(rng.integers(2**32))
        freedom = runs / 2  # the fit itself takes the other half
        self._path_scales = np.append(1, np.sqrt(rng.chisquare(freedom, paths) / freedom))[:, None, None]

    def values(self, copies: int, size: int) -> Array:
        return np.sqrt(self._noise) * self._scores(copies, size)

    def added(self, sample: Sample) -> Iterator[Sample]:
        """The sample with noise in its output, and after the paths their bound."""
        if isinstance(sample, PickFreezeSample):
            yield replace(sample, adjustment=np.array([[0], [0], [self._noise]]))
            return
        if isinstance(sample, AfSample | OutputSample):
            sample = replace(sample, output=sample.output + self._for(sample))
        yield sample
        if isinstance(sample, AfSample) and sample.role == "paths":
            yield self._bound(sample)

    def alone(self, sample: AfSample, subset: int) -> AfSample:
        """The AFs of a random simulator's seed."""
        noise = self._for(sample)
        return AfSample(
            subset, sample.role, noise, noise, sample.output + noise, sample.weights, sample.weights
        )

    def _bound(self, paths: AfSample) -> AfSample:
        """The mean's AFs, as they are and with the most of the unexplained variance that they could hold."""
        variance = np.mean(paths.output[0] ** 2) or 1
        most = self._residual.most(min(np.mean(paths.total[0] ** 2) / variance, 1), variance)
        added = np.sqrt([0, most])[:, None, None]
        first, total = (af[:1] + added * self._scores(1, af.shape[1]) for af in (paths.first, paths.total))
        weights = [None if each is None else each[[0, 0]] for each in (paths.first_weights, paths.weights)]
        return AfSample(
            paths.subset, "unexplained", first, total, paths.output[[0, 0]], weights[0], weights[1]
        )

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
