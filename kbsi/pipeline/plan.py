"""A study's jobs and their files, as the rules and the steps read them. It imports nothing heavy."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from kbsi.errors import InputError

WORK, STORE, PLAN, STAMP, FINDINGS = "work", "store", "plan.json", "request.txt", "findings.zip"
TABLES = ("indices.csv", "tests.csv", "runs.csv", "manifest.json")
REPORT, OVERVIEW = "report.html", ("overview.html", "overview.csv")
NODE = re.compile(r"(design|runs|fit|afs|indices)-[0-9a-f]{16}")
FILES = {
    "design": "design.zip",
    "runs": "runs.zip",
    "fit": "fit.zip",
    "afs": "afs.zip",
    "indices": "indices.zip",
}
ERRORS, REUSED = "errors", "reused.zip"
HALF_WIDTH = "half-width.txt"
_START_UP_MINUTES = 5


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
        """Its size, its method if it has one, and by stage the nodes that it `needs`."""
        return dict(self.content["nodes"][name])

    def file(self, name: str) -> Path:
        return self.work / name / FILES[name.partition("-")[0]]

    def inputs(self, name: str) -> list[str]:
        needs = self.node(name)["needs"]
        batches = self.batches(needs["design"]) if "design" in needs else []
        return [str(path) for path in (*map(self.file, needs.values()), *batches)]

    def batches(self, design: str) -> list[Path]:
        size, step = self.node(design)["size"], self.node(design)["batch_size"]
        # Runs of earlier rounds are only looked up, so they get one batch, and all others have work to do.
        known = self.node(design)["known"]
        edges = [*[0][: bool(known)], *range(known, size, step), size]
        return [self.work / design / f"batch-{start}-{stop}.zip" for start, stop in pairwise(edges)]

    def last_rounds(self, await_round: Callable[[str], object] = lambda name: None) -> list[str]:
        """Each method's final indices node. `await_round` must not return before that round is finished."""
        tolerance, last = self.settings.get("tolerance", 0.0), []
        for rounds in self.content["rounds"].values():
            for name in rounds[:-1]:
                await_round(name)
                if float((self.work / name / HALF_WIDTH).read_text()) <= tolerance:
                    break
            else:
                name = rounds[-1]
            last.append(name)
        return last

    def remove_stale_results(self) -> None:
        """Those of an earlier version of the study, which must not pass for this one's if it fails."""
        names = (*TABLES, REPORT, "comparison.csv", "convergence.csv", "emulator-*.zip", "figures/kbsi-*")
        remove_older(self.folder, [*names, f"{WORK}/{FINDINGS}"], (self.work / STAMP).stat().st_mtime)

    def minutes(self, runs: int) -> int | None:
        """The time to ask for, for a batch."""
        model = self.settings["model"]
        seconds = self.settings["resources"].get("time") or model.get("timeout")
        return (
            math.ceil(seconds * runs * (1 + model["retries"]) / 60) + _START_UP_MINUTES if seconds else None
        )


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
