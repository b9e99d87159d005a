"""The functions of one input from which a saved ANOVA kernel is built."""

import numpy as np

from kbsi.base.arrays import Array
from kbsi.earlier.emulators.kriging import State
from kbsi.emulators.coordinates import Coordinate

# The columns are a constant, up to 16 polynomials, 43 cosines, and then these. Labels follow the constant.
_COSINES = slice(17, 60)
_RAW, _STEP, _KINK, IN_GAP = 60, 61, 62, 63


def basis_at(basis: State, x: Array) -> Array:
    """Returns the standardised functions (N, columns) of one input's values (N,)."""
    coordinate = Coordinate(**basis["coordinate"])
    columns = np.zeros((len(basis["factor"]), len(x)))
    columns[0] = 1
    if coordinate.kind == "label":
        columns[1 + np.round(x).astype(int), np.arange(len(x))] = 1
    else:
        _fill(columns, basis, coordinate(x))
        columns[_RAW] = (x - coordinate.origin) / coordinate.scale
    return (columns.T - basis["shift"]) * basis["factor"]


def _fill(columns: Array, basis: State, t: Array) -> None:
    """Writes the polynomials, the cosines, and any step and kink, at the coordinates t."""
    before = 0.0
    for p, (centre, norm) in enumerate(basis["recurrence"]):
        columns[p + 1] = ((t - centre) * columns[p] - before * columns[p - 1]) / norm
        before = norm
    cosines = columns[_COSINES]
    cosines[0] = np.cos(np.pi * np.interp(t, *basis["knots"]))
    cosines[1] = 2 * cosines[0] ** 2 - 1
    for p in range(2, len(cosines)):
        cosines[p] = 2 * cosines[0] * cosines[p - 1] - cosines[p - 2]
    if basis.get("gap"):
        low, high = basis["gap"]
        middle = (low + high) / 2
        columns[_STEP] = t > middle
        columns[_KINK] = abs(t - middle)
        columns[IN_GAP] = (low < t) & (t < high)
