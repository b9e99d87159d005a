import numpy as np

A = np.array([0, 0] + [6.52] * 8)


def sobol_g(x):
    return np.prod((np.abs(4 * x - 2) + A) / (1 + A), axis=1)
