"""A change of mind costs no run, and neither does an upgrade."""

import zipfile
from dataclasses import replace

import numpy as np
import pytest

from kbsi import InputError
from kbsi.inputs.design import Inherited
from kbsi.methods import sequential
from kbsi.pipeline.plan import Plan, Site
from kbsi.pipeline.planning import write_plan
from kbsi.pipeline.progress import progress_of
from kbsi.study.loading import load_content, load_studies
from tests.support.helpers import ROOT, THREE, THREE_YAML, UNIT, cli, count_lines, pick, read
from tests.support.simulating import simulate, write

MODELS = {
    "keyword": "def f(x1, x2, x3):\n    open('calls', 'a').write('\\n')\n    return x1 + 2 * x2\n",
    "vectorised": "def f(x):\n    open('calls', 'a').write('\\n' * len(x))\n    return x @ [1, 2, 0]\n",
}


def test_laws_that_hardly_differ_share_no_scrambling():
    def points(high):
        inputs = {"a": UNIT, "n": {"distribution": "integer", "low": 1, "high": high}}
        study = load_content({"inputs": inputs}, ROOT).study
        study = replace(study, inherited=Inherited(study.scrambling))
        return sequential.sequence(study.problem, 20)

    assert not np.isin(points(10)[:, 0], points(11)[:, 0]).any()
    assert points(10).tolist() == points(10.0).tolist()


@pytest.mark.slow
def test_a_derived_output_changes_no_round_and_a_failure_leaves_no_stale_file(tmp_path):
    source = MODELS["keyword"].replace("x1 + 2 * x2", "(1 + 2 * x1 + x2 + abs(x1 - x2)) ** -5")
    study = (
        THREE_YAML
        + "model: {python: m.py:f}\nmethods: {gp: {runs: 32}}\nkernels: [quadratic]\ntolerance: 1e-5\n"
    )
    write(tmp_path, {"m.py": source, "s.yaml": study})
    cli(tmp_path, "run", "s.yaml")
    write(tmp_path, {"s.yaml": study + "derived: {z: exp(9 * x3)}"})
    cli(tmp_path, "run", "s.yaml")
    assert count_lines(tmp_path / "calls") == 32
    assert pick(read(tmp_path / "results/s"), output="z") == pytest.approx([0, 0, 1], abs=0.01)
    write(tmp_path, {"s.yaml": study + "derived: {z: log(x3 - 0.5)}"})
    cli(tmp_path, "run", "s.yaml", status=1)
    assert [
        path.name
        for path in (tmp_path / "results/s").rglob("*.*")
        if {"work", "store", ".snakemake", ".kbsi-results", "earlier-result"}.isdisjoint(path.parts)
    ] == ["runs.csv"]
    assert read(tmp_path / "results/s", "runs").y.notna().all()


@pytest.mark.parametrize("style", MODELS)
def test_progress_starts_from_what_is_stored(tmp_path, style):
    study = THREE_YAML + "model: {python: m.py:f}\nmethods: {gp: {rounds: 1}}"
    write(tmp_path, {"m.py": MODELS[style], "s.yaml": study})
    simulate(tmp_path, {"python": "m.py:f"}, 25, THREE)
    write_plan(load_studies(tmp_path / "s.yaml")[0], tmp_path / "out", Site(2))
    progress = progress_of(Plan.read(tmp_path / "out/work"))
    assert (progress.done, progress.total) == (25, 60)


@pytest.fixture
def release_0_1(tmp_path):
    """Whole results folders that `kbsi run --cores 2` of release 0.1 wrote, with litter among their files."""
    zipfile.ZipFile(ROOT / "tests/support/release-0.1.zip").extractall(tmp_path)
    return tmp_path


@pytest.mark.parametrize("name", ["command", "keywords", "vectorised"])
@pytest.mark.long
def test_results_of_the_last_release_run_again_with_no_simulator_call(release_0_1, name):
    write(release_0_1, {"case/Thumbs.db": "since"})
    before = read(release_0_1 / "results" / name, "runs")
    cli(release_0_1, "run", f"{name}.yaml")
    assert not list(release_0_1.rglob("called"))
    assert read(release_0_1 / "results" / name, "runs").equals(before)
    assert pick(read(release_0_1 / "results" / name)) == pytest.approx([0.2, 0.8, 0], abs=0.01)

    def said():
        return write_plan(
            load_studies(release_0_1 / f"{name}.yaml")[0], release_0_1 / "results" / name, Site(2)
        )

    (release_0_1 / "case/.DS_Store").unlink()
    assert said() == []
    write(release_0_1, {"case/factor": "3"})
    with pytest.raises(InputError, match=r"has changed \(case\)"):
        said()


@pytest.fixture
def rounds_0_2(tmp_path):
    """Studies in rounds that release 0.2 ran, without their work folders. The model logs to `called`."""
    zipfile.ZipFile(ROOT / "tests/support/rounds-0.2.zip").extractall(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_rounds_that_another_emulator_chose_go_on_with_their_runs(rounds_0_2):
    before = read(rounds_0_2 / "results/rounds", "runs")
    for name in before.id[26:]:  # as if it had been stopped two runs into its last round
        next(rounds_0_2.glob(f"results/rounds/store/*/runs/*/{name}.json")).unlink()
    cli(rounds_0_2, "run", "rounds.yaml")
    after = read(rounds_0_2 / "results/rounds", "runs")
    assert set(before.id[:26]) <= set(after.id)
    assert (len(after), count_lines(rounds_0_2 / "called")) == (36, 10)


@pytest.mark.slow
def test_a_tolerance_uses_every_round_that_is_paid_for(rounds_0_2):
    before, study = read(rounds_0_2 / "results/tolerance", "runs"), rounds_0_2 / "tolerance.yaml"
    study.write_text(study.read_text().replace("tolerance: 0.0012", "tolerance: 0.3"))
    cli(rounds_0_2, "run", study.name)
    assert set(read(rounds_0_2 / "results/tolerance", "runs").id) == set(before.id)
    assert not (rounds_0_2 / "called").exists()
