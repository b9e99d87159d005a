"""Choosing further runs for what they would tell about the indices."""

from __future__ import annotations

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.base import Regressor
from kbsi.inputs.law import InputLaw
from kbsi.inputs.sequences import sobol_pairs

_PATHS = 500  # covariances between paths are the evidence, and need many


def acquire(
    regressors: list[Regressor], law: InputLaw, candidates: Array, count: int, rng: np.random.Generator
) -> Array:
    """The candidates whose outputs would remove the most variance from the paths' Sobol' indices.

    Each choice is conditioned on those before it, so a batch does not crowd into one place. The inputs
    must be independent.
    """
    a, b = map(law.sample, sobol_pairs(law.d, 1024, rng))
    beliefs = []
    for regressor in regressors:
        paths = regressor.sample_paths(law, _PATHS, 1.0, rng)
        at_a, at_b, indices = paths(a), paths(b), []
        for j in range(law.d):
            change = paths.pick_freeze([(j,)], a, b)[0] - at_a
            indices += [((at_b - at_b.mean(axis=0)) * change).mean(axis=0), (change**2).mean(axis=0) / 2]
        drawn = np.vstack([np.array(indices) / at_a.var(axis=0), paths(candidates)])[:, 1:]
        beliefs.append((drawn - drawn.mean(axis=1, keepdims=True), _PATHS * regressor.noise()))
    chosen: list[int] = []
    for _ in range(count):
        gains = np.zeros(len(candidates))
        for drawn, noise in beliefs:
            of_indices, values = drawn[: 2 * law.d], drawn[2 * law.d :]
            gains += ((of_indices @ values.T) ** 2).sum(axis=0) / ((values**2).sum(axis=1) + noise)
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        for drawn, noise in beliefs:
            seen = drawn[2 * law.d + chosen[-1]]
            drawn -= np.outer(drawn @ seen, seen / (seen @ seen + noise))
    return candidates[chosen]
