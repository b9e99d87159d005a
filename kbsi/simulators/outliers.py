"""Values that are hardly results: markers of failure, and those of a solver that diverged."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import counted, listing

Certainty = Literal["certain", "likely", "possible"]
_CERTAINTIES: list[Certainty] = ["certain", "likely", "possible"]
# As people choose them: -1, -999.25, 1e30 and 3e30. And the limits of integers and floats, and NetCDF's fill.
_USUAL = re.compile(r"-1|-?9{2,}(\.9+|\.25)?|-?([1-9]|9\.9+)e\+\d+")
_LIMITS = np.array(
    [2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31, 2.0**63, 9.96921e36, 3.402823e38, 1.797693e308]
)
_HUGE, _FAR_APART, _WILD = 1e20, 1e6, 1e3
_FEWEST_VALUES = 10
AS_FAILED_VALUE = "declare it as failed_value (under model in a study; for kbsi analyze, --failed-value)"


class Marker(NamedTuple):
    value: float
    outputs: list[str]
    certainty: Certainty


def markers(outputs: Sequence[str], y: Array) -> list[Marker]:
    found: dict[float, dict[str, Certainty]] = {}
    for name, column in zip(outputs, y.T, strict=True):
        for value, certainty in _markers_in(*np.unique(column[np.isfinite(column)], return_counts=True)):
            found.setdefault(value, {})[name] = certainty
    return [
        Marker(value, list(own), min(own.values(), key=_CERTAINTIES.index)) for value, own in found.items()
    ]


def about(marker: Marker, count: int, runs: int) -> str:
    return (
        f"The value {marker.value:.8g} of {listing(marker.outputs)}, in {count:,} of "
        f"{counted(runs, 'run')}, lies apart from all others, and looks like a marker of failed runs."
    )


def _is_usual(value: float) -> bool:
    return bool(_USUAL.fullmatch(f"{value:.6g}") or np.isclose(abs(value) / _LIMITS, 1, 1e-5, 0).any())


def _markers_in(values: Array, counts: Array) -> Iterator[tuple[float, Certainty]]:
    """From an output's distinct values, in order. The other end may be one too, and is left out."""
    inner = values[1:-1]
    for end in (0, -1) if len(inner) > 1 else ():
        value, usual = float(values[end]), _is_usual(values[end])
        gap, spread = abs(value - float(inner[end])), float(inner[-1]) - float(inner[0])
        if usual and abs(value) >= max(0.99 * _HUGE, _FAR_APART * float(abs(inner).max())):
            yield value, "certain"
        elif len(values) <= _FEWEST_VALUES:
            continue
        elif usual and gap > spread:
            yield value, "likely"
        elif (counts[end] > 1 and gap > spread) or (usual and (gap > spread / 4 or value < 0 <= inner[0])):
            yield value, "possible"


def is_wild(values: Array) -> bool:
    """Whether some lie a thousand times as far from the median as all the rest, which are the most."""
    distances = np.unique(abs(values - np.median(values))) if len(values) else values
    upper = distances[len(distances) // 2 :]
    return len(distances) > _FEWEST_VALUES and bool((upper[1:] / _WILD > upper[:-1]).any())
