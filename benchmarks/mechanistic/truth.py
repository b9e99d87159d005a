"""True Sobol' indices of the benchmarks' models, by pick-freeze sampling that shares no code with kbsi."""

import time

import numpy as np
from scipy import stats

from benchmarks import mechanistic, models, real_size
from benchmarks.common import cached

MODELS = mechanistic.MODELS | real_size.MODELS | models.MODELS
TRUTH_ERROR = 1e-3  # sampling goes on until two seeds lie this close to their mean, on every index


def sobol_indices(function, laws, size, seed):
    """The first-order and then the total indices."""

    def in_blocks(columns):  # small enough for a time step's arrays to stay in the processor's cache
        blocks = np.array_split(np.ascontiguousarray(columns), max(columns.shape[1] // 4096, 1), axis=1)
        return np.concatenate([function(block.T) for block in blocks])

    found = stats.sobol_indices(func=in_blocks, n=size, dists=laws, rng=seed)
    return np.concatenate([found.first_order, found.total_order])


def compute(model):
    started = time.process_time()
    for size in 2 ** np.arange(17, 23):
        one, other = (sobol_indices(model.function, model.laws, size, seed) for seed in (1001, 1002))
        error = abs(one - other).max() / 2
        if error <= TRUTH_ERROR:
            return {
                "indices": ((one + other) / 2).tolist(),
                "error": error,
                "size": int(size),
                "seconds": time.process_time() - started,
            }
    raise RuntimeError(f"{model.function.__name__}: two seeds still lie {error:.2g} from their mean")


def true_indices(name):
    """The first-order and then the total indices."""
    return np.array(cached(f"mechanistic/truth/{name}", lambda: compute(MODELS[name]))["indices"])
