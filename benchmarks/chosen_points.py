"""Where do points chosen for the indices do better than the plain sequence?

Both designs start from the same half of a model's runs. One then adds two batches of chosen points, on every
model. Rounds choose half of their points, and only where the GP models the output's logarithm.
"""

import numpy as np
import pandas as pd

import kbsi
from benchmarks.common import in_parallel, options, show
from benchmarks.emulators import FLOOR
from benchmarks.models import MODELS
from benchmarks.truth import true_indices
from kbsi.emulators.acquisition import most_telling
from kbsi.emulators.base import Task
from kbsi.emulators.gp.regressor import GaussianProcess
from kbsi.inputs.sequences import halton_points, sobol_points
from kbsi.study.declarations import law_from


def compare(name, seed):
    model, rng = MODELS[name], np.random.default_rng(seed)
    law = law_from(model.inputs, None, False)
    plain = law.sample(halton_points(law.d, model.runs, rng))
    x = plain[: model.runs // 2]
    for size in (round(0.7 * model.runs), model.runs):
        y = model.function(x)
        gp = GaussianProcess.fit(x, y, Task(law, y.min(), y.max(), {}), None)
        x = np.vstack(
            [x, most_telling([gp], law, law.sample(sobol_points(law.d, 1024, rng)), size - len(x), rng)]
        )
    found = {"model": name, "fit": "logarithm" if gp.gains_from_chosen_runs() else "plain"}
    for design, points in (("plain", plain), ("chosen", x)):
        rows = kbsi.analyze_runs(
            points, model.function(points), model.inputs, kernels=["quadratic"]
        ).indices.merge(true_indices(name))
        found[f"{design} error"] = max(np.sqrt(np.mean((rows.estimate - rows.truth) ** 2)), FLOOR)
        found[f"{design} width"] = max((rows.high - rows.low).max() / 2, FLOOR)
    return found


def main():
    given = options(__doc__, 2, [name for name, model in MODELS.items() if len(model.laws) <= 10])
    rows = pd.DataFrame(
        in_parallel(compare, [(name, seed) for name in given.names for seed in given.seeds], given.workers)
    )
    logs = np.log(rows.set_index(["model", "fit"]))
    gains = pd.DataFrame(
        {what: logs[f"plain {what}"] - logs[f"chosen {what}"] for what in ("error", "width")}
    )
    show("Gain of chosen points (above 1 is better)", np.exp(gains.groupby("model", sort=False).mean()))
    show(
        "Geometric mean, and its standard error as a factor",
        np.exp(gains.groupby("fit").agg(["mean", "sem"])),
    )


if __name__ == "__main__":
    main()
