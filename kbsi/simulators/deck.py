"""What a command's run is given: its arguments, environment and files."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from kbsi.base.errors import InputError
from kbsi.simulators.identity import NOWHERE, SCRIPTS, TEMPLATES, Identity, is_script, text_of
from kbsi.simulators.placeholders import Placeholder, Template
from kbsi.simulators.run_folder import Staging
from kbsi.simulators.store import digest
from kbsi.tables.text import is_file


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
        self._check_scripts()

    def placeholders(self) -> list[tuple[str, Placeholder]]:
        """Returns every placeholder, with the study's key under which it stands."""
        templates = [
            *((self.key, argument) for step in self.steps for argument in step),
            *((f"model.env.{name}", value) for name, value in self.env.items()),
            *((f"model.templates: {place}", text) for place, text in self.staging.templates.items()),
        ]
        return [(key, each) for key, template in templates for each in template.placeholders.values()]

    def identity(self) -> Identity:
        folder, steps, env = self._invocation.folder, self._invocation.steps, self._invocation.env
        listed = self._invocation.listed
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
            settings[TEMPLATES] = digest(filled)
        files = {name: folder / name for names in listed.values() for name in names}
        identity = Identity.of(settings, files, folder, env, shared=listed["links"], links=listed["links"])
        # A run starts in a folder of its own, so only a linked script reaches others by a relative path.
        arguments = [*(argument for step in steps for argument in step), *env.values()]
        named = identity.named_in(arguments, NOWHERE) | identity.named_in(listed["links"])
        for place, source in self.staging.sources.items():
            is_code = source.is_file() and is_script(source)
            if is_code or place in self.staging.templates:
                named |= identity.named_in([text_of(source)], NOWHERE, source.suffix if is_code else ".txt")
        return replace(identity, named=named)

    def _check_directory(self) -> None:
        places = self.staging.sources
        folders = {parent for place in places for parent in place.parents}
        source = self.staging.source_of(self.directory)
        if self.directory not in {Path(), *folders} and not (source and source.is_dir()):
            raise InputError(
                f"model.directory: a run's folder has no folder '{self.directory}'. Correct the name, or "
                "list that folder in model.files."
            )

    def check_installed(self) -> None:
        invocation = self._invocation
        for program, *_ in invocation.steps:
            is_installed = "/" not in program or program.startswith("/")
            if is_installed and not shutil.which(program, path=invocation.env.get("PATH")):
                raise InputError(
                    f"{self.key}: '{program}' was not found, or is not executable. Install it, give its full "
                    "path, or list it in model.files and start it with ./. Each argument is a list item of "
                    "its own."
                )

    def _check_scripts(self) -> None:
        """Refuses a script of the study's that a run would lack."""
        invocation = self._invocation
        for argument in invocation.steps[0]:  # a later step may run what an earlier one has written
            if argument.endswith(SCRIPTS) and not argument.startswith("/"):
                place = Path(os.path.normpath(self.directory / argument))
                source = self.staging.source_of(place)
                if is_file(invocation.folder / argument) and not (source and is_file(source)):
                    raise InputError(
                        f"{self.key}: each run has a folder of its own, where {place} is missing. Add it to "
                        "model.files, and give its path from model.directory."
                    )
