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
    with warnings.catch_warnings(action="ignore"):  # of cells that no run has
        truths = {
            "present": np.isfinite(fresh).mean(0),
            "mean": np.nanmean(fresh, 0),
            "std": np.nanstd(fresh, 0),
        }
    shown = maps["mean"].notnull().values
    for label, cells in (("some", shown & (truths["present"] < 1)), ("all", truths["present"] == 1)):
        for key, truth in truths.items():
            held = (maps[f"{key}_low"] <= truth) & (truth <= maps[f"{key}_high"])
            error = abs(maps[key] - truth).values[cells].mean()
            print(
                f"{name}, {cells.sum()} cells in {label} runs:",
                f"{key} error {error:.2g}, held {held.values[cells].mean():.0%}",
            )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["battery", "plate"]:
        path, out = FOLDER / f"{name}.yaml", Path("benchmarks/output") / name
        subprocess.run([sys.executable, "-m", "kbsi", "run", path, "--out", out], check=True)
        result = kbsi.load_result(out)
        maps, law = result.field(*result.manifest["fields"]), load_studies(path)[0].study.law
        x = law.sample(qmc.Sobol(law.width, rng=1).random(FRESH_RUNS))
        run = {"battery": battery, "plate": plate}[name]
        compare(name, np.array([run(point, maps) for point in x]), maps)
