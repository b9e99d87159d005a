"""Rockets, jet engines, combustion and process plant."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, uniform
from benchmarks.real_size.inputs import model, named

ROCKET = {
    "propellant": [uniform(380, 420), uniform(85, 105), uniform(16, 24)],  # in each stage, t
    "structure": [uniform(0.06, 0.09), uniform(0.07, 0.11), uniform(0.1, 0.15)],  # over the propellant
    "impulse": [uniform(285, 305), uniform(330, 350), uniform(435, 460)],  # s
    "residual": [uniform(0.003, 0.015)] * 3,  # share of the propellant left unburnt
    "fairing": uniform(1.5, 2.5),  # t
    "avionics": uniform(0.3, 0.7),  # t
    "thrust": uniform(6800, 8200),  # at lift-off, kN
    "drag_loss": uniform(90, 160),  # m/s
    "steering_loss": uniform(80, 300),  # m/s
    "latitude": uniform(5, 35),  # degrees
}


def rocket_payload(x):
    """Payload (t) that three stages put in a transfer orbit, by Newton's method on the rocket equation."""
    p = named(x, ROCKET)
    exhaust, burnt = 9.81 * p.impulse, p.propellant * (1 - p.residual)
    stack = np.cumsum((p.propellant * (1 + p.structure))[::-1], axis=0)[::-1] + p.avionics
    stack[0] += p.fairing
    gravity_loss = 0.7 * 9.81 * burnt[0] * exhaust[0] / p.thrust + 400
    needed = 10250 + gravity_loss + p.drag_loss + p.steering_loss - 465 * np.cos(np.radians(p.latitude))
    payload = np.full(len(x), 6.0)
    for _ in range(4):
        full, empty = stack + payload, stack + payload - burnt
        surplus = (exhaust * np.log(full / empty)).sum(axis=0) - needed
        payload = payload - surplus / (exhaust * (1 / full - 1 / empty)).sum(axis=0)
    return payload


TURBOFAN = {
    "mach": uniform(0.76, 0.84),
    "ambient": uniform(212, 228),  # K
    "bypass": uniform(5, 8),
    "fan_ratio": uniform(1.45, 1.65),
    "overall_ratio": uniform(28, 42),
    "turbine_entry": uniform(1500, 1700),  # K
    "intake": uniform(0.98, 0.998),  # pressure recovery
    "duct": uniform(0.97, 0.99),  # pressure recovery
    "burner": uniform(0.94, 0.97),  # pressure recovery
    "fan": uniform(0.88, 0.93),  # polytropic efficiency
    "compressor": uniform(0.88, 0.92),  # polytropic efficiency
    "turbine": uniform(0.87, 0.92),  # polytropic efficiency
    "shaft": uniform(0.985, 0.997),  # efficiency
    "combustion": uniform(0.99, 0.999),  # efficiency
    "nozzle": uniform(0.98, 0.995),  # velocity coefficient
    "bleed": uniform(0.01, 0.05),  # share of the core flow
    "offtake": uniform(2e3, 1e4),  # J for each kg of core flow
    "heating_value": uniform(42.6e6, 43.4e6),  # J/kg
}


def turbofan_consumption(x):
    """Specific fuel consumption (mg/(N s)) of a turbofan in cruise, with separate, fully expanded jets."""
    p = named(x, TURBOFAN)
    cold, hot = 1005, 1150  # heat capacities, J/(kg K)
    flight, ram = p.mach * np.sqrt(1.4 * 287 * p.ambient), 1 + 0.2 * p.mach**2
    inlet, inlet_pressure = p.ambient * ram, p.intake * ram**3.5
    fan_exit = inlet * p.fan_ratio ** (1 / (3.5 * p.fan))
    delivery = fan_exit * (p.overall_ratio / p.fan_ratio) ** (1 / (3.5 * p.compressor))
    heat = hot * (p.turbine_entry - 298) - cold * (delivery - 298)
    fuel = (1 - p.bleed) * heat / (p.combustion * p.heating_value - hot * (p.turbine_entry - 298))
    gas = 1 - p.bleed + fuel
    work = cold * (delivery - inlet + p.bypass * (fan_exit - inlet)) + p.offtake
    turbine_exit = p.turbine_entry - work / (p.shaft * gas * hot)
    expansion = (turbine_exit / p.turbine_entry) ** (4 / p.turbine)
    core_pressure = np.maximum(inlet_pressure * p.overall_ratio * p.burner * expansion, 1)
    core_jet = np.sqrt(2 * hot * turbine_exit * (1 - core_pressure**-0.25))
    fan_jet = np.sqrt(2 * cold * fan_exit * (1 - (inlet_pressure * p.fan_ratio * p.duct) ** (-1 / 3.5)))
    thrust = p.nozzle * (gas * core_jet + p.bypass * fan_jet) - (1 + p.bypass) * flight
    return 1e6 * fuel / thrust


COMBUSTOR = {
    "equivalence": uniform(0.42, 0.62),
    "inlet": uniform(550, 750),  # K
    "pressure": uniform(8, 16),  # bar
    "residence": log_uniform(1e-3, 5e-3),  # s
    "prefactor": log_uniform(3e8, 1.2e9),  # at 10 bar, 1/s
    "activation": uniform(19500, 21000),  # K
    "pressure_order": uniform(0.3, 0.8),
    "heating_value": uniform(47e6, 50e6),  # J/kg
    "heat_capacity": uniform(1230, 1310),  # J/(kg K)
    "wall_loss": uniform(0.01, 0.08),  # share of the heat released
    "recirculated": uniform(0, 0.08),  # share of inert gas in the air
}


def combustor_temperature(x):
    """Temperature (K) of a lean, well-stirred gas burner, which falls to that of its inlet at blow-out.

    One-step Arrhenius kinetics. The heat balance is iterated from complete combustion, to find the hot state.
    """
    p = named(x, COMBUSTOR)
    fuel_to_air = 0.058 * p.equivalence * (1 - p.recirculated)
    rise = fuel_to_air / (1 + fuel_to_air) * p.heating_value * (1 - p.wall_loss) / p.heat_capacity
    frequency = p.residence * p.prefactor * (p.pressure / 10) ** p.pressure_order
    temperature = p.inlet + rise
    for _ in range(40):
        damkohler = frequency * np.exp(-p.activation / temperature)
        temperature = p.inlet + rise * damkohler / (1 + damkohler)
    return temperature


EFFLUENT = {
    "acid_flow": uniform(8, 12),  # m³/h
    "rinse_flow": uniform(10, 30),  # m³/h
    "caustic_flow": uniform(0.16, 0.26),  # m³/h
    "caustic": uniform(2.8, 3.2),  # mol/L
    "strong_acid": uniform(0.03, 0.06),  # in the acid stream, mol/L
    "acetic": log_uniform(0.002, 0.012),  # in the acid stream, mol/L
    "phosphoric": log_uniform(5e-4, 4e-3),  # in the acid stream, mol/L
    "bicarbonate": uniform(0.001, 0.004),  # in the rinse water, mol/L
    "ammonium": log_uniform(2e-4, 2e-3),  # in the rinse water, mol/L
    "temperature": uniform(288, 313),  # K
}


def effluent_ph(x):
    """The pH of acid waste and rinse water dosed with caustic soda, by bisection on the charge balance."""
    p = named(x, EFFLUENT)
    flow = p.acid_flow + p.rinse_flow + p.caustic_flow
    acid, rinse = p.acid_flow / flow, p.rinse_flow / flow
    carbonate, phosphate = rinse * p.bicarbonate, acid * p.phosphoric
    strong_ions = p.caustic * p.caustic_flow / flow + carbonate - acid * p.strong_acid
    warmth = 1 / 298 - 1 / p.temperature
    water = 1e-14 * np.exp(6710 * warmth)
    weak_acids = [  # amount and constant of each dissociation, taken as independent
        (acid * p.acetic, 1.75e-5),
        (phosphate, 7.1e-3),
        (phosphate, 6.3e-8),
        (phosphate, 4.5e-13),
        (carbonate, 4.5e-7),
        (carbonate, 4.7e-11),
        (rinse * p.ammonium, 5.6e-10 * np.exp(6280 * warmth)),
    ]
    ph = np.full(len(x), 7.0)
    for halving in range(1, 21):
        protons = np.exp(-np.log(10) * ph)
        anions = water / protons + sum(amount * k / (k + protons) for amount, k in weak_acids)
        ph += np.sign(strong_ions + protons - anions) * 7 / 2**halving
    return ph


PREHEAT = {
    "crude_flow": uniform(190, 210),  # heat capacity flow, kW/K
    "crude_inlet": uniform(15, 35),  # °C
    "crude_film": uniform(0.8, 1.3),  # kW/(m² K)
    "desalter_drop": uniform(2, 8),  # K
    "hot_inlet": [uniform(mean - 12, mean + 12) for mean in range(110, 351, 30)],  # °C
    "hot_flow": [uniform(60, 110)] * 9,  # kW/K
    "hot_film": [uniform(0.6, 1.4)] * 9,  # kW/(m² K)
    "fouling": [log_uniform(0.3, 3)] * 9,  # m² K/kW
}


def preheat_train(x):
    """Temperature (°C) of crude oil after nine fouled counterflow exchangers, with a desalter among them."""
    p, area = named(x, PREHEAT), 350
    units = area / (1 / p.crude_film + 1 / p.hot_film + p.fouling) / p.hot_flow
    ratio = p.hot_flow / p.crude_flow
    decay = np.exp(-units * (1 - ratio))
    approach = ratio * (1 - decay) / (1 - ratio * decay)
    crude = p.crude_inlet
    for exchanger in range(9):
        crude = crude + approach[exchanger] * (p.hot_inlet[exchanger] - crude)
        if exchanger == 3:
            crude = crude - p.desalter_drop
    return crude


MODELS = {
    "rocket_payload": model(rocket_payload, ROCKET, 75, "smooth"),
    "turbofan_consumption": model(turbofan_consumption, TURBOFAN, 110, "smooth"),
    "combustor_temperature": model(combustor_temperature, COMBUSTOR, 130, "front"),
    "effluent_ph": model(effluent_ph, EFFLUENT, 120, "front"),
    "preheat_train": model(preheat_train, PREHEAT, 200, "many small effects"),
}
