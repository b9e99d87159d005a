"""A sample of the input law times a weight.

The particles are the normal scores of the law's unit coordinates. Those are independent and continuous
whatever the law is, so dependent and categorical inputs need nothing of their own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from kbsi.base.arrays import Array
from kbsi.base.tempering import LogWeights, Tempering
from kbsi.emulators.tilt import RARE, Distance, Tilt
from kbsi.inputs.law import InputLaw

_FEWEST_POINTS = 10  # of the law that must have any weight
_DISAGREEMENT = 0.2  # the Kolmogorov-Smirnov distance from which two samples count as different
_FIRST_POINTS, _MOST_BATCHES, _MOST_VALUES = 2**14, 16, 2**23


class Weighted(NamedTuple):
    """A sample of the input law, with its weights."""

    normal_scores: Array
    logs: Array  # the logarithms of the weights
    tilts: Array  # those of further weights, if the points were tilted towards a rare event

    @property
    def is_empty(self) -> bool:
        return bool(np.isfinite(self.logs).sum() < _FEWEST_POINTS)


class Sampled(NamedTuple):
    """Equally weighted points of the law times the weight."""

    x: Array
    normal_scores: Array
    has_ended: bool  # whether the tempering came to its end


def differing(law: InputLaw, samples: Sequence[Sampled]) -> str:
    """Returns why two independent results of `Sampler.conditioned` cannot be trusted, or else nothing."""
    (one, other), _, ended = zip(*samples, strict=True)
    gaps = [stats.ks_2samp(one[:, j], other[:, j], method="asymp").statistic for j in law.varying]
    if max(gaps) <= _DISAGREEMENT and all(ended):
        return ""
    return (
        "the inputs that fit lie in a region so thin or so divided that two independent samples differ, most "
        f"for {law.names[law.varying[int(np.argmax(gaps))]]}. Narrow that input's law, or state larger "
        "errors or a milder threshold."
    )


@dataclass
class Sampler:
    law: InputLaw
    log_weights: LogWeights  # takes input points, (N, d)
    rng: np.random.Generator
    particles: int = 1500
    distance: Distance | None = None  # from an event, which may be too rare for plain points

    def points(self, normal_scores: Array) -> Array:
        return self.law.sample(special.ndtr(normal_scores))

    def weighted(self) -> Weighted:
        """Returns a weighted sample of the law, with further batches while few points have any weight."""
        tilt, batches = Tilt(np.zeros((1, self.law.width)), np.ones(1)), list[Weighted]()
        for batch in range(int(np.clip(_MOST_VALUES // (_FIRST_POINTS * self.law.width), 2, _MOST_BATCHES))):
            normal_scores, tilts = tilt.draw(_FIRST_POINTS, self.rng)
            logs = self.log_weights(self.points(normal_scores))
            if self.distance and not batch and np.isfinite(logs).mean() < RARE:
                tilt = Tilt.towards(self.law, self.distance, self.rng)
                continue
            batches.append(Weighted(normal_scores, logs, tilts))
            if sum(np.isfinite(each.logs).sum() for each in batches) >= self.particles:
                break
        return Weighted(*map(np.concatenate, zip(*batches, strict=True)))

    def conditioned(self, start: Weighted) -> Sampled:
        # Resampling takes points at even strides, which in a Sobol' sequence would keep half of the law.
        order = self.rng.permutation(len(start.logs))
        tempering = Tempering(lambda scores: self.log_weights(self.points(scores)), self.rng, self.particles)
        normal_scores, has_ended, _ = tempering.sample(*(each[order] for each in start))
        return Sampled(self.points(normal_scores), normal_scores, has_ended)
