"""Runs on a floor or ceiling, by expectation propagation (Minka 2001).

Such a run says only that the process lies beyond the limit. In its place stands a normal observation at some
depth beyond the limit, chosen so that the posterior there has the mean and variance of the truncated one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from kbsi.base.arrays import Array
from kbsi.emulators.gp.constants import CENSORING_DAMPING, JITTER

_SCORES = (-30, 4)  # beyond these, the truncated variance is lost in rounding, or the limit has no effect


class Sites(NamedTuple):
    """The stand-in observations. Both arrays are (..., observations), and zero where none is censored."""

    depth: Array
    variance: Array

    @staticmethod
    def first(side: Array) -> Sites:
        return Sites(abs(side) / 2, abs(side) / 2)


def updated(sites: Sites, side: Array, weights: Array, precision: Array) -> tuple[Sites, Array]:
    """Moves all the sites towards their fixed point. `weights` is K⁻¹ z, and `precision` the diagonal of K⁻¹.

    It also returns the log of the censored runs' likelihood less that of their stand-ins.
    """
    censored = side != 0
    depth, variance = sites.depth[..., censored], sites.variance[..., censored]
    weights, precision = (side * weights)[..., censored], precision[..., censored]

    # What the other observations say of each depth.
    std = np.sqrt(np.maximum(1 / precision - variance, JITTER))
    score = (depth - weights / precision) / std
    correction = special.log_ndtr(score) + (weights**2 / precision - np.log(precision)) / 2

    score = np.clip(score, *_SCORES)
    shift = np.sqrt(2 / np.pi) / special.erfcx(-score / np.sqrt(2))  # of the truncated mean, in units of std
    shrinkage = shift * (shift + score)  # of the truncated variance
    new = CENSORING_DAMPING * shrinkage / (1 - shrinkage) / std**2
    old = (1 - CENSORING_DAMPING) / variance
    found = Sites(sites.depth.copy(), sites.variance.copy())
    found.depth[..., censored] = (new * std * (score + 1 / (shift + score)) + old * depth) / (new + old)
    found.variance[..., censored] = 1 / (new + old)
    return found, correction.sum(axis=-1)
