"""A real simulator: the Gaussian process is fitted to 120 of its 2,000 runs, and predicts the others.

The runs are those of a water-supply model in Reed et al. (2022), "Addressing Uncertainty in MultiSector
Dynamics Research" (IMMM-SFA/msd_uncertainty_ebook). They are not part of kbsi.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import show
from benchmarks.simulators import within_paths

FITTED = 120


def judged(folder, seed):
    """Each output, with the share of the runs on its commonest value, which any emulator finds easy."""
    x, y = (
        np.loadtxt(folder / name, delimiter=",") for name in ("DU_Factors.csv", "short_term_performance.csv")
    )
    fitted, unseen = np.split(np.random.default_rng(seed).permutation(len(y)), [FITTED])
    columns = np.flatnonzero(np.ptp(y[fitted], axis=0))
    y = y[:, columns]
    inputs = {f"x{j + 1}": stats.uniform(values.min(), np.ptp(values)) for j, values in enumerate(x.T)}
    emulator = kbsi.analyze_runs(x[fitted], y[fitted], inputs, kernels=["quadratic"], measures=[]).emulator
    table = {
        "output": columns + 1,
        "commonest": [np.unique(each, return_counts=True)[1].max() / len(y) for each in y.T],
        "q2": 1 - np.mean((emulator.predict(x[unseen]) - y[unseen]) ** 2, axis=0) / y[unseen].var(axis=0),
        "held": within_paths(emulator, x[unseen], y[unseen]),
    }
    return pd.DataFrame(table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with DU_Factors.csv and short_term_performance.csv")
    parser.add_argument("--seeds", type=int, default=3)
    given = parser.parse_args()
    rows = pd.concat([judged(given.folder, seed) for seed in range(given.seeds)])
    show("Unseen runs: Q², and the share within the paths' 95% range", rows.groupby("output").mean())
    print(f"\nPooled, the paths held {rows.held.mean():.1%}.")


if __name__ == "__main__":
    main()
