"""Where a Python model is called: in this process, or in one of its own, whose crash costs only one run."""

from __future__ import annotations

import math
import os
import pickle
import select
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.errors import InputError, nearest
from kbsi.simulators import serving
from kbsi.simulators.base import describe_exit, describe_timeout
from kbsi.simulators.guard import Guard
from kbsi.system.watchdog import Watchdog
from kbsi.tables.text import check_file


class ModelError(Exception):
    """The call gave no result. The message says how it ended."""


def _result(kind: str, content: Any) -> Any:
    """Returns the result in an answer of `serving.call`, or raises the error that it reports."""
    if kind == "full":  # it says nothing about the run, which must be tried again later
        raise OSError(*content)
    if kind == "raised":
        raise ModelError(content)
    return content


class InProcess:
    """A host that calls the function in this process."""

    timeout = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = np.errstate(**np.geterr())(function)  # kbsi sets its own, but not the model's
        self.parameters = serving.parameters_of(function)

    def call(self, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        return _result(*serving.call(self._function, arguments, keywords))

    def close(self) -> None:
        pass


def source_file(reference: str, folder: Path) -> Path:
    """Returns the file that 'file.py:function' names. Raises InputError if there is none."""
    place, _, name = reference.rpartition(":")
    if not place.endswith(".py") or not name.isidentifier():
        raise InputError(f"model.python: '{reference}' must name a file and a function, as in model.py:flow.")
    try:
        check_file(folder / place, 2**30)
    except InputError as error:
        raise InputError(f"model.python: {error}") from None
    return folder / place


def _python(interpreter: str | None, folder: Path) -> str:
    if interpreter is None:
        return sys.executable
    # A virtual environment's python is a link that must not be followed.
    found = shutil.which(
        folder.absolute() / Path(interpreter).expanduser() if "/" in interpreter else interpreter
    )
    if not found:
        raise InputError(
            f"model.interpreter: '{interpreter}' is no program. Give the path of an environment's python, as "
            "in ../chem/bin/python. Paths are relative to the study file."
        )
    return str(found)


class Worker:
    """A host that calls the function in a process of its own.

    The process starts at its first use and lasts from call to call, so a model keeps what it has loaded.
    After a crash a new one starts.
    """

    def __init__(
        self,
        reference: str,
        folder: Path,
        interpreter: str | None,
        env: Mapping[str, str],
        timeout: float | None,
        guard: Guard,
    ) -> None:
        self._reference, self._folder, self._env, self._guard = reference, folder, env, guard
        self.python = _python(interpreter, folder)
        self.timeout = timeout
        self._running: ExitStack | None = None

    @property
    def parameters(self) -> list[list[Any]] | None:
        if self._running is None:
            self._start()
        return self._parameters

    def call(self, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        self._guard.before_run()
        if self._running is None:
            self._start()
        with suppress(ConnectionError):  # if it has died, waiting for the answer tells how
            request = [serving.packed(arguments), serving.packed(keywords)]
            self._socket.sendall(pickle.dumps(request, serving.PROTOCOL))
        kind = None
        try:
            kind, content = self._answer(self.timeout)
            return serving.unpacked(_result(kind, content))
        finally:
            self._guard.after_run(succeeded=kind == "returned")

    def close(self) -> None:
        if self._running:
            with suppress(OSError, subprocess.TimeoutExpired):
                self._socket.shutdown(socket.SHUT_WR)
                self._process.wait(10)  # for the model's own clean-up
        self._kill()
        self._guard.watch.close()

    def _start(self) -> None:
        self._running = ExitStack()
        self._socket, theirs = socket.socketpair()
        self._running.enter_context(self._socket)
        self._stream = self._running.enter_context(self._socket.makefile("rb"))
        watchdog = self._running.enter_context(closing(Watchdog()))
        command = [self.python, "-u", serving.__file__, str(theirs.fileno()), self._reference]
        with theirs:
            options = {
                "cwd": self._folder,
                "env": self._guard.watch.environment(os.environ | dict(self._env)),
                "pass_fds": [theirs.fileno()],
            }
            self._process = self._running.enter_context(watchdog.started(command, **options))
        place, _, name = self._reference.rpartition(":")
        try:
            kind, content = self._answer(None)
            if kind == "absent":
                raise InputError(f"model.python: {place} has no function '{name}'. {nearest(name, content)}")
            self._parameters: list[list[Any]] | None = _result(kind, content)
        except ModelError as error:
            self._kill()
            hint = ""
            if "ModuleNotFoundError" in str(error):
                hint = ". Install that module, or name another environment's python as model.interpreter"
            raise InputError(f"model.python: {place} fails when it is imported: {error}{hint}.") from None

    def _answer(self, timeout: float | None) -> tuple[str, Any]:
        try:
            return self._receive(timeout)
        except BaseException:
            self._kill()
            raise

    def _receive(self, timeout: float | None) -> tuple[str, Any]:
        deadline = time.monotonic() + (timeout or math.inf)
        ready = select.poll()
        ready.register(self._socket, select.POLLIN)
        with suppress(EOFError, ConnectionError, pickle.UnpicklingError):
            # A child of the model's can hold the connection open, so the process is watched too.
            while not ready.poll(100) and self._process.poll() is None:
                if timeout and time.monotonic() > deadline:
                    raise ModelError(describe_timeout(timeout))
            if ready.poll(0):
                kind, content = pickle.load(self._stream)
                return kind, content
        raise ModelError(describe_exit(self._process.wait()))

    def _kill(self) -> None:
        if self._running:
            self._running.close()
        self._running = None


Host = InProcess | Worker
