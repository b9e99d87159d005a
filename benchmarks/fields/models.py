"""Each takes (runs, inputs) and returns (runs, ...). Those in SEALED were written after the tuning."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats


class FieldModel(NamedTuple):
    function: Callable
    inputs: dict
    has_a_front: bool = False


def between(**ranges):
    return {name: stats.uniform(low, high - low) for name, (low, high) in ranges.items()}


def columns(x, axes=2):
    return x.T.reshape(x.shape[1], -1, *[1] * axes)


def well_field(x, size=24):
    """Heads in a confined aquifer beside a river, with three wells and their images."""
    transmissivity, gradient, first, second, third, recharge, stage, _ = columns(x)
    north, east = np.meshgrid(*[np.linspace(25, 975, size)] * 2, indexing="ij")
    head = stage + gradient * east + recharge * east * (2000 - east) / (2 * transmissivity)
    for rate, (a, b) in zip((first, second, third), ((310, 210), (690, 510), (410, 810)), strict=True):
        ratio = ((east + a) ** 2 + (north - b) ** 2) / ((east - a) ** 2 + (north - b) ** 2 + 100)
        head = head - rate / (4 * np.pi * transmissivity) * np.log(ratio)
    return head


def stack_plume(x):
    """The ground concentration downwind of a chimney."""
    rate, wind, height, lateral, vertical, direction, decay, background = columns(x)
    across, along = np.meshgrid(np.linspace(-400, 400, 21), np.linspace(500, 3000, 26), indexing="ij")
    wide, deep = lateral * along**0.9, vertical * along**0.85
    spread = np.exp(-((across - direction * along) ** 2) / (2 * wide**2) - height**2 / (2 * deep**2))
    return background + 1e6 * rate / (np.pi * wind * wide * deep) * spread * np.exp(-decay * along / wind)


def cooling_slab(x):
    """The temperature through a slab, in time."""
    diffusivity, start, left, right, source, thickness = columns(x)
    time, depth = np.meshgrid(np.linspace(0.02, 0.5, 12), np.linspace(0.02, 0.98, 30), indexing="ij")
    found = left + (right - left) * depth + source * thickness**2 * depth * (1 - depth) / (2 * diffusivity)
    for n in range(1, 12):
        size = 2 * (start - left - (-1) ** n * (start - right)) / (n * np.pi)
        size = size - 2 * source * thickness**2 * (1 - (-1) ** n) / (diffusivity * (n * np.pi) ** 3)
        found = found + size * np.sin(n * np.pi * depth) * np.exp(
            -diffusivity * (n * np.pi / thickness) ** 2 * time
        )
    return found


def solute_front(x):
    """A solute that enters a layered aquifer, with a sharp front."""
    velocity, retardation, dispersivity, inlet, layering, ambient, _ = columns(x)
    depth, along = np.meshgrid(np.linspace(-1, 1, 12), np.linspace(0.2, 1.5, 50), indexing="ij")
    reach = velocity * (1 + layering * depth) / retardation
    return ambient + inlet / 2 * special.erfc((along - reach) / (2 * np.sqrt(dispersivity * reach)))


def burning_ring(x, size=26):
    """A fire's edge, which spreads from a point and drifts with the wind."""
    speed, wind, moisture, heat, width, ambient = columns(x)
    north, east = np.meshgrid(*[np.linspace(-1, 1, size)] * 2, indexing="ij")
    distance = np.hypot(east - wind, north) - speed * np.exp(-moisture)
    return ambient + heat * special.expit(-distance / width)


def heated_board(x):
    """The temperature of a circuit board with three chips, cooled by air."""
    conductivity, film, processor, memory, regulator, air, shift, _ = columns(x)
    north, east = np.meshgrid(np.linspace(0, 0.1, 22), np.linspace(0, 0.16, 32), indexing="ij")
    sheet, found = 1.6e-3 * conductivity, air
    chips = ((processor, 0.05 + shift, 0.05), (memory, 0.11, 0.075), (regulator, 0.125, 0.02))
    for power, a, b in chips:
        distance = np.sqrt((east - a) ** 2 + (north - b) ** 2 + 0.008**2)
        found = found + power / (2 * np.pi * sheet) * special.k0(distance * np.sqrt(2 * film / sheet))
    return found


def tidal_inlet(x):
    """The water level along an inlet that is closed at its head, through one tide."""
    amplitude, depth, friction, length, overtide, phase, surge = columns(x)
    hour, place = np.meshgrid(np.linspace(0, 12, 25), np.linspace(0, 1, 24), indexing="ij")
    found = surge
    for size, frequency in ((amplitude, 1.405e-4), (overtide * np.exp(1j * phase), 2.81e-4)):
        number = np.sqrt(frequency * (frequency - 1j * friction / depth) / (9.81 * depth)) * length
        wave = size * np.cos(number * (1 - place)) / np.cos(number) * np.exp(3600j * frequency * hour)
        found = found + wave.real
    return found


def wetting_front(x):
    """The water content under a pond, as a front sinks into the soil."""
    conductivity, suction, saturated, initial, hours, pond, spread = columns(x)
    depth, across = np.meshgrid(np.linspace(1, 60, 30), np.linspace(-40, 40, 21), indexing="ij")
    deficit = saturated - initial
    infiltrated = np.sqrt(2 * conductivity * (suction + pond) * deficit * hours) + conductivity * hours / 2
    return initial + deficit * special.expit((infiltrated / deficit - np.hypot(depth, across / spread)) / 2)


DEVELOPMENT = {
    "well_field": FieldModel(
        well_field,
        between(
            transmissivity=(200, 600),
            gradient=(1e-3, 2e-3),
            first=(300, 1200),
            second=(500, 1500),
            third=(200, 900),
            recharge=(1e-4, 5e-4),
            stage=(10, 10.5),
            storage=(0.1, 0.3),
        ),
    ),
    "stack_plume": FieldModel(
        stack_plume,
        between(
            rate=(0.8, 1.2),
            wind=(3, 6),
            height=(30, 60),
            lateral=(0.2, 0.35),
            vertical=(0.15, 0.3),
            direction=(-0.08, 0.08),
            decay=(0, 5e-4),
            background=(0.2, 0.5),
        ),
    ),
    "cooling_slab": FieldModel(
        cooling_slab,
        between(
            diffusivity=(0.3, 1),
            start=(80, 100),
            left=(10, 30),
            right=(30, 40),
            source=(0, 60),
            thickness=(0.9, 1.1),
        ),
    ),
    "solute_front": FieldModel(
        solute_front,
        between(
            velocity=(0.7, 1.3),
            retardation=(1, 1.5),
            dispersivity=(5e-4, 2e-3),
            inlet=(0.8, 1.2),
            layering=(0, 0.3),
            ambient=(0, 0.05),
            porosity=(0.2, 0.3),
        ),
        has_a_front=True,
    ),
    "burning_ring": FieldModel(
        burning_ring,
        between(
            speed=(0.5, 0.9),
            wind=(-0.1, 0.25),
            moisture=(0, 0.3),
            heat=(0.9, 1.1),
            width=(0.02, 0.04),
            ambient=(0, 0.02),
        ),
        has_a_front=True,
    ),
}
SEALED = {
    "heated_board": FieldModel(
        heated_board,
        between(
            conductivity=(15, 40),
            film=(8, 25),
            processor=(2, 5),
            memory=(0.5, 2),
            regulator=(0.5, 1.5),
            air=(20, 28),
            shift=(-0.005, 0.005),
            humidity=(0.2, 0.8),
        ),
    ),
    "tidal_inlet": FieldModel(
        tidal_inlet,
        between(
            amplitude=(0.8, 1.2),
            depth=(6, 12),
            friction=(1e-3, 3e-3),
            length=(30e3, 45e3),
            overtide=(0.05, 0.2),
            phase=(0, 1),
            surge=(-0.15, 0.15),
        ),
    ),
    "wetting_front": FieldModel(
        wetting_front,
        between(
            conductivity=(0.6, 1.8),
            suction=(8, 16),
            saturated=(0.4, 0.46),
            initial=(0.1, 0.2),
            hours=(4, 7),
            pond=(0, 5),
            spread=(0.7, 1),
        ),
        has_a_front=True,
    ),
}
MODELS = DEVELOPMENT | SEALED
