"""Events. The continuous quantity behind one is emulated, and the limits are applied to each of its paths."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from kbsi.base.arrays import Array


@dataclass(frozen=True)
class Event:
    """An event, which occurs where its quantity lies between the limits."""

    quantity: Array  # in each run
    low: float = -np.inf
    high: float = np.inf


def probability(quantity: Array, limits: Sequence[float], noise: float) -> Array:
    """Returns the event's probability, if the quantity has normal noise with the variance `noise`."""
    if not noise:
        return np.asarray((limits[0] < quantity) & (quantity < limits[1]), float)
    return np.asarray(ndtr((limits[1] - quantity) / noise**0.5) - ndtr((limits[0] - quantity) / noise**0.5))
