"""A sample of the input law times a weight, by sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

The particles are the normal scores of the law's unit coordinates. Those are independent and continuous
whatever the law is, so dependent and categorical inputs need nothing of their own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from kbsi.base.arrays import Array
from kbsi.emulators.tilt import RARE, Distance, Tilt
from kbsi.inputs.law import InputLaw

_FEWEST_POINTS = 10  # of the law that must have any weight
_DISAGREEMENT = 0.2  # the Kolmogorov-Smirnov distance from which two samples count as different
_FIRST_POINTS, _MOST_BATCHES, _MOST_VALUES = 2**14, 16, 2**23
_MOST_STAGES, _MOST_MOVES, _UNMIXED = 40, 20, 0.75
_ACCEPTANCE, _PROBES, _PROBE_STEP, _MOST_INFORMED = 0.3, 32, 0.1, 40

LogWeights = Callable[[Array], Array]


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


def tempered(logs: Array, most: float, count: float) -> float:
    """Returns the highest power of the weights, up to `most`, that leaves `count` effective points."""

    def excess(log_power: float) -> float:
        own = np.exp(np.exp(log_power) * (logs[known] - logs.max()))
        return float(own.sum() ** 2 / np.sum(own**2) - min(count, known.sum() / 2))

    known, lowest = np.isfinite(logs), -100.0
    if excess(np.log(most)) >= 0 or excess(lowest) <= 0:
        return most
    return float(np.exp(optimize.brentq(excess, lowest, np.log(most), xtol=0.01)))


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
        normal_scores, logs, tilts = (each[order] for each in start)
        left = 1.0  # the power of the weights that is still to be applied
        scales = np.array([0.5, 1.0])
        for stage in range(_MOST_STAGES):
            step = tempered(logs, left, self.particles / 2)
            weights = np.exp(step * (logs - logs.max()) + (0 if stage else tilts))
            left = left - step
            places = (np.arange(self.particles) + self.rng.random()) / self.particles * weights.sum()
            picked = np.searchsorted(weights.cumsum()[:-1], places)
            normal_scores = normal_scores[picked]
            logs = logs[picked]
            if stage or left or len(np.unique(picked)) < 0.9 * self.particles:
                self._move(normal_scores, logs, 1 - left, scales)
            if not left:
                break
        normal_scores = normal_scores[self.rng.permutation(self.particles)]
        return Sampled(self.points(normal_scores), normal_scores, not left)

    def _move(self, normal_scores: Array, logs: Array, power: float, scales: Array) -> None:
        """Makes Metropolis moves in place, until the particles have forgotten where they were.

        Two kinds of Crank-Nicolson proposal take turns, each with one of the `scales`, which adapt.
        """
        start = normal_scores.copy()
        slopes = power * self._slopes(normal_scores, logs)
        informed = np.argsort(-slopes)[: min(int(np.sum(slopes > 0.1)), _MOST_INFORMED) or 1]
        for move in range(_MOST_MOVES):
            log_ratio: Array | float = 0.0
            kind = move % 2
            if kind:
                proposed = self._stepped(normal_scores, np.minimum(scales[1] / (slopes + 1e-9), 1))
            else:
                proposed, log_ratio = self._about_their_mean(normal_scores, informed, min(scales[0], 1))
            new = self.log_weights(self.points(proposed))
            taken = power * (new - logs) + log_ratio > -self.rng.exponential(size=len(logs))
            normal_scores[taken] = proposed[taken]
            logs[taken] = new[taken]
            largest = 10 if kind else 1
            scales[kind] = min(scales[kind] * np.exp(2 * (taken.mean() - _ACCEPTANCE)), largest)
            autocorrelation = 1 - np.mean((normal_scores - start) ** 2, axis=0) / (
                2 * normal_scores.var(axis=0) + 1e-300
            )
            if move > 2 and autocorrelation.max() < _UNMIXED:
                return

    def _stepped(self, normal_scores: Array, steps: Array | float) -> Array:
        """Returns the Crank-Nicolson proposal √(1 - s²) z + s ε, for steps s and fresh normal scores ε.

        The two variances add up to 1, so it leaves the standard normal law as it is. A step of 1 is a fresh
        draw.
        """
        return np.asarray(
            np.sqrt(1 - np.square(steps)) * normal_scores
            + steps * self.rng.standard_normal(normal_scores.shape)
        )

    def _about_their_mean(self, normal_scores: Array, informed: Array, step: float) -> tuple[Array, Array]:
        """Returns a proposal for the `informed` coordinates, and its log Hastings ratio.

        It is a Crank-Nicolson step within the normal law that fits the particles in those coordinates.
        """
        own = normal_scores[:, informed]
        proposed = normal_scores.copy()
        mean = own.mean(axis=0)
        (sizes, axes) = np.linalg.eigh(np.atleast_2d(np.cov(own.T)))
        std = np.sqrt(np.maximum(sizes, 1e-16))
        white = (own - mean) @ axes / std
        new = self._stepped(white, step)
        proposed[:, informed] = mean + (new * std) @ axes.T
        return proposed, np.sum(new**2 - white**2 + own**2 - proposed[:, informed] ** 2, axis=1) / 2

    def _slopes(self, normal_scores: Array, logs: Array) -> Array:
        """Estimates how fast the log weight changes along each normal score."""
        some = self.rng.permutation(len(normal_scores))[:_PROBES]
        width = normal_scores.shape[1]
        moved = self._stepped(
            np.tile(normal_scores[some], (width, 1, 1)), _PROBE_STEP * np.eye(width)[:, None]
        )
        changes = self.log_weights(self.points(moved.reshape(-1, width))).reshape(width, -1) - logs[some]
        return np.asarray(np.nan_to_num(abs(changes), posinf=5).mean(axis=1) / _PROBE_STEP)
