"""Building physics, batteries, climate and cell signalling: four models that are always open to study."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, uniform
from benchmarks.models import Model


def building(x):
    """Degree-hours above 26 °C over five warm days, in a heavy room with blinds and night ventilation."""
    wall_u, window_u, window_area, transmitted, heat_capacity, infiltration, occupants = x.T[:7]
    lighting, shaded, blind_trigger, ventilation, vent_trigger, mean_outdoors, amplitude = x.T[7:]
    envelope = 40 * wall_u + window_area * window_u
    indoors, excess = np.full(len(x), 22.0), np.zeros(len(x))
    for clock in list(range(24)) * 5:
        outdoors = mean_outdoors + amplitude * np.sin(np.pi * (clock - 9) / 12)
        sunshine = 600 * max(np.sin(np.pi * (clock - 6) / 12), 0)
        heating = window_area * transmitted * sunshine * np.where(sunshine > blind_trigger, shaded, 1)
        if 8 <= clock < 18:
            heating += occupants + lighting
        airing = (indoors > vent_trigger) & (indoors > outdoors)
        conductance = envelope + 33 * (infiltration + ventilation * airing)
        indoors += 3600 * (heating - conductance * (indoors - outdoors)) / heat_capacity
        excess += np.maximum(indoors - 26, 0)
    return excess


def battery(x):
    """Energy (Wh) that a self-heating cell gives at constant current, until its voltage meets the cut-off."""
    capacity, current, ohmic, polarisation, relaxation, activation, ambient = x.T[:7]
    cooling, heat_capacity, cutoff = x.T[7:]
    seconds, hours = 30, 1 / 120  # one step
    charge, connected = np.ones(len(x)), np.ones(len(x))
    overpotential, energy = np.zeros(len(x)), np.zeros(len(x))
    temperature = ambient.copy()
    for _ in range(160):
        resistance = ohmic * np.exp(activation * (1 / temperature - 1 / 298))
        open_circuit = 3.3 + 0.85 * charge - 0.9 * np.exp(-12 * np.maximum(charge, -0.1))
        voltage = open_circuit - current * resistance - overpotential
        connected = np.minimum(connected, np.clip((voltage - cutoff) / 0.03, 0, 1))
        energy += hours * connected * voltage * current
        charge -= hours * current / capacity
        overpotential += seconds * (current * polarisation - overpotential) / relaxation
        net_heat = current**2 * (resistance + polarisation) - cooling * (temperature - ambient)
        temperature += seconds * net_heat / heat_capacity
    return energy


def climate(x):
    """Surface warming (K) from 1900 to 2100, by a two-layer energy balance coupled to a carbon budget."""
    feedback, doubling, surface_capacity, deep_capacity, mixing, efficacy = x.T[:6]
    aerosol, airborne, carbon_feedback, peak_year, other_gases, growth = x.T[6:]
    step = 2
    surface, deep, added_carbon = np.zeros((3, len(x)))
    for year in range(1900, 2100, step):
        rise = growth * (np.minimum(year, peak_year) - 2020)
        emissions = 10 * np.exp(rise - 0.03 * np.maximum(year - peak_year, 0))
        added_carbon += step * (airborne * emissions + carbon_feedback * surface)
        haze = min((year - 1900) / 100, 1) * np.exp(-max(year - 2010, 0) / 60)
        forcing = doubling * (1 + other_gases) * np.log2(1 + added_carbon / 590) + aerosol * haze
        uptake = mixing * (surface - deep)
        surface += step * (forcing - feedback * surface - efficacy * uptake) / surface_capacity
        deep += step * uptake / deep_capacity
    return surface


def cascade(x):
    """Active amount of the last of five kinases, each switched on by the one before.

    The last inhibits the first. Each tier has six constants, and the 31st input is the feedback's strength.
    """
    tiers, feedback = x.T[:30].reshape(5, 6, -1), x.T[30]
    kinase, phosphatase, kinase_km, phosphatase_km, total, basal = tiers.swapaxes(0, 1)
    active = np.zeros((5, len(x)))
    for _ in range(30):
        signal = np.vstack([1 / (1 + feedback * active[-1]), active[:-1]])
        inactive = total - active
        switched_on = (1.6 * kinase * signal + 0.02 * basal) * inactive / (0.5 * kinase_km + inactive)
        switched_off = phosphatase * active / (0.5 * phosphatase_km + active)
        active = np.clip(active + 0.2 * (switched_on - switched_off), 0, total)
    return active[-1]


MODELS = {
    "building": Model(
        building,
        [
            uniform(0.2, 1),  # U-value of the walls, W/(m² K)
            uniform(1, 3),  # U-value of the windows, W/(m² K)
            uniform(2, 8),  # window area, m²
            uniform(0.3, 0.7),  # solar transmittance
            log_uniform(3e6, 2e7),  # heat capacity, J/K
            log_uniform(0.2, 1),  # infiltration, air changes an hour
            uniform(100, 400),  # heat from occupants, W
            uniform(50, 250),  # heat from lighting, W
            uniform(0.2, 0.8),  # share of sunshine that passes the blinds
            uniform(200, 500),  # sunshine that closes the blinds, W/m²
            uniform(1, 6),  # ventilation, air changes an hour
            uniform(22, 26),  # temperature that opens the vents, °C
            uniform(18, 24),  # mean outdoor temperature, °C
            uniform(3, 7),  # its daily amplitude, K
        ],
        140,
        "floor",
    ),
    "battery": Model(
        battery,
        [
            uniform(2.6, 3.2),  # capacity, Ah
            uniform(3, 9),  # current, A
            log_uniform(0.02, 0.06),  # ohmic resistance at 298 K, Ω
            log_uniform(0.01, 0.04),  # polarisation resistance, Ω
            uniform(60, 300),  # relaxation time, s
            uniform(1500, 3500),  # activation temperature, K
            uniform(268, 308),  # ambient temperature, K
            log_uniform(0.05, 0.4),  # cooling, W/K
            uniform(35, 55),  # heat capacity, J/K
            uniform(2.7, 3.1),  # cut-off, V
        ],
        100,
        "rare regime",
    ),
    "climate": Model(
        climate,
        [
            uniform(0.7, 1.8),  # feedback, W/(m² K)
            uniform(3.4, 4.4),  # forcing of doubled CO2, W/m²
            uniform(6, 10),  # heat capacity of the upper ocean, W yr/(m² K)
            uniform(60, 150),  # heat capacity of the deep ocean, W yr/(m² K)
            uniform(0.5, 0.9),  # mixing, W/(m² K)
            uniform(1, 1.6),  # efficacy of deep uptake
            uniform(-1.6, -0.4),  # aerosol forcing, W/m²
            uniform(0.38, 0.52),  # airborne fraction
            uniform(0, 0.5),  # carbon released by warming, Gt/(yr K)
            uniform(2025, 2060),  # year of peak emissions
            uniform(0.15, 0.4),  # forcing of other gases over that of CO2
            uniform(0.018, 0.026),  # growth of emissions, 1/yr
        ],
        50,
        "smooth",
    ),
    "cascade": Model(cascade, [log_uniform(0.5, 2)] * 31, 250, "many small effects"),
}
