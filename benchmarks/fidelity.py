"""A cheap level at a twentieth of the cost: against the costly level alone, and when it is useless."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import ONE_CORE, cached, in_parallel, options, show
from benchmarks.mechanistic.truth import TRUTH_ERROR, sobol_indices
from benchmarks.models import between

COST = 20  # cheap runs for one costly run
FLOOR = 1e-3  # a smaller error counts as this


def qian(x, fine):
    a, b, c = x.T
    return np.sin(a) * (1 + (0.1 * c**4 if fine else 0.9 * c**2)) + (5 if fine else 3) * np.sin(b) ** 2


def euler(slope, state, end, steps):
    """Yields the state after each of Euler's steps."""
    for k in range(steps):
        state = state + end / steps * np.array(slope(k * end / steps, *state))
        yield state


def epidemic(x, fine):
    """The peak of those who are infectious."""
    contact, latency, recovery, seeded, immune, distancing, waning = x.T

    def slope(day, susceptible, exposed, infectious):
        cases = contact * (1 - distancing * day / 200) * susceptible * infectious
        returning = waning * (1 - susceptible - exposed - infectious)
        return returning - cases, cases - exposed / latency, exposed / latency - infectious / recovery

    start = np.array([1 - immune, seeded, 0 * seeded])
    return np.max([state[2] for state in euler(slope, start, 200, 2000 if fine else 100)], axis=0)


def shot(x, fine):
    """How far a projectile has come after six seconds."""
    speed, angle, drag, mass, wind, lift, height = x.T

    def slope(_, place, level, forward, upward):
        resistance = drag / mass * np.hypot(forward - wind, upward) * np.exp(-level / 8000)
        return (
            forward,
            upward,
            -resistance * (forward - wind + lift * upward),
            -9.81 - resistance * (upward - lift * forward),
        )

    *_, end = euler(
        slope,
        np.array([0 * speed, height, speed * np.cos(angle), speed * np.sin(angle)]),
        6,
        240 if fine else 12,
    )
    return end[0]


def reactor(x, fine):
    """The yield of an intermediate, from a reaction that warms its vessel."""
    first, second, activation, heating, cooling, start, time, feed = x.T

    def slope(_, reactant, product, warmth):
        speed = np.exp(activation * warmth / (1 + warmth / 5))
        made = first * speed * reactant
        return (
            -time * made,
            time * (made - second * speed**1.5 * product),
            time * (heating * made - cooling * warmth),
        )

    *_, end = euler(slope, np.array([feed, 0 * feed, start]), 1, 200 if fine else 10)
    return end[1]


def wall(x, fine):
    """The heat that a furnace wall loses. The simpler physics has no radiation, and constant conductivity."""
    inside, air, brick, lining, thick, thin, film, emissivity, growth = x.T
    surface = air + 50
    for _ in range(20 if fine else 1):
        transfer = film + fine * 5.67e-8 * emissivity * (surface**2 + air**2) * (surface + air)
        resistance = thick / brick + thin / (lining * (1 + fine * growth * ((inside + surface) / 2 - 300)))
        flux = (inside - air) / (resistance + 1 / transfer)
        surface = air + flux / transfer
    return flux


def oscillator(x, fine):
    """The largest swing of a hardening spring under a pulse. The simpler physics has a linear spring."""
    mass, stiffness, hardening, damping, force, duration, preload = x.T

    def slope(time, place, speed):
        load = preload + force * np.sin(np.pi * np.minimum(time / duration, 1))
        return speed, (load - damping * speed - stiffness * place * (1 + fine * hardening * place**2)) / mass

    return np.max([state[0] for state in euler(slope, np.zeros((2, len(x))), 4, 800 if fine else 40)], axis=0)


MODELS = {
    qian: between(*[(-np.pi, np.pi)] * 3),
    epidemic: between((0.3, 0.7), (3, 6), (4, 9), (1e-4, 2e-3), (0, 0.3), (0, 0.6), (0, 0.005)),
    shot: between((80, 160), (0.4, 1.1), (0.002, 0.008), (0.6, 1.5), (-10, 10), (0, 0.3), (0, 2000)),
    reactor: between(
        (0.6, 2), (0.1, 0.6), (0.5, 1.2), (0.3, 1.2), (0.5, 2), (-0.3, 0.3), (0.6, 1.6), (0.8, 1.2)
    ),
    wall: between(
        (900, 1400),
        (270, 310),
        (0.8, 2),
        (0.08, 0.3),
        (0.1, 0.3),
        (0.02, 0.1),
        (4, 20),
        (0.2, 0.9),
        (0, 1e-3),
    ),
    oscillator: between((0.7, 1.4), (2, 6), (0, 1), (0.2, 1.2), (1, 4), (0.4, 2), (0, 0.8)),
}
NAMES = {function.__name__: function for function in MODELS}
BUDGETS = dict.fromkeys(NAMES, 20) | {"qian": 40}  # in costly runs, of which two fifths go to the cheap level


def study(name, seed):
    function, laws = NAMES[name], MODELS[NAMES[name]]
    inputs, budget = {f"x{j + 1}": law for j, law in enumerate(laws)}, BUDGETS[name]
    truth = np.array(
        cached(
            f"fidelity/{name}", lambda: sobol_indices(lambda x: function(x, True), laws, 2**15, 1).tolist()
        )
    )
    costly, cheap = budget * 3 // 5, budget * 2 // 5 * COST

    def shuffled(x):
        """The cheap level, with each input in the place of the next: it ranks the inputs wrongly."""
        unit = np.roll([law.cdf(own) for law, own in zip(laws, x.T, strict=True)], 1, axis=0)
        return function(np.column_stack([law.ppf(own) for law, own in zip(laws, unit, strict=True)]), False)

    def noise(x):
        return stats.norm.ppf((np.abs(x / x.mean()).sum(axis=1) * 1e6) % 1 * 0.998 + 0.001)

    def judged(runs, coarse=None):
        def model(x):
            return (
                np.where(x[:, -1] == 1, function(x[:, :-1], True), coarse(x[:, :-1]))
                if coarse
                else function(x, True)
            )

        levels = {"name": "fine", "levels": [{"value": 0, "runs": cheap}, {"value": 1, "runs": runs}]}
        size = {"fidelity": levels} if coarse else {"runs": runs}
        result = kbsi.analyze(
            model, inputs, kernels=["quadratic"], measures=[], seed=seed, **size, **ONE_CORE
        )
        rows = result.indices.sort_values("order", kind="stable")
        held = np.mean((rows.low - 2 * TRUTH_ERROR <= truth) & (truth <= rows.high + 2 * TRUTH_ERROR))
        helped = result.manifest["emulators"]["gp"]["y"].get("fidelity", {}).get("helped")
        return max(np.sqrt(np.mean((rows.estimate - truth) ** 2)), FLOOR), held, helped

    (equal, *_), (same, *_), good = (
        judged(budget),
        judged(costly),
        judged(costly, lambda x: function(x, False)),
    )
    bad = judged(costly, noise if seed % 2 else shuffled)
    return {
        "model": name,
        "error": good[0],
        "ratio": good[0] / equal,
        "held": good[1],
        "helped": good[2],
        "useless: ratio": bad[0] / same,
        "useless: held": bad[1],
        "useless: helped": bad[2],
    }


def main():
    given = options(__doc__, 4, NAMES)
    rows = pd.DataFrame(in_parallel(study, list(itertools.product(given.names, given.seeds)), given.workers))
    rows, geometric = rows.set_index("model").astype(float), ["error", "ratio", "useless: ratio"]
    rows[geometric] = np.log(rows[geometric])
    means = pd.concat([rows.groupby("model", sort=False).mean(), rows.mean().to_frame("all").T])
    means[geometric] = np.exp(means[geometric])
    show(
        "Errors and their ratios are geometric means. A useless level is misleading or noise, by turns.",
        means,
    )


if __name__ == "__main__":
    main()
