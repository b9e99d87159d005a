"""Another law, as a question to the emulator that a result already has. It takes no run and no fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.base.workers import Workers
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.decisions.declared import DECISION
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.torch_settings import standard_settings
from kbsi.emulators.training import LearningCurve
from kbsi.emulators.with_vectors import parts_of
from kbsi.methods.fitted import Fit
from kbsi.result import Grounds, Question, Result
from kbsi.simulators.runs import Runs
from kbsi.stages import checking
from kbsi.stages.conditional_law import conditioned
from kbsi.stages.estimating import estimate
from kbsi.stages.joining import with_findings
from kbsi.study.declarations import check_known, of_the_inputs, with_labels_apart
from kbsi.study.study import Study


def answer(result: Result, question: Question, workers: Workers) -> Result:
    grounds = _grounds(result)
    assert result.emulator
    emulator, vectors = parts_of(result.emulator)
    study, asked, design = grounds.study or Study.from_state(grounds.state), question, dict[str, Any]()
    if question.condition == DECISION and study.settings.decision:
        study, design = _without_the_decision(study, result)
        # The observations were made on whatever design there was then, so they come before the new one.
        is_calibrated = bool(study.settings.observations)
        inputs = question.inputs if is_calibrated else {**design, **question.inputs}
        question = replace(question, condition=OBSERVATIONS if is_calibrated else None, inputs=inputs)
    study = declared = _study_of(study, emulator, question)
    runs = replace(
        grounds.runs,
        vectors={name: replace(own, scores=grounds.scores[name]) for name, own in vectors.items()},
        reused=len(grounds.runs.y),
    )
    with standard_settings(), threadpool_limits(1):
        fitted = None
        if is_conditional := bool(question.condition or question.weight):
            study, fitted = conditioned(
                study, emulator, runs, question, grounds.validation, _known_sample(result, question), design
            )
            emulator, runs = _without_the_event(emulator, runs, question.condition)
        fit = Fit(
            LearningCurve([], [emulator], np.zeros(0), np.zeros(0)), grounds.validation, is_borrowed=True
        )
        (method,) = study.methods.values()
        checks = checking.findings(study, runs, None)
        own = estimate(study, method, runs, fit, checks, workers, fitted.misplaced() if fitted else ())
        if fitted:
            own.measures["outputs"] = fitted.exact(own.measures["outputs"])
            own.maps = {name: fitted.exact_maps(name, maps) for name, maps in own.maps.items()}
        found = with_findings(
            study, [own], {method.name: (emulator, runs)}, workers, fitted.x if fitted else None, declared
        )
    found.manifest["under"] = [*result.manifest.get("under", []), *asked.in_words()]
    if model := result.manifest["study"].get("model"):
        found.manifest["study"]["model"] = model
    further = None if is_conditional else Grounds.of(study, grounds.runs, grounds.validation, grounds.scores)
    return replace(found, runs=result.runs, emulator=result.emulator, grounds=further)


def _without_the_decision(study: Study, result: Result) -> tuple[Study, dict[str, Any]]:
    """Returns the study with nothing left to choose, and the design that the result chose."""
    if (design := result.manifest.get(DECISION, {}).get("design")) is None:
        raise InputError("under: the study has no design. Its warnings say why.")
    settings = study.settings
    constraints = [
        text
        for text in settings.constraints
        if design.keys().isdisjoint(of_the_inputs(text, study.law).names)
    ]
    changes: dict[str, Any] = {"decision": None, "measurable": {}, "constraints": constraints}
    return replace(study, settings=settings.model_copy(update=changes)), design


def _known_sample(result: Result, question: Question) -> Array | None:
    """Returns the sample that the study drew given its observations, if the question asks for just that."""
    is_plain = question.in_words() == [f"given {OBSERVATIONS}"] and OBSERVATIONS in result.findings
    return result.findings[OBSERVATIONS].points if is_plain else None


def _grounds(result: Result) -> Grounds:
    if result.grounds and (result.grounds.study or result.grounds.state) and result.emulator:
        return result.grounds
    if result.manifest.get("under"):
        problem = "this result is under a condition already. Ask the study's own result, in one call"
    elif not result.emulator:
        problem = "it needs an emulator. Add gp under methods, and keep its file in the results folder"
    elif result.grounds:
        problem = "a saved result lacks the functions that its study was given. Ask the result in memory"
    else:
        problem = "an earlier release wrote this result. Run its study again, which repeats no run"
    raise InputError(f"under: {problem}.")


def _study_of(study: Study, emulator: Emulator, question: Question) -> Study:
    """Returns the study with the question's laws and constraints, and with the emulator's method alone."""
    settings = study.settings
    if emulator.regressors and emulator.regressors[0].additive:
        raise InputError(f"under: the {emulator.method} emulator holds only for its own law. Use gp.")
    given = with_labels_apart({"inputs": dict(_declared(question.inputs, settings.elements))})
    laws = given["inputs"]
    check_known("inputs", list(laws), settings.inputs)
    arrays = settings.arrays | given.get("arrays", {})
    for name, elements in settings.elements.items():
        if arrays[name].size != len(elements):
            raise InputError(f"inputs.{name}: the study has {len(elements)} of these. Give as many.")
        if arrays[name].alpha and name not in question.inputs and laws.keys() & elements:
            raise InputError(f"inputs.{name}: fractions add up to 1. Give a dirichlet law for all of them.")
    estimated = study.estimated
    for block in estimated.blocks:
        for name in laws.keys() & {study.law.names[j] for j in block.members}:
            raise InputError(
                f"inputs.{name}: the table ties it to other inputs, so it has no law of its own to change. "
                f'Narrow it with constraints=["{name} < 1"], or declare the laws and their dependence.'
            )
    changes: dict[str, Any] = {
        "inputs": settings.inputs | laws,
        "vary": settings.vary and list(dict.fromkeys([*settings.vary, *laws])),
        "arrays": arrays,
        "constraints": [*settings.constraints, *question.constraints],
        "methods": {emulator.method: settings.methods[emulator.method]},
        "tolerance": None,
    }
    if question.condition not in (None, OBSERVATIONS):  # an event's law ties the chosen inputs to the others
        changes["decision"] = None
    if question.kernel:
        changes["kernels"] = [settings.kernels[list(study.index_settings.kernels).index(question.kernel)]]
        changes["measures"] = settings.measures or []
    forms = {name: form for name, form in estimated.forms.items() if name not in laws}
    asked = replace(
        study,
        settings=settings.model_copy(update=changes),
        estimated=replace(estimated, forms=forms, rows_follow_the_law=False),
        labels=dict(zip(emulator.inputs, emulator.labels, strict=True)),
        notes=["The tests need draws from the law, so only a study of this law has them."],
    )
    return asked.checked()


def _declared(inputs: Mapping[str, Any], elements: Mapping[str, Sequence[str]]) -> Any:
    """Yields each name with its law as a study declares it. A plain value fixes the input."""
    for name, law in inputs.items():
        law = law.item() if isinstance(law, np.generic) else law
        if isinstance(law, str | int | float):
            law = {"distribution": "fixed", "value": law}
        if name in elements and not hasattr(law, "alpha"):
            law = {
                "size": len(elements[name]),
                **(law if isinstance(law, Mapping) else {"distribution": law}),
            }
        yield name, law


def _without_the_event(emulator: Emulator, runs: Runs, name: str | None) -> tuple[Emulator, Runs]:
    """Returns them without an event that is given, and so has nothing left to explain."""
    if name not in emulator.events:
        return emulator, runs
    kept = np.not_equal(emulator.outputs, name)
    if not kept.any():
        raise InputError(f"under: {name} is the only output, so nothing varies once it is given.")
    emulator = replace(
        emulator,
        outputs=[other for other in emulator.outputs if other != name],
        centre=emulator.centre[kept],
        loadings=emulator.loadings[:, kept],
        truncation=emulator.truncation[kept],
        events={other: limits for other, limits in emulator.events.items() if other != name},
    )
    return emulator, replace(
        runs,
        outputs=[other for other in runs.outputs if other != name],
        y=runs.y[:, np.not_equal(runs.outputs, name)],
        derived=runs.derived - (runs.outputs.index(name) >= len(runs.outputs) - runs.derived),
        events={other: event for other, event in runs.events.items() if other != name},
    )
