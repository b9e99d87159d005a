"""Comparing an emulator's answer with the runs, where those are a sample of the input law."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from kbsi.base.arrays import Array, varies
from kbsi.base.doubts import SENSITIVITIES, Doubt
from kbsi.base.errors import listing
from kbsi.indices.intervals import student_margin
from kbsi.indices.measures.base import INTERVAL_COLUMNS
from kbsi.indices.measures.distribution import STATISTICS, of_an_event
from kbsi.methods.emulated import FEWEST_OCCURRENCES
from kbsi.simulators.runs import Runs
from kbsi.study.study import Study

# A difference counts if it is beyond chance, in standard errors, and also large enough to matter.
_BEYOND_CHANCE, _LARGE_RATIO, _LARGE_SHIFT = 3.5, 1.5, 0.5
_FOR_GAPS = 2  # times as large, since the runs that have a value leave out a part of the law
FEWEST_RUNS = 10
_MOST_LEVELS, _ON_A_BOUND = 50, 3


@dataclass(frozen=True)
class Agreement:
    statistics: pd.DataFrame  # the table `outputs`
    doubts: list[Doubt]
    notes: list[str]


def compared_with_the_runs(
    study: Study, runs: Runs, statistics: pd.DataFrame, gaps_are_tied: bool, extrapolated: Collection[str]
) -> Agreement:
    """Compares each output's emulated mean and spread, or an event's probability, with those of the runs.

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
        if len(values) < FEWEST_RUNS and runs.reused and _needs_a_sample(study, runs, name):
            reason = f"The statistics of {name} need runs that are drawn from this law."
            remedy = "Run a study of it, with about 40 more runs than the store holds."
            doubts[name] = Doubt(reason, remedy, [name], tables=["outputs"], joint=False)
        if len(values) < FEWEST_RUNS or not varies(values):
            continue
        has_gaps = len(values) < len(column)
        size = estimated.effective_share * len(values)
        level, is_an_event = study.settings.level, name in runs.events
        difference = ""
        if is_a_sample and is_an_event:
            # With gaps, the emulator and the runs describe other laws, and any clear difference counts.
            sure = level if has_gaps else 1 - 2 * stats.norm.sf(_BEYOND_CHANCE)
            difference = _of_an_event(emulated.loc[(name, "mean"), "estimate"], values, size, sure)
        elif is_a_sample and (has_gaps or study.table_runs):
            is_suspect = name in extrapolated and bool(estimated.blocks)
            difference = _difference(emulated.loc[name], values, size, has_gaps, is_suspect)
        if difference:
            doubts[name] = _doubt(name, difference, has_gaps, is_an_event)

        is_replaced = (has_gaps and gaps_are_tied) or (name in doubts and (has_gaps or is_an_event))
        if is_an_event and is_replaced:
            own = _probability_of(values, size, level)
        elif is_an_event and is_a_sample and _is_a_count(runs.events[name].quantity):
            own = _borne_out(emulated.loc[name].loc["mean"], values, size, level)
        elif is_replaced or (is_a_sample and not is_an_event and _is_not_smooth(values, study.may_be_noisy)):
            own = _statistics_of(values, size, level)
        else:
            continue
        table = pd.DataFrame(own, columns=INTERVAL_COLUMNS)
        own_rows[name] = table.assign(output=name, statistic=STATISTICS[: len(table)])
    if not own_rows:
        return Agreement(statistics, list(doubts.values()), [])
    keys = ["output", "statistic"]
    table = statistics.set_index(keys)
    table.update(pd.concat(own_rows.values()).set_index(keys))
    note = (
        f"The statistics of {listing(own_rows)} rest on the runs themselves, and on none that lacks a value."
    )
    return Agreement(table.reset_index(), list(doubts.values()), [note])


def _needs_a_sample(study: Study, runs: Runs, name: str) -> bool:
    """Tells whether this is an output whose statistics only the runs themselves can bear out."""
    if name in runs.events:
        return runs.rarer_outcome(name) < FEWEST_OCCURRENCES or _is_a_count(runs.events[name].quantity)
    values = runs.y[:, runs.outputs.index(name)]
    return bool(varies(values)) and _is_not_smooth(values[np.isfinite(values)], study.may_be_noisy)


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


def _is_a_count(values: Array) -> bool:
    """Tells whether a few values repeat. An emulator places the edges between them too confidently."""
    counts = np.unique(values[np.isfinite(values)], return_counts=True)[1]
    return bool(0 < len(counts) <= _MOST_LEVELS and np.median(counts) > 1)


def _of_an_event(estimate: float, values: Array, size: float, level: float) -> str:
    """Returns how the emulator's probability differs from the runs', in words, or nothing if they agree."""
    share, low, high = _probability_of(values, size, level)[0]
    return (
        "" if low <= estimate <= high else f"a probability of {estimate:.2g}, where the runs show {share:.2g}"
    )


def _is_not_smooth(values: Array, may_be_noisy: bool) -> bool:
    """Tells whether they are counts, or noisy on a floor or a ceiling. Normal noise describes neither."""
    on_a_bound = max(np.count_nonzero(values == end) for end in (values.min(), values.max()))
    return _is_a_count(values) or bool(may_be_noisy and on_a_bound >= _ON_A_BOUND)


def with_the_runs_limits(
    study: Study, runs: Runs, statistics: pd.DataFrame, scores: Mapping[str, Mapping[str, Any]]
) -> pd.DataFrame:
    """Returns the statistics, in which an output that the emulator has not learnt has the runs' limits too.

    That is so if its held-out `scores` are no better than a constant's, or if hardly any run shows an event.
    """
    statistics, level = statistics.copy(), study.settings.level
    for name, rows in statistics.groupby("output").groups.items():
        is_unseen = name in runs.events and runs.rarer_outcome(name) < FEWEST_OCCURRENCES
        if name not in runs.outputs or not (is_unseen or scores.get(name, {}).get("q2", 1) <= 0):
            continue
        column = runs.y[runs.plain(study.law), runs.outputs.index(name)]
        values = column[np.isfinite(column)]
        if name in runs.events and len(values):
            widened = _borne_out(statistics.loc[rows[0]], values, len(values), level)
            statistics.loc[rows, INTERVAL_COLUMNS] = widened
        elif len(values) >= FEWEST_RUNS and varies(values):
            _, low, high = _statistics_of(values, len(values), level).T
            statistics.loc[rows, "low"] = np.minimum(statistics.loc[rows, "low"], low)
            statistics.loc[rows, "high"] = np.maximum(statistics.loc[rows, "high"], high)
    return statistics


def _borne_out(mean: pd.Series, values: Array, size: float, level: float) -> Array:
    """Returns an event's statistics from its emulated `mean`, with limits that cover the runs' own."""
    _, low, high = _probability_of(values, size, level)[0]
    return of_an_event(np.array([mean["estimate"], min(low, mean["low"]), max(high, mean["high"])]))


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
