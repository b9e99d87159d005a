"""The other end of a `Worker`: python -m kbsi.simulators.serving DESCRIPTOR FILE:FUNCTION."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path

from kbsi.errors import KbsiError
from kbsi.simulators.sources import load_function


def serve(descriptor: int, reference: str) -> None:
    os.set_inheritable(descriptor, False)
    with Connection(descriptor) as connection, suppress(EOFError):
        try:
            function = load_function(reference, Path.cwd())[0]
            connection.send(None)
            while True:
                task, arguments = connection.recv()
                connection.send(task(function, *arguments))
        except (KbsiError, OSError) as error:  # not the run's fault, so the study must hear of it
            connection.send(error)


if __name__ == "__main__":
    serve(int(sys.argv[1]), sys.argv[2])
