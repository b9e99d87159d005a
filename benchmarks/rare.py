"""Small probabilities: the damped oscillator and the four branches, against their published values."""

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import ONE_CORE, in_parallel, options, show

RUNS = 200
OSCILLATOR = {  # each lognormal input's mean, and its coefficient of variation
    "mp": (1.5, 0.1),
    "ms": (0.01, 0.1),
    "kp": (1, 0.2),
    "ks": (0.01, 0.2),
    "zp": (0.05, 0.4),
    "zs": (0.02, 0.5),
    "noise": (100, 0.1),
}


def oscillator(x):
    """The spring's capacity less its peak force (Der Kiureghian and De Stefano 1990)."""
    mp, ms, kp, ks, zp, zs, noise, capacity = x.T
    wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
    wa, za = (wp + ws) / 2, (zp + zs) / 2
    coupling = za * zs / (zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2)
    variance = np.pi * noise / (4 * zs * ws**3) * coupling * (zp * wp**3 + zs * ws**3) * wp / (4 * za * wa**4)
    return capacity - 3 * ks * np.sqrt(variance)


def four_branches(x):
    along, across = x.sum(axis=1) / np.sqrt(2), x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - abs(along), 6 / np.sqrt(2) - abs(across))


def oscillator_inputs(capacity):
    laws = OSCILLATOR | {"capacity": (capacity, 0.1)}
    return {name: {"distribution": "lognormal", "mean": m, "std": m * v} for name, (m, v) in laws.items()}


CASES = {
    "oscillator-15": (oscillator, oscillator_inputs(15), 4.81e-3),
    "oscillator-21.5": (oscillator, oscillator_inputs(21.5), 4.41e-5),
    "oscillator-27.5": (oscillator, oscillator_inputs(27.5), 3.78e-7),
    "four-branches": (four_branches, dict.fromkeys("ab", stats.norm()), 4.46e-3),
}


def study(name, seed):
    function, inputs, truth = CASES[name]
    settings = {"derived": {"fails": "y < 0"}, "kernels": ["quadratic"], "measures": [], "seed": seed}
    outputs = kbsi.analyze(function, inputs, runs=RUNS, **settings, **ONE_CORE).outputs
    ratios = outputs.query("output == 'fails'").iloc[0][["estimate", "low", "high"]] / truth
    return {"case": name, "seed": seed, **ratios, "held": ratios.low <= 1 <= ratios.high}


def main():
    given = options(__doc__, 3, CASES)
    cases = [(name, seed) for name in given.names for seed in given.seeds]
    rows = pd.DataFrame(in_parallel(study, cases, given.workers))
    show("The probability and its limits, over the published one", rows.set_index(["case", "seed"]))


if __name__ == "__main__":
    main()
