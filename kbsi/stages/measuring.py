"""What each measurement that a study lists would be worth."""

from __future__ import annotations

from typing import Any, NamedTuple

import pandas as pd

from kbsi.base.arrays import Array
from kbsi.conditions.worth import WORTH_COLUMNS, Worth, WorthMap
from kbsi.emulators.emulator import Emulator
from kbsi.simulators.runs import Runs
from kbsi.study.study import Study


class Measurements(NamedTuple):
    table: pd.DataFrame
    maps: dict[str, WorthMap]
    summary: dict[str, Any]  # for the manifest


def measurements(study: Study, emulator: Emulator, runs: Runs, sample: Array | None) -> Measurements:
    law = study.law.with_seed() if study.may_be_noisy else study.law
    layout = runs.layout(emulator.outputs)
    worth = Worth(emulator, layout, law, sample, study.settings.seed, study.settings.level)
    rows, maps = [], {}
    for sensor in study.sensors(layout):
        placed = [sensor]
        if not (sensor.members or sensor.place):
            maps[sensor.name], placed = worth.map(sensor)
        rows += [row for own in placed for row in worth.spreads(own)]
    table = pd.DataFrame(rows, columns=WORTH_COLUMNS).drop_duplicates(
        ["measurement", "output"], ignore_index=True
    )
    return Measurements(table, maps, {"std": worth.before})
