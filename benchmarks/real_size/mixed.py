"""Development models of several fields."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, lognormal, normal, uniform
from benchmarks.real_size.inputs import model, named

AIRLINER = {
    "empty": uniform(40, 44),  # t
    "payload": uniform(14, 19),  # t
    "fuel": uniform(15, 18),  # t
    "reserve": uniform(0.06, 0.12),  # share of the fuel
    "climb": uniform(1.3, 1.9),  # t of fuel
    "area": uniform(118, 128),  # m²
    "span": uniform(33.5, 36),  # m
    "oswald": uniform(0.74, 0.84),
    "friction": uniform(0.018, 0.022),  # drag coefficient
    "critical_mach": uniform(0.68, 0.72),
    "mach": uniform(0.74, 0.8),
    "altitude": uniform(10, 11.8),  # km
    "warmer": uniform(-8, 12),  # than the standard atmosphere, K
    "consumption": uniform(15, 17),  # mg/(N s)
    "wear": uniform(0, 0.04),
    "headwind": uniform(-15, 25),  # m/s
}


def airliner_range(x):
    """Range (km) in cruise at one altitude, with induced and wave drag, integrated over the falling mass."""
    p = named(x, AIRLINER)
    temperature, pressure = 218 + p.warmer, 22632 * np.exp((11 - p.altitude) / 6.34)
    lift_area = 0.7 * pressure * p.mach**2 * p.area
    speed, burnt = p.mach * np.sqrt(1.4 * 287 * temperature), p.fuel * (1 - p.reserve) - p.climb
    consumption = 1e-6 * p.consumption * (1 + p.wear) * np.sqrt(temperature / 218)
    distance = 0
    for share in (np.arange(6) + 0.5) / 6:
        lift = 9810 * (p.empty + p.payload + p.fuel - p.climb - share * burnt) / lift_area
        wave = 20 * np.maximum(p.mach - p.critical_mach + 0.1 * (lift - 0.5), 0) ** 4
        drag = lift_area * (p.friction + lift**2 * p.area / (np.pi * p.oswald * p.span**2) + wave)
        distance = distance + (speed - p.headwind) * burnt / 6 / (consumption * drag)
    return distance


HEAT_PUMP = {
    "outside": uniform(-5, 7),  # °C
    "water": uniform(35, 50),  # °C
    "load": uniform(6, 9),  # kW
    "evaporator": uniform(0.9, 1.4),  # kW/K
    "condenser": uniform(1.4, 2.2),  # kW/K
    "frost": uniform(0, 0.25),  # share of the evaporator's conductance lost
    "scale": uniform(0, 0.15),  # the same for the condenser
    "isentropic": uniform(0.66, 0.76),
    "motor": uniform(0.88, 0.95),
    "throttling": uniform(0.0035, 0.005),  # loss for each K of lift
    "fan": uniform(0.1, 0.25),  # kW
    "pump": uniform(0.04, 0.1),  # kW
    "defrosting": uniform(0.02, 0.07),  # share of the heat
}


def heat_pump_performance(x):
    """Heat over electricity of an air-source heat pump, whose two temperatures follow from its heat flows."""
    p = named(x, HEAT_PUMP)
    heat, work = p.load * (1 + p.defrosting), 2.0
    hot = 273.15 + p.water + heat / (p.condenser * (1 - p.scale))
    for _ in range(6):
        lift = hot - (273.15 + p.outside - (heat - work) / (p.evaporator * (1 - p.frost)))
        work = heat * lift / (hot * p.isentropic * (1 - p.throttling * lift))
    return p.load / (work / p.motor + p.fan + p.pump)


WIND_FARM = {
    "scale": uniform(8.2, 9),  # of the wind's Weibull law, m/s
    "shape": uniform(1.9, 2.3),
    "density": uniform(1.18, 1.26),  # kg/m³
    "wake_growth": uniform(0.04, 0.07),
    "thrust": uniform(0.7, 0.85),
    "cable_loss": uniform(0.01, 0.04),
    "speed_up": [normal(1, 0.04)] * 10,  # by the terrain, at each turbine
    "power": [uniform(0.4, 0.47)] * 10,  # coefficient
    "available": [uniform(0.86, 1)] * 10,
}


def wind_farm_yield(x):
    """Mean power (MW) of a row of ten 3 MW turbines, each in the last one's wake a third of the time."""
    p = named(x, WIND_FARM)
    deficit = (1 - np.sqrt(1 - p.thrust)) / (1 + 12 * p.wake_growth) ** 2
    waked = 1 - deficit * np.vstack([np.zeros(len(x)), p.available[:-1]])
    mean = 0
    for probability in (np.arange(8) + 0.5) / 8:
        speed = p.speed_up * p.scale * (-np.log1p(-probability)) ** (1 / p.shape)
        for share, own in ((2 / 3, speed), (1 / 3, speed * waked)):
            free = 0.5e-6 * p.density * 9500 * p.power * own * own * own
            mean = mean + share * 3 * free / np.sqrt(np.sqrt(81 + (free * free) ** 2)) / 8
    return (mean * p.available).sum(axis=0) * (1 - p.cable_loss)


DYKE = {
    "tide": uniform(1.6, 2.4),  # m
    "rise": uniform(0.1, 0.7),  # of the sea, m
    "wind": uniform(20, 32),  # m/s
    "fetch": uniform(12, 30),  # km
    "depth": uniform(5, 9),  # of the bay, m
    "stress": uniform(2.6e-6, 3.8e-6),
    "crest": uniform(5.4, 6.2),  # m
    "settlement": uniform(0, 0.3),  # m
    "slope": uniform(0.22, 0.33),
    "roughness": uniform(0.8, 1),
    "angle": uniform(0, 50),  # of the waves, degrees
    "steepness": uniform(0.03, 0.05),
    "hours": uniform(3, 8),
    "pumped": uniform(0.5, 3),  # L/s for each m of dyke
}


def dyke_flooding(x):
    """Water (m³ for each m of dyke) that comes over in a storm, beyond what the pumps behind it remove."""
    p = named(x, DYKE)
    level = p.tide + p.rise + p.stress * p.wind**2 * 500 * p.fetch / (9.81 * p.depth)
    limit = np.tanh(0.53 * (9.81 * (p.depth + level) / p.wind**2) ** 0.75)
    height = 0.283 * p.wind**2 / 9.81 * limit * np.tanh(0.0125 * (9810 * p.fetch / p.wind**2) ** 0.42 / limit)
    breaking, freeboard = p.slope / np.sqrt(p.steepness), p.crest - p.settlement - level
    reach = height * breaking * p.roughness * (1 - 0.0033 * p.angle)
    flow = 0.067 * np.sqrt(9.81 * height**3 / p.slope) * breaking * np.exp(-4.3 * freeboard / reach)
    return 3600 * p.hours * np.maximum(flow - p.pumped / 1000, 0)


LASER = {
    "current": uniform(8, 20),  # mA
    "ambient": uniform(20, 70),  # °C
    "length": uniform(250, 400),  # µm
    "front": uniform(0.2, 0.35),  # reflectance
    "back": uniform(0.7, 0.95),
    "absorption": uniform(8, 16),  # 1/cm
    "confinement": uniform(0.05, 0.08),
    "gain": uniform(700, 1000),  # 1/cm
    "transparency": uniform(400, 600),  # A/cm²
    "ridge": uniform(1.6, 2.4),  # µm
    "injection": uniform(0.7, 0.9),
    "characteristic": uniform(55, 90),  # temperature, K
    "thermal": uniform(40, 110),  # resistance, K/W
    "series": uniform(4, 9),  # resistance, Ω
    "coupling": uniform(0.4, 0.6),
}


def laser_power(x):
    """Light (mW) that a diode laser puts into a fibre. It heats itself, and is dark below threshold."""
    p = named(x, LASER)
    mirror = np.log(1 / (p.front * p.back)) / (2e-4 * p.length)
    density = p.transparency * np.exp((p.absorption + mirror) / (p.confinement * p.gain))
    cold, light = 1e-5 * density * p.length * p.ridge / p.injection, 0
    for _ in range(4):
        heat = 1e-3 * (p.current * (0.95 + 1e-3 * p.series * p.current) - light)
        threshold = cold * np.exp((p.ambient + p.thermal * heat - 25) / p.characteristic)
        light = 0.95 * p.injection * mirror / (mirror + p.absorption) * np.maximum(p.current - threshold, 0)
    return p.coupling * light


FERMENTER = {
    "dilution": uniform(0.12, 0.36),  # 1/h
    "feed": uniform(15, 30),  # g/L
    "growth": uniform(0.45, 0.65),  # 1/h
    "saturation": log_uniform(0.1, 1),  # g/L
    "inhibition": log_uniform(15, 60),  # g/L
    "yield_": uniform(0.4, 0.55),
    "maintenance": uniform(0.01, 0.05),  # 1/h
    "death": uniform(0.005, 0.03),  # 1/h
    "temperature": uniform(28, 36),  # °C
    "acidity": uniform(5, 6.5),  # pH
    "inoculum": log_uniform(0.2, 2),  # g/L
}


def fermenter_biomass(x):
    """Biomass (g/L) in a chemostat after four days. Its substrate inhibits growth, so it may wash out."""
    p, step = named(x, FERMENTER), 0.4
    best = p.growth * np.exp(-(((p.temperature - 32) / 9) ** 2) - ((p.acidity - 5.8) / 2) ** 2)
    cells, sugar = p.inoculum, p.feed
    for _ in range(240):
        rate = best / (p.saturation + sugar + sugar * sugar / p.inhibition)  # of growth, for each g/L
        uptake = cells * (rate / p.yield_ + p.maintenance / (0.1 + sugar))
        sugar = (sugar + step * p.dilution * p.feed) / (1 + step * (p.dilution + uptake))
        cells = cells * (1 + step * rate * sugar) / (1 + step * (p.dilution + p.death))
    return cells


CALL_CENTRE = {
    "calls": [uniform(70, 110), uniform(30, 55), uniform(10, 25)],  # of each kind, in an hour
    "talk": [uniform(3, 4.5), uniform(5, 8), uniform(9, 15)],  # min
    "wrap_up": uniform(0.5, 1.2),  # min
    "staff": uniform(24, 28),
    "absent": uniform(0.04, 0.12),
    "self_service": uniform(0.02, 0.15),
    "repeats": uniform(0.02, 0.1),
    "variability": uniform(0.7, 1.3),
    "shift": uniform(90, 180),  # the peak's length, min
}


def caller_wait(x):
    """Mean wait (min) in a peak, by the pointwise fluid approximation. It soars where the load nears 1."""
    p = named(x, CALL_CENTRE)
    calls = p.calls * (1 - p.self_service) * (1 + p.repeats) / 60
    work, agents = (calls * (p.talk + p.wrap_up)).sum(axis=0), p.staff * (1 - p.absent)
    load, service = work / agents, work / calls.sum(axis=0)
    spread = (
        (1 + p.variability**2) / 2 * service / agents * np.minimum(load, 1) ** (np.sqrt(2 * agents + 2) - 1)
    )
    excess = (load - 1) * p.shift / 4
    return excess + np.sqrt(excess**2 + spread * p.shift / 2)


ROTOR = {
    "speed": uniform(2500, 3100),  # rpm
    "mass": uniform(90, 130),  # kg
    "length": uniform(0.75, 0.9),  # m
    "diameter": uniform(0.075, 0.085),  # m
    "modulus": uniform(195, 215),  # GPa
    "bearings": [log_uniform(2e7, 8e7)] * 2,  # N/m
    "pedestals": [log_uniform(5e7, 3e8)] * 2,  # N/m
    "damping": log_uniform(0.02, 0.08),
    "unbalance": log_uniform(3, 12),  # µm
    "bow": uniform(0, 5),  # µm
    "phase": uniform(0, np.pi),
    "runout": uniform(1, 4),  # µm
}


def rotor_vibration(x):
    """Whirl (µm) of a rotor on flexible supports. The softest bring its critical speed near its own."""
    p = named(x, ROTOR)
    shaft = p.length**3 / (48e9 * p.modulus * np.pi * p.diameter**4 / 64)
    flexibility = shaft + (1 / p.bearings + 1 / p.pedestals).sum(axis=0) / 4
    ratio = p.speed * np.pi / 30 * np.sqrt(p.mass * flexibility)
    force = abs(p.unbalance * ratio**2 + p.bow * np.exp(1j * p.phase))
    return np.hypot(force / np.hypot(1 - ratio**2, 2 * p.damping * ratio), p.runout)


RADON = {
    "radium": lognormal(40, 0.35),  # in the soil, Bq/kg
    "emanation": lognormal(0.22, 0.2),
    "porosity": normal(0.38, 0.03),
    "permeability": lognormal(2e-11, 0.4),  # m²
    "crack": lognormal(2e-3, 0.4),  # width, m
    "perimeter": normal(40, 4),  # m
    "footing": lognormal(1.2, 0.2),  # depth, m
    "colder": lognormal(12, 0.3),  # outside, K
    "wind": lognormal(3, 0.35),  # m/s
    "height": normal(5, 0.4),  # m
    "leakage": lognormal(0.045, 0.3),  # area, m²
    "fan": lognormal(0.008, 0.4),  # m³/s
    "volume": normal(350, 35),  # m³
    "walls": lognormal(0.6, 0.4),  # exhalation, Bq/s
    "water": lognormal(0.1, 0.6),  # Bq/s
    "outdoors": lognormal(10, 0.3),  # Bq/m³
    "equilibrium": lognormal(0.4, 0.15),
    "hours": normal(6500, 600),  # at home, in a year
    "dose": lognormal(9e-6, 0.15),  # mSv for each Bq h/m³
}


def radon_dose(x):
    """Dose (mSv in a year) from radon that the stack effect and the wind draw from the soil into a house."""
    p = named(x, RADON)
    suction = 0.02 * p.height * p.colder + 0.12 * p.wind**2
    soil_gas = 2 * np.pi * p.permeability * suction * p.perimeter / (1.8e-5 * np.log(2 * p.footing / p.crack))
    deep = 2650 * p.radium * p.emanation * (1 - p.porosity) / p.porosity
    entry = deep * soil_gas / (1 + soil_gas / 8e-4) + p.walls + p.water
    air = np.hypot(0.3 * p.leakage * np.sqrt(2 * suction / 1.2), p.fan)
    return p.dose * p.hours * p.equilibrium * (entry + air * p.outdoors) / (air + 2.1e-6 * p.volume)


MODELS = {
    "airliner_range": model(airliner_range, AIRLINER, 80, "smooth"),
    "heat_pump_performance": model(heat_pump_performance, HEAT_PUMP, 60, "smooth"),
    "wind_farm_yield": model(wind_farm_yield, WIND_FARM, 160, "many small effects"),
    "dyke_flooding": model(dyke_flooding, DYKE, 150, "floor"),
    "laser_power": model(laser_power, LASER, 120, "floor"),
    "fermenter_biomass": model(fermenter_biomass, FERMENTER, 130, "front"),
    "caller_wait": model(caller_wait, CALL_CENTRE, 110, "rare regime"),
    "rotor_vibration": model(rotor_vibration, ROTOR, 150, "rare regime"),
    "radon_dose": model(radon_dose, RADON, 140, "unbounded"),
}
