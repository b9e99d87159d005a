"""From a study file, and the files that it names, to studies that are ready to run."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kbsi.errors import InputError, listing
from kbsi.fingerprints import fingerprint
from kbsi.inputs.dependence import Copula
from kbsi.inputs.marginals import Discrete, labels_of
from kbsi.simulators.base import Simulator
from kbsi.simulators.command import Command
from kbsi.simulators.handed_back import HandedBack
from kbsi.simulators.hosts import Worker
from kbsi.simulators.python import KeywordModel, VectorisedModel, calling_style
from kbsi.simulators.runs import Runs
from kbsi.simulators.sources import existing_files, load_function
from kbsi.simulators.store import digest
from kbsi.study.declarations import under
from kbsi.study.document import read_document
from kbsi.study.from_table import study_of
from kbsi.study.sections import Model, validated
from kbsi.study.study import Settings, Study
from kbsi.tables import salib
from kbsi.tables.dataset import dataset_from
from kbsi.tables.reading import Dialect, read_table
from kbsi.tables.text import is_file

MOST_SWEPT = 200


@dataclass(frozen=True)
class Loaded:
    study: Study
    folder: Path  # that the study's paths are relative to
    sources: list[Path]  # every file that its results depend on
    identity: dict[str, str] = field(default_factory=dict)  # of the simulator
    simulator_files: dict[str, Path] = field(default_factory=dict)  # by their names in the identity
    table: Runs | None = None
    swept: dict[str, Any] = field(default_factory=dict)


def load_studies(path: Path) -> list[Loaded]:
    """One study, or one for each value of its sweep."""
    document = read_document(path)
    try:
        found = []
        for swept, content in _swept({"name": path.stem} | document.content):
            loaded = load_content(content, path.resolve().parent)
            found.append(replace(loaded, sources=[path.resolve(), *loaded.sources], swept=swept))
    except InputError as error:
        raise document.located(error) from None
    return found


def _swept(content: dict[str, Any]) -> list[tuple[dict[str, Any], dict[str, Any]]]:
    sweep = content.pop("sweep", None)
    if sweep is None:
        return [({}, content)]
    name, values = next(iter(sweep.items())) if isinstance(sweep, dict) and len(sweep) == 1 else ("", None)
    if not isinstance(values, list) or not 0 < len(set(map(str, values))) == len(values) <= MOST_SWEPT:
        raise InputError(
            f"sweep: give one name and up to {MOST_SWEPT} distinct values, as in {{rho: [0, 0.5]}}."
        )
    placeholder = re.compile(rf"\{{\{{\s*{re.escape(name)}\s*\}}\}}")

    def filled(part: Any, value: Any) -> Any:
        if isinstance(part, dict):
            return {key: filled(item, value) for key, item in part.items()}
        if isinstance(part, list):
            return [filled(item, value) for item in part]
        if not isinstance(part, str):
            return part
        return value if placeholder.fullmatch(part) else placeholder.sub(lambda _: str(value), part)

    if filled(content, None) == content or (
        isinstance(content.get("inputs"), dict) and name in content["inputs"]
    ):
        raise InputError(
            f'sweep: write "{{{{{name}}}}}" where its value belongs, and give it a name that no input has.'
        )
    return [({name: value}, filled(content, value)) for value in values]


def with_salib(content: Mapping[str, Any], declared: salib.Declared) -> dict[str, Any]:
    groups = content.get("groups") or {}
    return {
        **content,
        "inputs": declared[0],
        "groups": declared[1] | groups if isinstance(groups, dict) else groups,
    }


def load_content(content: dict[str, Any], folder: Path) -> Loaded:
    sources = []
    if isinstance(content.get("inputs"), str):
        sources.append(folder / content["inputs"])
        with under("inputs"):
            names = salib.read_names(sources[0])
            content = (
                {**content, "inputs": names}
                if names
                else with_salib(content, salib.read_parameters(sources[0]))
            )
    if isinstance(content.get("model"), dict) and "data" in content["model"]:
        return _load_table(content, folder, sources)
    if isinstance(content.get("inputs"), list):
        raise InputError(
            "inputs: give each input a law, as in radius: {distribution: uniform, low: 0, high: 1}."
        )
    settings = validated(Settings, content)
    study = Study(settings)
    study.check()
    if settings.model is None or settings.model.results:
        return Loaded(checked(study), folder, sources)
    study, files, identity = (_python_model if settings.model.python else _command_model)(
        study, settings.model, folder
    )
    identity |= {name: fingerprint(file) for name, file in files.items()}
    return Loaded(checked(study), folder, [*sources, *files.values()], identity, files)


def _python_model(study: Study, model: Model, folder: Path) -> tuple[Study, dict[str, Path], dict[str, str]]:
    place, _, name = str(model.python).rpartition(":")
    function, modules = load_function(str(model.python), folder)
    vectorised, seeded = calling_style(function, study.law.names, model.vectorised)
    if vectorised and model.timeout:
        raise InputError(
            "model.timeout: a vectorised function makes many runs in one call. Remove the timeout, or give "
            "the function one keyword for each input."
        )
    files = {module.relative_to((folder / place).parent).as_posix(): module for module in modules}
    files |= existing_files(folder, model.files)
    identity = {"the function": name}
    if vectorised:  # it sees positions and label codes, where the others see names and values
        identity["the inputs' order or labels"] = digest(
            [study.law.names, list(map(labels_of, study.law.marginals))]
        )
    settings = study.settings.model_copy(
        update={"model": model.model_copy(update={"vectorised": vectorised})}
    )
    return Study(settings, seeded), files, identity


def _command_model(study: Study, model: Model, folder: Path) -> tuple[Study, dict[str, Path], dict[str, str]]:
    settings = study.settings
    command = _command(settings, folder)
    seeded, unused = command.check(study.law.names)
    if stray := [name for name in model.read if settings.outputs and name not in settings.outputs]:
        raise InputError(
            f"model.read.{stray[0]}: this is not among the outputs. Add it there, or correct its name."
        )
    warnings = [
        f"No placeholder passes {listing(unused)} to the simulator, so no effect can show. Add it to the "
        "command or a template."
    ]
    return (
        Study(settings, seeded, warnings=warnings if unused else []),
        command.sources(),
        {"the command": digest(model.command)},
    )


def checked(study: Study) -> Study:
    study.check()
    law = study.law
    tied = law.dependence.members if isinstance(law.dependence, Copula) else ()
    if stepped := [law.names[j] for j in tied if isinstance(law.marginals[j], Discrete)]:
        warning = (
            f"The copula ties {listing(stepped)} to other inputs through a continuous score behind the "
            "levels. The indices of the correlated inputs describe that score, and are approximate for the "
            "levels themselves."
        )
        return replace(study, warnings=[*study.warnings, warning])
    return study


def _load_table(content: dict[str, Any], folder: Path, sources: list[Path]) -> Loaded:
    inputs = content.get("inputs")
    if isinstance(inputs, list):
        inputs = dict.fromkeys(map(str, inputs))
    settings = validated(Settings, {**content, "inputs": inputs or {}})
    assert settings.model and settings.model.data
    paths, outputs = [folder / name for name in settings.model.data], settings.outputs
    if outputs and len(outputs) == 1 and (names_file := folder / outputs[0]).suffix and is_file(names_file):
        outputs, sources = salib.read_names(names_file), [*sources, names_file]
    wanted = [*settings.inputs, *(outputs or [])]
    x, *y = (read_table(path, _dialect(settings.model), wanted) for path in paths)
    data = dataset_from(
        x, y[0] if y else None, list(settings.inputs) or None, outputs, settings.model.failed_value
    )
    study, runs = study_of(data, {**content, "inputs": inputs})
    return Loaded(
        checked(study),
        folder,
        [*sources, *paths],
        {path.name: fingerprint(path) for path in paths},
        table=runs,
    )


def _dialect(model: Model) -> Dialect:
    return Dialect(model.decimal, model.encoding, model.sheet)


def _command(settings: Settings, folder: Path) -> Command:
    model = settings.model
    assert model and model.command
    return Command(
        folder,
        model.command,
        model.templates,
        model.files,
        model.timeout,
        model.retries,
        settings.outputs,
        model.read,
    )


def simulator_of(study: Study, folder: Path) -> Simulator:
    model = study.settings.model
    if model is None:
        raise InputError(
            "model: this is missing. Give python, command, data or results; kbsi init writes an example of "
            "each."
        )
    if model.python:
        worker = Worker(model.python, folder, model.timeout)
        return VectorisedModel(worker) if model.vectorised else KeywordModel(worker)
    if model.command:
        return _command(study.settings, folder)
    path = folder / str(model.results)
    if not path.exists():
        raise InputError(
            f"model.results: {path} does not exist yet. Write the runs to make with kbsi design, and put "
            "their results there."
        )
    return HandedBack(
        read_table(path, _dialect(model), ["id"]), study.law, study.settings.outputs, model.failed_value
    )
