"""What the Snakefile calls: to open its studies, and to start a rule's step. It imports nothing heavy."""

import gc
import json
import multiprocessing
import os
import sys
from multiprocessing.connection import wait
from threading import Lock
from typing import Any

from kbsi.pipeline.plan import ALLOCATION, Job
from kbsi.pipeline.session import Session

# A start polls every other step too, and an exit code that two threads read becomes 255 for the second.
_POLLING = Lock()


def session_for(config: dict[str, Any], workflow: Any) -> Session:
    """Returns the Snakefile's session. Unless `kbsi run` has done so, it prepares config["studies"]."""
    gc.freeze()  # or Python would search all of Snakemake's imports for garbage when it ends
    base = "" if config.get("prepared") else "results/"
    if not workflow.is_main_process:
        # For an MPI launcher, which learns its nodes from these. The Slurm plugin is about to remove them.
        allocation = {name: text for name, text in os.environ.items() if name.startswith("SLURM_")}
        os.environ.setdefault(ALLOCATION, json.dumps(allocation))
    elif base:
        from kbsi.pipeline.preparing import prepare_for_good

        prepare_for_good(config["studies"], workflow.basedir)
    return Session(base)


def step(rule: str, wildcards: Any, threads: int, resources: Any, log: Any) -> None:
    """Does the function of that name in kbsi/pipeline/steps.py, in a process of its own."""
    job = Job(rule, dict(wildcards.items()), threads, dict(resources.items()))
    # A plain fork is not safe beside Snakemake's threads.
    has_server = multiprocessing.get_start_method() == "forkserver"
    context: Any = multiprocessing.get_context("forkserver" if has_server else "spawn")
    process = context.Process(target=_logged, args=(job, str(log)))
    with _POLLING:
        process.start()
    wait([process.sentinel])
    with _POLLING:
        process.join()
    if process.exitcode:
        raise ChildProcessError(f"The step ended with status {process.exitcode}; see {log}.")


def _logged(job: Job, log: str) -> None:
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
    for stream in (1, 2):
        os.dup2(descriptor, stream)
    from kbsi.pipeline.steps import main

    sys.exit(main(job))
