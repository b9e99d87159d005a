"""Where do rounds with chosen points reach a tolerance with fewer runs than the plain sequence?

Each study runs twice: choosing half of every round on any model, and never choosing. kbsi itself chooses
only where the GP models the output's logarithm.
"""

from unittest import mock

import numpy as np
import pandas as pd

import kbsi
from benchmarks.common import in_parallel, options, show
from benchmarks.emulators import FLOOR
from benchmarks.models import MODELS
from benchmarks.truth import true_indices
from kbsi.emulators.gp.regressor import GaussianProcess

TOLERANCE, CEILING = 0.01, 300


def compare(name, seed):
    model, spent, errors = MODELS[name], [], []
    for choosing in (True, False):
        with mock.patch.object(GaussianProcess, "gains_from_chosen_runs", return_value=choosing):
            result = kbsi.analyze(
                model.function,
                model.inputs,
                "gp",
                CEILING,
                kernels=["quadratic"],
                seed=seed,
                tolerance=TOLERANCE,
            )
        rows = result.indices.merge(true_indices(name))
        spent.append(result.manifest["runs"]["gp"]["total"])
        errors.append(max(np.sqrt(np.mean((rows.estimate - rows.truth) ** 2)), FLOOR))
    return {
        "model": name,
        "fit": "logarithm" if result.emulator.regressors[0].gains_from_chosen_runs() else "plain",
        "runs": spent[1] / spent[0],
        "error at the stop": errors[1] / errors[0],
    }


def main():
    given = options(__doc__, 3, [name for name, model in MODELS.items() if len(model.laws) <= 10])
    rows = pd.DataFrame(
        in_parallel(compare, [(name, seed) for name in given.names for seed in given.seeds], given.workers)
    )
    gains = np.log(rows.set_index(["model", "fit"]))
    show("Gain of chosen points (above 1 is better)", np.exp(gains.groupby("model", sort=False).mean()))
    show(
        "Geometric mean, and its standard error as a factor",
        np.exp(gains.groupby("fit").agg(["mean", "sem"])),
    )


if __name__ == "__main__":
    main()
