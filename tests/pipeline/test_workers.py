"""No run waits beside an idle core, no run is made twice, and the time left follows from the runs so far."""

import json
import os
import subprocess
import sys

import pytest

from kbsi.pipeline.plan import Plan, Site
from kbsi.pipeline.planning import write_plan
from kbsi.pipeline.progress import progress_of
from kbsi.study.loading import load_studies
from tests.support.helpers import THREE_YAML, cli, read, wait_for
from tests.support.simulating import write

# The first run to start is so slow that it ends only once all the others are made.
ONE_RUN = """
import os, time
def run(x1):
    try:
        os.mkdir("slow")
        deadline = time.time() + 100
        while len(set(open("calls"))) < OTHERS and time.time() < deadline:
            time.sleep(0.05)
        open("made meanwhile", "w").write(str(len(set(open("calls")))))
    except FileExistsError:
        pass
    open("calls", "a").write(f"{float(x1)!r}\\n")
    return x1
"""
MODELS = {
    "keyword": "def f(x1, x2, x3):\n    return run(x1) + 2 * x2\n",
    "vectorised": "def f(x):\n    return [run(x1) + 2 * x2 for x1, x2, _ in x]\n",
}
WORKER = """
import sys
from kbsi.pipeline.plan import Job
from kbsi.pipeline.steps import main
rule, worker, minutes = sys.argv[1:]
wildcards = {"study": "out/", "method": "nw", "round": "1", "worker": worker}
sys.exit(main(Job(rule, wildcards, 1, {"tmpdir": "/tmp", "runtime": int(minutes)})))
"""


def planned(folder, style, site, methods="{nw: {runs: 12}}", others=11, keys=""):
    study = (
        THREE_YAML + f"model: {{python: m.py:f, ignore: [calls]}}\nmethods: {methods}\nkernels: [quadratic]\n"
    )
    source = ONE_RUN.replace("OTHERS", str(others)) + MODELS[style]
    write(folder, {"m.py": source, "s.yaml": study + keys, "calls": ""})
    write_plan(load_studies(folder / "s.yaml")[0], folder / "out", site)
    return Plan.read(folder / "out/work")


def job(folder, rule, worker=1, minutes=60):
    return subprocess.Popen([sys.executable, "-c", WORKER, rule, str(worker), str(minutes)], cwd=folder)


@pytest.mark.long
@pytest.mark.parametrize("style", MODELS)
def test_one_core_makes_all_the_runs_that_would_wait_behind_a_slow_one(tmp_path, style):
    planned(tmp_path, style, Site(2))
    cli(tmp_path, "run", "s.yaml", "--cores", 2, "--out", "out")
    assert (tmp_path / "made meanwhile").read_text() == "11"
    runs = read(tmp_path / "out", "runs")
    assert runs.y.to_numpy() == pytest.approx(runs.x1 + 2 * runs.x2, abs=1e-5)
    if style == "keyword":  # a vectorised model repeats a few runs on purpose
        assert len((tmp_path / "calls").read_text().split()) == 12


@pytest.mark.long
def test_the_last_worker_makes_the_run_of_one_that_died(tmp_path):
    plan = planned(tmp_path, "keyword", Site(2), others=12)
    assert job(tmp_path, "design").wait() == 0
    first = job(tmp_path, "simulate", 1)
    wait_for((tmp_path / "slow").exists)
    os.remove(plan.rounds[0].folder / "level-0.lock")  # noqa: PTH107 (it now passes for another method's)
    second = job(tmp_path, "simulate", 2)
    wait_for(lambda: progress_of(plan).done == 11)
    assert second.poll() is None
    first.kill()
    first.wait()
    assert (second.wait(100), progress_of(plan).done) == (0, 12)


@pytest.mark.long
def test_a_job_makes_its_share_and_then_only_what_it_has_time_for(tmp_path):
    plan = planned(tmp_path, "keyword", Site(None), others=0, keys="resources: {batch_size: 3, time: 1h}")
    assert len(plan.rounds[0].simulated) == 4
    assert job(tmp_path, "design").wait() == 0
    assert (job(tmp_path, "simulate", 1, minutes=61).wait(), progress_of(plan).done) == (0, 3)
    assert (job(tmp_path, "simulate", 2, minutes=185).wait(), progress_of(plan).done) == (0, 12)


@pytest.mark.parametrize(
    ("methods", "made", "seconds", "left"),
    [
        ("{nw: {runs: 100}}", 10, 600, "about 40 min left"),  # 80 runs of a minute, on two workers
        ("{nw: {runs: 100}}", 49, 4900, "about 100 s left"),
        # A vectorised model's start says nothing about a million runs.
        ("{nw: {runs: 100}, direct: {runs: 1000000}}", 50, 0.4, ""),
    ],
)
def test_the_time_left_follows_from_the_runs_so_far(tmp_path, methods, made, seconds, left):
    plan = planned(tmp_path, "vectorised", Site(2), methods)
    tally = json.dumps({"made": made, "failed": 0, "seconds": seconds, "at_work": 1})
    write(plan.rounds[0].folder, {"worker-1.progress": tally, "worker-2.progress": tally})
    assert progress_of(plan).how_far == left
