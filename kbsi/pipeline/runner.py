"""Running Snakemake for a prepared folder, and telling how it ended."""

from __future__ import annotations

import os
import signal
import subprocess
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

from kbsi.base.errors import OUT_OF_SPACE, InputError, KbsiError, StudyError
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import ERRORS, WORK, read_record
from kbsi.pipeline.session import Session
from kbsi.system.watchdog import GRACE, Watchdog, signal_group, wait_at_most

LOG = "snakemake.log"
_FREE_BYTES = 2**22  # a failed job removes its part of a file, so a full disk can have a little room


@contextmanager
def snakemake(launch: Launch, root: Path, targets: Sequence[str] = ()) -> Iterator[subprocess.Popen[bytes]]:
    """Starts Snakemake, and kills it at the end of the block. Its jobs on a cluster then go on."""
    with (root / WORK / LOG).open("ab") as log, closing(Watchdog(grace=0)) as watchdog:
        stream = None if launch.verbose or launch.is_question else log
        options = {"cwd": root, "env": os.environ | _cache(root), "stdout": stream, "stderr": stream}
        with watchdog.started(launch.command(targets), **options) as process:
            yield process


def _cache(root: Path) -> dict[str, str]:
    """Returns the variable that moves Snakemake's cache to the work folder, if the user's is read-only."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "snakemake")
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
        TemporaryDirectory(dir=cache).cleanup()
        return {}
    return {"XDG_CACHE_HOME": str(root.resolve() / WORK / "cache")}


def run_snakemake(session: Session, launch: Launch, tick: Callable[[str], None]) -> None:
    """Runs Snakemake to its end, on this machine or on a scheduler that kbsi does not watch.

    `tick` is called to show the progress.
    """
    with snakemake(launch, session.root) as process:
        try:
            while process.poll() is None:
                tick("")
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.25 if launch.site.cores else 10)  # a shared file system is spared
        except KeyboardInterrupt:
            signal_group(process.pid, signal.SIGINT)  # Snakemake then cancels its cluster jobs
            wait_at_most(process, GRACE + 3 if launch.site.cores else 60)
            raise
    if process.returncode:
        raise job_error(session.works) or unexplained(session.root)
    tick("")


def job_error(works: Iterable[Path]) -> KbsiError | None:
    """Returns one error with the messages that failed jobs left in these work folders, or None."""
    records = [read_record(path) for work in works for path in sorted(work.glob(f"{ERRORS}/*.error.json"))]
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


def unexplained(root: Path) -> KbsiError:
    """Returns the error for a failure of which no job left a message."""
    return full_disk(root / WORK) or StudyError(
        f"Snakemake failed, or a job was killed or crashed; see any lines above, and {root / WORK / LOG}. "
        "Finished runs are kept, and the same command goes on from them."
    )
