"""Studies on a real Slurm. Each ends with the right indices or a clear message, and leaves nothing behind."""

import os
import re
import signal
import subprocess
import tempfile
import time

import pytest

from tests.support.helpers import BLOCK, KBSI, ROOT, THREE_YAML, cli, count_lines, need, pick, read, wait_for
from tests.support.simulating import write

SANDBOX = str(ROOT / "tests" / "support" / "slurm-sandbox")
# It notes each run that it finishes. Its third does what the file `trouble` says.
SOLVER = """
test $(cat FOLDER/calls | wc -l) = 2 && test -e FOLDER/trouble && echo $$ > FOLDER/pid && . FOLDER/trouble
echo $1 >> FOLDER/calls
awk "BEGIN { print $1 + 2 * $2 }"
"""
WAIT = "while test -e FOLDER/trouble; do sleep 0.2; done"
# It notes the ids of the job's slurmstepd, its task and itself.
HANGING_PROLOG = """#!/bin/sh
read _ _ _ stepd _ < /proc/$PPID/stat
echo $stepd $PPID $$ >> FOLDER/starts
exec sleep 600
"""
MPI_SOLVER = r"""
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <signal.h>
#include <unistd.h>
int main(int argc, char **argv) {
    int rank; double own, sum;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    FILE *ranks = fopen("FOLDER/ranks", "a");
    fprintf(ranks, "%d %s %s\n", getpid(), getenv("SLURMD_NODENAME"), getenv("OMP_NUM_THREADS"));
    fclose(ranks);
    if (atof(argv[1]) > 0.93) { signal(SIGTERM, SIG_IGN); sleep(900); }
    own = (1 + rank) * atof(argv[1 + rank]);
    MPI_Reduce(&own, &sum, 1, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
    if (!rank) printf("%.15g\n", sum);
    return MPI_Finalize();
}
"""
# The tests run as root, on two nodes that share one host with no network but its loopback.
MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_btl_tcp_if_include": "lo",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
}


class Cluster:
    """Two nodes with one core each."""

    def __init__(self, folder, state):
        self.folder, self.started = folder, []
        self.environment = os.environ | MPI_ENVIRONMENT | {"SLURM_TEST_DIR": state, "CPUS": "1"}

    def sandbox(self, *words):
        done = subprocess.run([SANDBOX, *words], env=self.environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def run(self, *command):
        return self.sandbox("run", *command)

    def study(self, keys, trouble=None, runs=12):
        model = 'model:\n  command: [sh, solver.sh, "{{x1}}", "{{x2}}", "{{x3}}"]\n  files: solver.sh\n'
        model += "  ignore: [calls, pid, trouble, filler]\n"
        text = f"{THREE_YAML}{model}methods: {{gp: {{runs: {runs}}}}}\nkernels: [quadratic]\n{keys}"
        files = {"s.yaml": text, "solver.sh": SOLVER, "calls": ""} | ({"trouble": trouble} if trouble else {})
        write(
            self.folder,
            {name: content.replace("FOLDER", str(self.folder)) for name, content in files.items()},
        )

    def start(self, *arguments):
        command = [SANDBOX, "run", *KBSI, *(arguments or ("run", "s.yaml", "--profile", "slurm"))]
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        self.started.append(subprocess.Popen(command, env=self.environment, cwd=self.folder, **options))
        return self.started[-1]

    def start_until_trouble(self):
        process = self.start()
        wait_for(lambda: count_lines(self.folder / "pid") or process.poll() is not None)
        assert process.poll() is None, process.stdout.read()
        return process

    def finish(self, process, status=0):
        printed = process.communicate(timeout=600)[0]
        assert (process.returncode, "Traceback" in printed) == (status, False), printed
        assert self.run("squeue", "-h") == ""
        return " ".join(printed.split())

    def jobs(self, form):
        return self.run("squeue", "-h", "--states=all", "--sort=i", "-o", form).split()

    def assert_right(self, runs=12):
        calls = (self.folder / "calls").read_text().split()
        assert len(calls) == len(set(calls)) == runs
        assert pick(read(self.folder / "results/s")) == pytest.approx([0.2, 0.8, 0], abs=0.01)


@pytest.fixture
def slurm(tmp_path, request):
    """A test's parameter may give further lines for slurm.conf."""
    need("slurmctld", "slurmd", "sbatch", "munged", "ip", root=True)
    with tempfile.TemporaryDirectory(prefix="slurm") as state:  # short, since it holds sockets
        os.chmod(state, 0o755)  # noqa: PTH101
        cluster = Cluster(tmp_path, state)
        cluster.environment["SETTINGS"] = getattr(request, "param", "").replace("FOLDER", str(tmp_path))
        cluster.sandbox("start")
        yield cluster
        for process in cluster.started:
            process.kill()
        (tmp_path / "trouble").unlink(missing_ok=True)
        cluster.sandbox("stop")


def is_gone(pid):
    return subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True).stdout[:1] in (b"", b"Z")


@pytest.mark.slow
def test_the_ngspice_study_gives_equal_indices_locally_and_on_slurm_despite_a_cancelled_job(tmp_path, slurm):
    need("ngspice")
    cli(tmp_path, "init", "--example", "filter")
    study, deck = tmp_path / "filter.yaml", tmp_path / "models" / "filter.cir"
    # Two rounds of one job each, with a coarser response to keep the analysis short.
    text = study.read_text().replace("runs: 80", "runs: 32").replace("batch_size: 20", "batch_size: 24")
    text = text.replace("\nmodel:\n", "\nmodel:\n  ignore: [hang]\n")
    study.write_text(text + "tolerance: 0.0001\nkernels: [quadratic]\n")
    hang = f'shell sh -c "test ! -e {tmp_path}/hang || sleep 1"\nquit'
    deck.write_text(deck.read_text().replace("dec 20 100", "dec 1 100").replace("quit", hang))
    cli(tmp_path, "run", study, "--out", "local")

    (tmp_path / "hang").touch()
    out = tmp_path / "on cluster"
    process = slurm.start("run", study, "--profile", "slurm", "--out", out)
    wait_for(lambda: len(list(out.glob("store/*/runs/*/*.json"))) >= 3 or process.poll() is not None)
    job, *asked = slurm.run("squeue", "-h", "-o", "%i %C %m %l").split()
    assert asked == ["1", "1G", "17:00"]
    slurm.run("scancel", job)
    (tmp_path / "hang").unlink()
    assert "ended as CANCELLED" in slurm.finish(process)
    assert "CANCELLED" in slurm.run("scontrol", "show", "job", job)
    assert 32 <= len(list(out.glob("store/*/folders/*/*"))) <= 33
    assert (out / "indices.csv").read_text() == (tmp_path / "local" / "indices.csv").read_text()
    # At low frequencies the gain is 1 + Rf / Rg, and both have the same relative spread.
    assert pick(read(out), output="gain_db[100]")[4:6] == pytest.approx([0.5, 0.5], abs=0.04)


@pytest.mark.slow
def test_a_preempted_job_goes_on_under_a_sites_own_profile(slurm):
    profile = "executor: slurm\ndefault-resources: {slurm_partition: short, runtime: 17}"
    write(slurm.folder, {"config/snakemake/slurm/config.yaml": profile})
    slurm.environment["XDG_CONFIG_HOME"] = str(slurm.folder / "config")
    slurm.study("resources: {batch_size: 12}", WAIT)
    process = slurm.start_until_trouble()
    slurm.run("sbatch", "-p", "urgent", "-N2", "-o", "/dev/null", "--wrap", "true")
    wait_for(lambda: is_gone((slurm.folder / "pid").read_text().strip()))
    (slurm.folder / "trouble").unlink()
    assert "ended as PREEMPTED" in slurm.finish(process)
    assert slurm.jobs("%P,%l")[::2] == ["short,17:00"] * 2
    slurm.assert_right()


@pytest.mark.parametrize(
    ("resources", "status", "words"),
    [
        (
            "{partition: closed, batch_size: 6}",
            1,
            "Slurm refused a job: allocation failure: Required partition not available",
        ),
        ("{partition: short, time: 1h}", 2, "one run needs 60 minutes, but the partition short allows 30"),
        pytest.param("{partition: shrot}", 2, "Did you mean 'short'", marks=pytest.mark.slow),
        pytest.param(
            "{memory: 9G}", 2, "9,216 MB, but the partition debug allows 8,000", marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
def test_what_slurm_cannot_run_is_refused_with_the_reason(slurm, resources, status, words):
    slurm.study(f"resources: {resources}")
    assert words in slurm.finish(slurm.start(), status)


@pytest.mark.slow
def test_rounds_fit_a_partitions_time_limit(slurm):
    slurm.study("tolerance: 1e-9\nresources: {partition: short, time: 2m, batch_size: 100}", runs=32)
    slurm.environment["SNAKEMAKE_PROFILE"] = str(ROOT / "workflow/profiles/slurm")
    assert "each job has time for 12 runs instead of 100" in slurm.finish(slurm.start("run", "s.yaml"))
    assert slurm.jobs("%l") == ["29:00", "29:00", "21:00"]
    slurm.assert_right(32)


@pytest.mark.slow
def test_a_job_that_can_never_start_stops_the_study(slurm):
    slurm.study("resources: {partition: short, batch_size: 6}")
    process = slurm.start(
        "run", "s.yaml", "--profile", "slurm", "--", "--set-resources", "simulate:runtime=99"
    )
    assert "will never start job 1: PartitionTimeLimit" in slurm.finish(process, 1)


@pytest.mark.slow
@pytest.mark.parametrize("slurm", ["TaskProlog=FOLDER/prolog\nBatchStartTimeout=1"], ids=[""], indirect=True)
def test_a_job_that_is_held_after_too_many_requeues_stops_the_study(slurm):
    """Slurm holds a job once it has gone missing from its node five times. Other requeues do not count."""
    write(slurm.folder, {"prolog": HANGING_PROLOG.replace("FOLDER", str(slurm.folder))})
    (slurm.folder / "prolog").chmod(0o755)
    slurm.study("resources: {batch_size: 12}")
    process, starts = slurm.start(), slurm.folder / "starts"
    for count in range(1, 6):
        if count > 1:
            # A requeued job would wait for two minutes. Its node refuses a start in the second of its end.
            slurm.run("scontrol", "update", "jobid=1", "starttime=now+3")
        wait_for(lambda count=count: count_lines(starts) == count)
        # The job's slurmstepd goes first, so that it cannot report the end of the others.
        for pid in starts.read_text().splitlines()[-1].split():
            os.kill(int(pid), signal.SIGKILL)
            wait_for(lambda pid=pid: is_gone(pid))
        while slurm.jobs("%T") == ["RUNNING"]:
            slurm.run("scontrol", "reconfigure")  # a node then reports which jobs it has
            time.sleep(2)
        wait_for(lambda: slurm.jobs("%T") != ["COMPLETING"])
    assert "will never start job 1: JobHoldMaxRequeue" in slurm.finish(process, 1)
    assert (slurm.jobs("%T"), count_lines(starts)) == (["CANCELLED"], 5)


@pytest.mark.slow
def test_a_limit_on_nodes_is_waited_out_only_while_some_are_drained(slurm):
    slurm.run("scontrol", "update", "partitionname=short", "maxnodes=1")
    slurm.run("scontrol", "update", "nodename=n2", "state=drain", "reason=repair")
    slurm.study("resources: {partition: short, batch_size: 12, tasks: 2}")
    process = slurm.start("run", "s.yaml", "--profile", "slurm", "--", "--set-resources", "simulate:nodes=2")
    assert any("1 job pending (PartitionNodeLimit)" in line for line in process.stdout)
    time.sleep(12)
    assert (process.poll(), slurm.jobs("%T")) == (None, ["PENDING"])
    slurm.run("scontrol", "update", "nodename=n2", "state=resume")
    assert "will never start job 1: PartitionNodeLimit" in slurm.finish(process, 1)


@pytest.mark.slow
def test_no_run_waits_behind_a_slow_one_and_spare_jobs_are_cancelled(slurm):
    # The third run ends only once all the others are made, and the site starts no job but the first two.
    slow = "mkdir FOLDER/slow && until test $(wc -l < FOLDER/calls) = 11; do sleep 0.2; done"
    slurm.study("resources: {batch_size: 3}", slow)
    slurm.run("scontrol", "update", "partitionname=debug", "state=down")
    process = slurm.start()
    wait_for(lambda: len(slurm.jobs("%i")) == 4)
    slurm.run("scontrol", "uhold", "3,4")
    slurm.run("scontrol", "update", "partitionname=debug", "state=up")
    slurm.finish(process)
    assert slurm.jobs("%T") == ["COMPLETED", "COMPLETED", "CANCELLED", "CANCELLED"]
    slurm.assert_right()


@pytest.mark.slow
def test_the_controller_stops_for_a_minute(slurm):
    slurm.study("resources: {batch_size: 12}", WAIT)
    process = slurm.start_until_trouble()
    slurm.sandbox("outage")
    time.sleep(60)
    slurm.sandbox("recover")
    time.sleep(20)
    (slurm.folder / "trouble").unlink()
    assert "Slurm does not answer" in slurm.finish(process)
    assert slurm.jobs("%T") == ["COMPLETED"]
    slurm.assert_right()


@pytest.mark.slow
def test_ctrl_c_during_an_outage(slurm):
    slurm.study("resources: {batch_size: 3, tasks: 2}", WAIT)
    process = slurm.start_until_trouble()
    wait_for(lambda: len(slurm.jobs("%i")) == 4)
    status = slurm.run(*KBSI, "status", str(slurm.folder / "results/s"))
    assert re.search(r"Slurm: 1 job running(, \d jobs? pending \(\w+\))+\.", status)
    assert sum(map(int, re.findall(r"(\d) jobs? pending \(", status))) == 3
    slurm.sandbox("outage")
    time.sleep(10)
    process.send_signal(signal.SIGINT)
    wait_for(lambda: is_gone((slurm.folder / "pid").read_text().strip()), 40)
    time.sleep(30)
    slurm.sandbox("recover")
    assert "Stopped. Finished runs are kept" in slurm.finish(process, 130)
    (slurm.folder / "trouble").unlink()
    slurm.finish(slurm.start())
    slurm.assert_right()


@pytest.mark.slow
def test_a_new_start_takes_over_the_jobs_of_one_that_died(slurm):
    slurm.study("resources: {batch_size: 12}", WAIT)
    slurm.start_until_trouble().kill()
    process = slurm.start()
    assert any("Taking over 1 job" in line for line in process.stdout)
    (slurm.folder / "trouble").unlink()
    slurm.finish(process)
    assert slurm.jobs("%T") == ["COMPLETED"]
    slurm.assert_right()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "words", "asked"),
    [
        ("rm FOLDER/trouble; sleep 900 || exit", "with more time", ["1:00,2000M", "2:00,2000M"]),
        ("rm FOLDER/trouble; kill -9 $$", "with more memory", ["1:00,2000M", "1:00,4000M"]),
    ],
)
def test_a_job_that_ran_out_goes_on_with_more(slurm, trouble, words, asked):
    slurm.study("resources: {partition: short, batch_size: 12}", trouble)
    assert words in slurm.finish(slurm.start())
    assert slurm.jobs("%l,%m") == asked
    slurm.assert_right()


@pytest.mark.slow
def test_a_heavy_analysis_is_submitted_by_output(slurm):
    slurm.study("derived: {square: y * y}\nresources: {batch_size: 12}")
    write(slurm.folder, {"sitecustomize.py": "import kbsi.pipeline.resources as r\nr._LIGHT_SECONDS = 1"})
    slurm.environment["PYTHONPATH"] = f"{slurm.folder}:{ROOT}"
    slurm.finish(slurm.start("run", "s.yaml", "--profile", "slurm"))
    rules = [comment.removeprefix("rule_").partition("_wildcards")[0] for comment in slurm.jobs("%k")]
    assert rules == ["simulate", "fit", "fit", "analyse", "report"]
    assert pick(read(slurm.folder / "results/s"), output="y") == pytest.approx([0.2, 0.8, 0], abs=0.01)


@pytest.mark.slow
def test_a_tolerance_that_is_met_early_keeps_the_analysis_out_of_the_queue(slurm):
    slurm.study("tolerance: 0.05\nresources: {batch_size: 24}", runs=20_000)
    slurm.finish(slurm.start())
    assert slurm.jobs("%T") == ["COMPLETED"]
    slurm.assert_right(24)


@pytest.fixture
def small_disk(tmp_path):
    """It must be mounted before Slurm starts, since Slurm's processes get a copy of the mounts."""
    need("mount", root=True)
    (disk := tmp_path / "results").mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk], check=True)
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.slow
def test_a_full_disk_stops_the_study_at_once_and_is_named(small_disk, slurm):
    filling = "rm FOLDER/trouble; head -c 9000000 /dev/zero > FOLDER/results/filler"
    slurm.study("resources: {batch_size: 12}", filling)
    printed = slurm.finish(slurm.start(), 1)
    assert "is full" in printed
    assert str(small_disk / "s") in printed
    assert "submitted again" not in printed
    assert "is full" in cli(slurm.folder, "status", "s.yaml")
    (small_disk / "filler").unlink()
    slurm.finish(slurm.start())
    assert pick(read(small_disk / "s")) == pytest.approx([0.2, 0.8, 0], abs=0.01)


@pytest.fixture
def mpi_study(tmp_path):
    need("mpicc", "mpirun")
    blocks = BLOCK.findall((ROOT / "docs/guides/cluster.md").read_text())
    recipe = next(text for name, _, text in blocks if name == "mpi.yaml")
    write(
        tmp_path,
        {"solver.c": MPI_SOLVER.replace("FOLDER", str(tmp_path)), "s.yaml": recipe + "on_failure: drop"},
    )
    subprocess.run(["mpicc", "-o", "solver", "solver.c"], cwd=tmp_path, check=True)


def assert_no_rank_is_left(folder):
    pids, nodes, threads = zip(*map(str.split, (folder / "ranks").read_text().splitlines()), strict=True)
    assert set(threads) == {"1"}
    wait_for(lambda: all(map(is_gone, pids)), 10)
    return set(nodes)


@pytest.mark.slow
def test_mpi_ranks_on_two_nodes_end_at_a_timeout(slurm, mpi_study):
    slurm.finish(slurm.start())
    runs = read(slurm.folder / "results/s", "runs")
    assert list(runs.reason.str.contains("timeout", na=False)) == list(runs.a > 0.93)
    assert (runs.status == "failed").any()
    assert pick(read(slurm.folder / "results/s")) == pytest.approx([0.2, 0.8], abs=0.01)
    assert (assert_no_rank_is_left(slurm.folder), count_lines(slurm.folder / "ranks")) == ({"n1", "n2"}, 24)


@pytest.mark.slow
def test_ctrl_c_ends_every_local_rank(tmp_path, mpi_study):
    study = tmp_path / "s.yaml"
    study.write_text(study.read_text().replace("low: 0,", "low: 0.95,").replace("timeout: 10", ""))
    with subprocess.Popen(
        [*KBSI, "run", "s.yaml"],
        cwd=tmp_path,
        env=os.environ | MPI_ENVIRONMENT | {"OMPI_MCA_rmaps_base_oversubscribe": "1"},
    ) as process:
        wait_for(lambda: count_lines(tmp_path / "ranks") == 2 or process.poll() is not None)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130
    assert_no_rank_is_left(tmp_path)
