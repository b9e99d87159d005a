"""Bridges, concrete and soils."""

import numpy as np
from scipy import special

from benchmarks.mechanistic.laws import lognormal, normal, uniform
from benchmarks.real_size.inputs import model, named

TRUSS = {
    "lower_chord": [lognormal(2e-3, 0.15)] * 6,  # sections, m²
    "upper_chord": [lognormal(2e-3, 0.15)] * 5,
    "diagonal": [lognormal(1e-3, 0.15)] * 12,
    "load": [lognormal(5e4, 0.25)] * 6,  # on each upper joint, N
    "modulus": normal(2.1e11, 8e9),  # Pa
    "height": normal(2, 0.04),  # m
}


def truss_deflection(x):
    """Deflection (mm) at the middle of a Warren truss of 23 bars and 24 m, by virtual work."""
    p = named(x, TRUSS)
    joints = np.arange(0, 25, 2.0)  # lower and upper in turn

    def moments(position):  # at every joint, under a unit load
        return np.minimum(joints, position) * (24 - np.maximum(joints, position)) / 24

    real = np.column_stack([moments(position) for position in joints[1::2]]) @ p.load
    virtual = moments(12)[:, None]
    bending = real * virtual / p.height**2
    chords = (bending[1::2] / p.lower_chord).sum(axis=0) + (bending[2:-1:2] / p.upper_chord).sum(axis=0)
    shear = np.diff(real, axis=0) * np.diff(virtual, axis=0) / 4
    diagonals = (shear / p.diagonal).sum(axis=0) * np.hypot(2, p.height) ** 3 / p.height**2
    return 1000 * (4 * chords + diagonals) / p.modulus


CLAY = {
    "fill": normal(3, 0.3),  # height of the embankment, m
    "fill_weight": normal(20, 1),  # kN/m³
    "width": uniform(12, 25),  # m
    "buoyant_weight": normal(7, 0.6),  # of the clay, kN/m³
    "consolidation": lognormal(3, 0.5),  # coefficient, m²/yr
    "swelling": uniform(0.08, 0.18),  # recompression index over compression index
    "creep": uniform(0.03, 0.05),  # secondary compression index over compression index
    "thickness": [lognormal(2.5, 0.15)] * 4,  # of each layer, m
    "compression": [lognormal(median, 0.25) for median in (0.5, 0.7, 0.45, 0.3)],  # index
    "voids": [normal(mean, 0.12) for mean in (1.4, 1.8, 1.3, 1)],  # ratio
    "preload": [lognormal(median, 0.4) for median in (35, 20, 25, 45)],  # past stress above today's, kPa
}


def clay_settlement(x):
    """Settlement (m) of an embankment on four layers of overconsolidated clay, after ten years.

    Terzaghi consolidation with drainage at both faces, a 2:1 spread of the load, and creep.
    """
    p, years = named(x, CLAY), 10
    depth = np.cumsum(p.thickness, axis=0) - p.thickness / 2
    before = 15 + p.buoyant_weight * depth
    after = before + p.fill * p.fill_weight * p.width / (p.width + depth)
    virgin = np.log10(np.maximum(after / (before + p.preload), 1))
    elastic = np.log10(after / before) - virgin
    time_factor = p.consolidation * years / (p.thickness.sum(axis=0) / 2) ** 2
    degree = np.sqrt(4 * time_factor / np.pi) / (1 + (4 * time_factor / np.pi) ** 2.8) ** 0.179
    strain = degree * (virgin + p.swelling * elastic) + p.creep * np.log10(1 + time_factor)
    return (p.thickness * p.compression / (1 + p.voids) * strain).sum(axis=0)


REBAR = {
    "cover": normal(55, 8),  # mm
    "skin": uniform(4, 12),  # depth of the convection zone, mm
    "migration": lognormal(280, 0.25),  # chloride diffusivity at 28 days, mm²/yr
    "ageing": uniform(0.25, 0.5),  # exponent
    "temperature": normal(285, 2.5),  # K
    "activation": normal(4800, 600),  # K
    "surface": lognormal(2.5, 0.35),  # chloride, % of the cement
    "initial": uniform(0.02, 0.12),  # chloride, % of the cement
    "critical": uniform(0.4, 1),  # chloride, % of the cement
    "current": lognormal(1.5, 0.25),  # corrosion at 293 K, µA/cm²
    "wet": uniform(0.6, 1),  # share of the time
    "pitting": uniform(3, 5),  # depth of attack over that of uniform corrosion
    "diameter": normal(20, 0.3),  # mm
}


def rebar_corrosion(x):
    """Share of a reinforcing bar's section lost in 75 years of exposure to salt.

    Chloride diffuses through ageing concrete, and the bar corrodes once it passes a critical level.
    """
    p, life = named(x, REBAR), 75
    arrhenius = np.exp(p.activation * (1 / 293 - 1 / p.temperature))
    needed = (p.critical - p.initial) / np.maximum(p.surface - p.initial, 1e-6)
    similarity = special.erfcinv(np.minimum(needed, 1 - 1e-9))
    exposure = (np.maximum(p.cover - p.skin, 0) / (2 * similarity)) ** 2
    onset = (exposure / (p.migration * arrhenius * (28 / 365) ** p.ageing)) ** (1 / (1 - p.ageing))
    attack = 0.0116 * p.current * arrhenius * p.wet * p.pitting * np.maximum(life - onset, 0)
    return 1 - np.maximum(1 - attack / p.diameter, 0) ** 2


SAND = {
    "acceleration": lognormal(0.17, 0.3),  # peak at the surface, g
    "magnitude": uniform(6.3, 7.6),
    "water_table": uniform(0.5, 3),  # m
    "weight": normal(19, 0.6),  # kN/m³
    "hammer": normal(1, 0.08),  # energy correction of the blow counts
    "blows": [lognormal(median, 0.2) for median in (11, 13, 17)],  # normalised count in each layer
    "fines": [uniform(3, 25)] * 3,  # %
    "thickness": [uniform(3, 5), uniform(1.5, 3), uniform(1, 3)],  # m
}


def sand_liquefaction(x):
    """Settlement (cm) of three layers of sand under a crust of 3 m, after an earthquake.

    Idriss-Boulanger triggering, with strains that rise steeply as the factor of safety falls through one.
    """
    p = named(x, SAND)
    depth = 3 + np.cumsum(p.thickness, axis=0) - p.thickness / 2
    total = p.weight * depth
    effective = total - 9.81 * (depth - p.water_table)
    stress_ratio = 0.65 * p.acceleration * total / effective * (1 - 0.00765 * depth)
    clean = np.minimum(p.hammer * p.blows + np.exp(1.63 + 9.7 / p.fines - (15.7 / p.fines) ** 2), 37)
    resistance = np.exp(clean / 14.1 + (clean / 126) ** 2 - (clean / 23.6) ** 3 + (clean / 25.4) ** 4 - 2.8)
    safety = resistance * (6.9 * np.exp(-p.magnitude / 4) - 0.058) / stress_ratio
    limit = np.minimum(0.032 + 0.69 * np.sqrt(np.maximum(clean, 7)) - 0.13 * np.maximum(clean, 7), 0.95)
    shear = 0.035 * np.maximum(2 - safety, 0) * (1 - limit) / np.maximum(safety - limit, 1e-9)
    strain = 1.5 * np.exp(-0.369 * np.sqrt(clean)) * np.minimum(shear, 0.08)
    return 100 * (strain * p.thickness).sum(axis=0)


MODELS = {
    "truss_deflection": model(truss_deflection, TRUSS, 130, "many small effects"),
    "clay_settlement": model(clay_settlement, CLAY, 160, "unbounded"),
    "rebar_corrosion": model(rebar_corrosion, REBAR, 130, "floor"),
    "sand_liquefaction": model(sand_liquefaction, SAND, 110, "front"),
}
