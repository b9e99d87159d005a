"""A field's time and memory: against a scalar study of the same model, and as the cells grow."""

import numpy as np
import pandas as pd

import kbsi
from benchmarks.common import show
from benchmarks.fields.models import MODELS, burning_ring, well_field
from benchmarks.speed import alone, timed, warm_up


def seconds(function, side, runs, scalar):
    """Of a default study, from runs that are already made."""
    inputs, rng = MODELS[function.__name__].inputs, np.random.default_rng(0)
    x = np.column_stack([law.rvs(runs, random_state=rng) for law in inputs.values()])
    y = np.empty((runs, side, side))
    for run in range(runs):
        y[run] = function(x[[run]], side)[0]
    warm_up()
    return timed(kbsi.analyze_runs, x, y.mean(axis=(1, 2)) if scalar else y, inputs, progress=False)


def main():
    for function in (well_field, burning_ring):
        cases = {"the mean, 100 runs": (100, 100, True), "10,000 cells, 100 runs": (100, 100, False)}
        cases |= {f"{side**2:,} cells, 200 runs": (side, 200, False) for side in (100, 316, 1000)}
        rows = {name: alone(seconds, function, *case) for name, case in cases.items()}
        show(function.__name__, pd.DataFrame(rows, ["seconds", "GB"]).T)


if __name__ == "__main__":
    main()
