"""Outputs that some runs lack. Each output is analysed on the runs that have it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.doubts import Doubt
from kbsi.base.errors import StudyError, counted, listing
from kbsi.fields.vectors import outputs_of
from kbsi.simulators.runs import Runs


def gap_patterns(y: Array) -> list[Array]:
    """Returns the columns of y, grouped by which runs lack them. The most complete come first."""
    groups: dict[bytes, list[int]] = {}
    for j in np.argsort(np.isnan(y).sum(axis=0), kind="stable").tolist():
        groups.setdefault(np.packbits(np.isnan(y[:, j])).tobytes(), []).append(j)
    return [np.array(columns) for columns in groups.values()]


def without(runs: Runs, too_few: Array, remedy: str) -> Runs:
    """Returns the runs with the outputs marked `too_few` emptied and doubted."""
    if not too_few.any():
        return runs
    count = counted(int(np.isfinite(runs.y[:, too_few]).sum(axis=0).max()), "run")
    names = outputs_of(np.array(runs.outputs)[too_few].tolist(), runs.vectors)
    reason = f"Only {count} of {len(runs.y):,} gave a value for {listing(names)}, which is too few."
    if too_few.all():
        raise StudyError(f"{reason} {remedy}")
    doubt = Doubt(reason, remedy, names)
    return replace(runs, y=np.where(too_few, np.nan, runs.y), doubts=[*runs.doubts, doubt])
