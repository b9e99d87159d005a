"""Published hydrocode runs of three impacts on aluminium (Walters et al. 2018), from lanl/SEPIA."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import kbsi
from benchmarks.common import show

SHOTS, FITTED = (104, 105, 106), 110
ERROR = 10  # m/s
FEATURES = [f"V{k}" for k in range(1, 11)]  # times and velocities, by turns
VELOCITIES, UNIT = FEATURES[1::2], 1e4  # the simulated ones times this are in m/s


def read(folder):
    """Returns the inputs with their laws, the simulated features, and the measured ones."""
    x = pd.read_csv(folder / "Al.trial5.design.txt", sep=r"\s+")
    laws = {name: stats.uniform(x[name].min(), np.ptp(x[name])) for name in x}

    def features(kind, unit):
        tables = {
            shot: pd.read_csv(folder / f"features_cdf{kind}{shot}S.csv", header=0, names=FEATURES)
            for shot in SHOTS
        }
        for table in tables.values():
            table[VELOCITIES] *= unit
        return pd.concat([table.add_suffix(f"_{shot}") for shot, table in tables.items()], axis=1)

    return x, laws, features("", UNIT), features("_obs", 1).iloc[0]


def peer(x, y, new):
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(x.shape[1]), nu=2.5) + kernels.WhiteKernel(
        1e-3
    )
    process = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=2, random_state=0)
    with warnings.catch_warnings(action="ignore"):
        return process.fit((x - x.mean()) / x.std(), y).predict((new - x.mean()) / x.std())


def emulation(x, laws, y, _):
    x, y = (
        table.sample(frac=1, random_state=0) for table in (x, y)
    )  # the file runs from the centre outwards
    result = kbsi.analyze_runs(
        x[:FITTED], y[:FITTED], laws, kernels=["quadratic"], measures=[], progress=False
    )
    new, truth = x[FITTED:], y[FITTED:]
    low, high = np.quantile(result.emulator.sample(new), [0.025, 0.975], axis=0)
    by_peer = np.column_stack([peer(x[:FITTED], y[name][:FITTED], new) for name in y])
    table = pd.DataFrame(
        {
            "kbsi": ((result.emulator.predict(new) - truth) ** 2).mean() ** 0.5 / truth.std(),
            "scikit-learn": ((by_peer - truth) ** 2).mean() ** 0.5 / truth.std(),
            "held": ((low <= truth) & (truth <= high)).mean(),
        }
    )
    show(f"From {FITTED} runs: the error on the others, over their standard deviation", table)
    print(f"kbsi is ahead on {(table.kbsi < table['scikit-learn']).sum()} of {len(table)} outputs.")
    print(f"`sample` holds {table.held.mean():.1%}, and {table.held.min():.1%} at worst.")


def calibration(x, laws, y, measured):
    """Calibrates to the velocities of the first two shots, and predicts those of the third."""
    rows = x.sample(300, random_state=0).index
    names = [f"{feature}_{shot}" for shot in SHOTS for feature in VELOCITIES[1:]]  # the authors' choice
    unseen = [name for name in names if name.endswith(str(SHOTS[-1]))]
    seen = {name: {"value": measured[name], "std": ERROR} for name in names if name not in unseen}
    keys = {"observations": seen, "as_is": names, "kernels": ["quadratic"], "measures": [], "progress": False}
    result = kbsi.analyze_runs(x.loc[rows], y.loc[rows, names], laws, **keys)
    after = result.manifest["conditions"]["observations"]["outputs"]
    low, median, high = np.transpose([after[name]["after"] for name in unseen])
    table = pd.DataFrame({"measured": measured[unseen], "5%": low, "50%": median, "95%": high})
    reach = np.hypot(np.where(table.measured > median, high - median, median - low), 1.645 * ERROR)
    show("The third shot", table.assign(**{"held, with its error": abs(table.measured - median) < reach}))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=["emulation", "calibration"])
    given = parser.parse_args()
    globals()[given.part](*read(given.folder))


if __name__ == "__main__":
    main()
