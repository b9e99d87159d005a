import numpy as np

LOAD, LENGTH, STIFFNESS, WIDTH = 1e3, 2.0, 210e9, 0.05  # N, m, Pa, m


def deflection(heights):
    """Of a cantilever's tip, in mm, with its derivative along the height of each segment."""
    arms = np.linspace(LENGTH, 0, heights.shape[1] + 1)
    parts = 4e3 * LOAD * -np.diff(arms**3) / (STIFFNESS * WIDTH * heights**3)
    return {"tip": parts.sum(axis=1), "slopes": -3 * parts / heights}
