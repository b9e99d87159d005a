"""From each method's last step to the study's result, for the library and the pipeline alike."""

from __future__ import annotations

from collections.abc import Sequence

from kbsi.base.workers import Workers
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.with_vectors import EmulatorWithVectors, public
from kbsi.result import Result
from kbsi.stages import conditioning
from kbsi.stages.aggregating import aggregate
from kbsi.stages.graph import Step


def concluded(
    last_steps: Sequence[Step], workers: Workers
) -> tuple[Result, list[Emulator | EmulatorWithVectors]]:
    """Returns the result of the steps that compute each method's final indices, and their emulators."""
    study, emulators, conditions = last_steps[0].study, [], {}
    results = [step.result() for step in last_steps]
    for step in last_steps:
        if fit := step.need("fit"):
            emulator, runs = fit.curve.emulators[-1], step.need("runs")
            emulators.append(public(emulator, runs.vectors))
            if study.settings.observations or runs.events:
                conditions[step.method.name] = conditioning.findings(study, emulator, runs, workers)
    return aggregate(study, results, conditions), emulators
