"""Choosing further runs where an emulator is least sure."""

from __future__ import annotations

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.base import Regressor
from kbsi.inputs.law import InputLaw

_FEWEST_PATHS, _PATHS_BY_RUN = 400, 4  # each chosen run uses up one of the paths' degrees of freedom
_PATHS_AT_ONCE = 100  # paths that are drawn together share their random features


def acquire(
    regressors: list[Regressor], law: InputLaw, candidates: Array, count: int, rng: np.random.Generator
) -> Array:
    """The candidates whose outputs would remove the most variance from the paths (Cohn 1996).

    With C the paths' covariance among the candidates, which are a sample of the input law, a run at c removes
    Σ_i C[i, c]² / (C[c, c] + noise). Each choice is conditioned on those before it, so that a round does not
    crowd into one place. Each output counts in proportion to its own variance.
    """
    draws = range(max(_FEWEST_PATHS, _PATHS_BY_RUN * count) // _PATHS_AT_ONCE)
    covariances, noises = [], []
    for regressor in regressors:
        paths = [regressor.sample_paths(law, _PATHS_AT_ONCE, 1.0, rng)(candidates)[:, 1:] for _ in draws]
        variance = regressor.y.var() or 1.0
        covariances.append(np.atleast_2d(np.cov(np.hstack(paths))) / variance)
        noises.append(regressor.noise() / variance + np.finfo(float).eps)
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
