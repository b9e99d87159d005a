"""Every stored run counts, whatever law, design or budget brought it about."""

import itertools
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import kbsi
from kbsi.base.workers import Workers
from kbsi.pipeline.plan import Plan, Site
from kbsi.pipeline.planning import write_plan
from kbsi.pipeline.stored_steps import StoredStep
from kbsi.stages import sampling
from kbsi.stages.concluding import concluded
from kbsi.study.loading import load_content
from tests.support.helpers import THREE, THREE_YAML, UNIT, cli, count_lines, pick, read, units
from tests.support.simulating import write

MODELS = {
    "keyword": "def f(x1, x2, x3):\n    open('calls', 'a').write('\\n')\n    return x1 + 2 * x2\n",
    "vectorised": "def f(x):\n    return x @ [1, 2, 0]\n",
}


def between(low, high):
    return {"distribution": "uniform", "low": low, "high": high}


def run(folder, inputs=THREE, analyse=True, **keys):
    """Does a study's steps as its jobs would. Returns its result or its runs, and the points of new runs."""
    content = {"inputs": inputs, "model": {"python": "m.py:f"}, "kernels": ["quadratic"], **keys}
    write_plan(load_content(content, folder), folder / "out", Site(1))
    plan, made = Plan.read(folder / "out/work"), []
    for round_ in plan.rounds:
        step = StoredStep(plan, round_, "design")
        design = step.result()
        for chunk, is_new in sampling.simulate(
            step.study, step.simulator, design, slice(0, design.size), step.store
        ):
            made += map(tuple, design.at(chunk.rows)) if is_new else []
    last = [StoredStep(plan, round_, "indices") for round_ in plan.rounds if round_.is_last]
    return concluded(last, Workers())[0] if analyse else last[0].own_runs(), made


@pytest.mark.parametrize("style", MODELS)
def test_a_larger_budget_makes_only_what_is_lacking(tmp_path, style):
    write(tmp_path, {"m.py": MODELS[style]})
    before, _ = run(tmp_path, analyse=False, methods={"gp": {"runs": 30, "rounds": 3}})
    after, made = run(tmp_path, methods={"gp": {"runs": 36, "rounds": 3}})
    assert len(made) == 6
    assert set(before.ids) < set(after.runs.id) and len(after.runs) == 36
    assert after.tests.dependent.tolist()[:2] == [True, True]
    shutil.rmtree(tmp_path / "out/work")
    again, made = run(tmp_path, methods={"gp": {"runs": 36, "rounds": 3}})
    assert not made and again.indices.equals(after.indices) and again.runs.equals(after.runs)


@pytest.mark.parametrize("style", MODELS)
@pytest.mark.parametrize("high", [0.99, 1.01])
def test_a_bound_that_moves_by_a_hundredth_costs_no_run(tmp_path, style, high):
    write(tmp_path, {"m.py": MODELS[style]})
    before, _ = run(tmp_path, analyse=False, methods={"gp": {"runs": 30}})
    after, made = run(tmp_path, THREE | {"x2": between(0, high)}, methods={"gp": {"runs": 30}})
    assert not made and set(after.runs.id) == set(before.ids)
    assert pick(after) == pytest.approx(np.array([1, 4 * high**2, 0]) / (1 + 4 * high**2), abs=0.001)
    assert after.tests.dependent.tolist()[:2] == [True, True] and not after.warnings


@pytest.mark.long
def test_a_narrowed_range_keeps_all_runs_and_counts_none_as_its_sample(tmp_path):
    write(
        tmp_path,
        {"m.py": "import numpy as np\ndef f(x):\n    return np.exp(3 * x[:, 0]) * x[:, 1:].sum(1)\n"},
    )
    run(tmp_path, units(15), analyse=False, methods={"gp": {"runs": 170}})
    narrow = units(15) | {"x1": between(0.475, 0.525)}
    result, made = run(tmp_path, narrow, methods={"gp": {"runs": 170}}, measures=["hsic"])
    assert not made and result.manifest["runs"]["gp"] == {"total": 170, "failed": 0, "reused": 170}
    mean, square = ((np.exp(k * 0.525) - np.exp(k * 0.475)) / (k * 0.05) for k in (3, 6))
    std = np.sqrt(square * (49 + 14 / 12) - (7 * mean) ** 2)
    estimate, low, high = (
        pick(result.outputs, key, statistic="std")[0] for key in ("estimate", "low", "high")
    )
    assert low < std < high and estimate == pytest.approx(std, rel=0.01)
    assert result.hsic.estimate.isna().all()


CHANGES = st.tuples(st.sampled_from([0.5, 0.99, 1, 1.3]), st.integers(20, 44), st.sampled_from([1, 1, 2, 3]))


@pytest.mark.long
@settings(max_examples=8, deadline=None)
@given(st.lists(CHANGES, min_size=3, max_size=4), st.sampled_from(list(MODELS)))
@example([(1, 24, 1), (0.5, 30, 2), (1, 24, 1), (1, 36, 3)], "keyword")
def test_no_run_is_made_twice_left_unused_or_beyond_the_budget(changes, style):
    with tempfile.TemporaryDirectory() as name:
        write(folder := Path(name), {"m.py": MODELS[style]})
        paid = []
        for high, budget, rounds in changes:
            inputs, methods = THREE | {"x1": between(0, high)}, {"gp": {"runs": budget, "rounds": rounds}}
            runs, made = run(folder, inputs, analyse=False, methods=methods)
            assert len(made) == max(budget - len(paid), 0) and all(point[0] <= high for point in made)
            paid += made
            assert sorted(map(tuple, runs.x)) == sorted(set(paid)) == sorted(paid)
            assert np.allclose(runs.y[:, 0], runs.x @ [1, 2, 0])


def test_a_law_far_from_the_stored_runs_gets_no_numbers_until_it_has_runs(tmp_path):
    write(tmp_path, {"m.py": MODELS["keyword"]})
    run(tmp_path, analyse=False, methods={"gp": {"runs": 24}})
    moved = THREE | {"x1": between(3, 5)}
    result, _ = run(tmp_path, moved, methods={"gp": {"runs": 24}})
    assert result.indices.estimate.isna().all() and "100% of this law lies beyond" in result.warnings[0]
    result, made = run(tmp_path, moved, methods={"gp": {"runs": 48}})
    assert len(made) == 24 and pick(result) == pytest.approx([0.5, 0.5, 0], abs=0.005)


def test_only_failures_within_the_law_count(tmp_path):
    write(tmp_path, {"m.py": "def f(x1, x2, x3):\n    assert x1 < 0.8\n    return x1 + 2 * x2\n"})
    before, _ = run(tmp_path, analyse=False, methods={"gp": {"runs": 30}}, on_failure="drop")
    with pytest.raises(kbsi.StudyError, match="of 30 runs failed"):
        run(tmp_path, THREE | {"x2": between(0, 1.1)}, analyse=False, methods={"gp": {"runs": 30}})
    runs, made = run(tmp_path, THREE | {"x1": between(0, 0.8)}, analyse=False, methods={"gp": {"runs": 30}})
    assert len(made) == before.failed.sum() > 0 and not runs.failed.any()


def test_a_label_that_is_fixed_later_is_learnt_from_the_other_labels_runs(tmp_path):
    write(tmp_path, {"m.py": "def f(x1, x2, kind):\n    return x1 + x2 * (2 if kind == 'a' else 0.5)\n"})
    kind = {"distribution": "categorical", "values": ["a", "b"], "probabilities": [0.6, 0.4]}
    inputs = {"x1": UNIT, "x2": UNIT, "kind": kind}
    run(tmp_path, inputs, analyse=False)
    result, made = run(tmp_path, inputs, vary=["x1", "x2"])
    assert not made and pick(result) == pytest.approx([0.2, 0.8], abs=0.005)


def test_compared_methods_keep_to_their_own_budgets(tmp_path):
    write(tmp_path, {"m.py": MODELS["keyword"]})
    methods = {"gp": {"runs": 20}, "nw": {"runs": 50}, "direct": {"runs": 1500}}
    for high in (1, 0.99):
        result, _ = run(tmp_path, THREE | {"x1": between(0, high)}, methods=methods)
        counts = result.manifest["runs"]
        assert (counts["gp"]["total"], counts["nw"]["total"], counts["direct"]["reused"]) == (20, 50, 0)
    assert counts["gp"]["reused"] == 20


def test_without_reuse_a_study_is_as_on_an_empty_store(tmp_path):
    write(tmp_path, {"a/m.py": MODELS["keyword"], "b/m.py": MODELS["keyword"]})
    run(tmp_path / "a", THREE | {"x1": between(0, 1000)}, analyse=False)
    found = [run(tmp_path / name, analyse=False, methods={"gp": {"reuse": name == "b"}})[0] for name in "ab"]
    assert found[0].ids == found[1].ids


def test_each_level_of_fidelity_keeps_its_runs(tmp_path):
    write(tmp_path, {"m.py": "def f(x1, x2, x3, cells):\n    return x1 + 2 * x2 + x1 / cells\n"})
    for high, costly, lacking in ((1, 8, 38), (0.9, 8, 0), (0.9, 12, 4)):
        levels = {"name": "cells", "levels": [{"value": 5, "runs": 30}, {"value": 50, "runs": costly}]}
        result, made = run(tmp_path, THREE | {"x1": between(0, high)}, fidelity=levels)
        assert len(made) == lacking and result.runs.cells.value_counts().to_dict() == {5: 30, 50: costly}
    assert pick(result)[0] == pytest.approx(1 / (1 + (2 / 0.9 / 1.02) ** 2), abs=0.01)


@pytest.mark.slow
def test_the_commands_say_what_they_take_from_the_store(tmp_path):
    def study(high, runs):
        text = THREE_YAML.replace("high: 1", f"high: {high}", 1) + f"methods: {{gp: {{runs: {runs}}}}}\n"
        write(tmp_path, {"s.yaml": text + "model: {python: m.py:f}\nkernels: [quadratic]"})

    write(tmp_path, {"m.py": MODELS["keyword"]})
    study(1, 40)
    cli(tmp_path, "run", "s.yaml")
    old = read(tmp_path / "results/s", "runs")
    for (runs, calls), command in itertools.product([(40, 40), (56, 56)], ["check", "run"]):
        study(0.5, runs)
        assert "takes 40 stored runs" in cli(tmp_path, command, "s.yaml")
        assert count_lines(tmp_path / "calls") == (calls if command == "run" else 40)
    manifest, runs = (
        json.loads((tmp_path / "results/s/manifest.json").read_text()),
        read(tmp_path / "results/s", "runs"),
    )
    assert manifest["runs"]["gp"] == {"total": 56, "failed": 0, "reused": 40}
    assert set(runs.id[:40]) == set(old.id)
    assert pick(read(tmp_path / "results/s")) == pytest.approx([0.25 / 4.25, 4 / 4.25, 0], abs=0.002)
    # No held-out run is a near copy of a reused one, as it would be in the usual sequence.
    assert not np.isin(runs.x2[40:].round(9), old.x2.round(9)).any()
