"""What the Snakefile calls: to open its studies, and to start a rule's step. It imports nothing heavy.

Importing SciPy, torch and Numba takes longer than most steps of a small study do. So on one machine the steps
are forked from Python's fork server, which has done those imports once.
"""

from __future__ import annotations

import json
import multiprocessing
import os
import sys
import tempfile
from multiprocessing import forkserver
from typing import Any

from kbsi.base.errors import StudyError
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import ALLOCATION, Job
from kbsi.pipeline.session import Session

METHODS_IN_USE = "KBSI_METHODS"  # the environment variable that tells the fork server what to import
_LONGEST_TEMPORARY_PATH = 70  # the server's socket lies there, and its path may have 107 bytes
_start_method = "spawn"


def session_for(config: dict[str, Any], workflow: Any) -> Session:
    """Returns the Snakefile's session. Unless `kbsi run` has done so, it prepares config["studies"]."""
    global _start_method
    session = Session("" if config.get("prepared") else "results/")
    if not workflow.is_main_process:
        # For an MPI launcher, which learns its nodes from these. The Slurm plugin is about to remove them.
        allocation = {name: text for name, text in os.environ.items() if name.startswith("SLURM_")}
        os.environ.setdefault(ALLOCATION, json.dumps(allocation))
        return session
    launch = Launch(options=tuple(sys.argv[1:]))
    if session.base:
        from kbsi.pipeline.preparing import prepare_for_good

        prepare_for_good(config["studies"], launch, workflow.basedir)
    methods = {round_.method for plan in session.plans.values() if plan.site.cores for round_ in plan.rounds}
    # macOS's libraries break in a forked process.
    can_fork = sys.platform == "linux" and len(os.fsencode(tempfile.gettempdir())) < _LONGEST_TEMPORARY_PATH
    if methods and can_fork and "--force-use-threads" in launch.options and not launch.is_question:
        _start_method, os.environ[METHODS_IN_USE] = "forkserver", " ".join(methods)
        forkserver.set_forkserver_preload(["kbsi.pipeline.preloaded"])
        forkserver.ensure_running()
    return session


def step(rule: str, wildcards: Any, threads: int, resources: Any, log: Any) -> None:
    """Does the function of that name in kbsi/pipeline/steps.py."""
    job = Job(rule, dict(wildcards.items()), threads, dict(resources.items()), str(log))
    context: Any = multiprocessing.get_context(_start_method)
    process = context.Process(target=_logged, args=(job,))
    process.start()
    process.join()
    if process.exitcode:
        raise StudyError(f"The step ended with status {process.exitcode}; see {log}.")


def _logged(job: Job) -> None:
    log = os.open(job.log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    for stream in (1, 2):
        os.dup2(log, stream)
    from kbsi.pipeline.steps import main

    sys.exit(main(job))
