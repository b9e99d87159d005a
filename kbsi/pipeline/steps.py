"""What each rule does: read files, call the stages, write files."""

import json
import math
import os
import re
import signal
import sys
import textwrap
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from kbsi.base.errors import KbsiError, StudyError, explained
from kbsi.pipeline.folders import write_failed_runs
from kbsi.pipeline.plan import ALLOCATION, BUSY, CANCELLED, RESULT, SUMMARY, WORK, Job, Plan, Round
from kbsi.pipeline.progress import OF_A_JOB, Notes, note_error, notices_of
from kbsi.pipeline.resources import cost_of
from kbsi.pipeline.session import Session
from kbsi.pipeline.stored_steps import StoredStep
from kbsi.report.files import write_result
from kbsi.result import Result
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.store import KILLED
from kbsi.stages import estimating, sampling
from kbsi.stages.concluding import concluded
from kbsi.system import archive
from kbsi.system.locks import claim
from kbsi.system.own_files import ResultsFolder
from kbsi.system.workers import Cores

_SECONDS_BETWEEN_LOOKS = 5
_SPARE_MINUTES = 2  # of a job's time limit, for its start and its end
_LIBRARIES = ("OMP_NUM", "GOTO_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMEXPR_NUM", "VECLIB_MAXIMUM")


def design(plan: Plan, round_: Round, job: Job) -> None:
    StoredStep(plan, round_, "design").result()
    archive.write_text(round_.designed, json.dumps({"nodes": round_.nodes}))


def simulate(plan: Plan, round_: Round, job: Job) -> None:
    """Makes the next run that nobody has claimed, until none is left.

    On a cluster it stops earlier, once it has made its share and lacks the time for another run.
    """
    worker = job.wildcards["worker"]
    step, crew = StoredStep(plan, round_, "design"), round_.crew(worker)
    resources, started = plan.settings["resources"], time.monotonic()
    allowed, longest = math.inf, 60 * crew.minutes  # seconds for the job, and for one run
    os.environ.update({f"{library}_THREADS": str(resources["cores"]) for library in _LIBRARIES})
    if resources["tasks"] > 1:
        os.environ.update(json.loads(os.environ.pop(ALLOCATION, "{}")))
    if not plan.site.cores:
        threading.Thread(target=_stop_when_cancelled, args=[plan.work / CANCELLED], daemon=True).start()
        allowed = 60 * (job.resources.get("runtime", plan.site.limits.default_minutes) - _SPARE_MINUTES)

    def check_halt() -> None:
        # The design is gone if the study was changed and started again.
        if (plan.work / OF_A_JOB).exists() or not round_.designed.exists():
            sys.exit(1)

    def new_runs() -> Iterator[ResultChunk]:
        # A worker passes over what others have claimed, and then frees its core. Only the last one stays
        # until every run is stored, since another method's worker may have claimed one, or one may have died.
        design, rows = step.result(), slice(*crew.rows)
        for place, places, wait in ((int(worker.split(".")[-1]), 1, False), (0, 0, True)):
            with claim(round_.folder / f"level-{rows.start}.lock", place, places, wait=False) as held:
                if held:
                    results = sampling.simulate(step.study, step.simulator, design, rows, step.store, wait)
                    yield from (chunk for chunk, is_new in results if is_new)

    check_halt()
    notes = Notes(round_.folder, f"worker-{worker}")
    tally = {"made": 0, "failed": 0, "seconds": 0.0, "at_work": 1}
    notes.write(tally, at_once=True)
    try:
        for chunk in new_runs():
            if KILLED in chunk.error and plan.site.memory_can_grow:
                sys.exit(128 + signal.SIGKILL)  # kbsi submits another job, with more memory
            seconds = time.monotonic() - started
            longest, tally["seconds"] = max(longest, seconds - tally["seconds"]), seconds
            tally["made"] += len(chunk.rows)
            tally["failed"] += len(chunk.rows if chunk.error else chunk.rows[np.isnan(chunk.values).any(1)])
            notes.write(tally, at_once=tally["made"] < 20)
            check_halt()
            if seconds + longest > allowed and tally["made"] >= crew.share:
                break
    except KbsiError as error:
        note_error(plan.work / OF_A_JOB, error)  # at once, since the worker that saw it first knows best
        raise
    finally:
        step.simulator.close()
        notes.write(tally | {"at_work": 0}, at_once=True)


def _stop_when_cancelled(marker: Path) -> None:
    """Waits for the file that cancels the study, and then ends this process.

    A file carries Ctrl-C to the jobs even while Slurm's controller is down.
    """
    while not marker.exists():
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    signal.raise_signal(signal.SIGTERM)  # the watchdog then ends the simulator


def fit(plan: Plan, round_: Round, job: Job) -> None:
    """Fits a part of the groups of outputs, and leaves their emulators where the analysis finds them."""
    step = StoredStep(plan, round_, "fit")
    fitting = step.fitting()
    for number in range(int(job.wildcards["part"]), len(fitting.costs), cost_of(plan, round_).groups):
        step.workers.map(fitting.activity, fitting.task, fitting.costs, only=number)


def analyse(plan: Plan, round_: Round, job: Job) -> None:
    step = StoredStep(plan, round_, "indices" if "indices" in round_.nodes else "fit", job.threads)
    result, study = step.result(), step.study
    goes_on = not study.settings.tolerance or step.is_followed()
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
    folder = ResultsFolder(plan.folder)
    with folder.adding() as draft:
        write_result(result, emulators, draft, workers)
    folder.finish()
    archive.write_text(plan.work / SUMMARY, "\n\n".join([str(result), *paragraphs]))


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


_OF_A_ROUND = {"design": design, "simulate": simulate, "fit": fit, "analyse": analyse}


def main(job: Job) -> int:
    """Does a job's step, and returns its exit status. An error's message is left in a file for kbsi run."""
    plan = Plan.read(Path(job.wildcards["study"], WORK).resolve())
    os.environ["TMPDIR"] = job.resources["tmpdir"]
    try:
        # On one thread sums have one order, whatever the cores.
        with threadpool_limits(1), claim(BUSY, os.getpid(), wait=False):
            if job.rule == "overview":
                overview(job.wildcards["base"])
            elif job.rule == "report":
                report(plan, job)
            else:
                _OF_A_ROUND[job.rule](plan, plan.round(job.wildcards["method"], job.wildcards["round"]), job)
    except KeyboardInterrupt:
        return 130
    except (KbsiError, OSError, UnicodeEncodeError) as raised:
        error = explained(raised)
        print(error)  # to the log
        if isinstance(error, StudyError) and error.runs is not None:
            with suppress(OSError, KbsiError):
                write_failed_runs(plan, error)
        note_error(plan.work / OF_A_JOB, error)
        return error.exit_status
    return 0
