"""Urban drainage, river quality, crop growth and nuclear waste."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, lognormal, normal, uniform
from benchmarks.real_size.inputs import model, named

SEWER = {
    "rain": uniform(8, 35),  # depth of the storm, mm
    "duration": uniform(2, 6),  # h
    "peak_time": uniform(0.2, 0.7),  # share of the duration
    "paved": [uniform(30, 45), uniform(15, 25), uniform(6, 12)],  # area in each district, ha
    "lag": [uniform(0.3, 0.9), uniform(0.2, 0.6), uniform(0.15, 0.4)],  # h
    "puddles": uniform(0.5, 3),  # depression storage, mm
    "connected": uniform(0.6, 0.95),  # share of the paved area that drains to the sewer
    "grass": uniform(40, 80),  # area, ha
    "infiltration": log_uniform(6, 30),  # mm/h
    "sewage": uniform(150, 300),  # dry-weather flow, m³/h
    "pump": uniform(900, 1800),  # m³/h
    "tank": uniform(4000, 7000),  # m³
    "filled": uniform(0, 0.3),  # share of the tank at the start
}


def sewer_overflow(x):
    """Volume (m³) that a combined sewer spills in a storm with a triangular hyetograph.

    Three districts drain through linear reservoirs to one tank, which a pump empties.
    """
    p, step = named(x, SEWER), 0.25
    draining = -np.expm1(-step / p.lag)
    fallen, net_before, spilled = np.zeros((3, len(x)))
    in_pipes, stored = np.zeros((3, len(x))), p.filled * p.tank
    for hour in np.arange(step, 8, step):
        elapsed = np.minimum(hour / p.duration, 1)
        rising, falling = elapsed**2 / p.peak_time, 1 - (1 - elapsed) ** 2 / (1 - p.peak_time)
        shower = p.rain * np.where(elapsed < p.peak_time, rising, falling) - fallen
        fallen += shower
        net = np.maximum(fallen - p.puddles, 0)
        in_pipes += 10 * p.paved * (p.connected * (net - net_before))
        in_pipes[0] += 10 * p.grass * np.maximum(shower - step * p.infiltration, 0)
        arriving, net_before = draining * in_pipes, net
        in_pipes -= arriving
        stored = np.maximum(stored + arriving.sum(axis=0) + step * (p.sewage - p.pump), 0)
        spilled += np.maximum(stored - p.tank, 0)
        stored = np.minimum(stored, p.tank)
    return spilled


RIVER = {
    "flow": uniform(7, 12),  # at the head, m³/s
    "temperature": uniform(17, 24),  # °C
    "head_demand": uniform(1, 4),  # biochemical oxygen demand, mg/L
    "head_deficit": uniform(0, 1.5),  # mg/L
    "decay": uniform(0.2, 0.45),  # at 20 °C, 1/d
    "nitrification": uniform(0.1, 0.4),  # at 20 °C, 1/d
    "settling": uniform(0, 0.15),  # 1/d
    "sediment": uniform(0.5, 2),  # oxygen demand of the bed, g/(m² d)
    "discharge": [uniform(0.3, 0.9)] * 4,  # of each outfall, m³/s
    "demand": [log_uniform(25, 110)] * 4,  # in each outfall, mg/L
    "ammonia": [log_uniform(3, 20)] * 4,  # in each outfall, mg N/L
    "depth": [uniform(1.6, 2.6)] * 4,  # of each reach, m
    "speed": [uniform(0.18, 0.35)] * 4,  # in each reach, m/s
}


def river_oxygen(x):
    """Lowest dissolved oxygen (mg/L) along four reaches of 20 km, each below an outfall.

    The Streeter-Phelps balance with nitrification, bed demand and O'Connor-Dobbins reaeration.
    """
    p = named(x, RIVER)
    warmth = p.temperature - 20
    saturation = 468 / (31.6 + p.temperature)
    decay, nitrification = p.decay * 1.047**warmth, p.nitrification * 1.08**warmth
    bed, transfer = p.sediment * 1.065**warmth, 3.93 * 1.024**warmth
    flow, demand, ammonia, deficit, worst = p.flow, p.head_demand, 0.1, p.head_deficit, 0
    for reach in range(4):
        flow = flow + p.discharge[reach]
        share = p.discharge[reach] / flow
        demand = demand + share * (p.demand[reach] - demand)
        ammonia = ammonia + share * (p.ammonia[reach] - ammonia)
        deficit = deficit + share * (saturation - 4 - deficit)
        days = 5000 / (86400 * p.speed[reach])
        reaeration = transfer * np.sqrt(p.speed[reach] / p.depth[reach] ** 3)
        for _ in range(4):
            demand = demand / (1 + days * (decay + p.settling))
            ammonia = ammonia / (1 + days * nitrification)
            uptake = decay * demand + 4.57 * nitrification * ammonia + bed / p.depth[reach]
            deficit = (deficit + days * uptake) / (1 + days * reaeration)
            worst = np.maximum(worst, deficit)
    return np.maximum(saturation - worst, 0)


CROP = {
    "temperature": normal(17, 1.2),  # mean of the season, °C
    "sunshine": normal(19, 1.5),  # MJ/(m² d)
    "rain": lognormal(1.8, 0.35),  # mm/d
    "evaporation": normal(4.2, 0.4),  # reference rate, mm/d
    "base": uniform(2, 5),  # temperature at which development stops, °C
    "maturity": normal(1500, 90),  # K d
    "largest_canopy": uniform(3, 6),  # leaf area index
    "emergence": uniform(0.2, 0.32),  # stage at which half of the canopy stands
    "senescence": uniform(0.78, 0.92),  # stage at which half of it has died
    "extinction": uniform(0.45, 0.65),
    "light_use": normal(1.4, 0.12),  # g/MJ
    "harvest_index": normal(0.45, 0.03),
    "holding": uniform(100, 180),  # available water, mm/m
    "roots": uniform(0.8, 1.4),  # m
    "moisture": uniform(0.6, 1),  # share of the available water at sowing
    "stress_onset": uniform(0.35, 0.6),  # share of the available water
    "runoff": uniform(0, 0.2),  # share of the rain
}


def crop_yield(x):
    """Grain (t/ha) of rain-fed wheat, from intercepted light and a soil water bucket in steps of 4 days."""
    p, step = named(x, CROP), 4
    capacity, pace = p.holding * p.roots, (p.temperature - p.base) / p.maturity
    water, biomass = p.moisture * capacity, 0
    for day in range(2, 140, step):
        stage = pace * day
        grown = 1 / (1 + np.exp(18 * (p.emergence - stage)))
        green = 1 / (1 + np.exp(25 * (stage - p.senescence)))
        cover = 1 - np.exp(-p.extinction * p.largest_canopy * grown * green)
        supply = np.minimum(water / (p.stress_onset * capacity), 1)
        biomass = biomass + step * p.light_use * p.sunshine * cover * supply
        used = p.evaporation * (1.1 * cover * supply + 0.3 * (1 - cover) * water / capacity)
        water = np.clip(water + step * (p.rain * (1 - p.runoff) - used), 0, capacity)
    return p.harvest_index * biomass / 100


REPOSITORY = {
    "containment": log_uniform(300, 1e4),  # life of the canisters, yr
    "leaching": [log_uniform(1e-5, 1e-4), log_uniform(2e-5, 2e-4), log_uniform(1e-5, 1e-4)],  # 1/yr
    "sorption": [uniform(1, 3), log_uniform(2, 20), log_uniform(5, 100)],  # retardation in the clay
    "rock_sorption": uniform(0.2, 0.8),  # sorption in the rock over that in the clay
    "clay_length": uniform(40, 100),  # m
    "clay_speed": log_uniform(1e-3, 1e-2),  # m/yr
    "clay_dispersivity": uniform(3, 12),  # m
    "rock_length": uniform(500, 2000),  # m
    "rock_speed": log_uniform(0.03, 0.5),  # m/yr
    "rock_dispersivity": uniform(20, 100),  # m
    "dilution": log_uniform(1e5, 6e5),  # flow of the stream, m³/yr
    "drinking": uniform(0.5, 0.9),  # m³/yr
}


def repository_dose(x):
    """Decimal logarithm of the summed peak doses (Sv/yr) of I-129, Se-79 and Tc-99 from buried waste.

    Each leaches, crosses clay and rock by advection and dispersion, and is drunk from a stream. The peak
    comes from the mean and the variance of the travel time.
    """
    p = named(x, REPOSITORY)
    inventory = np.array([[1e12], [3e12], [5e14]])  # Bq
    decay = np.log(2) / np.array([[1.57e7], [3.3e5], [2.1e5]])
    dose_factor = np.array([[1.1e-7], [2.9e-9], [6.4e-10]])  # Sv/Bq
    surviving = np.exp(-decay * p.containment) * p.leaching / (p.leaching + decay)
    spread = 1 / (p.leaching + decay) ** 2
    for length, speed, dispersivity, retardation in (
        (p.clay_length, p.clay_speed, p.clay_dispersivity, p.sorption),
        (p.rock_length, p.rock_speed, p.rock_dispersivity, 1 + p.rock_sorption * (p.sorption - 1)),
    ):
        travel, peclet = length * retardation / speed, length / dispersivity
        root = np.sqrt(1 + 4 * decay * travel / peclet)
        surviving = surviving * np.exp(peclet * (1 - root) / 2)
        spread = spread + 2 * np.pi * 2 * travel**2 / (peclet * root**3)
    peak_flux = inventory * surviving / np.sqrt(spread)
    return np.log10((dose_factor * peak_flux).sum(axis=0) * p.drinking / p.dilution)


MODELS = {
    "sewer_overflow": model(sewer_overflow, SEWER, 170, "floor"),
    "river_oxygen": model(river_oxygen, RIVER, 170, "many small effects"),
    "crop_yield": model(crop_yield, CROP, 100, "unbounded"),
    "repository_dose": model(repository_dose, REPOSITORY, 130, "smooth"),
}
