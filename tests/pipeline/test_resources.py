import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kbsi.pipeline import slurm
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import Site
from kbsi.pipeline.planning import plan_of
from kbsi.pipeline.resources import is_light
from kbsi.pipeline.slurm import minutes_in
from kbsi.study.loading import load_content
from tests.support.helpers import units
from tests.support.simulating import write


@pytest.mark.parametrize(
    ("state", "reason", "never"),
    [
        *((state, "None", True) for state in ("REQUEUE_HOLD", "SPECIAL_EXIT", "RESV_DEL_HOLD")),
        *((state, "None", False) for state in ("SUSPENDED", "REQUEUED", "CONFIGURING", "STOPPED")),
        *(
            ("PENDING", reason, True)
            for reason in (
                *("JobHoldMaxRequeue", "launch failed requeued held", "JobHeldAdmin", "ReservationDeleted"),
                *("QOSMaxWallDurationPerJobLimit", "AssocMaxMemPerNode", "InvalidQOS", "BadConstraints"),
            )
        ),
        *(
            ("PENDING", reason, False)
            for reason in (
                *("JobHeldUser", "PartitionDown", "ReqNodeNotAvail, UnavailableNodes:n2", "Licenses"),
                *("QOSMaxJobsPerUserLimit", "AssocMaxJobsLimit", "AssocGrpCpuLimit", "BeginTime"),
            )
        ),
    ],
)
def test_only_a_job_that_no_waiting_helps_is_given_up(tmp_path, monkeypatch, state, reason, never):
    write(tmp_path, {"squeue": f"#!/bin/sh\necho '7|{state}|5:00|kbsi-1|rule_simulate|{reason}|debug'"})
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    (job,) = slurm.jobs_of(Site(None, "kbsi-1"))
    assert (job.live, job.never_starts) == (True, never)


@given(st.integers(0, 30), st.integers(0, 23), st.integers(0, 59), st.text())
def test_slurms_times_are_read(days, hours, minutes, other):
    text = f"{days}-{hours:02}:" * bool(days) or f"{hours}:" * bool(hours)
    assert minutes_in(f"{text}{minutes:02}:30") == 1440 * days + 60 * hours + minutes + 0.5
    assert minutes_in("UNLIMITED") == minutes_in(f"x{other}") == math.inf


@pytest.mark.parametrize(
    ("inputs", "outputs", "studies", "light"),
    [(10, 1, 1, True), (300, 5, 1, False), (30, 1000, 1, False), (10, 1, 100, False), (100, 0, 1, False)],
)
def test_only_a_small_analysis_is_light(tmp_path, inputs, outputs, studies, light):
    content = {"inputs": units(inputs), "model": {"results": "r.csv"}, "methods": {"gp": {"runs": 500}}}
    assert is_light([planned(tmp_path, content, Site(None), outputs)] * studies) == light


def planned(folder, content, site, outputs):
    plan = plan_of(load_content(content, folder), folder, site)
    plan.outputs = outputs
    return plan


def test_on_slurm_only_the_rounds_that_have_begun_count(tmp_path):
    model = {"command": ["echo", "{{x1}}"], "intended": list(units(20))}
    content = {"inputs": units(20), "model": model, "methods": {"gp": {"runs": 5000}}, "tolerance": 0.05}
    plan = planned(tmp_path, content, Site(None, "kbsi"), 5)
    assert is_light([plan])
    write(tmp_path, {round_.analysed: json.dumps({"half_width": 0.2}) for round_ in plan.rounds[:-1]})
    assert not is_light([plan])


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
