"""From each method's last step to the study's result, for the library and the pipeline alike."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from threadpoolctl import threadpool_limits

from kbsi.base.workers import Workers
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.torch_settings import standard_settings
from kbsi.emulators.with_vectors import EmulatorWithVectors, public
from kbsi.report.view import View
from kbsi.result import Grounds, Result
from kbsi.simulators.runs import Runs
from kbsi.stages import conditioning
from kbsi.stages.aggregating import aggregate
from kbsi.stages.graph import Step
from kbsi.stages.robustness import robustness
from kbsi.study.study import Study


def concluded(
    last_steps: Sequence[Step], workers: Workers
) -> tuple[Result, list[Emulator | EmulatorWithVectors]]:
    """Returns the result of the steps that compute each method's final indices, and their emulators."""
    study, fitted, grounds = last_steps[0].study, {}, None
    for step in last_steps:
        if fit := step.need("fit"):
            runs = step.own_runs()
            fitted[step.method.name] = fit.curve.emulators[-1], runs
            scores = {name: vector.scores for name, vector in runs.vectors.items()}
            grounds = grounds or Grounds.of(study, runs, fit.validation, scores)
    result = with_findings(study, [step.result() for step in last_steps], fitted, workers)
    result.grounds = grounds
    return result, [public(emulator, runs.vectors) for emulator, runs in fitted.values()]


def with_findings(
    study: Study, results: list[Result], fitted: Mapping[str, tuple[Emulator, Runs]], workers: Workers
) -> Result:
    """Joins the methods' results, and adds what else their emulators tell."""
    conditions = {
        method: conditioning.findings(study, emulator, runs, workers)
        for method, (emulator, runs) in fitted.items()
        if study.settings.observations or runs.events
    }
    result = aggregate(study, results, conditions)
    if fitted:
        emulator, runs = fitted.get(View(result).method) or next(iter(fitted.values()))
        with standard_settings(), threadpool_limits(1):
            result.manifest |= robustness(study, result, emulator, runs, workers)
    return result
