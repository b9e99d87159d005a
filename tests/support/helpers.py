import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

ROOT = Path(__file__).parents[2]
UNIT = {"distribution": "uniform", "low": 0, "high": 1}
THREE = dict.fromkeys(["x1", "x2", "x3"], UNIT)
THREE_YAML = "inputs:\n" + "".join(f"  x{j}: {{distribution: uniform, low: 0, high: 1}}\n" for j in (1, 2, 3))
ISHIGAMI_INPUTS = dict.fromkeys(["x1", "x2", "x3"], stats.uniform(-np.pi, 2 * np.pi))
BUDGETS = {"direct": 60_000, "gp": 40, "nw": 120}
BLOCK = re.compile(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)  # in a page, after a file's name
KBSI = [sys.executable, "-m", "kbsi"]


def base(x):
    """Sobol' indices 0.2, 0.8 and 0."""
    return x[:, 0] + 2 * x[:, 1]


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def ishigami_indices():
    """First-order and total, from the closed form."""
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    return np.array([v1, v2, 0]) / (v1 + v2 + v13), np.array([v1 + v13, v2, v13]) / (v1 + v2 + v13)


def units(count):
    return {f"x{j + 1}": UNIT for j in range(count)}


def pick(table, column="estimate", **where):
    """A column of the matching rows. For indices, the default is the quadratic kernel's totals."""
    table = getattr(table, "indices", table)
    if "order" in table:
        where = {"kernel": "quadratic", "order": "total"} | where
    for key, value in where.items():
        table = table[table[key] == value]
    assert len(table), where
    return table[column].to_numpy()


def holds(table, truth, slack=0.001, **where):
    """Whether the matching rows' intervals all come within the slack of the truth."""
    low, high = (pick(table, end, **where) for end in ("low", "high"))
    return bool(np.all((low - slack <= truth) & (truth <= high + slack)))


def steps_in(data, series):
    """The steps of a series in the runs that a table gave."""
    array = data.arrays[series].pieces[0].array
    return array[array.dims[1]].values.tolist()


def paper(model, **where):
    """True indices of the paper's two models."""
    rows = pd.read_csv(Path(__file__).parent / "paper.csv").rename(columns={"index": "truth"})
    return rows[(rows.model == model) & (rows.rho == where["rho"] if where else True)]


def cli(folder, *arguments, status=0, before=(), **options):
    """Runs kbsi as a user would, and returns all that it printed."""
    done = subprocess.run(
        [*before, *KBSI, *map(str, arguments)],
        cwd=folder,
        capture_output=True,
        text=True,
        timeout=500,
        **options,
    )
    printed = done.stdout + done.stderr
    assert done.returncode == status, printed
    assert "Traceback" not in printed
    return printed


def read(folder, name="indices"):
    return pd.read_csv(Path(folder) / f"{name}.csv")


def count_lines(path):
    return len(path.read_text().splitlines()) if path.exists() else 0


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


def need(*programs, root=False):
    """Skips where a program is absent, but never in CI, which installs them all."""
    missing = [name for name in programs if not shutil.which(name)] + ["root"] * (root and os.geteuid() != 0)
    if missing:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {', '.join(missing)}")


def published(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"needs the published table {name}, which is not part of the project")
    return path
