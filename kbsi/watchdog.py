"""Process groups that end with the process that started them, even when it is killed with SIGKILL."""

from __future__ import annotations

import math
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# It reads group ids from a pipe. The pipe closes when its owner dies, and it then ends the last group named.
_SCRIPT = """
import os, sys
group = 0
for line in sys.stdin:
    group = int(line)
if group:
    os.killpg(group, 9)
"""


def signal_group(process: subprocess.Popen[Any], number: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, number)


def wait_at_most(process: subprocess.Popen[Any], seconds: float) -> int | None:
    """The exit status, or None if the time ran out first.

    Popen's own timeout polls, which delays short runs.
    """
    if seconds == math.inf:
        return process.wait()
    waiter = threading.Thread(target=process.wait, daemon=True)
    waiter.start()
    waiter.join(max(seconds, 0))
    return process.returncode


class Watchdog:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-IS", "-c", _SCRIPT],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    @contextmanager
    def started(self, command: list[str], **options: Any) -> Iterator[subprocess.Popen[Any]]:
        """A process in a group of its own. Nothing of that group outlives the block."""
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True, **options)
        try:
            self._watch(process.pid)
            yield process
        finally:
            signal_group(process, signal.SIGKILL)
            process.wait()
            self._watch(0)

    def close(self) -> None:
        self._process.communicate()

    def _watch(self, group: int) -> None:
        assert self._process.stdin
        with suppress(BrokenPipeError):  # a cluster that cancels a job ends the watchdog too
            self._process.stdin.write(b"%d\n" % group)
