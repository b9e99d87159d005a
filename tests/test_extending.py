"""The recipes in docs/architecture.md, and the rules that keep them to one file each."""

import ast
import os
import tomllib

import pytest

import kbsi
from kbsi.anova.functionals import Af
from kbsi.indices.definitions import INDICES, Index, Term
from kbsi.methods import METHODS
from tests.support.helpers import (
    BLOCK,
    ISHIGAMI_INPUTS,
    ROOT,
    THREE_YAML,
    cli,
    ishigami,
    ishigami_indices,
    pick,
    read,
)
from tests.support.simulating import write


@pytest.mark.long
def test_an_emulator_and_a_measure_from_outside_reach_the_results_and_the_report(tmp_path):
    blocks = BLOCK.findall((ROOT / "docs/architecture.md").read_text())
    files = {name: text for name, _, text in blocks if name.endswith(".py")}
    project = next(tomllib.loads(text)["project"] for _, language, text in blocks if language == "toml")
    ((group, entries),) = project["entry-points"].items()
    # What pip would install.
    files["toys-1.dist-info/METADATA"] = "Metadata-Version: 2.1\nName: toys\nVersion: 1\n"
    files["toys-1.dist-info/entry_points.txt"] = "\n".join([f"[{group}]", *map(" = ".join, entries.items())])
    write(tmp_path / "site", files)
    model = "def f(x):\n    return x[:, 0] + 2 * x[:, 1]\n"
    study = f"{THREE_YAML}model: {{python: 'm.py:f'}}\nmethods: {{linear: {{}}}}\nkernels: [quadratic]\n"
    study += "measures: [correlation]\n"
    write(tmp_path, {"m.py": model, "s.yaml": study})
    cli(tmp_path, "run", "s.yaml", env=os.environ | {"PYTHONPATH": str(tmp_path / "site")})

    indices = read(tmp_path / "results/s")
    assert pick(indices, method="linear") == pytest.approx([0.2, 0.8, 0], abs=0.005)
    runs = read(tmp_path / "results/s", "runs")
    pearson = runs[["x1", "x2", "x3"]].corrwith(runs.y).to_numpy()
    assert pick(read(tmp_path / "results/s", "correlation")) == pytest.approx(pearson, abs=1e-5)
    report = (tmp_path / "results/s/report.html").read_text()
    assert "A Bayesian linear emulator was fitted to 30" in report
    assert "correlations in the runs" in report
    assert "Gaussian process" not in report
    with pytest.raises(kbsi.InputError, match="Install or import its plugin"):
        kbsi.load_result(tmp_path / "results/s")


def test_an_index_that_sums_the_indices_of_two_afs(monkeypatch):
    def terms(members, others):
        return [Term(Af.TOTAL, members), Term(Af.FIRST_ORDER, members, weight=-1)]

    shared = Index(name="shared", label="shared-effect", meaning="is the interactions' share.", terms=terms)
    monkeypatch.setitem(INDICES._items, "shared", shared)
    result = kbsi.analyze(ishigami, ISHIGAMI_INPUTS, "direct", 100_000, kernels=["quadratic"])
    first, total = ishigami_indices()
    assert pick(result, order="shared") == pytest.approx(total - first, abs=0.01)


def texts_in(node):
    return {each.value for each in ast.walk(node) if isinstance(each, ast.Constant)}


def nodes_outside(home, kinds):
    for path in (ROOT / "kbsi").rglob("*.py"):
        if not path.is_relative_to(ROOT / home):
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, kinds):
                    yield f"{path.relative_to(ROOT)}:{node.lineno}", node


def test_only_the_methods_know_their_names():
    nodes = nodes_outside("kbsi/methods", (ast.Compare, ast.Dict, ast.Tuple, ast.List, ast.Set))
    assert [place for place, node in nodes if texts_in(node) & set(METHODS)] == []


def test_only_the_definitions_list_the_orders():
    nodes = nodes_outside("kbsi/indices/definitions.py", (ast.Dict, ast.Tuple, ast.List, ast.Set))
    assert [place for place, node in nodes if len(texts_in(node) & set(INDICES)) > 1] == []
