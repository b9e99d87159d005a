"""Comparing an emulator's answer with the runs, where those are a sample of the input law."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from kbsi.base.arrays import Array, lattice_step, varies
from kbsi.base.doubts import SENSITIVITIES, Doubt
from kbsi.base.errors import listing
from kbsi.indices.intervals import student_margin
from kbsi.indices.measures.base import INTERVAL_COLUMNS
from kbsi.indices.measures.distribution import STATISTICS, of_an_event
from kbsi.simulators.runs import Runs
from kbsi.study.study import Study

# A difference counts if it is beyond chance, in standard errors, and also large enough to matter.
_BEYOND_CHANCE, _LARGE_RATIO, _LARGE_SHIFT = 3.5, 1.5, 0.5
_FOR_GAPS = 2  # times as large, since the runs that have a value leave out a part of the law
_FEWEST_RUNS = 10
_COARSE = 0.1  # of the standard deviation


@dataclass(frozen=True)
class Agreement:
    statistics: pd.DataFrame  # the table `outputs`
    doubts: list[Doubt]
    notes: list[str]


def compared_with_the_runs(
    study: Study, runs: Runs, statistics: pd.DataFrame, gaps_are_tied: bool, extrapolated: Collection[str]
) -> Agreement:
    """Compares each output's emulated mean and spread with those of the runs.

    A law that was inferred may be wrong, and so may an emulator where an output has no value. Elsewhere an
    emulator may rightly find more in the tails than the runs have met. But an output that is largely
    `extrapolated` beyond the runs' range speaks against an inferred dependence.
    """
    estimated = study.estimated
    emulated = statistics.set_index(["output", "statistic"]).sort_index()
    plain = runs.plain(study.law)
    if not estimated.counts_copies:
        plain = plain[np.unique(runs.x[plain], axis=0, return_index=True)[1]]
    is_a_sample = not study.table_runs or estimated.rows_follow_the_law
    doubts, own_rows = {}, {}
    for name in (name for name in statistics["output"].unique() if name not in runs.vectors):
        column = runs.y[plain, runs.outputs.index(name)]
        values = column[np.isfinite(column)]
        if len(values) < _FEWEST_RUNS or not varies(values):
            continue
        has_gaps = len(values) < len(column)
        size = estimated.effective_share * len(values)
        if name in runs.events:
            difference = _of_an_event(emulated.loc[name], values, size) if is_a_sample else ""
            quantity = runs.events[name].quantity  # as 0 and 1 it has an emulator that is made for a jump
            is_coarse = (
                is_a_sample and _is_coarse(quantity) and np.unique(quantity[np.isfinite(quantity)]).size > 2
            )
        else:
            is_suspect = name in extrapolated and bool(estimated.blocks)
            is_compared = is_a_sample and (has_gaps or study.table_runs)
            difference = (
                _difference(emulated.loc[name], values, size, has_gaps, is_suspect) if is_compared else ""
            )
            is_coarse = is_a_sample and _is_coarse(values)
        if difference:
            doubts[name] = _doubt(name, difference, has_gaps, name in runs.events)
        if is_coarse or (has_gaps and gaps_are_tied) or (difference and (has_gaps or name in runs.events)):
            own = _probability_of if name in runs.events else _statistics_of
            table = pd.DataFrame(own(values, size, study.settings.level), columns=INTERVAL_COLUMNS)
            own_rows[name] = table.assign(output=name, statistic=STATISTICS[: len(table)])
    if not own_rows:
        return Agreement(statistics, list(doubts.values()), [])
    keys = ["output", "statistic"]
    table = statistics.set_index(keys)
    table.update(pd.concat(own_rows.values()).set_index(keys))
    note = f"The statistics of {listing(own_rows)} are those of the runs that have a value."
    return Agreement(table.reset_index(), list(doubts.values()), [note])


def _difference(emulated: pd.DataFrame, values: Array, size: float, has_gaps: bool, is_suspect: bool) -> str:
    """Returns how the emulator differs from the values, in words, or nothing if they agree.

    `size` is the effective number of the values.
    """
    mean, std = values.mean(), values.std()
    # The logarithm of a sample's standard deviation has the variance (kurtosis - 1) / 4n.
    error = np.sqrt((np.mean(((values - mean) / std) ** 4) - 1) / (4 * size))
    allowance = _FOR_GAPS if has_gaps else 1
    ratio = allowance * max(_LARGE_RATIO, np.exp(_BEYOND_CHANCE * error))
    highest = std if is_suspect and not has_gaps else ratio * std
    if emulated.loc["std", "estimate"] > highest or emulated.loc["std", "high"] < std / ratio:
        return f"a standard deviation of {emulated.loc['std', 'estimate']:.3g}, where the runs show {std:.3g}"
    largest_shift = allowance * std * max(_LARGE_SHIFT, _BEYOND_CHANCE / size**0.5)
    if abs(emulated.loc["mean", "estimate"] - mean) > largest_shift:
        return f"a mean of {emulated.loc['mean', 'estimate']:.4g}, where the runs show {mean:.4g}"
    return ""


def _is_coarse(values: Array) -> bool:
    """Tells whether the values come in large steps, whose edges an emulator places with too much confidence."""
    return bool(lattice_step(values) > _COARSE * np.nanstd(values))


def _of_an_event(emulated: pd.DataFrame, values: Array, size: float) -> str:
    """Returns how the emulator's probability differs from the runs', in words, or nothing if they agree."""
    share, low, high = _probability_of(values, size, 1 - 2 * stats.norm.sf(_BEYOND_CHANCE))[0]
    probability = emulated.loc["mean"]
    if probability["high"] < low or probability["low"] > high:
        return f"a probability of {probability['estimate']:.2g}, where the runs show {share:.2g}"
    return ""


def _probability_of(values: Array, size: float, level: float) -> Array:
    """Returns the runs' own statistics of an event, with Clopper and Pearson's limits."""
    share, count = values.mean(), max(round(size), 1)
    return of_an_event(np.array([share, *stats.binomtest(round(share * count), count).proportion_ci(level)]))


def _statistics_of(values: Array, size: float, level: float) -> Array:
    """Returns the runs' own statistics. A quantile's limits are order statistics, by the binomial law."""
    mean, std = values.mean(), values.std(ddof=1)
    shares = np.array([0.05, 0.5, 0.95])
    sides = student_margin(np.array([0, -1, 1]) / np.sqrt(size), max(size - 1, 1), level)
    spread = np.sqrt(max(np.mean(((values - mean) / std) ** 4) - 1, 0)) / 2
    places = np.clip(shares[:, None] + sides * np.sqrt(shares * (1 - shares))[:, None], 0, 1)
    # Johnson's (1978) correction is needed, since outputs that end at a threshold are mostly skewed.
    skew = np.mean(((values - mean) / std) ** 3) * (2 * sides**2 + abs(np.sign(sides)) / size) / 6
    return np.vstack(
        [
            mean + (sides + np.clip(skew, -abs(sides) / 2, abs(sides) / 2)) * std,
            std * np.exp(sides * spread),
            np.quantile(values, places),
        ]
    )


def _doubt(name: str, difference: str, has_gaps: bool, is_an_event: bool) -> Doubt:
    reason = f"The emulator disagrees with the runs: under the input law it gives {name} {difference}."
    if has_gaps or is_an_event:  # the statistics are then the runs' own, and stand
        remedy = f"Narrow the input law to where {name} has a value, or analyse whether it has one."
        remedy = remedy if has_gaps else "Add runs, or give the event as a column of 0 and 1."
        return Doubt(reason, remedy, outputs=[name], tables=[*SENSITIVITIES, *["ranges"] * is_an_event])
    remedy = (
        "The law probably holds combinations that the rows exclude. Declare the law, or give inputs that are "
        "free of one another, such as a lower limit and a width in place of two limits."
    )
    return Doubt(reason, remedy, outputs=[name])
