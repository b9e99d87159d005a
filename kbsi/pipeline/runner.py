"""Running Snakemake for a prepared folder, and telling how it ended."""

from __future__ import annotations

import json
import os
import re
import signal
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile

from kbsi.base.errors import OUT_OF_SPACE, InputError, KbsiError, StudyError
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import ERRORS, WORK
from kbsi.pipeline.session import Session
from kbsi.system.watchdog import GRACE, Watchdog, signal_group

LOG = "snakemake.log"
_ALL_DONE = "Finished jobid: 0 (Rule: all)"
_FREE_BYTES = 2**22  # a failed job removes its part of a file, so a full disk can have a little room


class Log:
    """Snakemake's log, over all its starts for one `kbsi run`."""

    def __init__(self, session: Session, echo: bool) -> None:
        self.path = session.root / WORK / LOG
        self._echo = echo
        self._read = 0
        self.path.write_bytes(b"")

    def news(self) -> str:
        """Returns the whole lines that were added since the last call."""
        with self.path.open("rb") as stream:
            stream.seek(self._read)
            data = b"".join(stream.read().rpartition(b"\n")[:2])
        self._read += len(data)
        if self._echo:
            sys.stderr.write(data.decode(errors="replace"))
        return data.decode(errors="replace")


@contextmanager
def snakemake(command: list[str], root: Path, log: Log | None) -> Iterator[subprocess.Popen[bytes]]:
    """Starts Snakemake, and kills it at the end of the block. Its jobs on a cluster then go on."""
    with ExitStack() as stack:
        stream = stack.enter_context(log.path.open("ab")) if log else None
        watchdog = stack.enter_context(closing(Watchdog(grace=0)))
        yield stack.enter_context(watchdog.started(command, cwd=root, stdout=stream, stderr=stream))


def run_snakemake(session: Session, launch: Launch, tick: Callable[[str], None]) -> None:
    """Runs Snakemake to its end, on this machine or on a scheduler that kbsi does not watch.

    `tick` is called to show the progress.
    """
    log = None if launch.is_question else Log(session, launch.verbose)
    with snakemake(launch.command(), session.root, log) as process:
        try:
            while process.poll() is None:
                tick("")
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.25 if launch.site.cores else 10)  # a shared file system is spared
                if log and _ALL_DONE in log.news() and not launch.options:
                    tick("")
                    return  # Snakemake would take another second to end
        except KeyboardInterrupt:
            signal_group(process.pid, signal.SIGINT)  # Snakemake then cancels its cluster jobs
            with suppress(subprocess.TimeoutExpired):
                process.wait(GRACE + 3 if launch.site.cores else 60)
            raise
    if process.returncode:
        raise job_error(session.works) or unexplained(log)


def job_error(works: set[Path]) -> KbsiError | None:
    """Returns one error with the messages that failed jobs left in these work folders, or None."""
    records = [
        json.loads(path.read_bytes())
        for work in sorted(works)
        for path in sorted(work.glob(f"{ERRORS}/*.error.json"))
    ]
    if not records:
        return None
    kind = InputError if any(record["status"] == InputError.exit_status for record in records) else StudyError
    messages = list(dict.fromkeys(record["message"] for record in records))
    return kind("\n".join(messages[:3]))


def full_disk(folder: Path) -> KbsiError | None:
    """Returns an error if the folder's disk is full, and otherwise None.

    It tries to write there, since a quota does not show in the free space.
    """
    try:
        with TemporaryFile(dir=folder) as stream:
            stream.write(os.urandom(_FREE_BYTES))
    except OSError as error:
        if error.errno in OUT_OF_SPACE:
            return StudyError(
                f"The disk that holds {folder.resolve()} is full. Free some space and run the same command: "
                "finished runs are kept."
            )
    return None


def unexplained(log: Log | None) -> KbsiError:
    """Returns the error for a failure of which no job left a message."""
    if log is None:
        return StudyError("Snakemake failed; see the lines above.")
    if error := full_disk(log.path.parent):
        return error
    text = log.path.read_text(errors="replace")
    logs = list(dict.fromkeys(re.findall(r"log: (\S+\.log)[^\n]*\(check log file", text)))
    where = " and ".join(
        str(path) for path in (*(log.path.parents[1] / name for name in logs[-2:]), log.path)
    )
    return StudyError(
        f"A job was killed or crashed; see {where}. Finished runs are kept, and the same command goes on "
        "from them."
    )
