import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbsi.pipeline.batches import split
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import Batch, Plan
from kbsi.pipeline.planning import estimate_costs, plan_content
from kbsi.pipeline.resources import Analysis
from kbsi.pipeline.site import Site
from kbsi.pipeline.slurm import minutes_in
from kbsi.study.loading import load_content
from tests.support.helpers import units
from tests.support.simulating import write


@given(st.lists(st.booleans(), max_size=40), st.integers(1, 9), st.integers(0, 40), st.integers(0, 9))
def test_batches_hold_each_missing_run_once_and_avoid_a_live_job(missing, size, start, length):
    missing, covered = np.array(missing, bool), np.zeros(len(missing), int)
    taken = Batch(min(start, len(missing)), min(start + length, len(missing)), 0)
    covered[taken.start : taken.stop] += 1
    for batch in split(missing, size, [taken]):
        assert 0 < batch.runs == missing[batch.start : batch.stop].sum() <= size
        covered[batch.start : batch.stop] += 1
    assert (covered <= 1).all()
    assert covered[missing].all()


@given(st.integers(0, 30), st.integers(0, 23), st.integers(0, 59), st.text())
def test_slurms_times_are_read(days, hours, minutes, other):
    text = f"{days}-{hours:02}:" * bool(days) or f"{hours}:" * bool(hours)
    assert minutes_in(f"{text}{minutes:02}:30") == 1440 * days + 60 * hours + minutes + 0.5
    assert minutes_in("UNLIMITED") == minutes_in(f"x{other}") == math.inf


@pytest.mark.parametrize(
    ("inputs", "outputs", "studies", "light"),
    [(10, 1, 1, True), (300, 5, 1, False), (30, 1000, 1, False), (10, 1, 100, False), (100, None, 1, False)],
)
def test_only_a_small_analysis_is_light(tmp_path, inputs, outputs, studies, light):
    content = {"inputs": units(inputs), "model": {"results": "r.csv"}, "methods": {"gp": {"runs": 500}}}
    assert Analysis.is_light([planned(tmp_path, content, Site(None), outputs)] * studies) == light


def planned(folder, content, site, outputs):
    loaded = load_content(content, folder)
    plan = Plan(folder, plan_content(loaded, site) | {"outputs": outputs})
    estimate_costs(plan, loaded.study)
    return plan


def test_on_slurm_only_the_rounds_that_have_begun_count(tmp_path):
    model = {"command": ["echo", "{{x1}}"], "intended": list(units(20))}
    content = {"inputs": units(20), "model": model, "methods": {"gp": {"runs": 5000}}, "tolerance": 0.05}
    plan = planned(tmp_path, content, Site(None, "kbsi"), 1)
    assert Analysis.is_light([plan])
    write(tmp_path, {f"{name}/half-width.txt": "0.2" for name in plan.rounds[0][:-1]})
    assert not Analysis.is_light([plan])


def test_a_profile_decides_where_jobs_run_and_a_login_node_gets_two_cores(tmp_path, monkeypatch):
    write(
        tmp_path, {"here/config.yaml": "cores: 3", "there/config.yaml": "executor: slurm", "bin/sbatch": ""}
    )
    (tmp_path / "bin/sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=":")
    monkeypatch.setattr("kbsi.pipeline.launch.available_cores", lambda: 64)
    monkeypatch.setenv("SNAKEMAKE_PROFILE", str(tmp_path / "there"))
    cluster, local = Launch().resolved(tmp_path), Launch(profile=str(tmp_path / "here")).resolved(tmp_path)
    assert (cluster.site.cores, cluster.cores, local.site.cores) == (None, 2, 3)
    assert Launch(cores=8).resolved(tmp_path).cores == 8
