"""Credit risk and road traffic."""

import numpy as np
from scipy import special

from benchmarks.mechanistic.laws import lognormal, normal, uniform
from benchmarks.real_size.inputs import model, named

LOANS = {
    "economy": normal(-0.8, 0.5),  # common factor, in a downturn
    "sector": [normal(0, 1)] * 5,  # factor of each sector
    "default": [lognormal(median, 0.3) for median in (0.1, 0.07, 0.12, 0.05, 0.15)],  # chance over the term
    "severity": [uniform(0.35, 0.65)] * 5,  # loss given default
    "correlation": uniform(0.1, 0.25),  # of borrowers, through the economy
    "sector_correlation": uniform(0.03, 0.1),
    "fire_sale": uniform(0, 0.08),  # rise in severity for each unit that the economy falls
    "prepaid": uniform(0.05, 0.2),  # share of the pool
    "excess_spread": uniform(0.005, 0.02),  # over the term
    "fees": uniform(0.001, 0.004),
}


def tranche_loss(x):
    """Share lost of the 4% to 9% tranche of a large pool of loans in five sectors, by Vasicek's model."""
    p = named(x, LOANS)
    weights = np.array([0.35, 0.25, 0.2, 0.12, 0.08])
    threshold = special.ndtri(np.minimum(p.default, 0.99))
    systematic = np.sqrt(p.correlation) * p.economy + np.sqrt(p.sector_correlation) * p.sector
    defaulted = special.ndtr((threshold - systematic) / np.sqrt(1 - p.correlation - p.sector_correlation))
    severity = np.clip(p.severity - p.fire_sale * p.economy, 0, 1)
    loss = (1 - p.prepaid) * (weights @ (defaulted * severity)) - p.excess_spread + p.fees
    return np.clip((loss - 0.04) / 0.05, 0, 1)


CORRIDOR = {
    "demand": normal(1150, 90),  # entering, vehicles/h
    "saturation": normal(1850, 60),  # for each of two lanes, vehicles/h
    "heavy": uniform(0.02, 0.12),  # share of lorries
    "cycle": uniform(70, 110),  # s
    "lost": uniform(3, 5),  # of each green, s
    "speed": normal(50, 3),  # km/h
    "progression": uniform(0.6, 1),  # factor on the uniform delay
    "green": [uniform(0.45, 0.6)] * 6,  # share of the cycle at each signal
    "joining": [lognormal(140, 0.3)] * 6,  # before each signal, vehicles/h
    "leaving": [uniform(0.06, 0.16)] * 6,  # share, before each signal
}


def corridor_time(x):
    """Time (s) to drive 3 km through six signals at the peak, by the Highway Capacity Manual's delays."""
    p, period = named(x, CORRIDOR), 0.25
    flow, seconds = p.demand, 3 * 3600 / p.speed
    for green, joining, leaving in zip(p.green - p.lost / p.cycle, p.joining, p.leaving, strict=True):
        flow = flow * (1 - leaving) + joining
        capacity = 2 * p.saturation * green / (1 + p.heavy)
        degree = flow / capacity
        regular = 0.5 * p.cycle * (1 - green) ** 2 / (1 - np.minimum(degree, 1) * green)
        overflow = degree - 1 + np.sqrt((degree - 1) ** 2 + 4 * degree / (capacity * period))
        seconds = seconds + p.progression * regular + 900 * period * overflow
        flow = np.minimum(flow, capacity)
    return seconds


MODELS = {
    "tranche_loss": model(tranche_loss, LOANS, 220, "floor"),
    "corridor_time": model(corridor_time, CORRIDOR, 300, "unbounded"),
}
