"""Simulators that return three scalars and a series of 50 steps, each with two events.

Run as a script, it gives the error and the intervals of the Sobol' indices of each kind of output.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

import kbsi
from benchmarks.common import ONE_CORE, cached, in_parallel, options, show
from benchmarks.mechanistic.laws import log_uniform, uniform
from benchmarks.real_size.inputs import named

STEPS = 50


@dataclass(frozen=True)
class Simulator:
    function: Callable
    inputs: dict
    runs: int
    events: dict

    def at(self, unit):
        return np.column_stack([law.ppf(u) for law, u in zip(self.inputs.values(), unit.T, strict=True)])


CATCHMENT = {
    "depth": uniform(30, 70),  # of the storm, mm
    "duration": uniform(3, 6),  # h
    "impervious": uniform(0.2, 0.6),
    "depression": uniform(1, 5),  # mm
    "dry_infiltration": uniform(15, 40),  # mm/h
    "wet_infiltration": log_uniform(2, 8),  # mm/h
    "wetting": uniform(0.5, 2),  # 1/h
    "paved_roughness": uniform(0.011, 0.02),
    "grass_roughness": uniform(0.1, 0.3),
    "pipe_time": log_uniform(0.4, 1.6),  # h
    "capacity": uniform(8, 14),  # of the outfall, mm/h
    "washoff": uniform(0.05, 0.2),  # 1/mm
}


def catchment(x):
    """A storm on paved and grassed surfaces, which drain through a pipe. Flows are in mm/h."""
    p, step = named(x, CATCHMENT), 0.04
    paved, grass, pipe, spilt, washed = np.zeros((5, len(x)))
    flow = []
    for t in np.arange(1, 5 * STEPS + 1) * step:
        rain = 2 * p.depth / p.duration * np.sin(np.pi * np.minimum(t / p.duration, 1)) ** 2
        soaking = p.wet_infiltration + (p.dry_infiltration - p.wet_infiltration) * np.exp(-p.wetting * t)
        off_paved = 0.01 / p.paved_roughness * np.maximum(paved - p.depression, 0) ** (5 / 3)
        off_grass = 0.05 / p.grass_roughness * np.maximum(grass - p.depression, 0) ** (5 / 3)
        paved = paved + step * (rain - off_paved)
        grass = np.maximum(grass + step * (rain - soaking - off_grass), 0)
        outflow = pipe / p.pipe_time
        pipe = pipe + step * (p.impervious * off_paved + (1 - p.impervious) * off_grass - outflow)
        spilt = spilt + step * np.maximum(outflow - p.capacity, 0)
        washed = washed + step * p.washoff * p.impervious * off_paved * (1 - washed)
        flow.append(outflow)
    return {"peak": np.max(flow, axis=0), "spill": spilt, "solids": washed, "flow": np.transpose(flow[4::5])}


OUTBREAK = {
    "reproduction": uniform(2, 3.2),
    "latent": uniform(2, 5),  # days
    "infectious": uniform(3, 7),  # days
    "seeded": log_uniform(1e-4, 1e-3),
    "immune": uniform(0, 0.2),
    "response_day": uniform(20, 50),
    "response": uniform(0.1, 0.4),  # share of contacts avoided
    "admitted": uniform(0.01, 0.04),
    "stay": uniform(5, 12),  # days
    "fatality": uniform(0.05, 0.2),
}


def outbreak(x):
    """An SEIR epidemic in 100,000 people, with a fall in contacts, and the hospital beds that it fills."""
    p, step = named(x, OUTBREAK), 0.5
    susceptible, exposed = 1 - p.immune, p.seeded
    ill, beds, dead = np.zeros((3, len(x)))
    filled = []
    for t in np.arange(8 * STEPS) * step:
        contacts = 1 - p.response / (1 + np.exp((p.response_day - t) / 3))
        infected = step * p.reproduction / p.infectious * contacts * susceptible * ill
        onset, over, left = step * exposed / p.latent, step * ill / p.infectious, step * beds / p.stay
        susceptible, exposed, ill = susceptible - infected, exposed + infected - onset, ill + onset - over
        beds, dead = beds + 1e5 * p.admitted * over - left, dead + p.fatality * left
        filled.append(beds)
    return {
        "most_beds": np.max(filled, axis=0),
        "attack": 1 - p.immune - susceptible,
        "deaths": dead,
        "beds": np.transpose(filled[7::8]),
    }


TABLET = {
    "dose": uniform(450, 550),  # mg
    "available": uniform(0.6, 0.9),
    "dissolving": log_uniform(0.8, 4),  # 1/h
    "absorbing": log_uniform(0.5, 2),  # 1/h
    "weight": uniform(55, 100),  # kg
    "central": uniform(0.2, 0.4),  # L/kg
    "peripheral": uniform(0.3, 0.9),  # L/kg
    "exchange": log_uniform(2, 10),  # L/h
    "filtration": uniform(3, 7),  # L/h
    "unbound": uniform(0.2, 0.5),
    "most_metabolised": log_uniform(20, 80),  # mg/h
    "affinity": log_uniform(3, 15),  # mg/L
    "potency": log_uniform(1, 3),  # mg/L
    "hill": uniform(1, 2.5),
}


def tablet(x):
    """A drug's concentration (mg/L) for a day after one tablet: two compartments and saturable metabolism."""
    p, step = named(x, TABLET), 0.08
    solid, (gut, blood, tissue, effect) = p.dose * p.available, np.zeros((4, len(x)))
    levels = []
    for _ in range(6 * STEPS):
        level = blood / (p.central * p.weight)
        dissolved, absorbed = step * p.dissolving * solid, step * p.absorbing * gut
        moved = step * p.exchange * (level - tissue / (p.peripheral * p.weight))
        cleared = step * level * (p.unbound * p.filtration + p.most_metabolised / (p.affinity + level))
        solid, gut = solid - dissolved, gut + dissolved - absorbed
        blood, tissue = blood + absorbed - moved - cleared, tissue + moved
        free = (p.unbound * level / p.potency) ** p.hill
        effect = effect + step * free / (1 + free)
        levels.append(level)
    return {
        "highest": np.max(levels, axis=0),
        "exposure": step * np.sum(levels, axis=0),
        "effect": effect,
        "level": np.transpose(levels[5::6]),
    }


SIMULATORS = {
    "catchment": Simulator(catchment, CATCHMENT, 120, {"spills": "spill > 0", "extreme": "peak > 26"}),
    "outbreak": Simulator(outbreak, OUTBREAK, 100, {"full": "most_beds > 400", "severe": "deaths > 400"}),
    "tablet": Simulator(tablet, TABLET, 140, {"toxic": "highest > 13", "weak": "effect < 2"}),
}


def true_indices(name):
    """(2, outputs, inputs), with the outputs in kbsi's order: the scalars, the steps and the events."""
    own = SIMULATORS[name]

    def outputs(columns):
        found = own.function(np.ascontiguousarray(columns.T))
        events = [pd.eval(text, local_dict=found) for text in own.events.values()]
        return np.column_stack([*found.values(), *events]).T

    def compute():
        found = stats.sobol_indices(func=outputs, n=2**15, dists=list(own.inputs.values()), rng=0)
        return [found.first_order.tolist(), found.total_order.tolist()]

    return np.array(cached(f"many-outputs/{name}", compute))


def study(name, seed):
    own, asked = SIMULATORS[name], {"kernels": ["quadratic"], "measures": [], "seed": seed, **ONE_CORE}
    rows = kbsi.analyze(
        own.function, own.inputs, "gp", own.runs, rounds=1, derived=own.events, **asked
    ).indices
    rows = rows[rows.output != "joint"].assign(truth=true_indices(name).transpose(1, 2, 0).ravel()).dropna()
    kinds = np.where(
        rows.output.isin(own.events), "event", np.where(rows.output.str.endswith("]"), "step", "scalar")
    )
    # The truth is known to about 0.003, and an event's only to about 0.02.
    slack = np.where(kinds == "event", 0.02, 0.003)
    held = (rows.low - slack <= rows.truth) & (rows.truth <= rows.high + slack)
    return rows.assign(
        model=name, kind=kinds, held=held, error=abs(rows.estimate - rows.truth), width=rows.high - rows.low
    )


def main():
    given = options(__doc__, 2, SIMULATORS)
    in_parallel(true_indices, [(name,) for name in given.names], given.workers)
    rows = pd.concat(
        in_parallel(study, [(name, seed) for name in given.names for seed in given.seeds], given.workers)
    )
    show("Means over the indices", rows.groupby(["kind", "model"])[["error", "width", "held"]].mean())


if __name__ == "__main__":
    main()
