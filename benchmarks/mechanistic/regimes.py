"""Models with a switch-over, a misfit or a tipping point: an epidemic, a catchment, a lake and a reactor."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, uniform
from benchmarks.models import Model, between


def _epidemic(x):
    r0, latent, sick, day, cut, seed = x.T
    s, e, i = 1 - seed, seed.copy(), np.zeros(len(x))
    peak, when = np.zeros(len(x)), np.zeros(len(x))
    contact = 0.5 * r0 / sick
    for t in np.arange(0, 300, 0.5):
        new = contact * (1 - cut / (1 + np.exp((day - t) / 2))) * s * i
        ill = 0.5 * e / latent
        s, e, i = s - new, e + new - ill, i + ill - 0.5 * i / sick
        when[i > peak] = t
        peak = np.maximum(peak, i)
    return peak, when


def epidemic_peak(x):
    """The largest infectious share, by the SEIR equations with a lockdown."""
    return _epidemic(x)[0]


def epidemic_day(x):
    """The day of the peak, by the SEIR equations with a lockdown."""
    return _epidemic(x)[1]


_RAIN = np.random.default_rng(3).exponential(9, 240) * (np.random.default_rng(4).random(240) < 0.35)


def _runoff(x):
    capacity, shape, split, slow, quick = x.T
    most, soil, base, tanks, flows = capacity / (1 + shape), 0, 0, [0, 0, 0], []
    for rain in _RAIN:
        level = capacity * (1 - np.maximum(1 - soil / most, 0) ** (1 / (1 + shape)))
        wet = most * (1 - (1 - np.minimum((level + rain) / capacity, 1)) ** (1 + shape))
        excess, soil = rain - (wet - soil), wet * (1 - 2.5 / most)
        base, flow = (base + (1 - split) * excess) * (1 - slow), split * excess
        for k in range(3):
            tanks[k], flow = (tanks[k] + flow) * (1 - quick), (tanks[k] + flow) * quick
        flows.append(flow + base * slow / (1 - slow))
    return np.array(flows)


_RECORD = _runoff(np.array([[180, 0.8, 0.55, 0.04, 0.5]])) * np.random.default_rng(5).lognormal(
    0, 0.15, (240, 1)
)


def runoff_misfit(x):
    """The root mean square distance from a record of HYMOD: a soil store that feeds linear reservoirs."""
    return np.sqrt(((_runoff(x) - _RECORD) ** 2).mean(0))


def lake(x):
    """Phosphorus after a century, by Carpenter's map for a lake whose sediment recycles it."""
    removal, power, load, natural, start = x.T
    p = start.copy()
    for _ in range(100):
        recycling = p**power
        p = (1 - removal) * p + recycling / (1 + recycling) + load + natural
    return p


def runaway(x):
    """The hottest temperature of a batch reactor, with first-order Arrhenius kinetics and Newton cooling."""
    energy, rate, heat, cooling, start, charge = x.T
    a, t, top = charge.copy(), start.copy(), start.copy()
    for _ in range(500):
        used = a * (1 - np.exp(-0.02 * rate * np.exp(energy * (1 / 330 - 1 / t))))
        a, t = a - used, t + heat * used - 0.02 * cooling * (t - 320)
        top = np.maximum(top, t)
    return top


_OUTBREAK = [*between((1.5, 4), (2, 6), (3, 8), (20, 80), (0.2, 0.8)), log_uniform(1e-6, 1e-4)]

MODELS = {
    "epidemic_peak": Model(epidemic_peak, _OUTBREAK, 120, "epidemiology"),
    "epidemic_day": Model(epidemic_day, _OUTBREAK, 120, "epidemiology"),
    "runoff_misfit": Model(
        runoff_misfit, between((50, 400), (0.1, 2), (0.1, 0.9), (0.005, 0.1), (0.2, 0.9)), 100, "hydrology"
    ),
    "lake": Model(
        lake, between((0.3, 0.55), (2, 4.5), (0.01, 0.12), (0.01, 0.05), (0, 0.3)), 150, "limnology"
    ),
    "runaway": Model(
        runaway,
        [uniform(8000, 11000), log_uniform(0.2, 0.6), *between((50, 90), (2, 5), (315, 330), (0.8, 1.2))],
        120,
        "reaction engineering",
    ),
}
