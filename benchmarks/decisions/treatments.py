"""The gains of Brennan's two treatments, from the table of Sheffield-Accelerated-VoI/SAVI."""

import argparse
import itertools
from pathlib import Path

import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import show

MEANS = [1000, 0.1, 5.2, 400, 0.7, 0.3, 3, 0.25, -0.1, 0.5, 1500, 0.08, 6.1, 0.8, 0.3, 3, 0.2, -0.1, 0.5]
STDS = [1, 0.02, 2, 200, 0.1, 0.1, 0.5, 0.1, 0.02, 0.2, 1, 0.02, 1, 0.1, 0.05, 1, 0.05, 0.02, 0.2]
GAINS = {(5, 14): 248, (5, 6, 14, 15): 842, (7, 16): 536, tuple(range(1, 20)): 1049}  # by brute force


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    x, costs, effects = (pd.read_csv(folder / f"{name}.csv") for name in ("parameters", "costs", "effects"))
    groups = {f"set{k + 1}": [f"theta{j}" for j in members] for k, members in enumerate(GAINS)}
    pairs = itertools.combinations([f"theta{j}" for j in (5, 7, 14, 16)], 2)
    result = kbsi.analyze_runs(
        x,
        pd.DataFrame(1e4 * effects.to_numpy() - costs.to_numpy(), columns=["first", "second"]),
        dict(zip(x, map(stats.norm, MEANS, STDS), strict=True)),
        dependence={"correlation": [[*pair, 0.6] for pair in pairs]},
        groups=groups,
        decision={"maximise": ["first", "second"]},
        kernels=["quadratic"],
        measures=[],
        progress=False,
    )
    print(result)
    gains = result.worth.query("quantity == 'gain'").set_index("measurement")[["estimate", "low", "high"]]
    show("The gains", gains.assign(truth=pd.Series(GAINS.values(), groups)))


if __name__ == "__main__":
    main()
