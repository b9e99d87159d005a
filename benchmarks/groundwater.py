"""Where to drill the next well in Freyberg's aquifer: kbsi's choice, judged by brute force. It needs mf6."""

import argparse
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import kbsi
from benchmarks.common import OUTPUT, show

STD, RUNS, BRUTE_FORCE = 0.3, 60, 500
RANGES = {"k": (0.9, 2), "recharge": (0.7, 1.3)} | {f"well{j}": (0.5, 1.2) for j in range(1, 7)}


def write_deck(source, folder, edits):
    """Copies the deck with these edits, by suffix, and has it write the head of every active cell."""
    deck = shutil.copytree(source, folder / "deck", copy_function=shutil.copyfile, dirs_exist_ok=True)
    edits = edits | {"nam": ("END PACKAGES", "OBS6 freyberg.obs\nEND PACKAGES")}
    for suffix, (old, new) in edits.items():
        path = deck / f"freyberg.{suffix}"
        path.write_text(re.sub(old, new, path.read_text()))
    domain = (deck / "freyberg.dis").read_text().split("IDOMAIN")[1].split("\n", 2)[2].split()[:800]
    cells = np.argwhere(np.array(domain, int).reshape(40, 20)) + 1
    lines = "".join(f"h_{row}_{col} HEAD 1 {row} {col}\n" for row, col in cells)
    (deck / "freyberg.obs").write_text(f"BEGIN CONTINUOUS FILEOUT heads.csv\n{lines}END CONTINUOUS\n")


def proposed(folder):
    """Returns the study's worth. The forecasts are the flow into the river, and the head at one well."""
    read = {
        "head": {"file": "heads.csv", "columns": r"H_(?P<row>\d+)_(?P<col>\d+)", "row": -1},
        "level": {"file": "heads.csv", "column": "H_29_6", "row": -1},
        "river": {"file": "freyberg.lst", "regex": r"OUT:\s[\s\S]*?RIV =\s+\S+\s+RIV =\s+(\S+)"},
    }
    study = {
        "inputs": {
            name: {"distribution": "uniform", "low": low, "high": high}
            for name, (low, high) in RANGES.items()
        },
        "model": {
            "command": ["mf6"],
            "templates": ["deck"],
            "directory": "deck",
            "read": read,
            "failed_value": -1e30,
        },
        "observations": {"head[10,3]": {"value": 24, "std": STD}},
        "measurable": {"head": {"std": STD}, "recharge": {"std": "10%"}},
        "methods": {"gp": {"runs": RUNS}},
        "kernels": ["quadratic"],
        "on_failure": "drop",
    }
    (folder / "aquifer.yaml").write_text(yaml.safe_dump(study, sort_keys=False))
    subprocess.run([sys.executable, "-m", "kbsi", "run", "aquifer.yaml"], cwd=folder, check=True)
    return kbsi.load_result(folder / "results/aquifer").worth


def simulated(folder, values):
    run = shutil.copytree(folder / "deck", folder / "run", dirs_exist_ok=True)
    for path in (run / f"freyberg.{suffix}" for suffix in ("npf", "wel", "rch")):
        path.write_text(
            re.sub(r"\{\{(.*?)\}\}", lambda found: str(eval(found[1], dict(values))), path.read_text())
        )
    subprocess.run(["mf6"], cwd=run, check=True, capture_output=True)
    heads = pd.read_csv(run / "heads.csv").iloc[-1, 1:]
    river = re.findall(r"RIV =\s+\S+\s+RIV =\s+(\S+)", (run / "freyberg.lst").read_text())[-1]
    return pd.concat([heads, pd.Series({"river": float(river), "level": heads["H_29_6"]})])


def spreads_left(runs, forecast, rng):
    """Returns each cell's √E Var[forecast | readings], by weighing the runs against each one's reading."""
    known = np.exp(-(((runs["H_10_3"] - 24) / STD) ** 2) / 2).to_numpy()
    y, errors, left = runs[forecast].to_numpy(), STD * rng.standard_normal(len(runs)), {}
    for cell, heads in runs.filter(like="H_").items():
        heads = heads.to_numpy()
        weights = known * np.exp(-((((heads + errors)[:, None] - heads) / STD) ** 2) / 2) + 1e-300
        weights /= weights.sum(axis=1, keepdims=True)
        left[cell] = np.sqrt(np.average(weights @ y**2 - (weights @ y) ** 2, weights=known))
    return pd.Series(left)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("deck", type=Path, help="the folder of modflowpy/flopy's example mf6-freyberg")
    folder, rng = OUTPUT / "groundwater", np.random.default_rng(0)
    wells = iter(range(1, 7))
    edits = {
        "npf": (r"FACTOR 1\.", "FACTOR {{k}}"),
        "wel": (r"-[\d.]+e-\d+", lambda rate: f"{{{{{rate[0]}*well{next(wells)}}}}}"),
        "rch": (r"1\.6000e-09", "{{1.6e-9*recharge}}"),
    }
    write_deck(parser.parse_args().deck, folder, edits)
    worth, rows = proposed(folder), {}
    draws = ({name: rng.uniform(*ends) for name, ends in RANGES.items()} for _ in range(BRUTE_FORCE))
    runs = pd.DataFrame([simulated(folder, values) for values in draws])
    for forecast in ("river", "level"):
        best = (
            worth[(worth.output == forecast) & worth.measurement.str.startswith("head")]
            .nsmallest(1, "estimate")
            .iloc[0]
        )
        left = spreads_left(runs, forecast, rng)
        own = left["H_" + "_".join(re.findall(r"\d+", best.measurement))]
        rows[forecast] = {
            "well": best.measurement,
            "kbsi": best.estimate,
            "brute force": own,
            "wells that are worse": (left > own).mean(),
        }
    show("The standard deviation that the proposed well leaves", pd.DataFrame(rows).T)


if __name__ == "__main__":
    main()
