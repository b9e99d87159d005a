"""A discharge at constant current to the cut-off voltage, by PyBaMM's single particle model."""

import os
from functools import cache

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
import pybamm
import xarray as xr

NAMES = {
    "current": "Current function [A]",
    "diffusivity": "Positive particle diffusivity [m2.s-1]",
    "temperature": "Ambient temperature [K]",
    "anode": "Negative particle diffusivity [m2.s-1]",
}


@cache
def simulation():
    values = pybamm.ParameterValues("Chen2020")
    values.update(dict.fromkeys(NAMES.values(), "[input]"))
    return pybamm.Simulation(pybamm.lithium_ion.SPM(), parameter_values=values)


def discharge(current, diffusivity, temperature, anode):
    inputs = dict(zip(NAMES.values(), (current, diffusivity, temperature, anode), strict=True))
    solution = simulation().solve([0, 20_000], inputs=inputs)
    return {"V": xr.DataArray(solution["Voltage [V]"].entries, {"t": solution["Time [s]"].entries}, "t")}
