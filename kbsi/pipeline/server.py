"""Steps on this machine, forked from one process that has their imports already.

Importing SciPy, torch and Matplotlib takes longer than most steps do. So `kbsi run` keeps a server, and each
rule's command is a small client of it. Without a server, as in a cluster's job, the client does the step.
"""

from __future__ import annotations

import gc
import json
import os
import select
import signal
import socket
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NoReturn

ADDRESS = "KBSI_STEP_SERVER"  # the environment variable that holds the path of the server's socket
COMMAND = (sys.executable, "-P", "-m", "kbsi.pipeline.server")
_STEPS = "kbsi.pipeline.steps"
_LONGEST_ADDRESS = 100  # bytes; Linux allows 107


@contextmanager
def serving(loaders: Sequence[Callable[[], object]]) -> Iterator[None]:
    """Keeps a server for the processes that start within the block. It calls the loaders while it is idle."""
    # The folder is private, so no other user can reach the socket.
    with TemporaryDirectory(prefix="kbsi-") as folder, socket.socket(socket.AF_UNIX) as listener:
        address = os.fsencode(Path(folder, "steps"))
        if sys.platform != "linux" or len(address) > _LONGEST_ADDRESS:  # macOS's libraries break in a fork
            yield
            return
        listener.bind(address)
        listener.listen(socket.SOMAXCONN)
        reading, writing = os.pipe()  # it closes however this process ends
        sys.stdout.flush()
        # Python warns of a fork beside threads, which here are BLAS's idle ones.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            server = os.fork()
        if server == 0:
            os.close(writing)
            _serve(listener, reading, [partial(import_module, _STEPS), *loaders])
        listener.close()  # if the server dies, a client is then refused, and does its step itself
        os.close(reading)
        os.environ[ADDRESS] = os.fsdecode(address)
        try:
            yield
        finally:
            del os.environ[ADDRESS]
            os.close(writing)
            with suppress(ProcessLookupError):
                os.kill(server, signal.SIGKILL)
                os.killpg(server, signal.SIGKILL)
            os.waitpid(server, 0)


def _serve(listener: socket.socket, parent: int, loaders: list[Callable[[], object]]) -> NoReturn:
    """Forks a process for each client's step. The server ends with its parent, and its steps end with it."""
    try:
        os.setsid()
        for descriptor in range(3):
            os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # so that finished steps leave no zombies
        watched = [listener.fileno(), parent]
        while parent not in (ready := select.select(watched, [], [], 0 if loaders else None)[0]):
            if not ready:
                loaders.pop(0)()
                continue
            with listener.accept()[0] as connection:
                gc.freeze()  # or each step would search all the imports' objects for garbage
                if os.fork() == 0:
                    listener.close()
                    _do_step(connection)
        os.killpg(0, signal.SIGKILL)
    finally:
        os._exit(1)


def _do_step(connection: socket.socket) -> NoReturn:
    """Takes on the client's output, folder and environment, and ends this process with the step."""
    status = 1
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        for target, descriptor in enumerate(socket.recv_fds(connection, 1, 2)[1], 1):
            os.dup2(descriptor, target)
        arguments, folder, environment = json.loads(connection.makefile("rb").readline())
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment)
        threading.Thread(target=_stop_with_client, args=(connection,), daemon=True).start()
        status = import_module(_STEPS).main(*arguments)
    except SystemExit as error:
        status = int(error.code or 0)
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
    except Exception:
        traceback.print_exc()
    finally:
        with suppress(BaseException):
            sys.stdout.flush()
            connection.send(bytes([status]))
        os._exit(status)


def _stop_with_client(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.recv(1)
    os.kill(os.getpid(), signal.SIGINT)


def _ask(*arguments: str) -> int:
    """Has the server do a step, or does it here if there is no server. Returns the exit status."""
    with socket.socket(socket.AF_UNIX) as connection:
        if ADDRESS not in os.environ or connection.connect_ex(os.environ.pop(ADDRESS)):
            return int(import_module(_STEPS).main(*arguments))
        try:
            socket.send_fds(connection, [b"."], [1, 2])
            connection.sendall(json.dumps([arguments, str(Path.cwd()), dict(os.environ)]).encode() + b"\n")
            answer = connection.recv(1)
        except KeyboardInterrupt:
            connection.shutdown(socket.SHUT_WR)  # which interrupts the step
            answer = connection.recv(1)
    return answer[0] if answer else 128 + signal.SIGKILL


if __name__ == "__main__":
    sys.exit(_ask(*sys.argv[1:]))
