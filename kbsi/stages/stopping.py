"""When a study in rounds stops. The Snakefile asks this too, so it imports nothing heavy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

Round = TypeVar("Round")


def reached(half_width: float, tolerance: float | None) -> bool:
    return tolerance is not None and half_width <= tolerance


def last_round(
    rounds: Sequence[Round], half_width: Callable[[Round], float | None], tolerance: float | None
) -> Round:
    """Returns the first round whose widest interval is within the tolerance or unknown, or else the last."""
    for each in rounds[:-1]:
        if (widest := half_width(each)) is None or reached(widest, tolerance):
            return each
    return rounds[-1]
