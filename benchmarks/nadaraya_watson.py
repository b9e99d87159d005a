"""The accuracy of the Nadaraya-Watson emulator."""

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import ONE_CORE, in_parallel, options, show
from benchmarks.emulators import study
from benchmarks.models import unit

PROFILES = {"sine": np.sin, "square": np.square, "tanh": lambda t: np.tanh(2 * t)}


def oblique(profile, seed):
    """A nonlinear function of one random direction among ten inputs, scored on fresh points."""
    direction = stats.uniform_direction(10).rvs(random_state=seed)

    def model(x):
        return PROFILES[profile](6 * (x - 0.5) @ direction)

    result = kbsi.analyze(
        model,
        {f"x{j}": law for j, law in enumerate(unit(10))},
        "nw",
        500,
        kernels=["quadratic"],
        seed=seed,
        **ONE_CORE,
    )
    x = np.random.default_rng(seed).random((5000, 10))
    on_new = 1 - np.mean((result.emulator.predict(x)[:, 0] - model(x)) ** 2) / model(x).var()
    return {
        "profile": profile,
        "reported": result.manifest["emulators"]["nw"]["y"]["q2"],
        "on new points": on_new,
    }


def main():
    given = options(__doc__, 2, ["ishigami", "borehole", "friedman"])
    rows = pd.concat(
        in_parallel(
            study, [(name, seed, "nw", 1000) for name in given.names for seed in given.seeds], given.workers
        )
    )
    largest = (
        rows.query("kernel == 'quadratic'")
        .groupby(["model", "seed"])
        .error.max()
        .groupby("model")
        .agg(["median", "max"])
    )
    show(
        "Largest Sobol' error with 1,000 runs, and the four kernels' intervals",
        largest.join(rows.groupby("model").agg({"held": "mean", "seconds": "median"})),
    )
    scores = pd.DataFrame(
        in_parallel(oblique, [(profile, seed) for profile in PROFILES for seed in given.seeds], given.workers)
    )
    show("Lowest Q² along one oblique direction, with 500 runs", scores.groupby("profile").min())


if __name__ == "__main__":
    main()
