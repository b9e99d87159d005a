import os
import subprocess
import tempfile

import pytest

from tests.support.helpers import KBSI, ROOT, cli, need, pick, read, wait_for

SANDBOX = str(ROOT / "tests" / "support" / "slurm-sandbox")


@pytest.fixture
def slurm():
    need("ngspice", "slurmctld", "slurmd", "sbatch", "munged", "ip", root=True)
    with tempfile.TemporaryDirectory(prefix="slurm") as folder:  # short, since it holds sockets
        os.chmod(folder, 0o755)  # noqa: PTH101
        environment = os.environ | {"SLURM_TEST_DIR": folder, "CPUS": "2"}
        subprocess.run([SANDBOX], env=environment, check=True)
        yield environment
        subprocess.run([SANDBOX, "stop"], env=environment, check=True)


def test_the_ngspice_study_gives_equal_indices_locally_and_on_slurm_despite_a_cancelled_job(tmp_path, slurm):
    cli(tmp_path, "init", "--example", "filter")
    study, deck = tmp_path / "filter.yaml", tmp_path / "models" / "filter.cir"
    # Two rounds of one job each, with a coarser response to keep the analysis short.
    text = study.read_text().replace("runs: 80", "runs: 32").replace("batch_size: 20", "batch_size: 24")
    study.write_text(text + "tolerance: 0.0001\nkernels: [quadratic]\n")
    hang = f'shell sh -c "test ! -e {tmp_path}/hang || sleep 1"\nquit'
    deck.write_text(deck.read_text().replace("dec 20 100", "dec 1 100").replace("quit", hang))
    cli(tmp_path, "run", study, "--out", "local")

    def inside(*command):
        return subprocess.run(
            [SANDBOX, "run", *command], env=slurm, capture_output=True, text=True, check=True
        ).stdout

    (tmp_path / "hang").touch()
    out = tmp_path / "on cluster"
    with subprocess.Popen(
        [SANDBOX, "run", *KBSI, "run", study, "--profile", "slurm", "--out", out], env=slurm, cwd=tmp_path
    ) as process:
        try:
            wait_for(lambda: len(list(out.glob("store/*/runs/*/*.json"))) >= 3 or process.poll() is not None)
            job, *asked = inside("squeue", "-h", "-o", "%i %C %m %l").split()
            assert asked == ["1", "1G", "17:00"]
            inside("scancel", job)
            (tmp_path / "hang").unlink()
            assert process.wait(400) == 0
        finally:
            process.kill()
    assert "CANCELLED" in inside("scontrol", "show", "job", job)
    assert 32 <= len(list(out.glob("store/*/folders/*/*"))) <= 33
    assert (out / "indices.csv").read_text() == (tmp_path / "local" / "indices.csv").read_text()
    # At low frequencies the gain is 1 + Rf / Rg, and both have the same relative spread.
    assert pick(read(out), output="gain_db[100]")[4:6] == pytest.approx([0.5, 0.5], abs=0.04)
