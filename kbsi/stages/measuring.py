"""What each measurement that a study lists would be worth."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kbsi.base.arrays import Array
from kbsi.conditions.worth import WORTH_COLUMNS, Worth, WorthMap
from kbsi.decisions.choice import Choice
from kbsi.emulators.emulator import Emulator
from kbsi.simulators.runs import Runs
from kbsi.study.study import Study


class Measurements(NamedTuple):
    table: pd.DataFrame
    maps: dict[str, WorthMap]
    summary: dict[str, Any]  # for the manifest


_ROUGHNESS = 1 / 3  # of a design's gain, for the shape that it takes the quantiles to keep


def measurements(
    study: Study, emulator: Emulator, runs: Runs, sample: Array | None, choice: Choice | None
) -> Measurements:
    """With a `choice`, the measurements are made at its design, and have a gain too."""
    layout, settings = runs.layout(emulator.outputs), study.settings
    worth = Worth(emulator, layout, study.law.with_seed(), sample, settings.seed, settings.level)
    if choice:
        designs, gain = choice.search.mean.designs, choice.gain()
        worth = replace(worth, placed=partial(designs.placed, unit=choice.best.unit))
    rows: list[tuple[Any, ...]] = []
    maps = {}
    for sensor in study.sensors(layout):
        placed = [sensor]
        if not (sensor.members or sensor.place):
            maps[sensor.name], placed = worth.map(sensor)
        for own in placed:
            rows += worth.spreads(own)
            if choice:
                (limits,) = worth.of(own, gain)
                limits += bool(designs.members) * _ROUGHNESS * limits[0] * np.array([0, -1, 1])
                rows.append((emulator.method, own.name, designs.decision.name, "gain", *limits.clip(0)))
    table = pd.DataFrame(rows, columns=WORTH_COLUMNS).drop_duplicates(
        ["measurement", "output", "quantity"], ignore_index=True
    )
    return Measurements(table, maps, {"std": worth.before})
