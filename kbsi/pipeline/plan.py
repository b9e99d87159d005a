"""A study's rounds and their files, as the rules and the steps read them. It imports nothing heavy."""

from __future__ import annotations

import json
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from kbsi.simulators.identity import Identity
from kbsi.stages.stopping import last_round
from kbsi.system.records import from_state

WORK = "work"
STORE = "store"
PLAN = "plan.json"
MEMBERS = "studies.json"
SUMMARY = "summary.txt"  # the last file that a study writes
RESULT = "result.zip"
TABLES = ("indices.csv", "tests.csv", "runs.csv", "manifest.json")
REPORT = "report.html"
OVERVIEW = ("overview.html", "overview.csv")
ERRORS = "errors"
NOTICES = "notices.txt"
BUSY = Path(".snakemake/kbsi-busy")  # locked while any step runs
CANCELLED = f"{ERRORS}/cancelled"  # it tells jobs on a cluster to stop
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
    default_minutes: float = math.inf  # for a job that asks for no time


@dataclass(frozen=True)
class Site:
    cores: int | None  # of this machine, if the jobs run here
    slurm_name: str = ""  # the prefix of its jobs' names, if kbsi watches them on Slurm
    defaults: dict[str, Any] = field(default_factory=dict)  # a profile's partition, account and so on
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


def read_record(path: Path) -> dict[str, Any]:
    """Returns what a job has noted in that file, or {} if it is absent or being written."""
    with suppress(OSError, ValueError):
        return dict(json.loads(path.read_bytes()))
    return {}


class Crew(NamedTuple):
    """The like workers of a round. On a cluster, each level of fidelity has its own."""

    workers: int
    rows: list[int]  # where its runs start and stop in the design
    share: int  # the runs for which a worker on a cluster has time
    minutes: float  # for one run, or 0 if that is not known
    threads: int
    resources: dict[str, Any]  # of each worker, under Snakemake's names


@dataclass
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
    levels: list[int]  # the rows of its design at which each cheaper level of fidelity starts
    crews: list[Crew] = field(default_factory=list)
    missing: int = 0  # runs, before the workers began

    def crew(self, worker: str) -> Crew:
        """Returns the crew of a worker, whose name is NUMBER in the first and CREW.NUMBER in any other."""
        return self.crews[int(worker.rpartition(".")[0] or 0)]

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
        outputs = [
            self.designed.with_name(f"worker-{f'{level}.' if level else ''}{number + 1}.done")
            for level, crew in enumerate(self.crews)
            for number in range(crew.workers)
        ]
        return (outputs or [self.designed]) if "design" in self.nodes else []


@dataclass
class Plan:
    """What a study's plan.json holds."""

    work: Path
    study: dict[str, Any]  # its state
    source: Path  # the folder that its paths are relative to
    identity: Identity
    swept: dict[str, Any]
    site: Site
    rounds: list[Round]
    request: str  # a digest of all that its result files depend on
    subsets: int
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

    @property
    def is_finished(self) -> bool:
        return (self.work / SUMMARY).exists() and (self.folder / REPORT).exists()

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
    return path if (path := package / "bundled" / name).exists() else package.parent / name
