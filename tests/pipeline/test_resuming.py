"""Killing the pipeline must cost only the runs in flight."""

import json
import os
import re
import signal
import subprocess

import numpy as np
import pytest

import kbsi
from kbsi.emulators.training import Steps
from kbsi.system import archive
from tests.support.helpers import KBSI, THREE, THREE_YAML, cli, count_lines, read, wait_for

# The simulator counts its own calls, and hangs at those that the test names.
MODEL = """
import math, os, time

def f(x1, x2, x3):
    with open("calls.txt", "a") as calls:
        calls.write(f"{x1!r}\\n")
    count = len(open("calls.txt").readlines())
    if os.path.exists(f"hang-{count}"):
        time.sleep(100)
    return math.sin(9 * x1 * x2) + x3
"""


def reference(**keys):
    import math

    return kbsi.analyze(lambda x1, x2, x3: math.sin(9 * x1 * x2) + x3, THREE, kernels=["quadratic"], **keys)


def interrupted(folder, moment, number=signal.SIGKILL, meanwhile=lambda: None):
    process = subprocess.Popen(
        [*KBSI, "run", "s.yaml", "--cores", "1"],
        cwd=folder,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        wait_for(lambda: moment() or process.poll() is not None)
        assert process.poll() is None
        meanwhile()
    finally:
        os.killpg(process.pid, number)
        process.wait(60)
    return process.returncode


def at_call(folder, count):
    (folder / f"hang-{count}").touch()
    return lambda: count_lines(folder / "calls.txt") >= count


@pytest.mark.slow
def test_kills_at_several_moments_repeat_only_runs_in_flight(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    study = THREE_YAML + "model: {python: model.py:f}\nmethods: {nw: {runs: 100}}\n"
    (tmp_path / "s.yaml").write_text(study + "kernels: [quadratic]")
    out = tmp_path / "results" / "s"

    def beside_a_live_run():
        assert "already running" in cli(tmp_path, "run", "s.yaml", status=2)
        assert re.search(r"running the simulator; \d\d of 100 runs done", cli(tmp_path, "status", "s.yaml"))

    assert interrupted(tmp_path, at_call(tmp_path, 10), signal.SIGINT) == 130
    interrupted(tmp_path, at_call(tmp_path, 62), meanwhile=beside_a_live_run)
    assert "so it was killed" in cli(tmp_path, "status", "s.yaml")
    entries = sorted(out.glob("store/*/runs/*/*.json"))
    assert len(entries) == 60
    entries[0].write_bytes(entries[0].read_bytes()[:40])
    interrupted(tmp_path, lambda: any(out.glob("work/*/analysis.log")))
    assert count_lines(tmp_path / "calls.txt") == 62 + 40 + 1
    cli(tmp_path, "run", "s.yaml")
    assert count_lines(tmp_path / "calls.txt") == 103
    assert read(out).estimate.to_numpy() == pytest.approx(
        reference(method="nw", runs=100).indices.estimate, rel=1e-7
    )


@pytest.mark.slow
def test_rounds_survive_kills_and_a_tighter_tolerance_goes_on(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    study = THREE_YAML + "model: {python: model.py:f}\nmethods: {gp: {runs: 40}}\nkernels: [quadratic]\n"
    (tmp_path / "s.yaml").write_text(study + "tolerance: 0.9")
    out = tmp_path / "results" / "s"
    interrupted(tmp_path, lambda: any(out.glob("work/*/analysis.json")))
    assert count_lines(tmp_path / "calls.txt") == 24
    (tmp_path / "s.yaml").write_text(study + "tolerance: 0.0001")
    interrupted(tmp_path, at_call(tmp_path, 28))
    interrupted(tmp_path, lambda: len(list(out.glob("work/*/analysis.json"))) == 2)
    assert "stopped at its ceiling" in " ".join(cli(tmp_path, "run", "s.yaml").split())
    calls = (tmp_path / "calls.txt").read_text().split()
    assert (len(calls), len(set(calls))) == (41, 40)
    unbroken = reference(method="gp", runs=40, tolerance=1e-4)
    assert np.allclose(
        read(out)[["estimate", "low", "high"]], unbroken.indices[["estimate", "low", "high"]], rtol=1e-7
    )
    assert json.loads((out / "manifest.json").read_text())["tolerance"]["gp"]["further_runs"] > 0


@pytest.mark.long
def test_a_killed_study_leaves_no_simulator_behind(tmp_path):
    script = f"sleep 600 & echo $! $OMP_NUM_THREADS > {tmp_path}/child; wait"
    (tmp_path / "s.yaml").write_text(
        THREE_YAML + f"model: {{command: [sh, -c, '{script}', '{{{{x1+x2+x3}}}}']}}"
    )
    interrupted(tmp_path, lambda: count_lines(tmp_path / "child"))
    child, threads = (tmp_path / "child").read_text().split()
    assert threads == "1"
    wait_for(
        lambda: (
            subprocess.run(["ps", "-o", "stat=", "-p", child], capture_output=True).stdout[:1] in (b"", b"Z")
        ),
        10,
    )


@pytest.mark.long
def test_a_stopped_analysis_goes_on_from_the_outputs_that_it_has_fitted(tmp_path):
    (tmp_path / "model.py").write_text("def f(x):\n    return x + x[:, :1] ** 2\n")
    study = "model: {python: model.py:f}\nmethods: {gp: {runs: 16}}\nkernels: [quadratic]\nmeasures: []\n"
    (tmp_path / "s.yaml").write_text(THREE_YAML + study)
    work = tmp_path / "results/s/work"
    assert interrupted(tmp_path, lambda: any(work.glob("fit-*/task-*.zip")), signal.SIGINT) == 130
    said = cli(tmp_path, "status", "s.yaml")
    assert "stopped while fitting the gp emulator" in said
    assert "stopped by Ctrl-C" in said

    # A mark in the finished output's record shows that it is not fitted again.
    path = min(work.glob("fit-*/task-*.zip"))
    kept = archive.load(path)
    kept["steps"][Steps._fields.index("form")] = "fitted before the stop"
    archive.save(path, kept)
    cli(tmp_path, "run", "s.yaml")
    scores = json.loads((work.parent / "manifest.json").read_text())["emulators"]["gp"]
    assert [score["form"] == "fitted before the stop" for score in scores.values()] == [True, False, False]
    unbroken = kbsi.analyze(lambda x: x + x[:, :1] ** 2, THREE, "gp", 16, kernels=["quadratic"], measures=[])
    assert read(work.parent).high.to_numpy() == pytest.approx(unbroken.indices.high, rel=1e-7)
