"""Starting Snakemake for a prepared folder, and telling how it ended."""

from __future__ import annotations

import json
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path

from kbsi.errors import InputError, KbsiError, StudyError
from kbsi.pipeline.plan import ERRORS, WORK, bundled
from kbsi.pipeline.session import Session
from kbsi.watchdog import Watchdog, signal_group

LOG = "snakemake.log"


@dataclass(frozen=True)
class Launch:
    cores: int
    profile: str | None = None
    verbose: bool = False
    options: tuple[str, ...] = ()  # for Snakemake

    @property
    def on_cluster(self) -> bool:
        return bool(self.profile) or any(
            option.partition("=")[0] in ("--executor", "-e", "--profile") for option in self.options
        )

    def check(self, folder: Path) -> None:
        if self.profile == "slurm" and not shutil.which("sbatch"):
            raise InputError("--profile slurm: sbatch was not found. Start kbsi on the cluster's login node.")
        # Cluster executors pass this path through a shell.
        if self.on_cluster and re.search(r"""[$`"'\\\n]""", str(folder.resolve())):
            raise InputError(
                "On a cluster, the results folder's path may not hold quotes, $ or backslashes: "
                f"{folder.resolve()}. Choose another with --out."
            )

    def command(self) -> list[str]:
        profile = bundled("workflow") / "profiles" / "slurm" if self.profile == "slurm" else self.profile
        if profile and Path(profile).exists():
            profile = Path(profile).resolve()
        return [
            *(sys.executable, "-P", "-m", "snakemake", "--snakefile", str(bundled("Snakefile"))),
            *(["--profile", str(profile)] if profile else []),
            *("--local-cores" if self.on_cluster else "--cores", str(self.cores)),
            # kbsi names files by their content, and its own lock needs no unlocking after a kill.
            *("--rerun-triggers", "mtime", "--nolock", "--rerun-incomplete"),
            *("--config", "prepared=1", "--keep-going"),
            *("--scheduler", "greedy", *self.options),
        ]


def run_snakemake(session: Session, launch: Launch, tick: Callable[[], None]) -> None:
    """`tick` is called a few times a second."""
    works = {session.root / WORK, *(plan.work for plan in session.plans.values())}
    shutil.rmtree(session.root / WORK / ERRORS, ignore_errors=True)
    log = session.root / WORK / LOG
    with ExitStack() as stack:
        stream = None if launch.verbose else stack.enter_context(log.open("wb"))
        watchdog = stack.enter_context(closing(Watchdog()))
        process = stack.enter_context(
            watchdog.started(launch.command(), cwd=session.root, stdout=stream, stderr=stream)
        )
        try:
            while process.poll() is None:
                tick()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.5)
        except KeyboardInterrupt:
            signal_group(process, signal.SIGINT)  # Snakemake then cancels its cluster jobs
            with suppress(subprocess.TimeoutExpired):
                process.wait(60 if launch.on_cluster else 5)
            raise
    if process.returncode:
        raise next(iter(complaints(works)), None) or _unexplained(log, launch, process.returncode)


def complaints(works: set[Path]) -> list[KbsiError]:
    """What the failed jobs had to say, as at most one error."""
    records = [
        json.loads(path.read_bytes())
        for work in sorted(works)
        for path in sorted(work.glob(f"{ERRORS}/*.json"))
    ]
    kind = InputError if all(record["status"] == InputError.exit_status for record in records) else StudyError
    return (
        [kind("\n".join(list(dict.fromkeys(record["message"] for record in records))[:3]))] if records else []
    )


def _unexplained(log: Path, launch: Launch, status: int) -> KbsiError:
    if shutil.disk_usage(log.parent).free < 2**22:
        return StudyError(
            f"The disk that holds {log.parent} is full. Free some space and run the same command: finished "
            "runs are kept."
        )
    text = "" if launch.verbose else log.read_text(errors="replace")
    if status == 2 and (refused := re.search(r"error: (.*)", text)):
        return InputError(f"Snakemake refused its options: {refused[1]}")
    logs = list(dict.fromkeys(re.findall(r"log: (\S+\.log)[^\n]*\(check log file", text)))
    where = (
        "the lines above"
        if launch.verbose
        else " and ".join(str(path) for path in (*(log.parents[1] / name for name in logs[:2]), log))
    )
    return StudyError(
        f"A job was killed or crashed; see {where}. Finished runs are kept, and the same command goes on "
        "from them."
    )
