"""A worker: the job that makes one run after another, always the next that nobody has claimed."""

from __future__ import annotations

import json
import math
import os
import signal
import threading
import time
from collections.abc import Iterator

import numpy as np

from kbsi.base.errors import InputError, StudyError
from kbsi.pipeline.plan import ALLOCATION, CANCELLED, ERRORS, Job, Plan, Round
from kbsi.pipeline.progress import Notes
from kbsi.pipeline.resources import Simulation
from kbsi.pipeline.stored_steps import StoredStep
from kbsi.simulators.guard import ChangedFileError
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.store import KILLED
from kbsi.stages import sampling
from kbsi.system import archive
from kbsi.system.locks import claim

_SECONDS_BETWEEN_LOOKS = 5
_SPARE_MINUTES = 2  # of a job's time limit, for its start and its end
_LIBRARIES = ("OMP_NUM", "GOTO_NUM", "OPENBLAS_NUM", "MKL_NUM", "NUMEXPR_NUM", "VECLIB_MAXIMUM")


def simulate(plan: Plan, round_: Round, job: Job) -> None:
    """Makes runs until none is left, or until it has made its share and lacks the time for another."""
    level, number = f"0.{job.wildcards['worker']}".split(".")[-2:]
    step, simulation = StoredStep(plan, round_, "design"), Simulation(plan, int(level))
    resources, started = plan.settings["resources"], time.monotonic()
    allowed, longest = math.inf, 60 * simulation.minutes  # seconds for the job, and for one run
    os.environ.update({f"{library}_THREADS": str(resources["cores"]) for library in _LIBRARIES})
    if resources["tasks"] > 1:
        os.environ.update(json.loads(os.environ.pop(ALLOCATION, "{}")))
    if not plan.site.cores:
        threading.Thread(target=_stop_when_cancelled, args=(plan,), daemon=True).start()
        allowed = 60 * (job.resources.get("runtime", plan.site.limits.default_minutes) - _SPARE_MINUTES)
    halt = plan.work / ERRORS / "halt.txt"  # while it exists, no worker starts another run

    def check_halt() -> None:
        if not round_.designed.exists():
            raise SystemExit(1)  # the study was changed and started again
        if halt.exists():
            raise StudyError(halt.read_text("utf-8"))

    def new_runs() -> Iterator[ResultChunk]:
        # A worker passes over what others have claimed, and then frees its core. Only the last one stays
        # until every run is stored, since another method's worker may have claimed one, or one may have died.
        design = step.result()
        rows = simulation.level_rows(design.size)[int(level)]
        for place, places, wait in ((int(number), 1, False), (0, 0, True)):
            with claim(round_.folder / f"level-{level}.lock", place, places, wait=False) as held:
                if held:
                    results = sampling.simulate(step.study, step.simulator, design, rows, step.store, wait)
                    yield from (chunk for chunk, is_new in results if is_new)

    check_halt()
    notes = Notes(round_.folder, f"worker-{level}.{number}")
    tally = {"made": 0, "failed": 0, "seconds": 0.0, "at_work": 1}
    notes.write(tally, at_once=True)
    try:
        for chunk in new_runs():
            if KILLED in chunk.error and plan.site.memory_can_grow:
                raise SystemExit(128 + signal.SIGKILL)  # kbsi submits another job, with more memory
            seconds = time.monotonic() - started
            longest, tally["seconds"] = max(longest, seconds - tally["seconds"]), seconds
            tally["made"] += len(chunk.rows)
            tally["failed"] += (
                len(chunk.rows) if chunk.error else int(np.isnan(chunk.values).any(axis=1).sum())
            )
            notes.write(tally, at_once=tally["made"] < 20)
            check_halt()
            if seconds + longest > allowed and tally["made"] >= round_.shares.get(level, 1):
                break
    except (ChangedFileError, InputError) as error:
        check_halt()  # the worker that saw it first knows the cause best
        archive.write_text(halt, str(error))
        raise
    finally:
        step.simulator.close()
        notes.write(tally | {"at_work": 0}, at_once=True)


def _stop_when_cancelled(plan: Plan) -> None:
    """Waits for the file that cancels the study, and then ends this process.

    A file carries Ctrl-C to the jobs even while Slurm's controller is down.
    """
    while not (plan.work / ERRORS / CANCELLED).exists():
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os.kill(os.getpid(), signal.SIGTERM)  # the watchdog then ends the simulator
