"""What each rule does: read files, call the stages, write files."""

from __future__ import annotations

import json
import math
import os
import re
import sys
import textwrap
from contextlib import suppress
from pathlib import Path

from threadpoolctl import threadpool_limits

from kbsi.base.errors import KbsiError, StudyError, explained
from kbsi.pipeline.folders import write_failed_runs
from kbsi.pipeline.plan import BUSY, ERRORS, RESULT, SUMMARY, WORK, Job, Plan, Round
from kbsi.pipeline.progress import notices_of
from kbsi.pipeline.resources import cost_of
from kbsi.pipeline.session import Session
from kbsi.pipeline.simulating import simulate
from kbsi.pipeline.stored_steps import StoredStep
from kbsi.report.files import write_result
from kbsi.result import Result
from kbsi.stages import estimating
from kbsi.stages.concluding import concluded
from kbsi.system import archive
from kbsi.system.locks import claim
from kbsi.system.own_files import ResultsFolder
from kbsi.system.workers import Cores


def design(plan: Plan, round_: Round, job: Job) -> None:
    StoredStep(plan, round_, "design").result()
    archive.write_text(round_.designed, json.dumps({"nodes": round_.nodes}))


def fit(plan: Plan, round_: Round, job: Job) -> None:
    """Fits a part of the groups of outputs, and leaves their emulators where the analysis finds them."""
    step = StoredStep(plan, round_, "fit")
    fitting = step.fitting()
    for number in range(int(job.wildcards["part"]), len(fitting.costs), cost_of(plan, round_).groups):
        step.workers.map(fitting.activity, fitting.task, fitting.costs, only=number)


def analyse(plan: Plan, round_: Round, job: Job) -> None:
    step = StoredStep(plan, round_, "indices" if "indices" in round_.nodes else "fit", job.threads)
    result, study = step.result(), step.study
    # Another emulator's runs may be under way, and the result must not depend on how far they have come.
    alone = len(study.emulators) == 1 and plan.simulates
    goes_on = not study.settings.tolerance or (
        alone and step.method.has_stored_round_after(step.size, step.is_stored)
    )
    half_width = math.inf if goes_on else estimating.half_width(result)
    archive.write_text(round_.analysed, json.dumps({"nodes": round_.nodes, "half_width": half_width}))


def report(plan: Plan, job: Job) -> None:
    steps = [StoredStep(plan, round_, "indices", job.threads) for round_ in plan.present_rounds()]
    workers = Cores(job.threads, lambda *_: None)  # they keep no task, since no digest covers these
    result, emulators = concluded(steps, workers)
    # Each method has its own figures for some notes, and the first will do here. Others came before the fit.
    said, notes = [*plan.study["notes"], *notices_of(plan)], dict[str, str]()
    for note in (*said, *result.manifest["notes"]):
        notes.setdefault(re.sub(r" -?\d[\d.,e+-]*", "", note), note)
    paragraphs = [textwrap.fill(note, 100) for note in notes.values() if note not in said]
    archive.write_text(plan.work / SUMMARY, "\n\n".join([str(result), *paragraphs]))
    folder = ResultsFolder(plan.folder)
    with folder.adding() as draft:
        write_result(result, emulators, draft, workers)
    folder.finish()


def overview(base: str) -> None:
    from kbsi.report.overview import Member, write_overview  # imports Matplotlib

    members = [
        Member(prefix.removeprefix(base)[:-1], plan.swept, archive.load(plan.folder / RESULT, Result))
        for prefix, plan in Session(base).plans.items()
    ]
    folder = ResultsFolder(Path(base))
    with folder.adding() as draft:
        write_overview(members, draft)
    folder.finish()


_OF_A_ROUND = {step.__name__: step for step in (design, simulate, fit, analyse)}


def main(job: Job) -> int:
    """Does a job's step, and returns its exit status. An error's message is left in a file for kbsi run."""
    prefix = job.wildcards.get("study", job.log.rpartition(f"{WORK}/")[0])
    work = Path(prefix, WORK).resolve()
    os.environ["TMPDIR"] = job.resources["tmpdir"]
    try:
        # On one thread sums have one order, whatever the cores.
        with threadpool_limits(1), claim(BUSY, os.getpid(), wait=False):
            if job.rule == "overview":
                overview(prefix)
            elif job.rule == "report":
                report(Plan.read(work), job)
            else:
                plan = Plan.read(work)
                _OF_A_ROUND[job.rule](plan, plan.round(job.wildcards["method"], job.wildcards["round"]), job)
    except KeyboardInterrupt:
        return 130
    except (KbsiError, OSError, UnicodeEncodeError) as raised:
        error = explained(raised)
        print(error, file=sys.stderr)
        with suppress(OSError):
            record = {"message": str(error), "status": error.exit_status}
            archive.write_text(work / ERRORS / f"{os.getpid()}.error.json", json.dumps(record))
            if isinstance(error, StudyError) and error.runs is not None:
                write_failed_runs(Plan.read(work), error)
        return error.exit_status
    return 0
