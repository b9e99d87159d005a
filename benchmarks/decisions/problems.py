"""Design problems. Each margin is negative where its event occurs. Those in SEALED were written first."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats


class Problem(NamedTuple):
    function: Callable  # takes the inputs by name, and returns the objective and then the margins, by name
    chosen: dict  # their ranges
    uncertain: dict
    limits: dict  # by margin
    runs: int = 150
    maximises: bool = False
    quantile: float | None = None
    correlation: tuple = ()


def lognormal(mean, variation):
    spread = np.sqrt(np.log1p(variation**2))
    return stats.lognorm(spread, scale=mean * np.exp(-(spread**2) / 2))


def between(low, high):
    return stats.uniform(low, high - low)


def short_column(b, h, P, M, Y):
    return {"area": b * h, "margin": 1 - 4 * M / (b * h**2 * Y) - (P / (b * h * Y)) ** 2}


def cantilever(w, t, R, E, X, Y):
    deflection = 4e6 / (E * w * t) * np.hypot(Y / t**2, X / w**2)
    return {"area": w * t, "strength": R - 600 * (Y / t + X / w) / (w * t), "stiffness": 2.2535 - deflection}


def girder(depth, width, flange, web, steel, modulus, dead, live, span, rolled, model, imperfection):
    """A welded steel girder, in mm and N, which must not yield, buckle in shear or sag."""
    flange, web, load = flange * rolled, web * rolled, dead + live
    inertia = web * depth**3 / 12 + width * flange * (depth + flange) ** 2 / 2
    stress = load * span**2 / 8 * (depth / 2 + flange) / inertia
    critical = 4.83 * modulus * (web / depth) ** 2 / (1 + imperfection)
    shear = (critical**-2 + (steel / 3**0.5) ** -2) ** -0.5
    return {
        "mass": 7.85e-6 * span * (web * depth + 2 * width * flange),
        "bending": model * steel - stress,
        "shear": shear * web * depth / 1e3 - load * span / 2e3,
        "sag": span / 360 - 5 * live * span**4 / (384 * modulus * inertia),
    }


def cooler(area, water, passes, oil, inlet, supply, film, fouling, wall, heat, price, pump, hours):
    """A counterflow oil cooler, whose yearly cost has its steel and its pumping."""
    speed = water * passes / (0.25 * area)
    overall = 1 / (1 / film + 1 / (3500 * speed**0.8) + fouling / (1 + speed) + wall)
    hot, cold = oil * heat, water * 4180
    decay = np.exp(-overall * area / hot * (1 - hot / cold))
    outlet = inlet - (1 - decay) / (1 - hot / cold * decay) * (inlet - supply)
    power = water * (20 + 12 * passes * speed**1.8) / pump / 1e3
    return {"cost": 160 * area**0.8 + price * hours * power + 90 * water, "temperature": 45 - outlet}


def levee(crest, channel, flow, friction, slope, bed, settlement, waves, fill, land):
    """A river's levee and the width that is left to its channel."""
    depth = (flow / (channel * friction * slope**0.5)) ** 0.6
    cost = fill * (4 * crest + 2.5 * crest**2) + land * channel
    return {"cost": cost, "freeboard": crest * (1 - settlement) - bed - depth - waves * channel**0.5 / 15}


def dosing(dose, interval, infusion, clearance, volume, weight, kidney, bound, potency, hill, tolerance):
    """An antibiotic at steady state, which should work at its trough and do no harm at its peak."""
    removal = clearance * (weight / 70) ** 0.75 * (0.3 + 0.7 * kidney)
    rate = removal / (volume * weight)
    peak = dose / infusion / removal * np.expm1(-rate * infusion) / np.expm1(-rate * interval)
    free = (1 - bound) * peak * np.exp(-rate * (interval - infusion))
    effect = 100 / (1 + (potency / free) ** hill) - 90 / interval - 2 * infusion
    return {"benefit": effect, "safety": tolerance - peak}


def spring(
    wire, coil, turns, preload, stop, shear, strength, force, drawn, wound, peened, density, drive, model
):
    """A valve spring, in mm and N, which must not tire, go solid or surge."""
    wire, coil = wire + drawn, coil + wound
    stiffness, index = shear * wire**4 / (8 * coil**3 * turns), coil / wire
    stress = 8 * index / (np.pi * wire**2) * ((4 * index - 1) / (4 * index - 4) + 0.615 / index)
    used = stress * (force / 2 / (0.3 * peened) + (preload + force / 2) / 0.67) / (strength * wire**-0.17)
    frequency = 1e3 * wire / (2 * np.pi * turns * coil**2) * np.sqrt(1e6 * shear / (2 * density))
    mass = 1e-6 * density * np.pi**2 / 4 * wire**2 * coil * (turns + 2)
    return {
        "penalty": mass + 0.8 * stop + 4000 / preload + 3 * stiffness,
        "fatigue": model - used,
        "travel": stop - (preload + force) / stiffness,
        "surge": frequency - 6 * drive,
    }


DEVELOPMENT = {
    "short_column": Problem(
        short_column,
        {"b": (5, 15), "h": (15, 25)},
        {"P": stats.norm(500, 100), "M": stats.norm(2000, 400), "Y": lognormal(5, 0.1)},
        {"margin": 0.00621},
        runs=60,
        correlation=(("P", "M", 0.5),),
    ),
    "cantilever": Problem(
        cantilever,
        {"w": (1.5, 4), "t": (2, 5)},
        {
            "R": stats.norm(4e4, 2e3),
            "E": stats.norm(2.9e7, 1.45e6),
            "X": stats.norm(500, 100),
            "Y": stats.norm(1e3, 100),
        },
        {"strength": 0.00135, "stiffness": 0.00135},
        runs=80,
    ),
}
SEALED = {
    "girder": Problem(
        girder,
        {"depth": (500, 1100), "width": (150, 400), "flange": (10, 28), "web": (5, 12)},
        {
            "steel": lognormal(380, 0.07),
            "modulus": stats.norm(2.05e5, 6e3),
            "dead": stats.norm(18, 1.8),
            "live": stats.gumbel_r(20, 3.5),
            "span": stats.norm(14e3, 50),
            "rolled": stats.norm(1, 0.025),
            "model": lognormal(1, 0.05),
            "imperfection": between(0, 0.3),
        },
        {"bending": 0.002, "shear": 0.002, "sag": 0.03},
    ),
    "cooler": Problem(
        cooler,
        {"area": (15, 60), "water": (4, 14), "passes": (1, 3)},
        {
            "oil": stats.norm(3, 0.2),
            "inlet": stats.norm(90, 3),
            "supply": between(15, 28),
            "film": lognormal(600, 0.15),
            "fouling": lognormal(6e-4, 0.4),
            "wall": between(4e-5, 8e-5),
            "heat": stats.norm(2100, 60),
            "price": between(0.1, 0.25),
            "pump": between(0.55, 0.75),
            "hours": between(4000, 8000),
        },
        {"temperature": 0.01},
    ),
    "levee": Problem(
        levee,
        {"crest": (3, 9), "channel": (120, 420)},
        {
            "flow": stats.gumbel_r(1100, 250),
            "friction": lognormal(30, 0.15),
            "slope": between(8e-4, 1.2e-3),
            "bed": stats.norm(0, 0.2),
            "settlement": between(0.01, 0.05),
            "waves": lognormal(0.3, 0.3),
            "fill": lognormal(40, 0.15),
            "land": lognormal(14, 0.2),
        },
        {"freeboard": 0.005},
        quantile=0.9,
    ),
    "dosing": Problem(
        dosing,
        {"dose": (300, 1500), "interval": (6, 16), "infusion": (0.5, 4)},
        {
            "clearance": lognormal(5, 0.2),
            "volume": lognormal(0.6, 0.15),
            "weight": stats.norm(75, 10),
            "kidney": between(0.6, 1.3),
            "bound": between(0.3, 0.5),
            "potency": lognormal(4, 0.25),
            "hill": between(1.2, 2),
            "tolerance": stats.norm(42, 3),
        },
        {"safety": 0.02},
        maximises=True,
    ),
    "spring": Problem(
        spring,
        {"wire": (3, 5), "coil": (20, 36), "turns": (4, 10), "preload": (80, 250), "stop": (10, 45)},
        {
            "shear": stats.norm(79e3, 2e3),
            "strength": lognormal(2000, 0.05),
            "force": stats.norm(300, 25),
            "drawn": stats.norm(0, 0.02),
            "wound": stats.norm(0, 0.2),
            "peened": between(1, 1.25),
            "density": stats.norm(7850, 30),
            "drive": stats.norm(42, 3),
            "model": lognormal(1, 0.06),
        },
        {"fatigue": 0.005, "travel": 0.01, "surge": 0.02},
    ),
}
PROBLEMS = DEVELOPMENT | SEALED
