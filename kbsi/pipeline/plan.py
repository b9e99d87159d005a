"""A study's rounds and their files, as the rules and the steps read them. It imports nothing heavy."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from kbsi.base.errors import InputError
from kbsi.simulators.identity import Identity
from kbsi.stages.stopping import last_round
from kbsi.system.records import from_state

WORK = "work"
STORE = "store"
PLAN = "plan.json"
MEMBERS = "studies.json"
STAMP = "request.txt"
SUMMARY = "summary.txt"
RESULT = "result.zip"
TABLES = ("indices.csv", "tests.csv", "runs.csv", "manifest.json")
REPORT = "report.html"
OVERVIEW = ("overview.html", "overview.csv")
ERRORS = "errors"
NOTICES = "notices.txt"
STOPPED = "stopped.txt"  # among the errors: why kbsi run ended early
BUSY = Path(".snakemake/kbsi-busy")  # locked while any step runs
CANCELLED = "cancelled"  # among the errors: it tells jobs on a cluster to stop
ALLOCATION = "KBSI_SLURM_ALLOCATION"  # the environment variable that keeps a job's SLURM_ variables
Answer = Literal["keep", "new"] | None  # --keep-runs, --new-runs, or neither


class Repeats(NamedTuple):
    """Which stored runs the user wants made again."""

    failed: bool = False
    changed: Answer = None  # those of another version of the simulator


@dataclass(frozen=True)
class Limits:
    """The most that a job can get on a Slurm partition."""

    partition: str = ""
    minutes: float = math.inf
    node_cores: float = math.inf
    node_megabytes: float = math.inf
    cores: float = math.inf  # on all its nodes
    default_minutes: float = math.inf  # for a job that asks for no time


@dataclass(frozen=True)
class Site:
    cores: int | None  # of this machine, if the jobs run here
    slurm_name: str = ""  # the prefix of its jobs' names, if kbsi watches them on Slurm
    defaults: dict[str, Any] = field(
        default_factory=dict
    )  # a profile's partition, account, runtime and so on
    limits: Limits = Limits()
    # What kbsi has raised, after a job ran out of time or memory.
    least_minutes: int = 0
    memory_factor: int = 1

    @property
    def memory_can_grow(self) -> bool:
        return bool(self.slurm_name) and self.memory_factor < 4


class Job(NamedTuple):
    """What Snakemake has settled about a job."""

    rule: str
    wildcards: dict[str, str]
    threads: int
    resources: dict[str, Any]
    log: str


def read_record(path: Path) -> dict[str, Any]:
    """Returns what a job has noted in that file, or {} if it is absent or being written."""
    with suppress(OSError, ValueError):
        return dict(json.loads(path.read_bytes()))
    return {}


@dataclass(eq=False)
class Round:
    """One round of a method."""

    work: Path
    method: str
    number: int  # from 1
    is_last: bool
    size: int  # the runs that the method has by its end
    runs: int  # of its design, which may serve a larger method too
    known: int  # those of them that earlier rounds chose
    nodes: dict[str, str]  # by stage, the folder of its result. A table has no design, and `direct` no fit.
    host: str  # the folder of the round whose workers make its runs, since emulators can share a design
    workers: list[str] = field(default_factory=list)
    # By level of fidelity, the runs for which a worker on a cluster has time.
    shares: dict[str, int] = field(default_factory=dict)
    stored: int = 0  # runs, before the workers began

    def file(self, stage: str) -> Path:
        return self.work / self.nodes[stage] / f"{stage}.zip"

    def has(self, stage: str) -> bool:
        return self.file(stage).exists()

    @property
    def folder(self) -> Path:
        return self.work / f"{self.method}-round-{self.number}"

    @property
    def designed(self) -> Path:
        return self.work / self.host / "design.json"

    @property
    def analysed(self) -> Path:
        return self.folder / "analysis.json"

    @property
    def simulated(self) -> list[Path]:
        """Returns the outputs of its workers, or of its design if it needs none."""
        outputs = [self.work / self.host / f"worker-{worker}.done" for worker in self.workers]
        return (outputs or [self.designed]) if "design" in self.nodes else []


@dataclass(eq=False)
class Plan:
    """What a study's plan.json holds."""

    work: Path
    study: dict[str, Any]  # its state
    source: Path  # the folder that its paths are relative to
    identity: Identity
    swept: dict[str, Any]
    site: Site
    rounds: list[Round]
    subsets: int
    reused: int = 0  # runs
    outputs: int = 0  # or 0, until a run has shown how many there are
    cells: int = 0  # in all its fields

    @staticmethod
    def read(work: Path) -> Plan:
        plan = from_state(Plan, read_record(work / PLAN))
        plan.work = work  # the folder may have moved
        for round_ in plan.rounds:
            round_.work = work
        return plan

    @property
    def folder(self) -> Path:
        """Returns the results folder."""
        return self.work.parent

    @property
    def settings(self) -> Any:
        return self.study["settings"]

    @property
    def simulates(self) -> bool:
        return not {"data", "results"} & set(self.settings["model"])

    def round(self, method: str, number: int | str) -> Round:
        return [round_ for round_ in self.rounds if round_.method == method][int(number) - 1]

    def present_rounds(self) -> list[Round]:
        """Returns each method's first round that is not analysed or meets the tolerance, or else its last."""
        return [
            last_round(
                [round_ for round_ in self.rounds if round_.method == last.method],
                lambda round_: read_record(round_.analysed).get("half_width"),
                self.settings.get("tolerance"),
            )
            for last in self.rounds
            if last.is_last
        ]


def folder_name(name: str, strict: bool = False) -> str:
    """Returns a study's name as the name of one folder.

    A `strict` one is also safe in Snakemake's patterns and on a cluster.
    """
    return re.sub(r"[^A-Za-z0-9_.-]" if strict else r"[/\\\x00-\x1f]", "_", name).lstrip(".") or "study"


def bundled(name: str) -> Path:
    """Returns the path of the Snakefile, workflow or config, in an installed wheel or in a checkout."""
    package = Path(__file__).parents[1]
    for path in (package / "bundled" / name, package.parent / name):
        if path.exists():
            return path
    raise InputError(f"{name} is missing from this installation of kbsi. Install it again.")
