"""The README and the tutorial, run as they are written, from a wheel in an empty folder."""

import os
import re
import shlex
import subprocess
import sys
import zipfile

import pytest

from tests.support.helpers import BLOCK, ROOT, cli, pick, read


@pytest.fixture(scope="module")
def from_a_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True
    )
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder)
    return os.environ | {"PYTHONPATH": str(folder)}


def follow(page, folder, environment):
    """A block after a file's name is saved, Python is run, and so is every kbsi command."""
    printed = ""
    for name, language, text in BLOCK.findall((ROOT / page).read_text()):
        if name:
            (folder / name).write_text(text)
        elif language == "python":
            done = subprocess.run(
                [sys.executable, "-c", text], cwd=folder, env=environment, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
            printed += done.stdout
        elif language == "sh":
            for words in (
                shlex.split(line, comments=True) for line in text.splitlines() if line.startswith("kbsi ")
            ):
                printed += cli(folder, *words[1:], env=environment)
    return printed


def test_the_readme(tmp_path, from_a_wheel):
    printed = follow("README.md", tmp_path, from_a_wheel)
    assert "Q matters most for overflow" in printed
    assert "x1 matters most for y" in printed
    indices = read(tmp_path / "results" / "flood")
    published = {
        "first": [0.345, 0.134, 0.19, 0.004, 0.284, 0.036, 0, 0],
        "total": [0.354, 0.142, 0.19, 0.004, 0.284, 0.036, 0, 0],
    }
    for method, error in [("direct", 0.002), ("gp", 0.002), ("nw", 0.02)]:
        for order, values in published.items():
            assert pick(indices, method=method, order=order) == pytest.approx(values, abs=error)


def test_the_tutorial(tmp_path, from_a_wheel):
    printed = follow("docs/tutorial.md", tmp_path, from_a_wheel)
    assert "thickness matters most for hours" in printed
    assert "reached the tolerance" in printed
    assert str(from_a_wheel["PYTHONPATH"]) in (tmp_path / "results/tank/work/snakemake.log").read_text()


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
