"""Reads a saved emulator of format 1, which was one ANOVA process. It serves only to predict."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.base import State
from kbsi.emulators.gp.anova.basis import Basis
from kbsi.emulators.gp.anova.process import AnovaProcess

_REACH = 5.0


@dataclass(kw_only=True)
class RidgeProcess(AnovaProcess):
    """A weighted sum of the inputs' standardised coordinates counts as one more input."""

    ridge: State

    def _features(self, x: Array) -> Array:
        own = super()._features(x)
        position = np.clip(self.ridge["direction"] @ own[:, :, 1], -_REACH, _REACH)
        return np.concatenate([own, Basis.from_state(self.ridge["basis"])(position)[None]])


def process_from_format_1(state: State) -> AnovaProcess:
    process = AnovaProcess.from_state(state)
    return RidgeProcess(**vars(process), ridge=state["ridge"]) if state["ridge"] else process
