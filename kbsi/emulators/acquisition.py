"""Choosing further runs where an emulator is least sure."""

from __future__ import annotations

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.base import Regressor
from kbsi.emulators.events import probability
from kbsi.inputs.law import InputLaw

Guide = tuple[Regressor, list[float] | None]  # with the limits, if it serves an event

_FEWEST_PATHS, _PATHS_BY_RUN = 400, 4  # each chosen run uses up one of the paths' degrees of freedom
_PATHS_AT_ONCE = 100  # paths that are drawn together share their random features
_EVENT_NOISE = 0.01  # without it, one stray path would make its candidate look worth a run


def acquire(
    guides: list[Guide], law: InputLaw, candidates: Array, count: int, rng: np.random.Generator
) -> Array:
    """The candidates whose outputs would remove the most variance from the paths (Cohn 1996).

    With C the paths' covariance among the candidates, which are a sample of the input law, a run at c removes
    Σ_i C[i, c]² / (C[c, c] + noise). Each choice is conditioned on those before it, so that a round does not
    crowd into one place. Each output counts in proportion to its own variance.

    For an event, each path gives its 0 or 1, so that the runs go where the threshold is in doubt.
    """
    draws = range(max(_FEWEST_PATHS, _PATHS_BY_RUN * count) // _PATHS_AT_ONCE)
    covariances, noises = [], []
    for regressor, limits in guides:
        drawn = [regressor.sample_paths(_PATHS_AT_ONCE, 1.0, rng)(candidates) for _ in draws]
        paths, variance, noise = (
            np.hstack([each[:, 1:] for each in drawn]),
            regressor.y.var(),
            regressor.noise(),
        )
        if limits:
            paths = probability(paths, limits, 0.0)
            variance, noise = paths.var(), _EVENT_NOISE
        covariances.append(np.atleast_2d(np.cov(paths)) / (variance or 1))
        noises.append(noise / (variance or 1) + np.finfo(float).eps)
    chosen: list[int] = []
    for _ in range(count):
        gains = np.zeros(len(candidates))
        for covariance, noise in zip(covariances, noises, strict=True):
            gains += (covariance**2).sum(axis=0) / (covariance.diagonal() + noise)
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        for covariance, noise in zip(covariances, noises, strict=True):
            covariance -= np.outer(covariance[best], covariance[best] / (covariance[best, best] + noise))
    return candidates[chosen]
