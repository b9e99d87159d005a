"""Steady heads in a confined aquifer between a river and a ridge, with three wells."""

import numpy as np
import xarray as xr

WIDTH = 2000.0  # m, from the river at x = 0 to the ridge
X, Y = np.linspace(12.5, 1987.5, 80), np.linspace(12.5, 1487.5, 60)
PLACES = [(600, 350), (1400, 700), (750, 1150)]  # of the farm, the town and the factory


def head(transmissivity, recharge, stage, farm, town, factory, storage):
    """The storage coefficient has no effect, since the flow is steady."""
    x, y = np.meshgrid(X, Y)
    level = stage + recharge / 365_000 * x * (2 * WIDTH - x) / (2 * transmissivity)
    for rate, (a, b) in zip((farm, town, factory), PLACES, strict=True):
        # The solution for a strip: the river holds its level, and no water crosses the ridge.
        along = np.cosh(np.pi * (y - b) / (2 * WIDTH))
        near, far = (np.cos(np.pi * (x + sign * a) / (2 * WIDTH)) for sign in (-1, 1))
        ratio = (along - near) * (along + far) / ((along + near) * (along - far))
        level = level + rate / (4 * np.pi * transmissivity) * np.log(ratio)
    coordinates = {"y": ("y", Y, {"units": "m"}), "x": ("x", X, {"units": "m"})}
    return xr.DataArray(level, coordinates, ["y", "x"], attrs={"units": "m"})
