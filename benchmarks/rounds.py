"""Stopping at a tolerance: is the answer within it, and how many runs does it spend?"""

import numpy as np
import pandas as pd

import kbsi
from benchmarks.common import ONE_CORE, in_parallel, options, show
from benchmarks.models import MODELS
from benchmarks.truth import true_indices
from kbsi.methods.base import Method

TOLERANCE, CEILING = 0.02, 500
# The other kernels take far more runs, and so more time.
WITH_ALL_FOUR = ["ishigami", "borehole", "corner_peak", "threshold"]
KERNELS = {"quadratic": ["quadratic"], "all four": None}


def in_rounds(name, kernels, seed):
    model = MODELS[name]

    def analyze(runs, tolerance=None):
        return kbsi.analyze(
            model.function,
            model.inputs,
            "gp",
            runs,
            kernels=KERNELS[kernels],
            seed=seed,
            rounds=None if tolerance else 1,
            tolerance=tolerance,
            **ONE_CORE,
        )

    result = analyze(CEILING, TOLERANCE)
    rows, spent = result.indices.merge(true_indices(name)), result.manifest["runs"]["gp"]["total"]
    reached, fewest = result.manifest["tolerance"]["gp"]["reached"], Method.fewest_runs(len(model.laws))
    # The fewest runs with which a fixed design gets there, in steps of a fifth from the least allowed.
    while reached and fewest < CEILING and (analyze(fewest).indices.eval("high - low") > 2 * TOLERANCE).any():
        fewest = round(1.2 * fewest)
    within = ((rows.estimate - rows.truth).abs() <= TOLERANCE).mean()
    return {
        "kernels": kernels,
        "model": name,
        "reached": reached,
        "spent": spent,
        "within": within,
        "ratio": spent / fewest if reached else np.nan,
    }


def main():
    given = options(__doc__, 1, MODELS)
    cases = [(name, "quadratic", seed) for name in given.names for seed in given.seeds]
    rows = pd.DataFrame(
        in_parallel(
            in_rounds,
            cases + [(name, "all four", given.seeds[0]) for name in given.names if name in WITH_ALL_FOUR],
            given.workers,
        )
    )
    show("By model", rows.groupby(["kernels", "model"], sort=False).mean())
    pooled = {"reached": "mean", "within": "mean", "ratio": lambda ratio: np.exp(np.log(ratio).mean())}
    show(
        "Pooled; the ratio is of the runs spent to the fewest of a fixed design",
        rows.groupby("kernels").agg(pooled),
    )


if __name__ == "__main__":
    main()
