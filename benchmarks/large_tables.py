"""Thousands of runs: the prediction error, the intervals, the time and the memory of a default study."""

import time

import numpy as np
import pandas as pd

import kbsi
from benchmarks.common import options, show
from benchmarks.mechanistic.truth import MODELS, TRUTH_ERROR, true_indices
from benchmarks.simulators import within_paths
from benchmarks.speed import alone, warm_up

# The approximation was developed on the first four, which have 22 to 28 inputs.
NAMES = [
    "clay_settlement",
    "corridor_time",
    "river_oxygen",
    "tranche_loss",
    "cascade",
    "electricity_price",
    "radon_dose",
]
SIZES = {"large": (800, 8000), "huge": (100_000,)}


def study(name, runs):
    model, rng = MODELS[name], np.random.default_rng(0)
    unseen, x = (model.at(rng.random((count, len(model.laws)))) for count in (10_000, runs))
    y, truth = model.function(x), model.function(unseen)[:, None]
    warm_up()
    started = time.perf_counter()
    result = kbsi.analyze_runs(x, y, model.inputs, progress=False, cores=1)
    seconds, rows = time.perf_counter() - started, result.indices.query("kernel == 'quadratic'")
    rows, true = rows.sort_values("order", kind="stable"), true_indices(name)
    return {
        "prediction error": np.sqrt(np.mean((result.emulator.predict(unseen) - truth) ** 2)) / truth.std(),
        "within paths": within_paths(result.emulator, unseen[:1000], truth[:1000])[0],
        "index error": np.sqrt(np.mean((rows.estimate - true) ** 2)),
        "held": np.mean((rows.low - TRUTH_ERROR <= true) & (true <= rows.high + TRUTH_ERROR)),
        "seconds": seconds,
    }


def main():
    given = options(f"{__doc__} Add 'huge' to the names for 100,000 runs.", 1, NAMES)
    sizes = SIZES["huge" if "huge" in given.names else "large"]
    for name in (name for name in given.names if name in MODELS):
        true_indices(name)  # so that its memory does not count
        found = {runs: alone(study, name, runs) for runs in sizes}
        show(name, pd.DataFrame({runs: row | {"GB": memory} for runs, (row, memory) in found.items()}).T)


if __name__ == "__main__":
    main()
