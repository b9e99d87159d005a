"""The variance that an emulator leaves unexplained. It is part of the output, and so of every denominator."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from kbsi.anova.functionals import AfSample, PickFreezeSample, Sample
from kbsi.base.arrays import Array, generator
from kbsi.emulators.base import Regressor


def replicate_variance(x: Array, y: Array) -> float:
    """The pooled variance among runs with the same inputs, which is certainly noise. Zero without any."""
    _, point, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    deviations = (y - y[0]) - (np.bincount(point, y - y[0]) / counts)[point]
    return float(deviations @ deviations / max(len(y) - len(counts), 1))


class Unexplained:
    """Adds it to the AFs as white noise."""

    def __init__(
        self,
        regressor: Regressor,
        paths: int,
        held_out_error: float,
        declared: bool,
        rng: np.random.Generator,
    ) -> None:
        """`declared` says that the simulator is random."""
        self._noise, self._bias, self._seed = regressor.noise(), regressor.bias(), int(rng.integers(2**32))
        # Unless it is declared or measured, the "noise" may be the inputs' own fine detail.
        measured = self._noise if declared else replicate_variance(regressor.x, regressor.y)
        self._unmeasured = max(self._noise - measured, 0.0)
        self._missed = max(held_out_error - measured, self._unmeasured)
        freedom = len(regressor.y) / 2  # the fit itself takes the other half
        self._path_scales = np.append(1, np.sqrt(rng.chisquare(freedom, paths) / freedom))[:, None, None]

    def values(self, copies: int, size: int) -> Array:
        return np.sqrt(self._noise) * self._scores(copies, size)

    def added(self, sample: Sample) -> Iterator[Sample]:
        """The sample with noise in its output, and after the paths their bound."""
        if isinstance(sample, PickFreezeSample):
            yield replace(sample, adjustment=np.array([[0], [0], [self._noise]]))
            return
        assert isinstance(sample, AfSample)
        yield (sample := replace(sample, output=sample.output + self._for(sample)))
        if sample.role == "paths":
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
        total_index, missed_share = np.minimum(
            [np.mean(paths.total[0] ** 2) / variance, self._missed / variance], 1
        )
        # The last term is nothing for a good emulator. A poor one may have overlooked the input altogether.
        most = self._bias + total_index * self._unmeasured + missed_share * self._missed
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

    def _for(self, sample: AfSample) -> Array:
        copies, size, _ = sample.output.shape
        if sample.role == "paths":
            return self._path_scales * self.values(1, size)
        return self.values(copies, size)
