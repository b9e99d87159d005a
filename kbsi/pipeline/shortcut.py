"""A quicker start for a Slurm job that simulates.

The job's Snakemake would build the graph of steps, and then start a second Snakemake through srun, which
builds it again. One batch needs none of that, so the first one turns into the step itself.
"""

from __future__ import annotations

import os
import sys
from pathlib import Path

from kbsi.pipeline.plan import Batch, Plan
from kbsi.pipeline.server import COMMAND

# Snakemake would set these for the job's command.
_THREADS = (
    *(f"{library}_NUM_THREADS" for library in ("OMP", "GOTO", "OPENBLAS", "MKL", "NUMEXPR")),
    "VECLIB_MAXIMUM_THREADS",
)


def simulate_at_once() -> None:
    """Replaces this process with the simulating step, if its job is one batch.

    It returns for any other job, and for one with MPI ranks, whose launch Snakemake prepares.
    """
    from snakemake.target_jobs import parse_target_jobs_cli_args

    if "slurm-jobstep" not in sys.argv or "--target-jobs" not in sys.argv:
        return
    first, after = sys.argv[sys.argv.index("--target-jobs") + 1 :][:2]
    ((rule, wildcards),) = parse_target_jobs_cli_args([first])
    if rule != "simulate" or not after.startswith("--"):  # a group of jobs has several targets
        return
    resources = Plan.read(wildcards["work"]).settings["resources"]
    if resources["tasks"] > 1:
        return
    batch = Batch(*(int(wildcards[name]) for name in Batch._fields))
    output = batch.file(Path(wildcards["work"], f"design-{wildcards['key']}"))
    with output.with_suffix(".log").open("wb") as log:
        for descriptor in (1, 2):
            os.dup2(log.fileno(), descriptor)
    threads = dict.fromkeys(_THREADS, os.environ.get("SLURM_CPUS_PER_TASK", str(resources["cores"])))
    os.execve(COMMAND[0], [*COMMAND, "simulate", str(output)], os.environ | threads)
