"""What each rule calls: read files, call one stage, write files.

`kbsi.pipeline.server` starts them, with the arguments STEP OUTPUT [THREADS]. Stages that need pandas are
imported by their own step, which saves the others half a second each.
"""

from __future__ import annotations

import json
import math
import os
import sys
import textwrap
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from kbsi.base.arrays import Array
from kbsi.base.errors import KbsiError, StudyError, explained
from kbsi.inputs.design import Design
from kbsi.methods.fitted import Fit
from kbsi.pipeline.batches import PlannedStudy
from kbsi.pipeline.plan import BUSY, ERRORS, HALF_WIDTH, NOTICES, RESULT, REUSED, WORK, Plan
from kbsi.pipeline.progress import StepProgress, progress_of
from kbsi.pipeline.session import Session
from kbsi.pipeline.simulating import make_batch
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.runs import Runs
from kbsi.stages import sampling
from kbsi.stages.graph import Step
from kbsi.stages.reusing import stored_mask
from kbsi.study.study import Study
from kbsi.system import archive
from kbsi.system.locks import claim
from kbsi.system.own_files import ResultsFolder
from kbsi.system.records import from_state
from kbsi.system.workers import Cores

_REMEDY = (
    "All are listed in runs.csv, and the good runs are kept. Set on_failure: drop to go on without the "
    "failed ones, or pass --retry-failed to try them again."
)


class Job(Step):
    """One node of a plan, found from the path of its output. What it needs, it reads from files."""

    remedy = _REMEDY

    def __init__(self, output: Path, threads: int) -> None:
        self.output = output
        self.plan = Plan.read(output.parents[1])
        self.planned = PlannedStudy(self.plan)
        self._node = self.plan.node(output.parent.name)
        self.study = self.planned.study
        self.size = self._node["size"]
        self.workers: Cores = Cores(threads, StepProgress(output.parent).show, output.parent)
        self.method = self.study.methods[self._node["method"]]

    def need(self, stage: str) -> Any:
        if (name := self._node["needs"].get(stage)) is None:
            return None
        if stage == "design":
            return self.planned.design(name)
        return archive.load(self.plan.file(name), Runs if stage == "runs" else Fit)

    def results_of(self, design: Design) -> Iterable[ResultChunk]:
        return sampling.looked_up(self.study, self.planned.simulator, design, self.planned.store)

    def is_stored(self, x: Array) -> Array:
        return stored_mask(self.study, self.planned.simulator, self.planned.store, x)

    def reused(self) -> tuple[Array, list[ResultChunk]] | None:
        if not self._node["reused"]:
            return None
        record = archive.load(self.plan.work / REUSED)
        return record["x"], from_state(list[ResultChunk], record["chunks"])


def design(job: Job) -> None:
    job.planned.save_design(job.output.parent.name, job.compute("design"))


def simulate(job: Job) -> None:
    make_batch(job.planned, job.output)


def runs(job: Job) -> None:
    try:
        found = job.compute("runs")
    except StudyError as error:
        if error.runs is not None:
            from kbsi.pipeline.folders import write_failed_runs

            write_failed_runs(job.plan, error)
        raise
    archive.write_text(job.output.with_name(NOTICES), "\n".join(job.notices(found)))
    archive.save(job.output, found)


def fit(job: Job) -> None:
    archive.save(job.output, job.compute("fit"))
    job.workers.forget()


def groups(job: Job) -> None:
    archive.write_text(job.output, str(len(job.fitting().costs)))


def fit_group(job: Job) -> None:
    """Fits one group of outputs, and leaves its emulator where the fit finds the groups that are done."""
    fitting = job.fitting()
    number = int(job.output.stem.removeprefix("group-"))
    job.workers.map(fitting.activity, fitting.task, fitting.costs, only=number)
    job.output.touch()


def indices(job: Job) -> None:
    from kbsi.stages.estimating import half_width

    found = job.compute("indices")
    archive.save(job.output, found)
    # Another emulator's runs may be under way, and the result must not depend on how far they have come.
    alone = job.study.settings.tolerance and len(job.study.emulators) == 1 and job.plan.simulates
    goes_on = alone and job.method.has_stored_round_after(job.size, job.is_stored)
    archive.write_text(job.output.with_name(HALF_WIDTH), repr(math.inf if goes_on else half_width(found)))
    job.workers.forget()


def aggregate(output: Path, threads: int) -> None:
    from kbsi.emulators.with_vectors import public
    from kbsi.report.files import write_emulator, write_tables
    from kbsi.result import Result
    from kbsi.stages import aggregating, conditioning

    plan = Plan.read(output.parent / WORK)
    study = Study.from_state(plan.content["study"])
    last = plan.last_rounds()
    results = [archive.load(plan.file(name), Result) for name in last]
    workers = Cores(threads, StepProgress(plan.work).show)
    emulators = []
    conditions = {}
    for node in (node for node in map(plan.node, last) if "fit" in node["needs"]):
        emulator = archive.load(plan.file(node["needs"]["fit"]), Fit).curve.emulators[-1]
        own_runs = archive.load(plan.file(node["needs"]["runs"]), Runs)
        emulators.append(public(emulator, own_runs.vectors))
        if conditioning.has_conditions(study, own_runs):
            conditions[node["method"]] = conditioning.findings(study, emulator, own_runs, workers)
    with ResultsFolder(plan.folder).adding() as draft:
        write_tables(aggregating.aggregate(study, results, conditions), draft)
        for each in emulators:
            write_emulator(each, draft)


def report(output: Path, threads: int) -> None:
    from kbsi.report.files import write_report
    from kbsi.result import Result

    result = archive.load(output.parent / RESULT, Result)
    plan = Plan.read(output.parent / WORK)
    said = [*plan.content["study"]["notes"], *progress_of(plan).notices]  # these were shown before the fit
    notes = [textwrap.fill(note, 100) for note in result.manifest["notes"] if note not in said]
    archive.write_text(plan.work / "summary.txt", "\n\n".join([str(result), *notes]))
    results = ResultsFolder(plan.folder)
    with results.adding() as draft:
        write_report(result, draft, Cores(threads, StepProgress(plan.work).show))
    results.finish()


def overview(output: Path, threads: int) -> None:
    from kbsi.report.overview import Member, write_overview
    from kbsi.result import Result

    plans = Session("" if output.parent == Path.cwd() else "results/").plans
    members = [
        Member(
            plan.folder.resolve().relative_to(output.parent).as_posix(),
            plan.content["swept"],
            archive.load(plan.folder / RESULT, Result),
        )
        for plan in plans.values()
    ]
    results = ResultsFolder(output.parent)
    with results.adding() as draft:
        write_overview(members, draft)
    results.finish()


_OF_A_NODE = {step.__name__: step for step in (design, simulate, runs, fit, groups, fit_group, indices)}
_OF_A_STUDY = {step.__name__: step for step in (aggregate, report, overview)}


def main(step: str, target: str, threads: str = "1") -> int:
    """Does one step, and returns its exit status. An error's message is also left in a file for kbsi run."""
    output = Path(target).resolve()
    work = next(
        folder
        for folder in (output.parent / "work", output.parent, output.parents[1])
        if folder.name == "work" and folder.is_dir()
    )
    job_error = work / ERRORS / f"{output.parent.name}-{output.stem}.error.json"
    job_error.unlink(missing_ok=True)
    try:
        # On one thread sums have one order, whatever the cores. A simulator keeps its allotment.
        with (
            threadpool_limits(None if step == "simulate" else 1),
            claim(Path(WORK, BUSY) if Path(WORK).is_dir() else work / BUSY, os.getpid(), wait=False),
        ):
            if step in _OF_A_NODE:
                _OF_A_NODE[step](Job(output, int(threads)))
            else:
                _OF_A_STUDY[step](output, int(threads))
    except KeyboardInterrupt:
        return 130
    except (KbsiError, OSError, UnicodeEncodeError) as raised:
        error = explained(raised)
        print(error, file=sys.stderr)
        with suppress(OSError):
            archive.write_text(job_error, json.dumps({"message": str(error), "status": error.exit_status}))
        return error.exit_status
    return 0
