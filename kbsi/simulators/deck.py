"""What a command's run is given: its arguments, environment and files."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from kbsi.errors import InputError
from kbsi.simulators.identity import SCRIPTS, Identity, is_script, local_sources, module_files, search_path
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


class Deck:
    """All that a run is given. Making one refuses what would fail on every run."""

    def __init__(self, invocation: Invocation, inputs: Sequence[str]) -> None:
        self._invocation, self.key = invocation, invocation.key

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
        for number, step in enumerate(invocation.steps):
            self._check_step(step, first=number == 0)

    def placeholders(self) -> list[tuple[str, Placeholder]]:
        """Each with the key that it stands under."""
        templates = [
            *((self.key, argument) for step in self.steps for argument in step),
            *((f"model.env.{name}", value) for name, value in self.env.items()),
            *((f"model.templates: {place}", text) for place, text in self.staging.templates.items()),
        ]
        return [(key, each) for key, template in templates for each in template.placeholders.values()]

    def identity(self) -> Identity:
        folder, steps, env = self._invocation.folder, self._invocation.steps, self._invocation.env
        listed, links = self._invocation.listed, self._invocation.listed["links"]
        outside = [
            argument
            for step in steps
            for k, argument in enumerate(step)
            if argument.startswith("/") and (k == 0 or argument.endswith(SCRIPTS)) and is_file(Path(argument))
        ]
        files = {name: folder / name for name in (*listed["templates"], *listed["files"], *links, *outside)}
        imports = {name: path for name, path in self._imports().items() if name not in files}
        settings = {"the command": digest(steps if len(steps) > 1 else steps[0])}
        return Identity.of(
            settings | ({"the environment": digest(env)} if env else {}),
            files | imports,
            shared=[*links, *outside, *imports],
            links=links,
            imports=list(imports),
        )

    def _imports(self) -> dict[str, Path]:
        """The code that the steps' scripts find outside the run's own copies."""
        folder, more = self._invocation.folder.resolve(), search_path(self._invocation.env)
        links = [(folder / name).resolve() for name in self._invocation.listed["links"]]
        found: dict[str, Path] = {}
        for step in self._invocation.steps:
            scripts = [(Path(argument).is_absolute(), self._source_of(argument)) for argument in step]
            modules = module_files({step[k + 1] for k in range(len(step) - 1) if step[k] == "-m"}, more)
            for absolute, script in (*scripts, *((True, module) for module in modules)):
                if script is None or not is_script(script):
                    continue
                in_place = absolute or any(script.resolve().is_relative_to(link) for link in links)
                for path in local_sources(script.resolve(), more):
                    if any(path.is_relative_to(link) for link in links):
                        continue
                    if absolute or any(path.is_relative_to(each) for each in more):
                        found[str(script if path == script.resolve() else path)] = path
                    elif in_place:  # a moved study keeps its identity
                        found[os.path.relpath(path, folder)] = path
        return found

    def _source_of(self, argument: str) -> Path | None:
        path = Path(argument)
        return path if path.is_absolute() else self.staging.source_of(path)

    def _check_step(self, step: list[str], first: bool) -> None:
        program, folder = step[0], self._invocation.folder
        for argument in step:
            # A later step may run what an earlier one has built, or written.
            needed = first and (argument == program or argument.endswith(SCRIPTS))
            if needed and self._source_of(argument) is None and is_file(folder / argument):
                raise InputError(
                    f"{self.key}: each run has a folder of its own, where {argument} is missing. Add it to "
                    "model.files."
                )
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
