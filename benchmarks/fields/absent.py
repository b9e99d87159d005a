"""Maps of outputs that only some runs have, against fresh runs: python -m benchmarks.fields.absent [NAME]

The battery needs PyBaMM, which the project does not install.
"""

import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation
from scipy.stats import qmc

import kbsi
from kbsi.study.loading import load_studies

FOLDER = Path(__file__).parent / "real"
FRESH_RUNS = 1024


def battery(point, maps):
    from benchmarks.fields.real.cell import discharge

    voltage = discharge(*point)["V"]
    return np.interp(maps.t, voltage.t, voltage, right=np.nan)


def plate(point, maps):
    from benchmarks.fields.real.plate import plate

    points, cells, stress = plate(*point)
    interpolate = LinearTriInterpolator(Triangulation(*points[:, :2].T, cells), stress)
    return interpolate(maps.x.clip(1e-6, 60 - 1e-6), maps.y.clip(1e-6, 40 - 1e-6)).filled(np.nan)


def compare(name, fresh, maps):
    """`fresh` is (2, runs, cells). Its two sets differ by about twice the error of their mean."""
    with warnings.catch_warnings(action="ignore"):  # of cells that no run has
        by_set = {
            "present": np.isfinite(fresh).mean(1),
            "mean": np.nanmean(fresh, 1),
            "std": np.nanstd(fresh, 1),
        }
    shown, in_all = maps["mean"].notnull().values, np.isfinite(fresh).all((0, 1))
    for label, cells in (("some", shown & ~in_all), ("all", in_all)):
        for key, both in by_set.items():
            truth = both.mean(0)
            held = (maps[f"{key}_low"] <= truth) & (truth <= maps[f"{key}_high"])
            error = abs(maps[key] - truth).values[cells].mean()
            print(
                f"{name}, {cells.sum()} cells in {label} runs:",
                f"{key} error {error:.2g}, held {held.values[cells].mean():.0%},",
                f"between the sets {np.ptp(both, axis=0)[cells].mean():.2g}",
            )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["battery", "plate"]:
        path, out = FOLDER / f"{name}.yaml", Path("benchmarks/output") / name
        subprocess.run([sys.executable, "-m", "kbsi", "run", path, "--out", out], check=True)
        result = kbsi.load_result(out)
        maps, law = result.field(*result.manifest["fields"]), load_studies(path)[0].study.law
        sets = [law.sample(qmc.Sobol(law.width, rng=seed).random(FRESH_RUNS)) for seed in (1, 2)]
        run = {"battery": battery, "plate": plate}[name]
        compare(name, np.array([[run(point, maps) for point in x] for x in sets]), maps)
