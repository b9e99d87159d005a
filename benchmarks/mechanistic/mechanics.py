"""Orbital mechanics, structural dynamics, heat transfer and combustion."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, lognormal, normal, uniform
from benchmarks.models import Model


def orbit_lifetime(x):
    """Years until a small satellite decays from a circular orbit, up to a horizon of 25.

    Orbit-averaged drag, da/dt = -ρ (Cd A / m) √(μ a), in an exponential thermosphere whose scale height
    follows the solar cycle.
    """
    altitude, drag, area, mass, solar_peak, phase, geomagnetic, density_bias = x.T
    step = 0.125
    # √(μ a) changes by 2% over the descent, and is held at its value for 450 km.
    scale = 6e-10 * density_bias * drag * area / mass * 5.217e10 * 3.156e7 * step / 1000
    sine, cosine = np.sin(2 * np.pi * phase), np.cos(2 * np.pi * phase)
    height, years = np.maximum(altitude, 180), np.zeros(len(x))
    for turn in 2 * np.pi / 11 * step * (np.arange(200) + 0.5):
        activity = (solar_peak - 70) / 2 * (1 - cosine * np.cos(turn) + sine * np.sin(turn))
        scale_height = (900 + 2.5 * activity + 1.5 * geomagnetic) / (29.4 - 0.012 * height)
        # Within a step the scale height is fixed, and the descent has a closed form.
        pace = scale / scale_height
        left = np.exp((height - 175) / scale_height) - 1
        years += step * np.minimum(left / pace, 1)
        height = 175 + scale_height * np.log(1 + np.maximum(left - pace, 0))
    return years


def _accelerogram():
    """Ten seconds of Kanai-Tajimi noise under an envelope, at 50 Hz and with a peak of 1."""
    ratio = np.fft.rfftfreq(500, 0.02) / 2.5
    soil = (1 + 1.2j * ratio) / (1 - ratio**2 + 1.2j * ratio) * ratio**2 / (ratio**2 + 0.01)
    noise = np.fft.irfft(soil * np.fft.rfft(np.random.default_rng(0).standard_normal(500)))
    time = 0.02 * np.arange(500)
    record = noise * time**2 * np.exp(-time / 1.5)
    return record / abs(record).max()


_GROUND = _accelerogram()


def seismic_drift(x):
    """A one-storey frame's peak drift (% of 4 m) in an earthquake.

    A bilinear hysteretic oscillator with viscous damping and the P-delta effect, by central differences.
    """
    mass, stiffness, strength, hardening, damping, peak_acceleration = x.T
    step, frequency = 0.02, np.sqrt(stiffness / mass)
    elastic = step * (hardening * frequency**2 - 9.81 / 4)
    plastic, reach = step * (1 - hardening) * frequency**2, strength / stiffness
    kept, shaking, back = np.exp(-2 * damping * frequency * step), step * 9.81 * peak_acceleration, -reach
    shift = speed = spring = peak = np.zeros(len(x))
    for ground in _GROUND:
        speed = kept * speed - elastic * shift - plastic * spring - shaking * ground
        moved = step * speed
        shift, spring = shift + moved, np.minimum(np.maximum(spring + moved, back), reach)
        peak = np.maximum(peak, abs(shift))
    return 100 * peak / 4


def steel_temperature(x):
    """The peak temperature (°C) of an insulated steel beam in a compartment fire.

    A parametric fire curve of the Eurocode's ventilation-controlled form, and lumped conduction to the steel.
    """
    fire_load, opening, inertia, thickness, conductivity, section, burnt = x.T
    pace = (opening / inertia * 1160 / 0.04) ** 2
    burning = 0.2e-3 * 0.3 * burnt * fire_load / opening  # hours; the floor is 0.3 of the enclosure

    def heating(hours):
        time = pace * hours
        return 1345 - 1325 * (
            0.324 * np.exp(-0.2 * time) + 0.204 * np.exp(-1.7 * time) + 0.472 * np.exp(-19 * time)
        )

    hottest, cooling = heating(burning), pace * np.clip(250 * (3 - pace * burning), 250, 625)
    decay = (hottest - 20) / cooling
    conductance = (
        3600 * conductivity / thickness * section / (7850 * 600 + 300 * 1200 * thickness * section / 3)
    )
    steel = peak = np.full(len(x), 20.0)
    shares = (np.arange(40) + 0.5) / 40
    taken = -np.expm1(-conductance * burning / 40)
    for share in shares:
        steel = steel + taken * (heating(share * burning) - steel)
    taken = -np.expm1(-conductance * decay / 40)
    for share in shares:
        peak = np.maximum(peak, steel)
        steel = steel + taken * (hottest - share * (hottest - 20) - steel)
    return peak


def engine_knock(x):
    """The Livengood-Wu integral at the end of a spark-ignition engine's burn: above 1, the end gas knocks.

    One-zone pressure with Wiebe heat release, an isentropic end gas and the Douaud-Eyzat ignition delay.
    """
    compression, intake, temperature, spark, duration, octane, speed, gamma, heat = x.T
    before, start = 0.0, 1 / (compression - 1)

    def volume(degrees):
        cosine = np.cos(np.radians(degrees))
        return start + (4.5 - cosine - np.sqrt(3.5**2 - 1 + cosine**2)) / 2

    full, integral = volume(-150), np.zeros(len(x))
    energy = heat * 1000 * intake * full / (0.287 * temperature)
    adiabat = intake * full**gamma  # p V^gamma, which only the heat release changes
    for share in (np.arange(40) + 0.5) / 40:
        now, burnt = volume(spark + share * duration), 1 - np.exp(-5 * share**3)
        power = now**gamma
        adiabat, before = adiabat + (gamma - 1) * energy * (burnt - before) * power / now, burnt
        pressure = adiabat / power
        end_gas = temperature * (pressure / intake) ** (1 - 1 / gamma)
        integral += (pressure / 1.013) ** 1.7 * np.exp(-3800 / end_gas)
    milliseconds = duration / 40 / (0.006 * speed)
    return integral * milliseconds / (17.68 * (octane / 100) ** 3.402)


MODELS = {
    "orbit_lifetime": Model(
        orbit_lifetime,
        [
            uniform(420, 560),  # altitude, km
            normal(2.2, 0.2),  # drag coefficient
            uniform(0.015, 0.045),  # mean cross-section, m²
            normal(4, 0.15),  # mass, kg
            uniform(120, 230),  # F10.7 at solar maximum, sfu
            uniform(0, 1),  # phase of the solar cycle at launch
            lognormal(12, 0.4),  # geomagnetic index Ap
            lognormal(1, 0.2),  # error of the density model
        ],
        150,
        "orbital mechanics",
    ),
    "seismic_drift": Model(
        seismic_drift,
        [
            normal(100, 10),  # mass, t
            lognormal(12000, 0.2),  # stiffness, kN/m
            lognormal(250, 0.15),  # yield strength, kN
            uniform(0.03, 0.1),  # hardening ratio
            uniform(0.02, 0.07),  # damping ratio
            lognormal(0.35, 0.4),  # peak ground acceleration, g
        ],
        120,
        "structural dynamics",
    ),
    "steel_temperature": Model(
        steel_temperature,
        [
            lognormal(420, 0.3),  # fire load, MJ/m² of floor
            log_uniform(0.02, 0.14),  # opening factor, √m
            uniform(700, 1800),  # thermal inertia of the walls, J/(m² √s K)
            normal(0.02, 0.002),  # thickness of the insulation, m
            lognormal(0.12, 0.2),  # its conductivity, W/(m K)
            uniform(100, 220),  # section factor, 1/m
            uniform(0.7, 1),  # combustion efficiency
        ],
        80,
        "heat transfer",
    ),
    "engine_knock": Model(
        engine_knock,
        [
            normal(10.5, 0.25),  # compression ratio
            uniform(0.7, 1.3),  # intake pressure, bar
            normal(330, 10),  # temperature as the valve closes, K
            uniform(-30, -5),  # spark, degrees after top dead centre
            lognormal(50, 0.12),  # duration of the burn, degrees
            uniform(91, 98),  # octane number
            log_uniform(1200, 5000),  # speed, rpm
            uniform(1.27, 1.33),  # polytropic exponent
            normal(2.2, 0.1),  # net heat release, MJ/kg of charge
        ],
        110,
        "combustion",
    ),
}
