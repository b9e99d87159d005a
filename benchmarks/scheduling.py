"""The time for runs that differ a hundredfold, against a scheduler that gives each free core the next run.

`local` uses two cores. `slurm` starts the tests' two-node Slurm, which needs root. The time goes from the
start of the first run to the end of the last, so it leaves out the wait in the queue.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.common import options, show

SANDBOX = Path(__file__).parents[1] / "tests" / "support" / "slurm-sandbox"
CORES = 2
STUDY = """
inputs: {a: {distribution: uniform, low: 0, high: 1}, b: {distribution: uniform, low: 0, high: 1}}
model: {command: [sh, solver.sh, "{{a}}", "{{b}}"], files: solver.sh}
methods: {nw: {runs: 24}}
kernels: [quadratic]
resources: {batch_size: 12}
"""
# An eighth of the runs take 20 s, and the others 0.2 s.
SOLVER = """
seconds=$(awk "BEGIN { print ($1 < 0.125 ? 20 : 0.2) }")
started=$(date +%s.%N)
sleep $seconds
echo $1,$seconds,$started,$(date +%s.%N) >> FOLDER/times.csv
echo $2
"""


def _measured(seed, before=(), after=()):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "s.yaml").write_text(f"{STUDY}seed: {seed}")
        (folder / "solver.sh").write_text(SOLVER.replace("FOLDER", name))
        command = [*before, sys.executable, "-m", "kbsi", "run", "s.yaml", *after]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        times = pd.read_csv(folder / "times.csv", names=["a", "seconds", "started", "ended"])
        design = pd.read_csv(folder / "results/s/runs.csv")
    free_at = [0.0] * CORES
    for a in design.a:  # in the design's order
        free_at[free_at.index(min(free_at))] += times.seconds[(times.a - a).abs().idxmin()]
    seconds = times.ended.max() - times.started.min()
    return {"seed": seed, "kbsi s": seconds, "ideal s": max(free_at), "ratio": seconds / max(free_at)}


def local(seed):
    return _measured(seed, after=["--cores", str(CORES)])


def slurm(seed):
    with tempfile.TemporaryDirectory(prefix="slurm") as state:
        Path(state).chmod(0o755)
        os.environ.update(SLURM_TEST_DIR=state, CPUS="1")
        subprocess.run([SANDBOX, "start"], check=True, stdout=subprocess.DEVNULL)
        try:
            return _measured(seed, [SANDBOX, "run"], ["--profile", "slurm"])
        finally:
            subprocess.run([SANDBOX, "stop"], check=True)


def main():
    parts = {"local": local, "slurm": slurm}
    given = options(__doc__, 1, parts)
    for name in given.names:
        show(name, pd.DataFrame(map(parts[name], given.seeds)).set_index("seed"))


if __name__ == "__main__":
    main()
