"""Each function takes the inputs, and whether to run the costly level."""

import numpy as np

from benchmarks.models import between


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


def catchment(x, fine):
    """The peak discharge after a storm, from a soil store and a channel."""
    rain, duration, capacity, wetness, shape, drainage, routing, exponent, paved, evaporation = x.T

    def slope(hour, soil, channel):
        falling = rain / duration * np.exp(-np.pi * ((hour - 10) / duration) ** 2)
        filled = np.clip(soil / capacity, 0, 1)
        runoff = falling * (paved + (1 - paved) * filled**shape)
        outflow = 10 * routing * (np.maximum(channel, 0) / 10) ** exponent
        return falling - runoff - drainage * soil - evaporation * filled, runoff + drainage * soil - outflow

    start = np.array([wetness * capacity, 0 * rain])
    stored = np.max([state[1] for state in euler(slope, start, 30, 400 if fine else 20)], axis=0)
    return 10 * routing * (stored / 10) ** exponent


def drug(x, fine):
    """The concentration in the plasma after twelve hours. The simpler physics never saturates."""
    dose, absorbed, uptake, volume, tissue, exchange, clearance, fastest, half, weight = x.T

    def slope(_, gut, plasma, stored):
        level, size = plasma / (volume * weight), (weight / 70) ** 0.75
        moved = exchange * size * (level - stored / (tissue * weight))
        removed = size * level * (clearance + fastest / (half + fine * level))
        return -uptake * gut, uptake * gut - moved - removed, moved

    *_, end = euler(slope, np.array([dose * absorbed, 0 * dose, 0 * dose]), 12, 480 if fine else 24)
    return end[1] / (volume * weight)


def slab(x, fine):
    """The temperature at the back of a heated slab, on 8 cells or on 3."""
    thick, conductivity, growth, density, capacity, front, back, gas, start, emissivity, time = x.T
    cells, steps = (8, 450) if fine else (3, 60)
    width = thick / cells

    def slope(_, *temperatures):
        own = np.array(temperatures)
        inner = conductivity * (1 + growth * (own[1:] + own[:-1] - 600) / 2) * -np.diff(own, axis=0) / width
        heating = front * (gas - own[0]) + 5.67e-8 * emissivity * (gas**4 - own[0] ** 4)
        flows = np.vstack([heating, inner, back * (own[-1] - start)])
        return -time * np.diff(flows, axis=0) / (density * capacity * width)

    *_, end = euler(slope, np.tile(start, (cells, 1)), 1, steps)
    return end[-1]


def grazing(x, fine):
    """The plants that are left after a season with grazers."""
    growth, capacity, attack, handling, conversion, death, plants, grazers, harvest, season = x.T

    def slope(time, food, eaters):
        eaten = attack * food * eaters / (1 + attack * handling * abs(food))
        rate = growth * (1 + season * np.sin(2 * np.pi * time / 8))
        return rate * food * (1 - food / capacity) - eaten, conversion * eaten - (death + harvest) * eaters

    *_, end = euler(slope, np.array([plants, grazers]), 8, 320 if fine else 16)
    return end[0]


def mast(x, fine):
    """The sway of a tapered tube in the wind. The simpler physics has two segments, and no buckling load."""
    height, base, taper, wall, modulus, speed, profile, drag, antenna, weight, footing = x.T
    count = 40 if fine else 2
    place = (np.arange(count)[:, None] + 0.5) / count
    diameter, pressure = base * (1 - taper * place), 0.6 * speed**2 * (place * height / 10) ** (2 * profile)
    loads, top = drag * pressure * diameter * height / count, antenna * pressure[-1]
    moments = height * (np.maximum(place.T - place, 0) @ loads + top * (1 - place))
    stiffness = modulus * np.pi * diameter**3 * wall / 8
    sway = height**2 * np.mean(moments * (1 - place) / stiffness, axis=0)
    sway += height**2 * (np.sum(place * loads, axis=0) + top) / footing
    return sway / (1 - fine * weight * height**2 * np.mean((1 - place) / stiffness, axis=0))


def estuary(x, fine):
    """The largest deficit of oxygen below an outfall."""
    load, ammonia, decay, nitrifying, settling, depth, speed, warmth, bed, algae, start, half = x.T
    factor, aeration = 1.047 ** (warmth - 20), 3.93 * speed**0.5 / depth**1.5 * 1.024 ** (warmth - 20)

    def slope(_, carbon, nitrogen, deficit):
        left = np.maximum(9 - deficit, 0)
        oxidised = decay * factor * carbon
        nitrified = nitrifying * factor * nitrogen * left / (half + left)
        demand = oxidised + 4.57 * nitrified + bed / depth - algae
        return -oxidised - settling * carbon, -nitrified, demand - aeration * deficit

    states = euler(slope, np.array([load, ammonia, start]), 8, 200 if fine else 10)
    return np.max([state[2] for state in states], axis=0)


def warming(x, fine):
    """The warming after a century, in two layers of ocean. The simpler physics has a constant feedback."""
    doubling, feedback, bending, upper, deep, exchange, efficacy, growth, aerosol, cleaning, start = x.T

    def slope(year, surface, below):
        forcing = doubling * (0.7 + growth * year) - aerosol * np.exp(-year / cleaning)
        uptake, restoring = exchange * (surface - below), feedback - fine * bending * surface
        return (forcing - restoring * surface - efficacy * uptake) / upper, uptake / deep

    *_, end = euler(slope, np.array([start, start / 4]), 100, 400 if fine else 20)
    return end[0]


def train(x, fine):
    """How far a train has come three minutes after its start."""
    mass, power, grip, driven, rolling, bearing, drag, wind, grade, rotating = x.T

    def slope(_, place, speed):
        pull = np.minimum(power / np.maximum(speed, 0.1), 9.81 * grip * driven * mass)
        losses = mass * (9.81 * (rolling + grade * np.cos(place / 2000)) + bearing * speed)
        return speed, (pull - losses - drag * (speed + wind) * abs(speed + wind)) / (mass * (1 + rotating))

    *_, end = euler(slope, np.zeros((2, len(x))), 180, 160 if fine else 8)
    return end[0]


def pipeline(x, fine):
    """The flow that a pump drives. The simpler physics has one friction factor, and no fittings."""
    head, curve, speed, lift, length, diameter, roughness, viscosity, fittings, valve, wear, scale = x.T
    bore, flow = diameter * (1 - fine * scale), 0.05
    area = np.pi * bore**2 / 4
    for _ in range(20 if fine else 1):
        reynolds = flow / area * bore / viscosity
        friction = 0.25 / np.log10(roughness / bore / 3.7 + 5.74 / reynolds**0.9) ** 2 if fine else 0.02
        resistance = (friction * length / bore + valve + fine * fittings) / (19.62 * area**2)
        flow = np.sqrt((head * speed**2 * (1 - wear) - lift) / (curve + resistance))
    return flow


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
    catchment: between(
        (30, 90),
        (3, 8),
        (80, 200),
        (0.2, 0.7),
        (1, 3),
        (0.001, 0.01),
        (0.1, 0.3),
        (1, 1.5),
        (0, 0.3),
        (0, 0.3),
    ),
    drug: between(
        (300, 600), (0.6, 1), (0.5, 1.5), (0.3, 0.6), (0.4, 1.2), (3, 10), (1, 3), (10, 30), (3, 8), (55, 95)
    ),
    slab: between(
        (0.06, 0.1),
        (1, 2),
        (0, 5e-4),
        (1900, 2400),
        (850, 1100),
        (15, 50),
        (4, 15),
        (700, 1000),
        (280, 300),
        (0.3, 0.8),
        (1500, 3000),
    ),
    grazing: between(
        (0.6, 1.2),
        (2, 4),
        (0.3, 0.7),
        (0.3, 0.9),
        (0.2, 0.5),
        (0.1, 0.25),
        (0.5, 1.5),
        (0.3, 0.8),
        (0, 0.15),
        (0, 0.5),
    ),
    mast: between(
        (20, 30),
        (0.5, 0.7),
        (0.2, 0.6),
        (0.006, 0.01),
        (1.9e11, 2.1e11),
        (20, 35),
        (0.1, 0.3),
        (0.6, 1.1),
        (0.5, 2),
        (2e3, 2e4),
        (3e7, 2e8),
    ),
    estuary: between(
        (5, 15),
        (0.3, 1.5),
        (0.15, 0.45),
        (0.1, 0.4),
        (0, 0.15),
        (1.5, 3.5),
        (0.1, 0.4),
        (12, 26),
        (0.5, 2),
        (0, 0.5),
        (0, 1.5),
        (0.5, 2),
    ),
    warming: between(
        (3.4, 4.2),
        (0.9, 1.7),
        (0, 0.05),
        (7, 11),
        (60, 150),
        (0.5, 0.9),
        (1, 1.5),
        (0.004, 0.012),
        (0.4, 1.4),
        (20, 80),
        (0.9, 1.3),
    ),
    train: between(
        (3e5, 6e5),
        (3e6, 6e6),
        (0.15, 0.3),
        (0.15, 0.3),
        (0.001, 0.003),
        (2e-4, 6e-4),
        (4, 9),
        (-10, 10),
        (-0.005, 0.01),
        (0.04, 0.12),
    ),
    pipeline: between(
        (50, 70),
        (1000, 3000),
        (0.9, 1.1),
        (10, 25),
        (800, 2000),
        (0.18, 0.25),
        (5e-5, 1.5e-3),
        (0.8e-6, 1.5e-6),
        (5, 40),
        (0.2, 20),
        (0, 0.12),
        (0, 0.12),
    ),
}
NAMES = {function.__name__: function for function in MODELS}
# Drawn by lot from the last nine, before any emulator ran on them.
SEALED = ["drug", "slab", "warming", "train", "pipeline"]
