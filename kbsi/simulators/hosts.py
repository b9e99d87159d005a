"""Where a Python model is called: in this process, or in one of its own, whose crash costs only one run."""

from __future__ import annotations

import math
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from kbsi.errors import InputError
from kbsi.simulators.base import describe_exit, describe_timeout
from kbsi.watchdog import Watchdog

Function = Callable[..., Any]
Answer = TypeVar("Answer")


class CrashError(Exception):
    """The call gave no answer. The message says how it ended."""


class InProcess:
    def __init__(self, function: Function) -> None:
        self._function = function

    def apply(self, task: Callable[..., Answer], *arguments: Any) -> Answer:
        return task(self._function, *arguments)

    def close(self) -> None:
        pass


class Worker:
    """It lasts from call to call, so a model keeps what it has loaded. After a crash a new one starts."""

    def __init__(self, reference: str, folder: Path, timeout: float | None) -> None:
        self._reference, self._folder, self._timeout = reference, folder, timeout
        self._running: ExitStack | None = None
        self._start()

    def apply(self, task: Callable[..., Answer], *arguments: Any) -> Answer:
        if self._running is None:
            self._start()
        with suppress(ConnectionError):  # if it has died, waiting for the answer tells how
            self._connection.send((task, arguments))
        answer: Answer = self._answer(self._timeout)
        return answer

    def close(self) -> None:
        if self._running:
            self._connection.close()
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(10)  # for the model's own clean-up
        self._kill()

    def _start(self) -> None:
        self._running = ExitStack()
        self._connection, theirs = multiprocessing.Pipe()
        self._running.enter_context(self._connection)
        watchdog = self._running.enter_context(closing(Watchdog()))
        command = [sys.executable, "-P", "-u", "-m", "kbsi.simulators.serving", str(theirs.fileno())]
        with theirs:
            self._process = self._running.enter_context(
                watchdog.started([*command, self._reference], cwd=self._folder, pass_fds=[theirs.fileno()])
            )
        try:
            self._answer(None)
        except CrashError as crash:
            raise InputError(f"model.python: {self._reference} cannot be imported: {crash}.") from None

    def _answer(self, timeout: float | None) -> Any:
        try:
            answer = self._receive(self._connection, timeout)
            if isinstance(answer, Exception):
                raise answer
        except BaseException:
            self._kill()
            raise
        return answer

    def _receive(self, connection: Connection, timeout: float | None) -> Any:
        deadline = time.monotonic() + (timeout or math.inf)
        with suppress(EOFError, ConnectionError):
            # A child of the model's can hold the connection open, so the process is watched too.
            while not connection.poll(0.1) and self._process.poll() is None:
                if timeout and time.monotonic() > deadline:
                    raise CrashError(describe_timeout(timeout))
            if connection.poll():
                return connection.recv()
        raise CrashError(describe_exit(self._process.wait()))

    def _kill(self) -> None:
        if self._running:
            self._running.close()
        self._running = None


Host = InProcess | Worker
