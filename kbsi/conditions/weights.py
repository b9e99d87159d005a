"""The weight that an event gives to each input point, with the emulator's uncertainty in it."""

from __future__ import annotations

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.events import probability
from kbsi.emulators.predictive import Predictive
from kbsi.emulators.tilt import distance

PATHS = 24


class EventWeights:
    """An event's weight at a point, which is the share of the paths on which it occurs there."""

    def __init__(self, emulator: Emulator, name: str, seed: int) -> None:
        matrix = np.equal(emulator.outputs, name)[:, None].astype(float)
        self._limits = emulator.events[name]
        self._predictive = Predictive(emulator, matrix, 2 * PATHS, seed)

    def distance(self, x: Array) -> Array:
        return distance(self._predictive.one_path_each(x)[:, 0], self._limits)

    def logs(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(probability(self._predictive.values(x)[1:, :, 0], self._limits, 0.0).mean(axis=0))
