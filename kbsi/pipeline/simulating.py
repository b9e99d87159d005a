"""The job that makes one batch of runs."""

from __future__ import annotations

import json
import os
import signal
import threading
import time
from pathlib import Path

import numpy as np

from kbsi.base.errors import InputError, StudyError
from kbsi.pipeline.batches import PlannedStudy
from kbsi.pipeline.plan import ALLOCATION, CANCELLED, ERRORS, PLAN, Batch, Plan
from kbsi.pipeline.progress import BatchProgress
from kbsi.pipeline.resources import Simulation
from kbsi.simulators.guard import ChangedFileError
from kbsi.simulators.store import KILLED
from kbsi.stages import sampling
from kbsi.system import archive

_HALT = "halt.txt"  # while it exists, no job starts another run
_SECONDS_BETWEEN_LOOKS = 5


def make_batch(planned: PlannedStudy, output: Path) -> None:
    """Makes the missing runs of the batch that `output` names, and then writes that file."""
    plan = planned.plan
    name = output.parent.name
    batch = Batch.of(output.name)
    progress = BatchProgress(output)
    halt = plan.work / ERRORS / _HALT
    _set_environment(plan)
    if plan.site.cores is None:
        threading.Thread(target=_stop_when_cancelled, args=(plan,), daemon=True).start()

    def check_halt() -> None:
        if halt.exists():
            raise StudyError(halt.read_text("utf-8"))
        if (plan.work / PLAN).stat().st_mtime > progress.started and not _still_planned(plan, name):
            raise SystemExit(0)

    check_halt()
    rows = slice(batch.start, batch.stop)
    try:
        for chunk, made in sampling.simulate(
            planned.study, planned.simulator, planned.design(name), rows, planned.store
        ):
            if KILLED in chunk.error and Simulation(plan).memory_can_grow:
                planned.store.forget_killed()
                progress.write(out_of_memory=True)
                raise SystemExit(128 + signal.SIGKILL)  # kbsi submits the rest again, with more memory
            if made:
                failed = len(chunk.rows) if chunk.error else int(np.isnan(chunk.values).any(axis=1).sum())
                progress.add(len(chunk.rows), failed)
            check_halt()
    except (ChangedFileError, InputError) as error:
        check_halt()  # the job that saw it first knows the cause best
        archive.write_text(halt, str(error))
        raise
    progress.write()
    output.touch()


def _still_planned(plan: Plan, design: str) -> bool:
    """Returns whether the plan on disk still has this design.

    The study may have been changed and started again since this job was submitted.
    """
    return design in Plan.read(plan.work).content["nodes"]


def _set_environment(plan: Plan) -> None:
    resources = plan.settings["resources"]
    if resources["tasks"] == 1:
        return
    # Snakemake sets these to the whole job's cores, which the ranks share.
    for name in [name for name in os.environ if name.endswith(("_NUM_THREADS", "_MAXIMUM_THREADS"))]:
        os.environ[name] = str(resources["cores"])
    # The Slurm plugin removes the variables from which an MPI launcher learns its nodes and slots.
    os.environ.update(json.loads(os.environ.pop(ALLOCATION, "{}")))


def _stop_when_cancelled(plan: Plan) -> None:
    """Waits for the file that cancels the study, and then ends this process.

    A file carries Ctrl-C to the jobs even while Slurm's controller is down.
    """
    while not (plan.work / ERRORS / CANCELLED).exists():
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os.kill(os.getpid(), signal.SIGTERM)  # the watchdog then ends the simulator
