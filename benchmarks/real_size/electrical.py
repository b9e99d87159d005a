"""Power systems, electronics and radio."""

import numpy as np
from scipy import special

from benchmarks.mechanistic.laws import log_uniform, lognormal, normal, uniform
from benchmarks.real_size.inputs import model, named

DISPATCH = {
    "demand": normal(31, 1.6),  # at the peak of a mild day, GW
    "temperature": normal(6, 4),  # °C
    "heating": uniform(0.3, 0.5),  # GW for each K below 15 °C
    "night": uniform(0.6, 0.7),  # demand over that at the peak
    "wind_speed": lognormal(7.5, 0.35),  # m/s
    "wind": uniform(9, 12),  # installed, GW
    "solar": uniform(1, 5),  # output at noon, GW
    "nuclear": uniform(6, 9),  # available, GW
    "coal": uniform(6, 9),
    "combined_cycle": uniform(14, 18),
    "peakers": uniform(4, 6),
    "imports": uniform(2, 4),
    "coal_price": lognormal(12, 0.2),  # €/MWh of heat
    "gas_price": lognormal(28, 0.25),  # €/MWh of heat
    "carbon_price": lognormal(60, 0.25),  # €/t
    "import_price": lognormal(110, 0.2),  # €/MWh
    "coal_efficiency": uniform(0.36, 0.43),
    "cycle_efficiency": uniform(0.5, 0.58),
    "peaker_efficiency": uniform(0.3, 0.38),
    "upkeep": uniform(2, 5),  # €/MWh
}


def electricity_price(x):
    """Mean price (€/MWh) over a winter's day under merit-order dispatch, with 500 €/MWh in a shortage."""
    p = named(x, DISPATCH)
    gas, coal = p.gas_price + 0.2 * p.carbon_price, p.coal_price + 0.34 * p.carbon_price
    offers = [
        (p.coal, coal / p.coal_efficiency + p.upkeep),
        (p.combined_cycle, gas / p.cycle_efficiency + p.upkeep),
        (p.peakers, gas / p.peaker_efficiency + p.upkeep),
        (p.imports, p.import_price),
    ]
    cheaper = [sum(size * (other < cost) for size, other in offers) for _, cost in offers]
    capacity = sum(size for size, _ in offers)
    peak = p.demand + p.heating * np.maximum(15 - p.temperature, 0)
    must_run = p.nuclear + p.wind * np.clip((p.wind_speed**3 - 27) / (12**3 - 27), 0, 1)
    activity = [0.1, 0, 0.1, 0.6, 0.85, 0.85, 0.8, 0.8, 0.95, 1, 0.75, 0.35]  # every two hours
    sunshine = [0, 0, 0, 0, 0.2, 0.75, 1, 0.75, 0.2, 0, 0, 0]
    total = 0
    for active, sun in zip(activity, sunshine, strict=True):
        residual = peak * (p.night + (1 - p.night) * active) - must_run - sun * p.solar
        price = np.where(residual > capacity, 500, 10)
        for (_, cost), below in zip(offers, cheaper, strict=True):
            price = np.maximum(price, cost * (residual > below))
        total = total + price
    return total / len(activity)


FEEDER = {
    "source": uniform(1.015, 1.025),  # voltage, per unit
    "conductor": uniform(20, 70),  # temperature, °C
    "power_factor": uniform(0.88, 0.98),
    "reactance": uniform(0.3, 0.4),  # Ω/km
    "capacitor": uniform(0, 0.4),  # at the seventh bus, Mvar
    "load": [lognormal(0.35, 0.35)] * 10,  # at each bus, MW
    "solar": [uniform(0, 0.15)] * 10,  # at each bus, MW
    "length": [uniform(0.6, 1.3)] * 10,  # of each section, km
}


def feeder_voltage(x):
    """Lowest voltage (per unit) on a radial 11 kV feeder of ten buses, by the DistFlow equations."""
    p = named(x, FEEDER)
    resistance = 0.32 * (1 + 0.004 * (p.conductor - 20)) * p.length / 11**2
    reactance = p.reactance * p.length / 11**2
    active, reactive = p.load - p.solar, p.load * np.sqrt(1 / p.power_factor**2 - 1)
    reactive[6] -= p.capacitor
    squared = np.ones_like(active)  # voltages
    for _ in range(3):
        power, var, drops = 0, 0, []
        for bus in reversed(range(10)):
            power, var, r, z = power + active[bus], var + reactive[bus], resistance[bus], reactance[bus]
            current_squared = (power**2 + var**2) / squared[bus]
            drops.append(2 * (r * power + z * var) + (r**2 + z**2) * current_squared)
            power, var = power + r * current_squared, var + z * current_squared
        squared = np.maximum(p.source**2 - np.cumsum(drops[::-1], axis=0), 0.25)
    return np.sqrt(squared.min(axis=0))


AMPLIFIER = {
    "supply": normal(12, 0.25),  # V
    "upper": normal(47e3, 2000),  # bias resistor, Ω
    "lower": normal(13e3, 550),  # bias resistor, Ω
    "collector": normal(4700, 200),  # Ω
    "emitter": normal(1000, 42),  # Ω
    "unbypassed": normal(47, 2),  # Ω
    "beta": lognormal(200, 0.35),
    "junction": normal(0.66, 0.015),  # base-emitter voltage at 300 K, V
    "temperature": uniform(260, 350),  # K
    "early": lognormal(90, 0.25),  # V
    "source": uniform(300, 900),  # Ω
    "load": log_uniform(15e3, 40e3),  # Ω
    "coupling": lognormal(1e-6, 0.15),  # F
    "miller": lognormal(4e-12, 0.2),  # F
}


def amplifier_gain(x):
    """Gain at 1 kHz of a common-emitter stage, for a sine of 10 mV.

    It collapses where the parts' tolerances bias the transistor so near saturation that the output clips.
    """
    p, amplitude, angular = named(x, AMPLIFIER), 0.01, 2 * np.pi * 1000
    divider, degeneration = 1 / (1 / p.upper + 1 / p.lower), p.emitter + p.unbypassed
    drive = p.supply * divider / p.upper - p.junction + 0.002 * (p.temperature - 300)
    current = p.beta * drive / (divider + (p.beta + 1) * degeneration)
    base = p.beta * 8.617e-5 * p.temperature / current + (p.beta + 1) * p.unbypassed
    inward = 1 / (1 / divider + 1 / base)
    outward = 1 / (1 / p.collector + 1 / p.load + current / p.early)
    stage = p.beta * outward / base
    low_cut = 1 / (angular * p.coupling * (p.source + inward))
    high_cut = angular * p.miller * (1 + stage) / (1 / p.source + 1 / inward)
    gain = stage * inward / (inward + p.source) / np.sqrt((1 + low_cut**2) * (1 + high_cut**2))
    headroom = p.supply - current * (p.collector + degeneration) - 0.2
    clipped = np.clip(headroom / (gain * amplitude), -1, 1)
    return gain * (0.5 + (np.arcsin(clipped) + clipped * np.sqrt(1 - clipped**2)) / np.pi)


LINK = {
    "radiated": normal(56, 0.7),  # dBW
    "dish": uniform(0.7, 0.9),  # m
    "aperture": uniform(0.55, 0.7),  # efficiency
    "pointing": normal(0, 0.12),  # error, degrees
    "elevation": uniform(25, 50),  # degrees
    "receiver": uniform(100, 180),  # noise temperature, K
    "feed_loss": uniform(0.2, 0.6),  # dB
    "gases": uniform(0.2, 0.6),  # loss at the zenith, dB
    "cloud": log_uniform(0.05, 0.6),  # liquid water, kg/m²
    "weather": normal(0, 1),  # normal score of the rain rate
    "rainy": uniform(0.04, 0.07),  # share of the time
    "rain_height": uniform(2.5, 4.5),  # km
    "interference": normal(20, 1.5),  # carrier over interference, dB
    "modem_gap": uniform(1, 2),  # from Shannon's limit, dB
    "roll_off": uniform(0.05, 0.2),
}


def satellite_throughput(x):
    """Data rate (Mbit/s) of a geostationary downlink of 250 MHz at 20 GHz, which fades when it rains."""
    p, wavelength, bandwidth = named(x, LINK), 0.015, 250e6
    sine = np.sin(np.radians(p.elevation))
    exceeded = np.clip(special.ndtr(-p.weather) / p.rainy, 1e-12, 1)
    rain = -6 * np.log(exceeded)  # mm/h
    path = p.rain_height / sine
    fade = (p.gases + 0.4 * p.cloud) / sine + 0.092 * rain**1.05 * path / (1 + path / 20)
    gain = 10 * np.log10(p.aperture * (np.pi * p.dish / wavelength) ** 2)
    mispointing = 12 * (p.pointing * p.dish / (70 * wavelength)) ** 2
    carrier = p.radiated + gain - 210 - fade - mispointing - p.feed_loss
    symbols = bandwidth / (1 + p.roll_off)
    noise = 1.38e-23 * symbols * (p.receiver + 275 * (1 - 10 ** (-fade / 10)))
    signal = 10 ** (carrier / 10)
    quality = signal / (noise + signal * 10 ** (-p.interference / 10))
    return symbols / 1e6 * np.log2(1 + quality * 10 ** (-p.modem_gap / 10))


MODELS = {
    "electricity_price": model(electricity_price, DISPATCH, 200, "rare regime"),
    "feeder_voltage": model(feeder_voltage, FEEDER, 175, "many small effects"),
    "amplifier_gain": model(amplifier_gain, AMPLIFIER, 160, "rare regime"),
    "satellite_throughput": model(satellite_throughput, LINK, 135, "rare regime"),
}
