"""A simulator that is an executable, run without a shell in a folder of its own."""

from __future__ import annotations

import errno
import math
import os
import re
import shutil
import signal
import subprocess
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kbsi.errors import InputError, nearest
from kbsi.inputs.law import SEED
from kbsi.inputs.marginals import Value
from kbsi.simulators.base import OneAtATime, describe_exit, describe_timeout
from kbsi.simulators.outcomes import Outcome
from kbsi.simulators.readers import STDERR, STDOUT, Reader, read_outputs
from kbsi.simulators.sources import existing_files
from kbsi.simulators.store import Store, digest
from kbsi.tables.text import check_file, is_file
from kbsi.watchdog import Watchdog, signal_group

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}\n]+?)\s*\}\}")
_SCRIPTS = (".py", ".sh", ".R", ".m", ".jl", ".pl", ".jar")
_COPIED_UP_TO = 2**20  # bytes; larger files and folders are linked


def as_text(value: Value) -> str:
    """A float's shortest text that reads back exactly."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def fill(text: str, values: Mapping[str, Value]) -> str:
    return _PLACEHOLDER.sub(lambda match: as_text(values[match[1]]), text)


def place_in_run(name: str) -> Path:
    """A file below the study's folder keeps its path, and any other only its name."""
    path = Path(name)
    return Path(path.name) if path.is_absolute() or ".." in path.parts else path


@dataclass
class Command(OneAtATime):
    folder: Path
    arguments: list[str]
    templates: list[str]
    files: list[str]
    timeout: float | None
    retries: int
    outputs: list[str] | None
    readers: dict[str, Reader]
    _texts: dict[str, str] = field(init=False)
    _watchdog: Watchdog | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._texts = {}
        for name in self.templates:
            try:
                check_file(self.folder / name, 2**28)
            except InputError as error:
                raise InputError(f"model.templates: {error}") from None
            # Every byte that is not a placeholder reaches the simulator as it is, whatever the encoding.
            data = (self.folder / name).read_bytes()
            if b"{\0{\0" in data:
                raise InputError(f"model.templates: {name} is in UTF-16. Save it as UTF-8.")
            self._texts[name] = data.decode(errors="surrogateescape")
        self._reading = digest(
            [self.outputs, {name: reader.model_dump() for name, reader in self.readers.items()}]
        )

    def check(self, names: Sequence[str]) -> tuple[bool, list[str]]:
        """Whether it takes a seed, and the inputs that never reach it.

        Refuses what would fail on every run.
        """
        used = set()
        for where, text in {
            "model.command": "\n".join(self.arguments),
            **{f"model.templates: {n}": t for n, t in self._texts.items()},
        }.items():
            for name in _PLACEHOLDER.findall(text):
                if name not in (*names, SEED):
                    raise InputError(
                        f"{where}: the placeholder {{{{{name}}}}} is no input. "
                        f"{nearest(name, [*names, SEED])}"
                    )
                used.add(name)
        if not used:
            raise InputError(
                f'model.command: no input reaches the simulator. Write "{{{{{names[0]}}}}}" in the command '
                "or in a template."
            )
        existing_files(self.folder, self.files)
        places = [place_in_run(name) for name in (*self.templates, *self.files)]
        for place in places:
            if any(other is not place and other.is_relative_to(place) for other in places) or place == Path():
                raise InputError(
                    f"model.files: '{place}' holds or repeats another file or template. List each file once."
                )
        self._check_arguments(places)
        return SEED in used and SEED not in names, [name for name in names if name not in used]

    def _check_arguments(self, places: list[Path]) -> None:
        program = self.arguments[0]
        for argument in self.arguments:
            path = Path(argument)
            reachable = path.is_absolute() or any(path.is_relative_to(place) for place in places)
            if (
                not reachable
                and (argument == program or path.suffix in _SCRIPTS)
                and is_file(self.folder / path)
            ):
                raise InputError(
                    f"model.command: each run has a folder of its own, where {argument} is missing. Add it "
                    "to model.files."
                )
        if "/" not in program:
            if not shutil.which(program):
                hint = (
                    f"Write ./{program} for a file of the study's."
                    if (self.folder / program).exists()
                    else "Install it, or give its full path."
                )
                raise InputError(
                    f"model.command: '{program}' was not found. {hint} Each argument is a list item of its "
                    "own."
                )
        elif (source := self._source_of(program)) is None or not source.is_file():
            raise InputError(
                f"model.command: '{program}' was not found. List it in model.files, or give its full path."
            )
        elif not os.access(source, os.X_OK):
            raise InputError(f"model.command: '{program}' is not executable. Run chmod +x on it.")

    def _source_of(self, program: str) -> Path | None:
        path = Path(program)
        sources = (
            self.folder / n / path.relative_to(place_in_run(n))
            for n in (*self.files, *self.templates)
            if path.is_relative_to(place_in_run(n))
        )
        return path if path.is_absolute() else next(sources, None)

    def sources(self) -> dict[str, Path]:
        """The files whose content is part of the simulator's identity."""
        outside = [
            a for k, a in enumerate(self.arguments) if a.startswith("/") and (k == 0 or a.endswith(_SCRIPTS))
        ]
        return {
            name: self.folder / name
            for name in (*self.templates, *self.files, *outside)
            if (self.folder / name).exists()
        }

    def run(self, values: dict[str, Value], run: str, store: Store | None) -> Outcome:
        assert store
        for _ in range(1 + self.retries):
            folder = store.new_folder(run)
            self._prepare(folder, values)
            error = self._execute([fill(argument, values) for argument in self.arguments], folder)
            log = folder.relative_to(store.root.parent).as_posix()
            outcome = Outcome(error=error, log=log) if error else self._read(folder, log)
            if not outcome.error and all(map(math.isfinite, outcome.values)):
                break
            if shutil.disk_usage(folder).free < 2**20:  # not the run's fault, so it is not stored as failed
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(folder))
        return outcome

    def refreshed(self, outcome: Outcome, store: Store) -> Outcome | None:
        """Other outputs, or a mended reader, need only another look at the run's folder."""
        if outcome.reader in ("", self._reading):
            return outcome
        folder = store.root.parent / outcome.log
        if (folder / STDOUT).exists():
            return self._read(folder, outcome.log)
        return (
            outcome
            if self.outputs
            and set(self.outputs) <= {part.name for part in outcome.layout}
            and not self.readers
            else None
        )

    def close(self) -> None:
        if self._watchdog:
            self._watchdog.close()
            self._watchdog = None

    def _prepare(self, folder: Path, values: dict[str, Value]) -> None:
        for name in (*self.templates, *self.files):
            source, target = self.folder / name, folder / place_in_run(name)
            target.parent.mkdir(parents=True, exist_ok=True)
            if name in self._texts:
                target.write_bytes(fill(self._texts[name], values).encode(errors="surrogateescape"))
                target.chmod(source.stat().st_mode | 0o600)
            elif source.is_file() and source.stat().st_size <= _COPIED_UP_TO:
                shutil.copy(source, target)
            else:
                target.symlink_to(source.resolve())

    def _execute(self, arguments: list[str], folder: Path) -> str:
        """Returns what went wrong, if anything."""
        self._watchdog = self._watchdog or Watchdog()
        late = threading.Event()
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
            try:
                with self._watchdog.started(arguments, cwd=folder, stdout=out, stderr=err) as process:
                    status = self._wait(process, late)
            except OSError as error:  # the same for every run, so it is not stored against this one
                raise InputError(
                    f"model.command: '{arguments[0]}' cannot be started ({error.strerror}). A script needs a "
                    "#! line, with Unix line ends."
                ) from None
        if self.timeout and late.is_set():
            return describe_timeout(self.timeout)
        if not status:
            return ""
        ending = (folder / STDERR).read_bytes()[-2000:].decode(errors="replace")
        return ": ".join(filter(None, [describe_exit(status), ending.strip().rpartition("\n")[2][:200]]))

    def _wait(self, process: subprocess.Popen[bytes], late: threading.Event) -> int:
        if self.timeout is None:
            return process.wait()

        def stop() -> None:
            late.set()
            signal_group(process, signal.SIGKILL)

        timer = threading.Timer(self.timeout, stop)  # Popen's own timeout polls, which delays short runs
        timer.daemon = True
        timer.start()
        try:
            return process.wait()
        finally:
            timer.cancel()

    def _read(self, folder: Path, log: str) -> Outcome:
        try:
            return Outcome(*read_outputs(folder, self.outputs, self.readers), log=log, reader=self._reading)
        except InputError as error:
            return Outcome(error=str(error), log=log, reader=self._reading)
