import json
import re
import subprocess
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest

import kbsi
from kbsi.pipeline.planning import with_results
from kbsi.simulators.python import _MOST_REPEATED
from kbsi.study.loading import load_studies
from tests.support.helpers import ROOT, THREE, THREE_YAML, base, cli, count_lines, pick, read

COUNTING_MODEL = """
def f(x):
    with open("calls.txt", "a") as calls:
        calls.write("\\n" * len(x))
    return x[:, 0] + 2 * x[:, 1] + x[:, 0] * x[:, 0] * x[:, 2]
"""


@pytest.mark.long
def test_the_pipeline_gives_the_librarys_numbers_and_redoes_only_what_changed(tmp_path):
    folder = tmp_path / "it's a $(touch pwned) {dir}"
    folder.mkdir()
    (folder / "model.py").write_text(COUNTING_MODEL)
    study = (
        THREE_YAML
        + "model: {python: model.py:f}\nmethods: {gp: {runs: 30}, nw: {runs: 64}, direct: {runs: 20000}}\n"
    )
    (folder / "s.yaml").write_text(study + "kernels: [quadratic]")
    out = folder / "results" / "s"
    assert "x2 matters most" in cli(folder, "run", "s.yaml", "--cores", 2)
    manifest = json.loads((out / "manifest.json").read_text())
    total = 64 + manifest["runs"]["direct"]["total"]
    assert sum(json.loads(path.read_text())["made"] for path in out.glob("work/*/worker-*.progress")) == total
    # To check the model, each worker repeats a few runs at each fourfold growth of its calls.
    assert 0 < count_lines(folder / "calls.txt") - total <= 2 * 14 + 2 * 7 * (3 + _MOST_REPEATED)
    assert list(read(out, "runs").columns) == ["id", "x1", "x2", "x3", "y", "status", "reason"]
    assert len(read(out, "runs")) == 64
    assert read(out, "comparison").difference.abs().max() < 0.02
    assert not list(out.glob("work/*/task-*.zip"))
    assert read(out, "outputs").query("statistic == 'mean'").estimate.tolist() == pytest.approx(
        [5 / 3] * 3, abs=0.01
    )
    assert "Nothing to do" in cli(folder, "run", "s.yaml")
    assert "finished" in cli(folder, "status", "s.yaml")

    before = {
        path: path.stat().st_mtime_ns for path in out.glob("work/*/*.zip") if "indices" not in path.name
    }
    (folder / "s.yaml").write_text(study + "kernels: [l1, gaussian]\nq: 1")
    cli(folder, "run", "s.yaml", "--cores", 1)
    assert {
        path: path.stat().st_mtime_ns for path in out.glob("work/*/*.zip") if "indices" not in path.name
    } == before
    assert not list(tmp_path.rglob("pwned"))

    def model(x):
        return base(x) + x[:, 0] * x[:, 0] * x[:, 2]

    for method, runs in [("gp", 30), ("nw", 64), ("direct", 20_000)]:
        fixed = {"rounds": 1} if method == "gp" else {}  # as it is where methods are compared
        result = kbsi.analyze(model, THREE, method, runs, kernels=["l1", "gaussian"], q=1, **fixed)
        for name, columns in [("indices", ["estimate", "low", "high"]), ("tests", ["statistic", "p_value"])]:
            stored = read(out, name).query("method == @method")[columns].to_numpy()
            assert stored == pytest.approx(getattr(result, name)[columns].to_numpy(), rel=1e-7, abs=1e-9)
    other = kbsi.analyze(model, THREE, "direct", 20_000, kernels=["l1", "gaussian"], q=1, seed=1)
    assert not np.array_equal(other.indices.estimate, result.indices.estimate)
    assert kbsi.load_emulator(out / "emulator-gp.zip").predict([[0.5, 0.5, 0.5]]).item() == pytest.approx(
        1.625, abs=0.01
    )


@pytest.mark.slow
def test_plain_snakemake_runs_a_sweep_and_its_own_report(tmp_path):
    (tmp_path / "model.py").write_text("def f(x):\n    return x[:, 0] + x[:, 1]\n")
    (tmp_path / "s.yaml").write_text(
        "sweep: {w: [1, 2]}\ninputs:\n  a: {distribution: uniform, low: 0, high: 1}\n  b: {distribution: "
        'uniform, low: 0, high: "{{w}}"}\n'
        "model: {python: model.py:f}\nmethods: {direct: {runs: 20000}}\nkernels: [quadratic]\nresources: "
        "{batch_size: 20000}"
    )
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "-s",
        ROOT / "Snakefile",
        "--cores",
        "2",
        "--config",
        "studies=[s.yaml]",
    ]
    for more in ([], ["--report", "all.html"]):
        done = subprocess.run([*command, *more], cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    overview = read(tmp_path / "results", "overview")
    assert pick(overview, input="b") == pytest.approx([0.5, 0.8], abs=0.005)
    assert list(pick(overview, "value", input="b")) == [1, 2]
    assert 'href="s/w_2/report.html"' in (tmp_path / "results" / "overview.html").read_text()
    assert "overview.html" in (tmp_path / "all.html").read_text()


@pytest.mark.slow
def test_from_stop_to_drop_repeats_nothing_and_a_flag_retries(tmp_path):
    script = (
        f"echo $* >> {tmp_path}/calls; case $3 in 0.[89]*) test -e {tmp_path}/mended || exit 7;; esac; "
        "echo $1"
    )
    study = (
        THREE_YAML
        + f"model:\n  command: [sh, -c, '{script}', sh, '{{{{x1}}}}', '{{{{x2}}}}', '{{{{x3}}}}']\n"
    )
    study += "methods: {direct: {runs: 300}}\nkernels: [quadratic]\n"
    (tmp_path / "s.yaml").write_text(study)
    printed, out = cli(tmp_path, "run", "s.yaml", status=1), tmp_path / "results" / "s"
    assert "it exited with status 7; see store/" in printed
    assert "--retry-failed" in printed
    failed, calls = read(out, "runs"), count_lines(tmp_path / "calls")
    assert (failed.x3 >= 0.8).all()
    (tmp_path / "s.yaml").write_text(study + "on_failure: drop")
    assert "Failure depends on x3" in " ".join(cli(tmp_path, "run", "s.yaml").split())
    assert count_lines(tmp_path / "calls") == calls
    (tmp_path / "mended").touch()
    cli(tmp_path, "run", "s.yaml", "--retry-failed")
    again = np.loadtxt(tmp_path / "calls")[calls:]
    retried = np.unique(again[again[:, 2] >= 0.8], axis=0)
    assert retried == pytest.approx(np.unique(failed[["x1", "x2", "x3"]], axis=0), rel=1e-5)
    assert len(again) <= len(failed) + 1  # the direct method makes one good run twice, as a check
    assert len(read(out, "runs")) == 0


@pytest.mark.slow
def test_results_handed_back_are_joined_by_id(tmp_path):
    study = THREE_YAML + "model: {results: done.csv}\nmethods: {direct: {runs: 4000}}\nkernels: [quadratic]\n"
    (tmp_path / "s.yaml").write_text(study)
    cli(tmp_path, "design", "s.yaml")
    design = read(tmp_path / "results" / "s", "design")
    done = design.assign(y=design.x1 + 2 * design.x2).sample(frac=1, random_state=0)
    done.to_csv(tmp_path / "done.csv", index=False, sep=";", decimal=",", float_format="%.8g")
    cli(tmp_path, "run", "s.yaml")
    assert pick(read(tmp_path / "results" / "s")) == pytest.approx([0.2, 0.8, 0], abs=0.02)

    (tmp_path / "other.yaml").write_text(study + "seed: 1")
    assert "is not in this study's design" in cli(tmp_path, "run", "other.yaml", status=2)
    pd.DataFrame(done.to_dict("list") | {"id": sorted(done.id)}).to_csv(tmp_path / "done.csv", index=False)
    with pytest.raises(kbsi.InputError, match="Keep each row with its id"):
        with_results(load_studies(tmp_path / "s.yaml")[0])


def test_a_dry_run_shows_a_worker_for_each_set_of_cores(tmp_path):
    (tmp_path / "s.yaml").write_text(
        THREE_YAML + 'model: {command: [echo, "{{x1 + x2 + x3}}"]}\nmethods: {nw: {runs: 10000}}\n'
        "resources: {batch_size: 500, cores: 2, memory: 1.5G, time: 6s}"
    )
    printed = cli(tmp_path, "run", "s.yaml", "--cores", 7, "--", "--dry-run")
    jobs = printed.split("rule simulate:")[1:]
    assert len(jobs) == 3
    assert all("threads: 2" in job and "mem_mb=1536" in job and "runtime=55" in job for job in jobs)


def test_plain_snakemake_draws_a_graph_that_reads_like_the_study(tmp_path):
    (tmp_path / "s.yaml").write_text(
        THREE_YAML + 'model: {command: [echo, "{{x1 + x2 + x3}}"]}\nmethods: {gp: {runs: 40, rounds: 2}}'
    )
    command = [sys.executable, "-m", "snakemake", "-s", ROOT / "Snakefile", "--dag", "--cores", "2"]
    done = subprocess.run(
        [*command, "--config", "studies=s.yaml"], cwd=tmp_path, capture_output=True, text=True
    )
    labels = dict(re.findall(r'(\d+)\[label = "([^"]*)"', done.stdout))
    rules = {node: label.partition("\\n")[0] for node, label in labels.items()}
    edges = Counter(
        (rules[before], rules[after]) for before, after in re.findall(r"(\d+) -> (\d+)", done.stdout)
    )
    assert edges == {
        ("design", "simulate"): 4,
        ("simulate", "analyse"): 4,
        ("analyse", "design"): 1,
        ("analyse", "report"): 1,
        ("report", "all"): 1,
    }, done.stderr
    assert all(words in " ".join(labels.values()) for words in ("method: gp", "round: 2", "worker: 2"))
