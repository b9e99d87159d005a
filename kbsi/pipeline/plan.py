"""A study's jobs and their files, as the rules and the steps read them. It imports nothing heavy."""

from __future__ import annotations

import glob
import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from kbsi.base.errors import InputError
from kbsi.pipeline.site import Site
from kbsi.stages.stopping import last_round
from kbsi.system.records import from_state, to_state

WORK, STORE, PLAN, STAMP, RESULT = "work", "store", "plan.json", "request.txt", "result.zip"
TABLES = ("indices.csv", "tests.csv", "runs.csv", "manifest.json")
REPORT, OVERVIEW = "report.html", ("overview.html", "overview.csv")
NODE = re.compile(r"[a-z]+-[0-9a-f]{16}")
ERRORS, REUSED = "errors", "reused.zip"
HALF_WIDTH = "half-width.txt"
BATCHES, GROUPS, NOTICES = "batches.json", "groups.txt", "notices.txt"
STOPPED = "stopped.txt"  # among the errors: why kbsi run ended early
BUSY = "busy"  # locked while any step runs
CANCELLED = "cancelled"  # among the errors: it tells jobs on a cluster to stop
ALLOCATION = "KBSI_SLURM_ALLOCATION"  # an environment variable


class Batch(NamedTuple):
    """A range of a design's rows, of which `runs` are to be made."""

    start: int
    stop: int
    runs: int

    @staticmethod
    def of(text: str) -> Batch:
        return Batch(*map(int, re.findall(r"\d+", text)))

    @property
    def name(self) -> str:
        return f"batch-{self.start}-{self.stop}-{self.runs}.done"

    def file(self, design: Path) -> Path:
        """It is empty: the runs themselves go to the store."""
        return design / self.name


@dataclass(frozen=True)
class Plan:
    work: Path
    content: dict[str, Any]

    @staticmethod
    def read(work: Path | str) -> Plan:
        return Plan(Path(work), json.loads((Path(work) / PLAN).read_bytes()))

    @property
    def folder(self) -> Path:
        """Of the results."""
        return self.work.parent

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self.content["study"]["settings"])

    def node(self, name: str) -> dict[str, Any]:
        """Its size, its method, and by stage the nodes that it `needs`."""
        return dict(self.content["nodes"][name])

    def file(self, name: str) -> Path:
        return self.work / name / f"{name.partition('-')[0]}.zip"

    def write(self) -> None:
        from kbsi.system.archive import write_text  # imports NumPy

        write_text(self.work / PLAN, json.dumps(self.content))

    @property
    def site(self) -> Site:
        return from_state(Site, self.content["site"])

    def move_to(self, site: Site) -> None:
        self.content["site"] = to_state(site)

    @property
    def rounds(self) -> list[list[str]]:
        """For each method, the indices node of each round."""
        return list(self.content["rounds"].values())

    @property
    def simulates(self) -> bool:
        return not {"data", "results"} & set(self.settings["model"])

    def inputs(self, name: str) -> list[str]:
        needs = self.node(name)["needs"]
        batches = (
            [b.file(self.work / needs["design"]) for b in self.batches(needs["design"])]
            if "design" in needs
            else []
        )
        return [str(path) for path in (*map(self.file, needs.values()), *batches)]

    def schedule(self, design: str) -> dict[str, Any]:
        """How many of its runs were `stored` when its `batches` were listed. Empty until it is made."""
        path = self.work / design / BATCHES
        return dict(json.loads(path.read_bytes())) if path.exists() else {}

    def batches(self, design: str) -> list[Batch]:
        return [Batch(*each) for each in self.schedule(design).get("batches", [])]

    def open_designs(self) -> list[str]:
        """Those whose runs are not collected yet."""
        nodes = self.content["nodes"].items()
        return [
            n["needs"]["design"]
            for name, n in nodes
            if "design" in n["needs"] and not self.file(name).exists()
        ]

    def last_rounds(self, await_round: Callable[[str], object] = lambda name: None) -> list[str]:
        """Each method's indices node of the round that is its last, or that is under way.

        `await_round` is called before a round's result is looked for. Only a tolerance needs those.
        """
        if not self.settings.get("tolerance"):
            return [rounds[-1] for rounds in self.rounds]

        def half_width(name: str) -> float | None:
            await_round(name)
            path = self.work / name / HALF_WIDTH
            return float(path.read_text()) if path.exists() else None

        return [last_round(rounds, half_width, self.settings.get("tolerance")) for rounds in self.rounds]

    def present_rounds(self) -> list[str]:
        """Each method's indices node of the round that is under way, or else of its last."""
        if self.settings.get("tolerance"):
            return self.last_rounds()
        unfitted = [
            [name for name in rounds[:-1] if not self.file(self.node(name)["needs"]["fit"]).exists()]
            for rounds in self.rounds
        ]
        return [(own or rounds[-1:])[0] for own, rounds in zip(unfitted, self.rounds, strict=True)]

    def remove_stale_results(self, asked: float | None = None) -> None:
        """Those of an earlier version of the study, which must not pass for this one's if it fails."""
        from kbsi.system.archive import listed_files  # imports NumPy

        names = (
            *TABLES,
            REPORT,
            *self.content["further_files"],
            *(glob.escape(path.name) for path in listed_files(self.folder)),
            RESULT,
            "figures/kbsi-*",
        )
        remove_older(self.folder, names, asked or (self.work / STAMP).stat().st_mtime)


def remove_older(folder: Path, patterns: Sequence[str], time: float) -> None:
    for path in [path for pattern in patterns for path in folder.glob(pattern)]:
        if path.stat().st_mtime < time:
            path.unlink()


def folder_name(name: str, strict: bool = False) -> str:
    """A study's name as one folder. A `strict` one is also safe in Snakemake's patterns and on a cluster."""
    return re.sub(r"[^A-Za-z0-9_.-]" if strict else r"[/\\\x00-\x1f]", "_", name).lstrip(".") or "study"


def bundled(name: str) -> Path:
    """The Snakefile, workflow or config: inside an installed wheel, or at the top of a checkout."""
    package = Path(__file__).parents[1]
    for path in (package / "bundled" / name, package.parent / name):
        if path.exists():
            return path
    raise InputError(f"{name} is missing from this installation of kbsi. Install it again.")
