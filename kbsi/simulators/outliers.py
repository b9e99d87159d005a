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
# The markers that people choose, such as -1, -999.25, 1e30 and 3e30.
_USUAL = re.compile(r"-1|-?9{2,}(\.9+|\.25)?|-?([1-9]|9\.9+)e\+\d+")
# The limits of integers and floats, and NetCDF's fill value.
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
    """Returns the values in y (runs, outputs) that look like markers of failed runs."""
    found: dict[float, dict[str, Certainty]] = {}
    for name, column in zip(outputs, y.T, strict=True):
        for value, certainty in _markers_in(*np.unique(column[np.isfinite(column)], return_counts=True)):
            found.setdefault(value, {})[name] = certainty
    return [
        Marker(value, list(own), min(own.values(), key=_CERTAINTIES.index)) for value, own in found.items()
    ]


def about(marker: Marker, count: int, runs: int) -> str:
    """Returns the sentence that points out a marker, which `count` of the `runs` gave."""
    return (
        f"The value {marker.value:.8g} of {listing(marker.outputs)}, in {count:,} of "
        f"{counted(runs, 'run')}, lies apart from all others, and looks like a marker of failed runs."
    )


def _is_usual(value: float) -> bool:
    return bool(_USUAL.fullmatch(f"{value:.6g}") or np.isclose(abs(value) / _LIMITS, 1, 1e-5, 0).any())


def _markers_in(values: Array, counts: Array) -> Iterator[tuple[float, Certainty]]:
    """Yields an output's lowest or highest value if it looks like a marker, with how certain that is.

    `values` are the output's distinct values, in order. Each end is compared with the inner ones only, since
    the other end may be a marker too.
    """
    inner = values[1:-1]
    if len(inner) < 2:
        return
    for end in (0, -1):
        value = float(values[end])
        usual = _is_usual(values[end])
        gap = abs(value - float(inner[end]))
        spread = float(inner[-1]) - float(inner[0])
        if usual and abs(value) >= max(0.99 * _HUGE, _FAR_APART * float(abs(inner).max())):
            yield value, "certain"
        elif len(values) <= _FEWEST_VALUES:
            continue
        elif usual and gap > spread:
            yield value, "likely"
        elif (counts[end] > 1 and gap > spread) or (usual and (gap > spread / 4 or value < 0 <= inner[0])):
            yield value, "possible"


def is_wild(values: Array) -> bool:
    """Returns whether a minority of the values lie a thousand times as far from the median as the rest."""
    distances = np.unique(abs(values - np.median(values))) if len(values) else values
    upper = distances[len(distances) // 2 :]
    return len(distances) > _FEWEST_VALUES and bool((upper[1:] / _WILD > upper[:-1]).any())
