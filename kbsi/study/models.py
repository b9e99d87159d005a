"""From a study's `model` to its simulator, and to the identity under which its runs are stored."""

from __future__ import annotations

import json
import os
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from kbsi.base.arrays import generator
from kbsi.base.errors import InputError
from kbsi.inputs.law import SEED
from kbsi.inputs.marginals import labels_of
from kbsi.inputs.sequences import halton_points
from kbsi.simulators.base import Simulator
from kbsi.simulators.command import Command
from kbsi.simulators.deck import Deck, Invocation
from kbsi.simulators.guard import Guard
from kbsi.simulators.handed_back import HandedBack
from kbsi.simulators.hosts import Worker, source_file
from kbsi.simulators.identity import INTERPRETER, POSITIONS, Identity
from kbsi.simulators.notation import Notation
from kbsi.simulators.output_reader import OutputReader
from kbsi.simulators.placeholders import PLACEHOLDER
from kbsi.simulators.python import KeywordModel, VectorisedModel, calling_style
from kbsi.simulators.readers import Condition, Reader
from kbsi.simulators.store import digest
from kbsi.study.declarations import under
from kbsi.study.sections import Model
from kbsi.study.study import Study
from kbsi.tables.reading import Dialect, read_table

_TRIED_POINTS = 500  # at which each placeholder is filled in before any run
_SHOWN = 20


def examined(study: Study, folder: Path) -> tuple[Study, Identity]:
    """Returns the study with what only its simulator can tell, and the simulator's identity.

    Whether the simulator takes a seed is one such thing.
    """
    model = study.settings.model
    assert model
    study, identity = (_python_model if model.python else _command_model)(study, model, folder)
    return study, replace(identity, ignored=model.ignore)


def simulator_of(study: Study, folder: Path, identity: Identity) -> Simulator:
    model = study.settings.model
    if model is None:
        raise InputError(
            "model: this is missing. Give python, command, "
            "data or results; kbsi init writes an example of each."
        )
    if model.python:
        worker = _worker(model, folder, identity)
        return (VectorisedModel if model.vectorised else KeywordModel)(
            worker, study.settings.with_axes, study.settings.outputs
        )
    if model.launched:
        notation = Notation(**vars(dialect_of(model)), suffixes=model.suffixes)
        reader = OutputReader(
            study.settings.outputs,
            model.read,
            model.fail_if,
            model.succeed_if,
            notation,
            study.settings.with_axes,
        )
        deck = _deck(study, model, folder)
        strict = study.settings.on_failure == "stop"
        return Command(deck, reader, Guard(identity), model.timeout, model.retries, model.keep, strict)
    path = folder / str(model.results)
    if not path.exists():
        raise InputError(
            f"model.results: {path} does not exist yet. Write the runs to make with kbsi design, and put "
            "their results there."
        )
    table = read_table(path, dialect_of(model), ["id"])
    return HandedBack(table, study.law, study.settings.outputs, model.failed_value, model.ok)


def dialect_of(model: Model) -> Dialect:
    return Dialect(model.decimal, model.encoding, model.sheet, model.dates, model.footer, model.run_axis)


def _worker(model: Model, folder: Path, identity: Identity) -> Worker:
    return Worker(str(model.python), folder, model.interpreter, model.env, model.timeout, Guard(identity))


def _python_model(study: Study, model: Model, folder: Path) -> tuple[Study, Identity]:
    script = source_file(str(model.python), folder)
    for name, text in model.env.items():
        if PLACEHOLDER.search(text):
            raise InputError(
                f"model.env.{name}: a function gets the inputs as arguments. Remove the placeholder."
            )
    for key in ("files", "links"):
        if absent := [name for name in getattr(model, key) if not (folder / name).exists()]:
            raise InputError(
                f"model.{key}: {folder / absent[0]} does not exist. Paths are relative to the study file."
            )
    with closing(_worker(model, folder, Identity())) as worker:
        vectorised, seeded = calling_style(worker, study.law.names, model.vectorised)
        defaults = {name: default for name, _, _, default in worker.parameters or []}
    data = [*model.files, *model.links]
    settings = {"the function": str(model.python).rpartition(":")[2]}
    if model.env:
        settings["the environment"] = digest(model.env)
    if model.interpreter:
        settings["the interpreter"] = model.interpreter
    if vectorised:  # it sees positions and label codes, where the others see names and values
        labels = list(map(labels_of, study.law.marginals))
        settings[POSITIONS] = digest([study.law.names, labels])
    files = {script.name: script} | {name: folder / name for name in data}
    identity = Identity.of(settings, files, folder, model.env, shared=data, links=model.links)
    named = identity.named_in([str(model.python).rpartition(":")[0]]) | {INTERPRETER: Path(worker.python)}
    identity = replace(identity, named=named)
    known = study.settings.model_copy(update={"model": model.model_copy(update={"vectorised": vectorised})})
    if known.fidelity and not vectorised:
        fidelity = known.fidelity.model_copy(update={"default": defaults.get(known.fidelity.name)})
        known = known.model_copy(update={"fidelity": fidelity})
    return replace(study, settings=known, seeded=seeded), identity


def _deck(study: Study, model: Model, folder: Path) -> Deck:
    listed = {"files": model.files, "templates": model.templates, "links": model.links}
    steps = model.steps or [model.command or []]
    invocation = Invocation(folder, f"model.{model.kind}", steps, model.env, listed, Path(model.directory))
    return Deck(invocation, study.settings.passed)


def _command_model(study: Study, model: Model, folder: Path) -> tuple[Study, Identity]:
    settings = study.settings
    deck = _deck(study, model, folder)
    if stray := [name for name in model.read if settings.outputs and name not in settings.outputs]:
        raise InputError(
            f"model.read.{stray[0]}: this is not among the outputs. Add it there, or correct its name."
        )
    used = {name for _, placeholder in deck.placeholders() for name in placeholder.expression.names}
    study = replace(study, seeded=SEED in used and SEED not in settings.inputs)
    faults = {
        name: f"inputs.{name}: no placeholder passes it to the simulator, so no effect could show. Write "
        f"{{{{{name}}}}} in the command or a template."
        for name in settings.passed
        if name not in used
    }
    parts: list[Reader | Condition] = [*model.read.values(), *model.fail_if, *model.succeed_if]
    for file in (part.file for part in parts):
        if os.path.normpath(Path(model.directory, file)).startswith(("/", "..")):
            faults[file] = (
                f"model: {file} is one file for all runs, which could read one another's values. Let the "
                "simulator write it in the run's own folder."
            )
    law = study.law
    sample = list(
        map(law.values, law.sample(halton_points(law.width, _TRIED_POINTS, generator(0, "formats"))))
    )
    for key, placeholder in {each.written: (key, each) for key, each in deck.placeholders()}.values():
        with under(key):
            if fault := placeholder.fault(sample, key.startswith("model.templates")):
                faults[placeholder.written] = f"{key}: the placeholder {placeholder.written} {fault}"
    if unmeant := [message for subject, message in faults.items() if subject not in model.intended]:
        line = f"intended: {json.dumps(list(faults), ensure_ascii=False)}"
        raise InputError("\n".join([*unmeant[:_SHOWN], f"If that is meant, add `{line}` under model."]))
    return study, deck.identity()
