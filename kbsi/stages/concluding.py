"""From each method's last step to the study's result, for the library and the pipeline alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from kbsi.base.errors import InputError
from kbsi.base.workers import Workers
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.with_vectors import EmulatorWithVectors, public
from kbsi.report.view import View
from kbsi.result import Grounds, Question, Result
from kbsi.stages.asking import answer
from kbsi.stages.graph import Step
from kbsi.stages.joining import with_findings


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
    emulators = [public(emulator, runs.vectors) for emulator, runs in fitted.values()]
    result.grounds, result.emulator = grounds, next(iter(emulators), None)
    _calibrate(result, workers)
    return result, emulators


def _calibrate(result: Result, workers: Workers) -> None:
    """Adds the result given the observations. What to measure next is a question for that one.

    It has only the answer's kernel, since dependent inputs make every index costlier.
    """
    finding = result.findings.get(OBSERVATIONS)
    if not finding or finding.sample is None:
        return
    try:
        after = answer(result, Question(OBSERVATIONS, {}, [], None, View(result).kernel), workers)
    except InputError as error:
        result.warnings.append(f"There are no results after calibration:{str(error).partition(':')[2]}")
        return
    result.after[OBSERVATIONS] = replace(after, emulator=None)
    result.worth, result.worth_maps = after.worth, after.worth_maps
    result.manifest |= {key: after.manifest[key] for key in after.manifest.keys() & {"worth"}}
