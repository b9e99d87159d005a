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
from kbsi.emulators.events import noise_at, probability


def replicate_variance(x: Array, y: Array) -> float:
    """Returns the pooled variance among runs with the same inputs, which is certainly noise, or else 0."""
    _, point, counts = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    deviations = (y - y[0]) - (np.bincount(point, y - y[0]) / counts)[point]
    return float(deviations @ deviations / max(len(y) - len(counts), 1))


@dataclass(frozen=True)
class Residual:
    """The parts of the unexplained variance, each (m,)."""

    noise: Array  # all that the emulator credits to no input
    unmeasured: Array  # ν: the part of it that may be the inputs' own fine detail
    bias: Array  # B: what the inputs explain, but the emulator misses
    overlooked: Array  # what any input may hold, since held-out runs show a poor fit

    @staticmethod
    def of(regressor: Regressor, declared: bool, errors: Array, inflation: Array) -> Residual:
        """Splits a regressor's unexplained variance. `declared` says that the simulator is random.

        `errors` are the mean square errors of held-out runs. Every part is later multiplied by `inflation`²,
        which those errors do not need, so their part is divided by it here.
        """
        noise = regressor.noise()
        if regressor.additive:  # interactions are no part of a first-order AF
            return Residual(noise, 0 * noise, 0 * noise, 0 * noise)
        measured = (
            noise if declared else np.array([replicate_variance(regressor.x, y) for y in regressor.y.T])
        )

        def overlooked(error: Array) -> Array:
            """Returns E min(E / V, 1), with E the error beyond measured noise and V the output's variance.

            The poorer a fit is, the more of its error may come from an input that it overlooked.
            """
            missed = np.maximum(error - measured, 0)
            return np.asarray(missed * np.minimum(missed / _nonzero(regressor.y.var(axis=0)), 1))

        return Residual(
            noise, np.maximum(noise - measured, 0), regressor.bias(), overlooked(errors) / inflation**2
        )

    def of_event(self, quantity: Array, limits: Sequence[float], runs: Array) -> Residual:
        """Returns an event's residual, given that this one belongs to the event's quantity.

        With an unknown part of some variance, the event has a probability p at each point, and so the
        variance p (1 - p) there.
        """

        def bernoulli_variance(noise: Array) -> Array:
            chance = probability(quantity, limits, noise_at(quantity, noise.item(), runs))
            return np.atleast_1d(np.mean(chance * (1 - chance)))

        most = bernoulli_variance(self.unmeasured + self.bias)
        return Residual(0 * most, most, 0 * most, bernoulli_variance(self.overlooked))

    def most(self, total_index: Array, variance: Array, screened: float) -> Array:
        """Returns the most unexplained variance that an AF could hold.

        This is B + ν min(T + ν / V + √s, 1) + √s × overlooked, where T is the total index, V the output's
        variance, and s the AF's share of the inputs that are `screened` out.

        An input is taken to have the same share T of the fine detail ν as of the explained variance. The term
        ν / V lets it have all of ν where nothing is explained, and √s lets the screened-out inputs together
        have all of it. Any other input may have all that is overlooked, which includes its part of ν.
        """
        share = total_index + self.unmeasured / variance + screened**0.5
        own = self.unmeasured * np.minimum(share, 1) + self.overlooked * screened**0.5
        return np.asarray(self.bias + (own if screened else np.maximum(own, self.overlooked)))


class Unexplained:
    """Unexplained variance as white noise: all of it in the output, and a share in each path's other AFs."""

    def __init__(
        self,
        residual: Residual,
        explained: Array,
        paths: int,
        inflation: Array,
        rng: np.random.Generator,
    ) -> None:
        """`explained` is the variance of the emulator's mean."""
        self._residual = residual
        self.noise, self.fine_detail = residual.noise, residual.unmeasured
        self._seed = int(rng.integers(2**32))
        self._variance = _nonzero(explained + residual.noise)
        # A path's share is max(3U - 2, 0), for a uniform U. Its 84% quantile is a half, so that an interval's
        # upper end allows the whole.
        shares = np.append(0, rng.permutation(np.linspace(-2, 1, paths).clip(0)))
        self._path_shares = inflation**2 * shares[:, None, None]

    def added(self, sample: Any, screened: float = 0) -> Any:
        """Returns the sample with its noise. `screened` is its subset's share of the screened-out inputs."""
        if isinstance(sample, PickFreezeSample):
            if sample.role != "paths":
                return replace(sample, adjustment=np.outer([0, 0, 1], self.noise))
            held = self._held(np.mean((sample.mixed[0] - sample.a[0]) ** 2, axis=0) / 2, screened)
            return replace(sample, adjustment=np.hstack([held, held, 0 * held + self.noise]))
        if isinstance(sample, AfSample | OutputSample) and sample.output is not None:
            sample = replace(
                sample, output=sample.output + self.values(sample.role, *sample.output.shape[:2])
            )
        if isinstance(sample, AfSample) and sample.role == "paths":
            std = np.sqrt(self._held(np.mean(sample.total[0] ** 2, axis=0), screened))
            first, total = (
                af + std * self._normal_scores(af.shape[1]) for af in (sample.first, sample.total)
            )
            sample = replace(sample, first=first, total=total)
        return sample

    def values(self, role: str, copies: int, size: int) -> Array:
        """Returns the output's noise for a sample with that role, (copies, size, m)."""
        if role == "replicates":  # quantiles need the tails
            return np.asarray(
                np.sqrt(self.noise) * self._normal_scores(copies * size).reshape(copies, size, -1)
            )
        return np.asarray(np.ones((copies, 1, 1)) * np.sqrt(self.noise) * self._normal_scores(size))

    def _held(self, total: Array, screened: float) -> Array:
        """Returns the variance that each path's AF holds, from the variance of the mean's total AF."""
        return np.asarray(
            self._path_shares * self._residual.most(total / self._variance, self._variance, screened)
        )

    def _normal_scores(self, size: int) -> Array:
        """Returns evenly spread normal scores in random order, (size, m)."""
        normal_scores = np.broadcast_to(ndtri((np.arange(size) + 0.5) / size), (len(self.noise), size))
        return generator(self._seed, size).permuted(normal_scores, axis=1).T


def _nonzero(variance: Array) -> Array:
    return np.where(variance > 0, variance, 1)
