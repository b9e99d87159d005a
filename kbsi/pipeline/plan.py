"""A study's jobs and their files, as the rules and the steps read them. It imports nothing heavy."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from kbsi.base.errors import InputError
from kbsi.pipeline.site import Site
from kbsi.simulators.identity import Identity
from kbsi.stages.stopping import last_round
from kbsi.system.records import from_state, to_state

WORK = "work"
STORE = "store"
PLAN = "plan.json"
STAMP = "request.txt"
RESULT = "result.zip"
TABLES = ("indices.csv", "tests.csv", "runs.csv", "manifest.json")
REPORT = "report.html"
OVERVIEW = ("overview.html", "overview.csv")
NODE = re.compile(r"[a-z]+-[0-9a-f]{16}")
ERRORS = "errors"
REUSED = "reused.zip"
HALF_WIDTH = "half-width.txt"
BATCHES = "batches.json"
GROUPS = "groups.txt"
NOTICES = "notices.txt"
STOPPED = "stopped.txt"  # among the errors: why kbsi run ended early
BUSY = "busy"  # locked while any step runs
CANCELLED = "cancelled"  # among the errors: it tells jobs on a cluster to stop
ALLOCATION = "KBSI_SLURM_ALLOCATION"  # the environment variable that keeps a job's SLURM_ variables
Answer = Literal["keep", "new"] | None  # --keep-runs, --new-runs, or neither


class Repeats(NamedTuple):
    """Which stored runs the user wants made again."""

    failed: bool = False
    changed: Answer = None  # those of another version of the simulator


class Batch(NamedTuple):
    """A range of a design's rows, of which `runs` are to be made."""

    start: int
    stop: int
    runs: int

    @staticmethod
    def of(text: str) -> Batch:
        """Returns the batch whose three numbers stand in the text, such as a file's name."""
        return Batch(*map(int, re.findall(r"\d+", text)))

    @property
    def name(self) -> str:
        return f"batch-{self.start}-{self.stop}-{self.runs}.done"

    def file(self, design: Path) -> Path:
        """Returns the file that marks the batch as done. It is empty, since the runs go to the store."""
        return design / self.name


@dataclass(frozen=True)
class Plan:
    """The content of a study's plan.json, with the work folder in which it lies."""

    work: Path
    content: dict[str, Any]

    @staticmethod
    def read(work: Path | str) -> Plan:
        return Plan(Path(work), json.loads((Path(work) / PLAN).read_bytes()))

    @property
    def folder(self) -> Path:
        """Returns the results folder."""
        return self.work.parent

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.content["study"]["settings"])

    def node(self, name: str) -> dict[str, Any]:
        """Returns a node's size, its method, and by stage the nodes that it `needs`."""
        return dict(self.content["nodes"][name])

    def file(self, name: str) -> Path:
        """Returns the file that holds a node's result."""
        return self.work / name / f"{name.partition('-')[0]}.zip"

    def write(self) -> None:
        from kbsi.system.archive import write_text  # imports NumPy

        write_text(self.work / PLAN, json.dumps(self.content))

    @property
    def site(self) -> Site:
        return from_state(Site, self.content["site"])

    @property
    def identity(self) -> Identity:
        return from_state(Identity, self.content["identity"])

    def move_to(self, site: Site) -> None:
        self.content["site"] = to_state(site)

    @property
    def rounds(self) -> list[list[str]]:
        """Returns, for each method, the indices node of each round."""
        return list(self.content["rounds"].values())

    @property
    def simulates(self) -> bool:
        return not {"data", "results"} & set(self.settings["model"])

    def inputs(self, name: str) -> list[str]:
        """Returns the files that a node's job needs: the results of other nodes, and any batches."""
        needs = self.node(name)["needs"]
        paths = [self.file(needed) for needed in needs.values()]
        if "design" in needs:
            paths += [batch.file(self.work / needs["design"]) for batch in self.batches(needs["design"])]
        return [str(path) for path in paths]

    def schedule(self, design: str) -> dict[str, Any]:
        """Returns a design's `batches`, and how many of its runs were `stored` when those were listed.

        It is empty until the design is made.
        """
        path = self.work / design / BATCHES
        return dict(json.loads(path.read_bytes())) if path.exists() else {}

    def batches(self, design: str) -> list[Batch]:
        return [Batch(*each) for each in self.schedule(design).get("batches", [])]

    def open_designs(self) -> list[str]:
        """Returns the designs whose runs are not collected yet."""
        nodes = self.content["nodes"].items()
        return [
            n["needs"]["design"]
            for name, n in nodes
            if "design" in n["needs"] and not self.file(name).exists()
        ]

    def last_rounds(self, await_round: Callable[[str], object] = lambda name: None) -> list[str]:
        """Returns each method's indices node of the round that is its last, or that is under way.

        `await_round` is called before a round's result is looked for, which only happens with a tolerance.
        """
        if not self.settings.get("tolerance"):
            return [rounds[-1] for rounds in self.rounds]

        def half_width(name: str) -> float | None:
            await_round(name)
            path = self.work / name / HALF_WIDTH
            return float(path.read_text()) if path.exists() else None

        return [last_round(rounds, half_width, self.settings.get("tolerance")) for rounds in self.rounds]

    def present_rounds(self) -> list[str]:
        """Returns each method's indices node of the round that is under way, or else of its last."""
        if self.settings.get("tolerance"):
            return self.last_rounds()
        unfitted = [
            [name for name in rounds[:-1] if not self.file(self.node(name)["needs"]["fit"]).exists()]
            for rounds in self.rounds
        ]
        return [(own or rounds[-1:])[0] for own, rounds in zip(unfitted, self.rounds, strict=True)]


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
