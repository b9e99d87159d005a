"""A cooling fin that loses heat by convection and by radiation, solved by finite volumes."""

import numpy as np
from scipy.linalg import solve_banded

STEFAN_BOLTZMANN = 5.67e-8


def heat(length, thickness, taper, conductivity, film, emissivity, base, air, cells):
    """Returns the heat that it takes from its base, in W for each metre of its width."""
    step, faces = length / cells, np.linspace(0, 1, cells + 1)
    conductance = conductivity * thickness * (1 - taper * faces) / step
    conductance[0] *= 2  # the base is half a cell away
    conductance[-1] = 0  # the tip is insulated
    temperature = np.full(cells, float(base))
    for _ in range(50):  # Newton's method, for the radiation
        radiation = emissivity * STEFAN_BOLTZMANN
        loss = 2 * step * (film * (temperature - air) + radiation * (temperature**4 - air**4))
        slope = 2 * step * (film + 4 * radiation * temperature**3)
        flow = conductance * -np.diff(temperature, prepend=base, append=0)
        bands = np.array([-conductance[:-1], conductance[:-1] + conductance[1:] + slope, -conductance[1:]])
        change = solve_banded((1, 1), bands, flow[:-1] - flow[1:] - loss)
        temperature += change
        if abs(change).max() < 1e-9:
            break
    return conductance[0] * (base - temperature[0])
