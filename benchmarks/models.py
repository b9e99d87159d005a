"""The benchmark's models: six from the literature, and eight of other kinds."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Model:
    function: Callable
    laws: list
    runs: int
    kind: str

    @property
    def inputs(self):
        return {f"x{j + 1}": law for j, law in enumerate(self.laws)}

    def at(self, unit):
        return np.stack([law.ppf(unit[..., j]) for j, law in enumerate(self.laws)], axis=-1)


def between(*ranges):
    return [stats.uniform(low, high - low) for low, high in ranges]


def unit(count):
    return between(*[(0, 1)] * count)


def ishigami(x):
    return np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2


def sobol_g(x):
    a = np.array([0, 0] + [6.52] * 8)
    return np.prod((abs(4 * x - 2) + a) / (1 + a), axis=1)


def borehole(x):
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def piston(x):
    mass, area, volume, spring, pressure, ambient, gas = x.T
    force = pressure * area + 19.62 * mass - spring * volume / area
    state = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * state) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * state / swept**2))


def wing_weight(x):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x.T
    cosine = np.cos(np.radians(sweep))
    shape = (aspect / cosine**2) ** 0.6 * taper**0.04 * (100 * thickness / cosine) ** -0.3
    return (
        0.036 * area**0.758 * fuel**0.0035 * shape * pressure**0.006 * (load * gross) ** 0.49 + area * paint
    )


def friedman(x):
    return 10 * np.sin(np.pi * x[:, 0] * x[:, 1]) + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]


def lognormal_product(x):
    return np.prod(x ** np.array([1, -0.8, 0.6, 0.4, -0.2]), axis=1)


def corner_peak(x):
    return (1 + x @ np.array([0.6, 0.45, 0.3, 0.2, 0.1, 0.05])) ** -7


def weakest_link(x):
    return np.minimum(x[:, 0] + 0.5 * x[:, 1], 1.2 * x[:, 2] + 0.2) + 0.4 * abs(x[:, 3] - 0.3) + 0.1 * x[:, 4]


def threshold(x):
    return (x[:, 0] > 0.6) * (1 + x[:, 1]) + np.sin(3 * x[:, 2]) + 0.5 * x[:, 3]


def oblique_jump(x):
    return (x[:, 0] + 0.7 * x[:, 1] > 0.9) + 0.8 * x[:, 2] ** 2 + 0.3 * x[:, 3]


def forty_inputs(x):
    weights = 0.75 ** np.arange(40)
    return np.exp(x) @ weights + 2 * x[:, 0] * x[:, 3] + np.sin(4 * x[:, 1]) * x[:, 5]


def sparse_polynomial(x):
    return (
        x[:, 0] * x[:, 1]
        + x[:, 2] ** 3
        + 2 * x[:, 3] * x[:, 4] * x[:, 5]
        + 0.7 * x[:, 6] * x[:, 0] ** 2
        + x[:, 7] / 2
    )


def waves(x):
    return np.sin(x[:, 0] + 0.5 * x[:, 1]) + 0.5 * np.tanh(2 * x[:, 2]) * x[:, 3] + 0.2 * x[:, 4]


MODELS = {
    "ishigami": Model(ishigami, between(*[(-np.pi, np.pi)] * 3), 100, "reference"),
    "sobol_g": Model(sobol_g, unit(10), 200, "reference"),
    "borehole": Model(
        borehole,
        [
            stats.norm(0.1, 0.0161812),
            stats.lognorm(1.0056, scale=np.exp(7.71)),
            *between((63070, 115600), (990, 1110), (63.1, 116), (700, 820), (1120, 1680), (9855, 12045)),
        ],
        80,
        "reference",
    ),
    "piston": Model(
        piston,
        between((30, 60), (0.005, 0.02), (0.002, 0.01), (1000, 5000), (9e4, 1.1e5), (290, 296), (340, 360)),
        70,
        "reference",
    ),
    "wing_weight": Model(
        wing_weight,
        between(
            (150, 200),
            (220, 300),
            (6, 10),
            (-10, 10),
            (16, 45),
            (0.5, 1),
            (0.08, 0.18),
            (2.5, 6),
            (1700, 2500),
            (0.025, 0.08),
        ),
        100,
        "reference",
    ),
    "friedman": Model(friedman, unit(20), 200, "reference"),
    "lognormal_product": Model(lognormal_product, [stats.lognorm(0.5)] * 5, 80, "skewed"),
    "corner_peak": Model(corner_peak, unit(6), 80, "skewed"),
    "weakest_link": Model(weakest_link, unit(6), 100, "kinked"),
    "threshold": Model(threshold, unit(5), 120, "discontinuous"),
    "oblique_jump": Model(oblique_jump, unit(4), 120, "discontinuous"),
    "forty_inputs": Model(forty_inputs, unit(40), 160, "high-dimensional"),
    "sparse_polynomial": Model(sparse_polynomial, between(*[(-1, 1)] * 12), 120, "polynomial"),
    "waves": Model(waves, [stats.norm()] * 5, 120, "unbounded"),
}
