import numpy as np


def vector(x):
    x1, x2 = x.T
    return np.column_stack([x1 + x2 + 2 * x1 * x2, x1**2 + np.sqrt(2) * x2])
