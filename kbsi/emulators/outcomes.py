"""An emulator's posterior as one function of the inputs, for questions that are asked of whole outputs."""

from __future__ import annotations

from functools import partial

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.emulators.columns import normal_scores_of_seeds
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.events import probability
from kbsi.inputs.law import InputLaw


class Outcomes:
    """The mean and some paths of the `wanted` outputs, which are centre + components @ loadings.

    If the law has a seed, so have the points, and the values then hold the simulator's noise. An event's
    column holds the quantity behind it.
    """

    def __init__(self, emulator: Emulator, law: InputLaw, wanted: Array, paths: int, seed: int) -> None:
        self._emulator, self._count, self._functions, rows = emulator, 1 + paths, [], list[int]()
        for number, (regressor, own) in enumerate(zip(emulator.regressors, emulator.components, strict=True)):
            if not emulator.loadings[own][:, wanted].any():
                continue
            arguments = paths, emulator.inflation[own] if paths else np.ones(len(own))
            rng = generator(seed, "outcomes", number)
            self._functions.append(
                regressor.random_paths(*arguments, rng, partial(normal_scores_of_seeds, own))
                if law.seeded
                else regressor.sample_paths(*arguments, rng)
            )
            rows += own
        self.loadings = emulator.loadings[rows]

    def components(self, x: Array) -> Array:
        """Returns the components' mean and then their paths, (1 + paths, N, k)."""
        return np.concatenate([np.zeros((self._count, len(x), 0)), *(own(x) for own in self._functions)], -1)

    def of(self, name: str, components: Array) -> Array:
        """Returns one output's values, or an event's quantity, (..., N)."""
        column = self._emulator.outputs.index(name)
        return np.asarray(self._emulator.centre[column] + components @ self.loadings[:, column])

    def occurs(self, event: str, components: Array) -> Array:
        return probability(self.of(event, components), self._emulator.events[event])
