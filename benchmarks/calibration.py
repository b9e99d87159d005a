"""How often the 90% ranges hold the inputs behind simulated readings, for each kind of error."""

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import ONE_CORE, in_parallel, options, show
from kbsi.conditions.likelihood import Likelihood
from kbsi.conditions.observations import observed
from kbsi.conditions.readings import Observation
from kbsi.conditions.sampling import Sampler

TIMES, STD = np.linspace(0, 1, 60), 0.05
INPUTS = {"start": stats.uniform(0.5, 1.5), "rate": stats.uniform(1, 4), "ambient": stats.norm(0, 0.3)}
GAPS = abs(TIMES[:, None] - TIMES)


def cooling(x):
    return x[:, 2:] + x[:, :1] * np.exp(-x[:, 1:2] * TIMES)


def normal(covariance):
    return lambda rng: rng.multivariate_normal(0 * TIMES, covariance, method="eigh")


def wave(rng):
    phases = rng.uniform(1, 2) * TIMES + rng.random()
    return rng.normal(size=len(TIMES)) + 2 * np.sin(2 * np.pi * phases)


ERRORS = {  # in standard deviations
    "independent": normal(np.eye(len(TIMES))),
    "lag-1 correlation 0.85": normal(0.85 ** (GAPS / TIMES[1])),
    "a wave of size 2": wave,
    "a process of size 3, length 0.2": normal(np.eye(len(TIMES)) + 9 * np.exp(-(GAPS**2) / 0.08)),
    "a process of size 3, length 0.4": normal(np.eye(len(TIMES)) + 9 * np.exp(-(GAPS**2) / 0.32)),
}


def trials(kind, count):
    """One emulator serves all the data sets, as it does when a study's observations change."""
    result = kbsi.analyze(cooling, INPUTS, runs=40, rounds=1, kernels=["quadratic"], measures=[], **ONE_CORE)
    law, layout = result.grounds.study.law, result.grounds.runs.layout(result.emulator.outputs)
    rng, rows = np.random.default_rng(1), []

    def ranges(readings, errors):
        declared = {"y": Observation(value=readings, std=STD, errors=errors)}
        pilot = law.sample(rng.random((512, 3)))
        likelihood = Likelihood(result.emulator, observed(declared, layout), 0, pilot)
        sampler = Sampler(law, likelihood.logs, rng, 500)
        return np.quantile(sampler.conditioned(sampler.weighted()).x, [0.05, 0.95], axis=0)

    for truth in law.sample(rng.random((count, 3))):
        readings = cooling(truth[None])[0] + STD * ERRORS[kind](rng)
        (low, high), (naive_low, naive_high) = ranges(readings, "inferred"), ranges(readings, "independent")
        rows.append(
            {
                "held": np.mean((low < truth) & (truth < high)),
                "held, if taken as independent": np.mean((naive_low < truth) & (truth < naive_high)),
                "width over that": np.mean((high - low) / (naive_high - naive_low)),
            }
        )
    return pd.DataFrame(rows).mean()


def main():
    given = options(__doc__, 100, ERRORS)
    rows = in_parallel(trials, [(kind, len(given.seeds)) for kind in given.names], given.workers)
    show(f"Means over {len(given.seeds)} data sets", pd.DataFrame(rows, given.names))


if __name__ == "__main__":
    main()
