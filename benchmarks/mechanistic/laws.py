"""Input laws, by the parameters that practitioners quote."""

import numpy as np
from scipy import stats


def uniform(low, high):
    return stats.uniform(low, high - low)


def log_uniform(low, high):
    return stats.loguniform(low, high)


def normal(mean, deviation):
    return stats.norm(mean, deviation)


def lognormal(median, variation):
    """`variation` is the coefficient of variation."""
    return stats.lognorm(np.sqrt(np.log1p(variation**2)), scale=median)
