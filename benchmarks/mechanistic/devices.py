"""Electronics, batteries and optics."""

import numpy as np

from benchmarks.mechanistic.laws import log_uniform, lognormal, normal, uniform
from benchmarks.models import Model


def phase_margin(x):
    """The phase margin (degrees) of a low-dropout regulator.

    Its small-signal loop gain has poles at the pass transistor's gate, the output and the error amplifier,
    and a zero from the output capacitor's series resistance.
    """
    amplifier_gain, gate_resistance, gate_capacitance, pass_factor, load, capacitance, esr, bandwidth = x.T
    output = 1 / (load * (1 / 3.3 + 0.1))  # a 3.3 V load, beside channel-length modulation of 0.1/V
    gain = 0.36 * amplifier_gain * np.sqrt(2 * pass_factor * load) * output
    zero = esr * capacitance
    poles = [gate_resistance * gate_capacitance, (output + esr) * capacitance, 1 / (2 * np.pi * bandwidth)]
    # The output's pole lies below the zero, so the gain only falls, and bisection finds the one crossover.
    crossover = np.full(len(x), 1e5)
    for factor in np.exp(8 * 0.5 ** np.arange(30)):
        lag = np.prod([1 + (crossover * pole) ** 2 for pole in poles], axis=0)
        crossover = crossover * np.where(gain**2 * (1 + (crossover * zero) ** 2) > lag, factor, 1 / factor)
    return 180 + np.degrees(np.arctan(crossover * zero) - sum(np.arctan(crossover * pole) for pole in poles))


def battery_energy(x):
    """The energy (Wh) that a lithium-ion cell delivers at constant current, down to 3 V.

    A Thevenin circuit with one RC pair, Arrhenius resistances and a lumped heat balance.
    """
    capacity, ohmic, polarisation, relaxation, activation, cooling, ambient, current = x.T
    count = 100
    seconds = 3600 * capacity / current / count
    settled, cooled = -np.expm1(-seconds / relaxation), -np.expm1(-seconds * cooling / 45)
    temperature, lag, energy = ambient, np.zeros(len(x)), np.zeros(len(x))
    before, running = np.full(len(x), 4.2), np.ones(len(x), bool)
    for charge in 1 - np.arange(1, count + 1) / count:
        drive = current * np.exp(activation / 8.314e-3 * (1 / temperature - 1 / 298.15))
        lag = lag + settled * (drive * polarisation * (1 + 2 * np.exp(-8 * charge)) - lag)
        loss = drive * ohmic + lag
        voltage = 3.45 + 0.3 * charge + 0.45 * charge**2 - 0.7 * np.exp(-25 * charge) - loss
        # The cut-off falls within a step.
        share = np.where(voltage > 3, 1, (before - 3) / np.maximum(before - voltage, 1e-12))
        energy += running * share * (before + np.maximum(voltage, 3)) / 2
        running, before = running & (voltage > 3), voltage
        temperature = temperature + cooled * (ambient + current * loss / cooling - temperature)
    return energy * capacity / count


def coating_reflectance(x):
    """The mean reflectance (%) from 420 to 680 nm of a quarter-half-quarter antireflection coating.

    Fresnel's coefficients and Rouard's recursion through the three layers, for unpolarised light.
    """
    *thicknesses, inner, middle, outer, glass, angle = x.T
    indices = [glass, inner, middle, outer, 1.0]
    along = [np.sqrt(index**2 - np.sin(np.radians(angle)) ** 2) for index in indices]
    admittances = np.array([along, [index**2 / part for index, part in zip(indices, along, strict=True)]])
    fresnel = np.diff(admittances, axis=1) / (admittances[:, 1:] + admittances[:, :-1])
    reflectances = []
    for wavelength in np.linspace(420, 680, 14):
        amplitude = fresnel[:, 0]
        for layer, thickness in enumerate(thicknesses, 1):
            delayed = amplitude * np.exp(-4j * np.pi / wavelength * along[layer] * thickness)
            amplitude = (fresnel[:, layer] + delayed) / (1 + fresnel[:, layer] * delayed)
        reflectances.append(amplitude.real**2 + amplitude.imag**2)
    return 100 * np.mean(reflectances, axis=(0, 1))


MODELS = {
    "phase_margin": Model(
        phase_margin,
        [
            lognormal(300, 0.3),  # gain of the error amplifier
            lognormal(1e5, 0.2),  # resistance at the gate, Ω
            normal(5e-11, 5e-12),  # capacitance there, F
            normal(1, 0.1),  # the pass transistor's transconductance parameter, A/V²
            log_uniform(1e-3, 0.2),  # load, A
            uniform(3e-6, 12e-6),  # output capacitor, F
            log_uniform(0.02, 2),  # its series resistance, Ω
            lognormal(2e6, 0.25),  # the amplifier's own pole, Hz
        ],
        120,
        "electronics",
    ),
    "battery_energy": Model(
        battery_energy,
        [
            normal(3, 0.08),  # capacity, Ah
            lognormal(0.03, 0.2),  # ohmic resistance at 25 °C, Ω
            lognormal(0.02, 0.3),  # polarisation resistance, Ω
            log_uniform(20, 200),  # its time constant, s
            uniform(20, 40),  # activation energy, kJ/mol
            log_uniform(0.03, 0.3),  # cooling, W/K
            uniform(263, 308),  # ambient temperature, K
            uniform(1.5, 6),  # current, A
        ],
        130,
        "batteries",
    ),
    "coating_reflectance": Model(
        coating_reflectance,
        [
            normal(79, 4),  # inner layer, nm
            normal(124, 5),  # middle layer, nm
            normal(94, 4),  # outer layer, nm
            normal(1.65, 0.025),  # their refractive indices
            normal(2.1, 0.04),
            normal(1.38, 0.01),
            uniform(1.5, 1.54),  # that of the glass
            uniform(0, 30),  # angle of incidence, degrees
        ],
        140,
        "optics",
    ),
}
