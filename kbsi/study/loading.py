"""From a study file, and the files that it names, to studies that are ready to run."""

from __future__ import annotations

import re
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from kbsi.base.errors import InputError
from kbsi.inputs.families import NOTES
from kbsi.simulators.identity import Identity
from kbsi.simulators.notation import SPICE, Notation
from kbsi.simulators.run_folder import STDERR, STDOUT
from kbsi.simulators.runs import Runs
from kbsi.study.declarations import under
from kbsi.study.document import read_document
from kbsi.study.from_table import study_of_tables, with_input_names
from kbsi.study.models import dialect_of, examined
from kbsi.study.observed_files import with_observed_tables
from kbsi.study.sections import validated
from kbsi.study.settings import Settings
from kbsi.study.study import Study
from kbsi.system.fingerprints import fingerprint
from kbsi.tables import salib
from kbsi.tables.arrays import Wanted
from kbsi.tables.numbers import parse_number
from kbsi.tables.reading import read_table
from kbsi.tables.text import is_file

MOST_SWEPT = 200
_MINUTES_IN_A_DAY = 1440


@dataclass(frozen=True)
class LoadedStudy:
    study: Study
    folder: Path  # that the study's paths are relative to
    sources: list[Path]  # every file that its results depend on
    identity: Identity = field(default_factory=Identity)  # of the simulator
    table: Runs | None = None
    swept: dict[str, Any] = field(default_factory=dict)
    hints: list[str] = field(default_factory=list)  # on how the runs are made, and so not for the report


def load_studies(path: Path) -> list[LoadedStudy]:
    """Returns the file's study or, if it has a sweep, one study for each value."""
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


def load_content(content: dict[str, Any], folder: Path) -> LoadedStudy:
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
    content, files = with_observed_tables(content, folder)
    sources += files
    content = _with_numbers(content)
    if isinstance(content.get("model"), dict) and "data" in content["model"]:
        return _load_table(content, folder, sources)
    if isinstance(content.get("inputs"), list):
        raise InputError(
            "inputs: give each input a law, as in radius: {distribution: uniform, low: 0, high: 1}."
        )
    settings = validated(Settings, content)
    study = Study(settings)
    study.check()
    if settings.model is None or not settings.model.launched:
        return LoadedStudy(study.checked(), folder, sources)
    study, identity = examined(study, folder)
    return LoadedStudy(
        study.checked(),
        folder,
        [*sources, *identity.files.values()],
        identity,
        hints=_hints(content, settings),
    )


def _hints(content: dict[str, Any], settings: Settings) -> list[str]:
    model = settings.model
    assert model
    hints = []
    seconds = settings.resources.time
    bare = parse_number(str(content.get("resources", {}).get("time"))) is not None
    if seconds and bare and 1 <= seconds <= _MINUTES_IN_A_DAY:
        hints.append(
            f"resources.time is {seconds:g} seconds, although Slurm would read a bare number as minutes. "
            f"Write {seconds:g}m for minutes, or {seconds:g}s to confirm seconds."
        )
    programs = [Path(step[0]).name for step in model.steps or [model.command or [""]]]
    if settings.resources.tasks == 1 and (launchers := [p for p in programs if re.match("mpi(run|exec)", p)]):
        hints.append(
            f"The simulator starts with {launchers[0]}. Give its number of ranks as resources.tasks."
        )
    for file in model.files_read:
        path = Path(model.directory, file)
        kept = (place.match(pattern) for place in (path, *path.parents[:-1]) for pattern in model.keep or [])
        if model.keep is not None and file not in (STDOUT, STDERR) and not any(kept):
            hints.append(f"model.keep deletes {file}, so a change in how that is read would repeat the runs.")
    return hints


def _with_numbers(content: dict[str, Any]) -> dict[str, Any]:
    """Returns the study with text such as "0.5" or 4.7u read as numbers, in its laws and in `at`."""
    model = _mapping(content.get("model"))
    notation = Notation(".", suffixes=model.get("suffixes"))

    def read(value: Any, texts: list[str], key: str) -> Any:
        if isinstance(value, dict):
            return {
                name: part if _is_text(name, part) else read(part, texts, key) for name, part in value.items()
            }
        if isinstance(value, list):
            return [read(part, texts, key) for part in value]
        if not isinstance(value, str) or "," in value:
            return value
        number = notation.numbers([value, *texts[-1:]], key)[0]  # with the last, whose unit it must share
        texts += [value] * (number is not None)
        return int(value) if re.fullmatch(r"[+-]?[0-9]{1,30}", value) else value if number is None else number

    content = deepcopy(content)
    for name, law in _mapping(content.get("inputs")).items():
        content["inputs"][name] = read(law, [], f"inputs.{name}")
    for name, reader in _mapping(_mapping(content.get("model")).get("read")).items():
        if "at" in _mapping(reader):
            reader["at"] = read(reader["at"], [], f"model.read.{name}.at")
    return content


def _mapping(value: Any) -> dict[str, Any]:
    """Returns a part of a study that is not validated yet, or {} if it is no mapping."""
    return value if isinstance(value, dict) else {}


def _is_text(key: str, value: Any) -> bool:
    return key in ("values", *NOTES) or (key == "value" and not SPICE.fullmatch(str(value)))


def _load_table(content: dict[str, Any], folder: Path, sources: list[Path]) -> LoadedStudy:
    content = with_input_names(content)
    settings = validated(Settings, content)
    assert settings.model and settings.model.data
    paths = [folder / name for name in settings.model.data]
    outputs = settings.outputs
    if outputs and len(outputs) == 1 and (names_file := folder / outputs[0]).suffix and is_file(names_file):
        outputs = salib.read_names(names_file)
        sources = [*sources, names_file]
    wanted = [*settings.passed, *(outputs or []), *filter(None, [settings.model.id, settings.model.along])]
    known = Wanted(wanted, settings.with_axes)
    dialect = dialect_of(settings.model)
    x = read_table(paths[0], dialect, known)
    y = read_table(paths[1], dialect, replace(known, runs=len(x))) if paths[1:] else None
    study, runs = study_of_tables(content | {"outputs": outputs}, x, y, settings.model)
    return LoadedStudy(
        study,
        folder,
        [*sources, *paths],
        Identity({path.name: fingerprint(path) for path in paths}),
        table=runs,
    )
