"""What a command's run is given: its arguments, environment and files."""

from __future__ import annotations

import os
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from kbsi.base.errors import InputError
from kbsi.inputs.marginals import Value
from kbsi.simulators.identity import (
    SCRIPTS,
    Identity,
    is_script,
    local_sources,
    mentioned,
    module_files,
    search_path,
)
from kbsi.simulators.placeholders import Placeholder, Template
from kbsi.simulators.run_folder import Staging
from kbsi.simulators.store import digest
from kbsi.tables.text import is_file

_TEMPLATES = "the files that are templates"


@dataclass(frozen=True)
class Invocation:
    """What is run, as the study gives it."""

    folder: Path  # of the study
    key: str  # for messages: model.command or model.steps
    steps: list[list[str]]
    env: dict[str, str]
    listed: dict[str, list[str]]  # files, templates and links
    directory: Path = Path()  # where the steps start, inside the run's folder


class Deck:
    """The arguments, environment and files of a run. Making one refuses what would fail on every run."""

    def __init__(self, invocation: Invocation, inputs: Sequence[str]) -> None:
        self._invocation = invocation
        self.key = invocation.key
        self.directory = invocation.directory

        def template(text: str, key: str) -> Template:
            try:
                return Template(text, inputs)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None

        self.steps = [[template(argument, self.key) for argument in step] for step in invocation.steps]
        self.env = {name: template(text, f"model.env.{name}") for name, text in invocation.env.items()}
        self.staging = Staging(invocation.folder, invocation.listed, inputs)
        if not any(set(each.expression.names) - {"pi"} for _, each in self.placeholders()):
            raise InputError(
                f'{self.key}: no input reaches the simulator. Write "{{{{{inputs[0]}}}}}" in the command or '
                "in a template."
            )
        self._check_directory()
        for number, step in enumerate(invocation.steps):
            self._check_step(step, first=number == 0)

    def placeholders(self) -> list[tuple[str, Placeholder]]:
        """Returns every placeholder, with the study's key under which it stands."""
        templates = [
            *((self.key, argument) for step in self.steps for argument in step),
            *((f"model.env.{name}", value) for name, value in self.env.items()),
            *((f"model.templates: {place}", text) for place, text in self.staging.templates.items()),
        ]
        return [(key, each) for key, template in templates for each in template.placeholders.values()]

    def lacked_a_point(self, values: Mapping[str, Value]) -> bool:
        """Returns whether an earlier release wrote one of these values without a decimal point.

        Only templates count, since only a file is read with a fixed format.
        """
        templates = self.staging.templates.values()
        return any(each.lacked_a_point(values) for text in templates for each in text.placeholders.values())

    def identity(self) -> Identity:
        folder = self._invocation.folder
        steps = self._invocation.steps
        env = self._invocation.env
        listed = self._invocation.listed
        links = self._invocation.listed["links"]
        outside = [
            argument
            for step in steps
            for k, argument in enumerate(step)
            if argument.startswith("/") and (k == 0 or argument.endswith(SCRIPTS)) and is_file(Path(argument))
        ]
        files = {name: folder / name for name in (*listed["templates"], *listed["files"], *links, *outside)}
        imports = {name: path for name, path in self._imports().items() if name not in files}
        settings = {"the command": digest(steps if len(steps) > 1 else steps[0])}
        if env:
            settings["the environment"] = digest(env)
        if self.directory != Path():
            settings["the directory"] = self.directory.as_posix()
        # A file that is filled in makes another simulator than the same file does when it is only copied.
        filled = sorted(
            place.as_posix() for place, text in self.staging.templates.items() if text.changes_the_text
        )
        if filled:
            settings[_TEMPLATES] = digest(filled)
        shared = [*links, *outside, *imports]
        return Identity.of(
            settings, files | imports, shared=shared, links=links, added=[*imports, _TEMPLATES]
        )

    def _imports(self) -> dict[str, Path]:
        """Returns the source files that a run uses from outside its own copies and links, by name."""
        invocation = self._invocation
        more = search_path(self._invocation.env)
        arguments = [argument for step in invocation.steps for argument in step]
        links = [(invocation.folder / name).resolve() for name in invocation.listed["links"]]
        named = [Path(argument) for argument in arguments if argument.startswith("/")]
        named += mentioned("\n".join(a for a in arguments if " " in a), None)  # within sh -c '...'
        named += module_files({module for flag, module in pairwise(arguments) if flag == "-m"}, more)
        found = {
            str(script if path == script.resolve() else path): path
            for script in filter(is_script, named)
            for path in local_sources(script.resolve(), more)
        }
        staged = [
            *self.staging.sources.values(),
            *filter(None, (self._source_of(a) for a in arguments if not a.startswith("/"))),
        ]
        for script in {path.resolve() for path in staged if is_script(path)}:
            linked = any(map(script.is_relative_to, links))
            study = invocation.folder.resolve()
            for path in set(local_sources(script, more, copied=not linked)) - {script}:
                # A linked file is named from the study's folder, so that a moved study keeps its identity.
                found[os.path.relpath(path, study) if linked else str(path)] = path
        return {name: path for name, path in found.items() if not any(map(path.is_relative_to, links))}

    def _source_of(self, argument: str) -> Path | None:
        """Returns the user's file that an argument would name, if the argument is a path."""
        path = Path(argument)
        if path.is_absolute():
            return path
        return self.staging.source_of(Path(os.path.normpath(self.directory / path)))

    def _check_directory(self) -> None:
        places = self.staging.sources
        folders = {parent for place in places for parent in place.parents}
        source = self.staging.source_of(self.directory)
        if self.directory not in {Path(), *folders} and not (source and source.is_dir()):
            raise InputError(
                f"model.directory: a run's folder has no folder '{self.directory}'. Correct the name, or "
                "list that folder in model.files."
            )

    def _check_step(self, step: list[str], first: bool) -> None:
        program = step[0]
        if first:  # a later step may run what an earlier one has built, or written
            for argument in step:
                if argument == program or argument.endswith(SCRIPTS):
                    self._check_reachable(argument)
        self._check_program(program, first)

    def _check_reachable(self, argument: str) -> None:
        """Refuses an argument that names a file of the study's which a run would not find by that name."""
        source = self._source_of(argument)
        if source and is_file(source):
            return
        folder = self._invocation.folder
        if self.directory != Path() and self.staging.source_of(Path(argument)) and is_file(folder / argument):
            raise InputError(
                f"{self.key}: the command starts in {self.directory}, so write "
                f"{os.path.relpath(argument, self.directory)} for {argument}."
            )
        if source is None and (is_file(folder / argument) or is_file(folder / self.directory / argument)):
            raise InputError(
                f"{self.key}: each run has a folder of its own, where {argument} is missing. Add it to "
                "model.files."
            )

    def _check_program(self, program: str, first: bool) -> None:
        """Refuses a program that is absent or not executable. After the `first` step, it may yet be built."""
        folder = self._invocation.folder
        if "/" not in program:
            if not shutil.which(program, path=self._invocation.env.get("PATH")):
                hint = (
                    f"Write ./{program} for a file of the study's."
                    if is_file(folder / program)
                    else "Install it, or give its full path."
                )
                raise InputError(
                    f"{self.key}: '{program}' was not found. {hint} Each argument is a list item of its own."
                )
        elif (source := self._source_of(program)) is None or not is_file(source):
            if first or program.startswith("/"):
                raise InputError(
                    f"{self.key}: '{program}' was not found. List it in model.files, or give its full path."
                )
        elif not os.access(source, os.X_OK):
            raise InputError(f"{self.key}: '{program}' is not executable. Run chmod +x on it.")
