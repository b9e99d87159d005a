"""Pharmacokinetics, neuroscience, fisheries, fermentation and plant physiology."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, lognormal, normal, uniform
from benchmarks.models import Model


def drug_trough(x):
    """Trough concentration (mg/L) after a week of 200 mg by mouth every 12 hours.

    Two compartments, with first-order absorption and Michaelis-Menten elimination, in steps of an hour.
    """
    absorption, available, volume, vmax, km, outward, inward = x.T
    absorbed, leaving, returning = -np.expm1(-absorption), -np.expm1(-outward), -np.expm1(-inward)
    gut = central = tissue = np.zeros(len(x))
    for _ in range(14):
        gut = gut + 200 * available
        for _ in range(12):
            uptake, exchange = absorbed * gut, leaving * central - returning * tissue
            gut, central, tissue = gut - uptake, central + uptake - exchange, tissue + exchange
            central = central / (1 + vmax / (km * volume + central))  # implicit, so it stays positive
    return central / volume


def neuron_rate(x):
    """Firing rate (Hz) during a current step of 200 ms.

    The adaptive exponential integrate-and-fire equations, with a slope factor of 2 mV and a reset to -60 mV.
    """
    capacitance, leak, rest, threshold, coupling, increment, recovery, current = x.T
    step = 0.5
    gain, relaxation = step / capacitance, step / recovery
    voltage, adaptation, spikes = rest, np.zeros(len(x)), np.zeros(len(x))
    for _ in range(400):
        above_rest = voltage - rest
        membrane = leak * (2 * np.exp(0.5 * (voltage - threshold)) - above_rest)
        voltage = voltage + gain * (membrane - adaptation + current)
        adaptation += relaxation * (coupling * above_rest - adaptation)
        fired = np.flatnonzero(voltage > -20)
        voltage[fired] = -60
        adaptation[fired] += increment[fired]
        spikes[fired] += 1
    return spikes / 0.2


def fish_stock(x):
    """Biomass over its unfished level, after 25 years of a fixed quota.

    The Deriso-Schnute delay-difference equations with Beverton-Holt recruitment at age 3. The fleet can take
    at most half of the stock in a year.
    """
    unfished, mortality, steepness, brody, depletion, quota, unreported = x.T
    natural, intercept = np.exp(-mortality), 2 * (1 - brody)  # Ford-Walford growth, from weight 1 towards 2
    weight = (natural * intercept + 1 - natural) / (1 - brody * natural)
    virgin_recruits = unfished / weight * (1 - natural)
    history, numbers = [depletion * unfished] * 3, depletion * unfished / weight
    for _ in range(25):
        biomass, spawners = history[-1], history[-3] / unfished
        survival = natural * (1 - np.minimum(quota * (1 + unreported) / biomass, 0.5))
        recruits = (
            4 * steepness * virgin_recruits * spawners / (1 - steepness + (5 * steepness - 1) * spawners)
        )
        history.append(survival * (intercept * numbers + brody * biomass) + recruits)
        numbers = survival * numbers + recruits
    return history[-1] / unfished


def fermenter_titre(x):
    """Product (g/L) after 40 hours of fed-batch culture, from 1 L with 20 g of glucose.

    Haldane growth with product inhibition, Pirt maintenance and Luedeking-Piret production.
    """
    fastest, ks, ki, cell_yield, maintenance, growth_linked, toxic, inoculum, feed = x.T
    step, volume = 0.25, 1.0
    cells, glucose, product = inoculum, np.full(len(x), 20.0), np.zeros(len(x))
    for _ in range(160):
        volume, glucose = volume + step * feed, glucose + step * feed * 300
        level = glucose / volume
        rate = fastest * level / (ks + level + level**2 / ki) * np.maximum(1 - product / (volume * toxic), 0)
        made = growth_linked * rate + 0.02
        demand = step * cells * (rate / cell_yield + made / 0.9 + maintenance)
        used = np.minimum(demand, glucose)
        active = step * cells * used / demand
        cells, product, glucose = cells + active * rate, product + active * made, glucose - used
    return product / volume


def leaf_carbon(x):
    """A leaf's net carbon gain (mol/m²) over a clear day.

    The Farquhar-von Caemmerer-Berry equations, with Arrhenius temperature responses and Medlyn's stomata.
    """
    vcmax, ratio, respiration, slope, quantum_yield, noon_light, mean_temperature, humidity = x.T
    gain = np.zeros(len(x))
    for hour in np.arange(0.5, 24):
        celsius = mean_temperature + 6 * np.cos(np.pi * (hour - 15) / 12)
        warmth = (1 / 298.15 - 1 / (celsius + 273.15)) / 8.314e-3
        gain -= respiration * vcmax * np.exp(46.4 * warmth)
        if not 6 < hour < 18:
            continue
        deficit = 0.611 * np.exp(17.27 * celsius / (celsius + 237.3)) * (1 - humidity)
        inside = 420 * slope / (slope + np.sqrt(deficit))
        compensation = 42.75 * np.exp(37.8 * warmth)
        michaelis = 405 * np.exp(79.4 * warmth) * (1 + 210 / (278 * np.exp(36.4 * warmth)))
        jmax = ratio * vcmax * np.exp(43.5 * warmth) / (1 + np.exp((celsius - 38) / 4))
        light = quantum_yield * noon_light * np.sin(np.pi * (hour - 6) / 12)
        electrons = (light + jmax - np.sqrt((light + jmax) ** 2 - 2.8 * light * jmax)) / 1.4
        rubisco = vcmax * np.exp(65.3 * warmth) / (inside + michaelis)
        gain += (inside - compensation) * np.minimum(rubisco, electrons / (4 * inside + 8 * compensation))
    return gain * 3600e-6


MODELS = {
    "drug_trough": Model(
        drug_trough,
        [
            lognormal(0.5, 0.5),  # absorption rate, 1/h
            uniform(0.7, 1),  # bioavailability
            lognormal(30, 0.25),  # central volume, L
            lognormal(19, 0.3),  # Vmax, mg/h
            lognormal(5, 0.5),  # Km, mg/L
            lognormal(0.1, 0.4),  # rate into the tissue, 1/h
            lognormal(0.2, 0.4),  # rate out of it, 1/h
        ],
        100,
        "pharmacokinetics",
    ),
    "neuron_rate": Model(
        neuron_rate,
        [
            lognormal(250, 0.15),  # capacitance, pF
            lognormal(20, 0.25),  # leak conductance, nS
            normal(-70, 2),  # resting potential, mV
            normal(-50, 2),  # threshold, mV
            uniform(0, 6),  # subthreshold adaptation, nS
            log_uniform(10, 120),  # spike-triggered adaptation, pA
            log_uniform(40, 300),  # its time constant, ms
            uniform(400, 900),  # current, pA
        ],
        160,
        "neuroscience",
    ),
    "fish_stock": Model(
        fish_stock,
        [
            lognormal(500, 0.25),  # unfished biomass, kt
            lognormal(0.2, 0.2),  # natural mortality, 1/year
            uniform(0.5, 0.9),  # steepness
            uniform(0.7, 0.9),  # Brody's growth coefficient
            uniform(0.3, 0.6),  # depletion at the start
            uniform(15, 35),  # quota, kt
            uniform(0, 0.2),  # unreported share of the catch
        ],
        140,
        "fisheries",
    ),
    "fermenter_titre": Model(
        fermenter_titre,
        [
            normal(0.3, 0.035),  # largest growth rate, 1/h
            log_uniform(0.1, 2),  # saturation constant, g/L
            log_uniform(40, 300),  # inhibition constant, g/L
            uniform(0.3, 0.5),  # cells from glucose, g/g
            uniform(0.01, 0.05),  # maintenance, g/(g h)
            uniform(1, 3),  # growth-linked production, g/g
            uniform(50, 100),  # titre that stops growth, g/L
            lognormal(0.1, 0.4),  # inoculum, g
            uniform(0.005, 0.02),  # feed, L/h
        ],
        150,
        "bioprocessing",
    ),
    "leaf_carbon": Model(
        leaf_carbon,
        [
            lognormal(60, 0.3),  # Vcmax at 25 °C, µmol/(m² s)
            normal(1.7, 0.2),  # Jmax over Vcmax
            uniform(0.01, 0.025),  # respiration over Vcmax
            lognormal(4, 0.35),  # stomatal slope, √kPa
            uniform(0.2, 0.35),  # electrons for each photon
            uniform(400, 2000),  # light at noon, µmol/(m² s)
            uniform(12, 30),  # mean temperature, °C
            uniform(0.3, 0.8),  # relative humidity
        ],
        90,
        "plant physiology",
    ),
}
