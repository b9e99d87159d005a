"""How far a study has come, from the files that its jobs leave."""

from __future__ import annotations

import json
import os
import time
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from kbsi.pipeline.plan import NOTICES, REPORT, RESULT, STAMP, Batch, Plan
from kbsi.system.display import Pace, duration

_SIMULATING = "running the simulator"
_STEP_PROGRESS = "step.progress"
_ACTIVITIES = {"fit": "fitting the {} emulator", "indices": "computing the {} indices"}


class BatchProgress:
    """The count of runs that a batch job keeps in a file beside its output."""

    def __init__(self, output: Path) -> None:
        self._path = output.with_suffix(".progress")
        self.started = time.time()
        self._written = 0.0
        self._made = self._failed = 0
        self.write()

    def add(self, made: int, failed: int) -> None:
        self._made += made
        self._failed += failed
        # A killed job's count sets its next time limit, and a small count must not lag behind.
        if self._made < 20 or time.time() - self._written > 0.5:
            self.write()

    def write(self, out_of_memory: bool = False) -> None:
        self._written = time.time()
        record = {"made": self._made, "failed": self._failed, "out_of_memory": out_of_memory}
        self._path.write_text(json.dumps(record | {"started": self.started, "updated": self._written}))


class StepProgress:
    """The progress that a step of the analysis keeps in a file in its node's folder."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / _STEP_PROGRESS
        self._pace = Pace()
        self._written = 0.0

    def show(self, activity: str, share: float) -> None:
        text = self._pace.how_far(activity, share)
        if time.monotonic() - self._written > 0.5 or not text:
            self._written = time.monotonic()
            self._path.write_text(json.dumps({"activity": activity, "text": text}))


def batch_record(output: Path) -> dict[str, Any]:
    """Returns the progress that is recorded beside a job's output, or {} if none can be read."""
    with suppress(OSError, ValueError):  # not started yet, or being written
        return dict(json.loads(output.with_suffix(".progress").read_bytes()))
    return {}


# A finished batch's record does not change, and each opening costs a shared file system a request.
_finished_record = cache(batch_record)


@dataclass
class Progress:
    activity: str = "writing the report"
    total: int = 0  # runs, as far as the present round
    done: int = 0
    failed: int = 0
    seconds_left: float | None = None
    finished: bool = False
    how_far: str = ""  # in a step of the analysis
    notices: list[str] = field(default_factory=list)  # about the runs

    def __str__(self) -> str:
        text = f"{self.activity}: {self.how_far}" if self.how_far else self.activity
        about_runs = (
            self.finished or self.failed or _SIMULATING in self.activity or "not running" in self.activity
        )
        if self.total and (about_runs or self.done < self.total):
            text += f"; {self.done:,} of {self.total:,} runs done"
            if self.failed:
                text += f", {self.failed:,} failed"
            if self.seconds_left and self.seconds_left >= 1:
                text += f", about {duration(self.seconds_left)} left"
        return text


class _OpenStep(NamedTuple):
    """The step at which a method stands. Those that still wait for runs sort first."""

    has_its_runs: bool
    activity: str
    how_far: str


def _open_step(plan: Plan, method: str, name: str) -> _OpenStep | None:
    """Returns the first unfinished step of the round whose indices node is `name`, or None if it is done."""
    rounds = plan.content["rounds"][method]
    number = 1 + rounds.index(name)
    needs = plan.node(name)["needs"] | {"indices": name}
    stage = next((stage for stage, node in needs.items() if not plan.file(node).exists()), None)
    if not stage or plan.file(name).exists():
        return None
    step = batch_record(plan.work / needs[stage] / _STEP_PROGRESS)
    activity = _ACTIVITIES.get(stage, _SIMULATING).format(method)
    if stage == "indices" and step and "indices" not in step["activity"]:
        activity = step["activity"]
    if stage == "runs" and number > 1 and not plan.schedule(plan.node(needs[stage])["needs"]["design"]):
        activity = "choosing the next runs"
    if len(rounds) > 1:
        activity += f" (round {number})"
    return _OpenStep(stage != "runs", activity, step.get("text", ""))


def _batch_records(folder: Path, schedule: dict[str, Any]) -> list[dict[str, Any]]:
    """Returns the progress of each batch that has started, in a design's folder."""
    if not schedule:
        return []
    present = set(os.listdir(folder))  # noqa: PTH208
    records = []
    for batch in schedule.get("batches", []):
        path = Batch(*batch).file(folder)
        if f"{path.stem}.progress" in present:
            records.append(_finished_record(path) if path.name in present else batch_record(path))
    return [record for record in records if record]


def _count_runs(plan: Plan, designs: set[str], simulating: bool) -> Progress:
    """Returns a progress with the counts of these designs' runs and, while `simulating`, the time left."""
    progress = Progress()
    records: list[dict[str, Any]] = []
    for design in designs:
        node = plan.node(design)
        schedule = plan.schedule(design)
        own = _batch_records(plan.work / design, schedule)
        records += own
        done = schedule.get("stored", node["known"]) + sum(record["made"] for record in own)
        progress.total += node["size"]
        progress.done += min(done, node["size"])
    made = sum(record["made"] for record in records)
    progress.failed = sum(record["failed"] for record in records)
    if not simulating:
        progress.done = progress.total
    elif made and progress.done < progress.total:
        spent = max(record["updated"] for record in records) - min(record["started"] for record in records)
        progress.seconds_left = (progress.total - progress.done) * spent / made
    return progress


def progress_of(plan: Plan) -> Progress:
    designs: set[str] = set()
    notices: list[str] = []
    waiting: list[_OpenStep] = []
    for method, name in zip(plan.content["rounds"], plan.present_rounds(), strict=True):
        if step := _open_step(plan, method, name):
            waiting.append(step)
        runs = plan.node(name)["needs"]["runs"]
        designs |= set(plan.node(runs)["needs"].values())
        with suppress(OSError):
            notices += (plan.work / runs / NOTICES).read_text("utf-8").splitlines()
    progress = _count_runs(plan, designs, simulating=any(not step.has_its_runs for step in waiting))
    progress.notices = notices
    report = plan.folder / REPORT
    if waiting:
        _, progress.activity, progress.how_far = min(waiting)
    elif report.exists() and report.stat().st_mtime >= (plan.work / STAMP).stat().st_mtime:
        progress.activity, progress.finished = "finished", True
    elif (plan.folder / RESULT).exists():
        progress.how_far = batch_record(plan.work / _STEP_PROGRESS).get("text", "")
    return progress
