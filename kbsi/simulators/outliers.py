"""Values of an output that have a second reading: a marker of failure, an angle, or a run that diverged."""

from __future__ import annotations

import json
import re
from itertools import product

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.doubts import Doubt

# The markers that people choose, such as -1, -999.25, 1e30 and 3e30.
_USUAL = re.compile(r"-1|-9|-?9{2,}(\.9+|\.25)?|-?([1-9]|9\.9+)e\+\d+")
# The limits of integers and floats, and NetCDF's fill value.
_LIMITS = np.array(
    [2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31, 2.0**63, 9.96921e36, 3.402823e38, 1.797693e308]
)
_OUT_OF_SCALE, _WILD, _HUGE = 10, 1e3, 1e15
_FEWEST_VALUES = 10  # an output with no more has levels, whose gaps and repeats mean nothing
_NEAR_AN_END, _EMPTY_ARC = 0.05, 0.15  # as shares of a period


def as_is(name: str) -> str:
    """Returns the words that tell how to confirm that an output's values are plain results."""
    return f"add as_is: [{json.dumps(name, ensure_ascii=False)}] to the study (for kbsi analyze, --as-is)"


def about_a_marker(name: str, values: Array) -> str:
    """Returns the question to stop on if one of an output's values looks like a marker, or else nothing."""
    marker = marker_in(values)
    if marker is None:
        return ""
    return (
        f"The value {marker:.8g} of {name} stands out from all its others, as a marker of failed runs would. "
        f"If it is one, add failed_value: {marker:.8g} under model, and on_failure: drop (for kbsi analyze, "
        f"--failed-value={marker:.8g} --on-failure drop). If it is a result, {as_is(name)}."
    )


def about_an_angle(name: str, values: Array) -> str:
    """Returns the question to stop on if the values come near both ends of a period, with a gap between."""
    levels = np.unique(values[np.isfinite(values) & (values != 0)])
    for period, start in product((360, 2 * np.pi), (0, -0.5)) if len(levels) > _FEWEST_VALUES else ():
        shares = levels / period - start
        fits = 0 <= shares[0] < _NEAR_AN_END and 1 - _NEAR_AN_END < shares[-1] <= 1
        # The two ends must be one cluster: a skewed output's largest value lies alone, beyond a wide gap.
        if fits and np.diff(shares).max() > max(_EMPTY_ARC, 5 * (1 - np.ptp(shares))):
            return (
                f"The values of {name} lie at both ends of {start * period:.4g} to {(start + 1) * period:.4g}"
                f", as those of an angle would. If it is one, write outputs: {{{name}: {{period: "
                f"{period:.8g}}}}} (for kbsi analyze, --period '{name}={period:.8g}'). If not, {as_is(name)}."
            )
    return ""


def marker_in(values: Array) -> float | None:
    """Returns the value that looks like a marker of failed runs, if one does.

    That is a usual marker which lies apart, or which repeats where other values do not. It may also be any
    repeated whole number of another sign or size than all the rest. Zero is always a result.
    """
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 3:
        return None
    ends = [0, len(levels) - 1]
    usual_ends = [k for k in ends if _is_usual(levels[k])]
    for k in dict.fromkeys([*ends, *np.argsort(-counts, kind="stable")[:2]]):
        value = float(levels[k])
        rest = np.delete(levels, [k, *usual_ends])
        if len(rest) < 2:
            continue
        low, high = float(rest[0]), float(rest[-1])
        alien = abs(value) / _OUT_OF_SCALE > max(-low, high) or (value < 0 <= low and len(rest) > 2)
        apart = max(low - value, value - high) > (high - low) / 4
        repeats = counts[k] >= 2 * np.quantile(counts, 0.9)
        if _is_usual(value) and (alien or (len(levels) > _FEWEST_VALUES and (apart or repeats))):
            return value
        if alien and counts[k] > 1 and value.is_integer() and len(levels) > _FEWEST_VALUES:
            return value
    return None


def _is_usual(value: float) -> bool:
    rounded = float(f"{value:.6g}")
    # It may have passed through single precision, whose error shows in the digits of a huge value.
    is_round = abs(value) > _HUGE or value in (rounded, float(np.float32(rounded)))
    at_a_limit = np.isclose(abs(value) / _LIMITS, 1, 1e-5, 0).any()
    return bool((is_round and _USUAL.fullmatch(f"{value:.6g}")) or at_a_limit)


def wild_runs(name: str, extremes: Array) -> list[Doubt]:
    """Returns a doubt if a few runs lie far beyond all others. `extremes` (runs, 2) has each run's range."""
    for values in extremes.T:
        if is_wild(values := values[np.isfinite(values)]):
            usual = np.quantile(values, [0.25, 0.5, 0.75])
            reason = (
                f"In a few runs {name} reaches {values[abs(values - usual[1]).argmax()]:.4g}, where half of "
                f"the runs lie between {usual[0]:.4g} and {usual[2]:.4g}, so its numbers are withheld."
            )
            remedy = (
                "If those runs went wrong, mark them by failed_value or fail_if. If they are right, analyse "
                f"its logarithm as a derived output, or {as_is(name)}."
            )
            return [Doubt(reason, remedy, [name])]
    return []


def is_wild(values: Array) -> bool:
    """Returns whether a minority of the values lie a thousand times as far from the median as the rest."""
    distances = np.unique(abs(values - np.median(values))) if len(values) else values
    upper = distances[len(distances) // 2 :]
    return len(distances) > _FEWEST_VALUES and bool((upper[1:] / _WILD > upper[:-1]).any())
