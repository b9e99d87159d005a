"""The direct estimators against the true indices of the paper's two models."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import in_parallel, options, show
from benchmarks.models import MODELS

TRUTH = pd.read_csv(Path(__file__).parents[1] / "tests/support/paper.csv").rename(columns={"index": "truth"})
ROUNDED = 5e-5  # the true values have four decimals
G_KERNELS = ["l1", "quadratic", {"name": "gaussian", "alpha": 1 / 8}, {"name": "laplacian", "alpha": 1 / 4}]
# Table 1 of Lamboni (2023): the test statistics' means over x1 and x2, and over x3 to x10.
PAPER = {
    "l1": (4.937, 4.309),
    "quadratic": (3.577, 2.776),
    "gaussian": (5.217, 4.552),
    "laplacian": (6.021, 5.701),
}


def scored(case, rows):
    held = (rows.low - ROUNDED <= rows.truth) & (rows.truth <= rows.high + ROUNDED)
    return {"case": case, "largest error": (rows.estimate - rows.truth).abs().max(), "held": held.mean()}


def sobol_g(runs, seed):
    model = MODELS["sobol_g"]
    result = kbsi.analyze(model.function, model.inputs, "direct", runs, kernels=G_KERNELS, seed=seed)
    return scored(f"sobol_g, {runs:,} runs", result.indices.merge(TRUTH.query("model == 'sobol_g'")))


def vector(rho, seed):
    result = kbsi.analyze(
        lambda x: np.c_[x[:, 0] + x[:, 1] + 2 * x[:, 0] * x[:, 1], x[:, 0] ** 2 + 2**0.5 * x[:, 1]],
        dict.fromkeys(["x1", "x2"], stats.norm()),
        "direct",
        10**6,
        seed=seed,
        dependence={"correlation": [["x1", "x2", rho]]},
        standardise=False,
        kernels=[
            "l1",
            "l2",
            "quadratic",
            {"name": "gaussian", "alpha": 1 / 40},
            {"name": "laplacian", "alpha": 40**-0.5},
        ],
    )
    return scored(
        f"vector, rho = {rho}", result.indices.query("output == 'joint'").merge(TRUTH[TRUTH.rho == rho])
    )


def paired(seed):
    model = MODELS["sobol_g"]
    kernels = [*G_KERNELS, {"name": "exponential", "alpha": 2**0.5}]
    result = kbsi.analyze(
        model.function, model.inputs, "direct", estimator="paired", kernels=kernels, seed=seed
    )
    tests = result.tests.query("test == 'discrepancy' and kernel != 'exponential'")
    means = tests.groupby(["kernel", ~tests.input.isin(["x1", "x2"])]).statistic.mean()
    return scored("sobol_g, paired", result.indices.merge(TRUTH.query("model == 'sobol_g'"))) | {
        "statistics off by": max(
            abs(means[kernel].to_numpy() - values).max() for kernel, values in PAPER.items()
        ),
        "dependent": tests.dependent.mean(),
        "exponential warned": float(
            any("exponential kernel, a few terms" in text for text in result.warnings)
        ),
    }


def main():
    given = options(__doc__, 10)
    rows = in_parallel(
        sobol_g, [(runs, seed) for runs in (10**4, 10**5, 10**6) for seed in given.seeds], given.workers
    )
    rows += in_parallel(
        vector,
        [(rho, seed) for rho in TRUTH.rho.dropna().unique() for seed in given.seeds[:5]],
        given.workers,
    )
    table = (
        pd.DataFrame(rows)
        .groupby("case", sort=False)
        .agg({"largest error": ["median", "max"], "held": "mean"})
    )
    show("The default estimator", table)
    show(
        "The paper's estimator at its sizes",
        pd.DataFrame(in_parallel(paired, [(seed,) for seed in given.seeds[:3]], given.workers)),
    )


if __name__ == "__main__":
    main()
