"""Series whose steps differ from run to run, as an adaptive solver's do."""

from __future__ import annotations

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError

COMMON_STEPS = 51
MATCH = "match number"  # the axis of a pattern's matches, between which there is nothing to interpolate
_PRINTING = 1e-6  # an end that was printed with seven digits may miss its true place by this share


def interpolated(steps: Array, values: Array, at: Array) -> Array:
    """Returns the values interpolated linearly to `at`, and NaN beyond the steps, where nothing is known."""
    if steps[0] > steps[-1]:
        steps, values = steps[::-1], values[::-1]
    if not (np.isfinite(steps).all() and (np.diff(steps) >= 0).all()):
        raise InputError("its steps do not rise or fall throughout, so it cannot be interpolated")
    slack = _PRINTING * np.minimum(np.ptp(steps), abs(steps[[0, -1]]))
    inside = (steps[0] - slack[0] <= at) & (at <= steps[-1] + slack[1])
    return np.where(inside, np.interp(at, steps, values), np.nan)


def restarts_in(steps: Array) -> Array:
    """Returns the rows at which rising steps jump back. A loop, which goes back step by step, has none."""
    falls = np.diff(steps) < 0
    is_loop = (falls[1:] & falls[:-1]).any() or falls.all()
    return np.flatnonzero(falls & ~is_loop) + 1


def not_overlapped(steps: Array) -> Array:
    """Returns a mask of the rows whose step lies before all later ones."""
    return np.asarray(steps < np.append(np.minimum.accumulate(steps[::-1])[-2::-1], np.inf))


def common_steps(each_run: list[Array]) -> Array:
    """Returns steps over the range that the runs share: evenly spaced, or geometrically if theirs are.

    An end that most runs have is kept, so that one aborted run does not shorten the series of all.
    """
    ends = []
    for side, inward in ((np.min, np.max), (np.max, np.min)):
        own = np.array([side(steps) for steps in each_run])
        usual = np.isclose(own, np.median(own), rtol=_PRINTING, atol=0)
        ends.append(float(np.median(own) if usual.mean() > 0.5 else inward(own)))
    low, high = ends
    middle = np.median([np.median(steps) for steps in each_run])
    if low > 0 and high > 100 * low and middle < 3 * np.sqrt(low * high):
        steps = np.geomspace(low, high, COMMON_STEPS)
    else:
        # Ends that vary are moved inward to a round value, so that other designs get the same steps.
        unit = 10 ** np.floor(np.log10((high - low) / 20)) if high > low else 1
        low = unit * np.ceil(low / unit - 1e-9)
        high = unit * np.floor(high / unit + 1e-9)
        steps = np.linspace(low, high, COMMON_STEPS)
    return np.unique([float(f"{step:.12g}") for step in steps])


def short_series(name: str, steps: Array, at: Array) -> str:
    """Returns why a series has gaps at the steps `at`, or "" if it has none."""
    if np.isfinite(interpolated(steps, steps, at)).all():
        return ""
    return (
        f"{name} runs from {steps.min():g} to {steps.max():g}, and is not extrapolated to the steps from "
        f"{at.min():g} to {at.max():g}"
    )
