"""The conditions of a study, on one method's emulator. They need no new fit and no index."""

from __future__ import annotations

import numpy as np
from threadpoolctl import threadpool_limits

from kbsi.base.workers import Report, Workers
from kbsi.conditions.findings import Conditioning, Finding
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.torch_settings import standard_settings
from kbsi.simulators.runs import Runs
from kbsi.study.study import Study
from kbsi.system.records import from_state, to_state


def findings(study: Study, emulator: Emulator, runs: Runs, workers: Workers) -> dict[str, Finding]:
    """Returns what is found for each event, and for the observations if there are any."""
    observed = study.problem.observed(runs, emulator.outputs)
    names = [*emulator.events, *([OBSERVATIONS] if observed else [])]
    steps = {name for each in runs.series.values() for name in each["outputs"]}
    emulated = np.array(emulator.outputs)[np.isfinite(emulator.centre)].tolist()
    scalars = [name for name in emulated if name in runs.outputs and name not in steps]
    conditioning = Conditioning(emulator, study.law.without_seed(), scalars, study.settings.seed)

    @standard_settings()
    def task(number: int, _: Report) -> object:
        if observed and number == len(names) - 1:
            return to_state(conditioning.of_observations(observed))
        return to_state(conditioning.of_an_event(names[number]))

    with standard_settings(), threadpool_limits(1):
        found = workers.map("finding which values fit", task, [1] * len(names)) if names else []
    return {name: from_state(Finding, each) for name, each in zip(names, found, strict=True)}
