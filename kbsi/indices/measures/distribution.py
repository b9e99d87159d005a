"""Each output's mean, spread and quantiles. An event's mean is its probability."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, ClassVar

import numpy as np

from kbsi.anova.functionals import Functionals, OutputSample
from kbsi.base.arrays import Array, chunks
from kbsi.fields.vectors import Vector, circular_mean, owners_of, unwrapped
from kbsi.indices import intervals
from kbsi.indices.intervals import ErrorComponent, Interval
from kbsi.indices.measures.base import INTERVAL_COLUMNS, Evidence, Measure
from kbsi.inputs.law import InputLaw

STATISTICS = ["mean", "std", "q05", "q50", "q95"]
_OUTPUTS_AT_ONCE = 8
_SKEWED = 0.003  # a further relative error, since a few replicates understate that of uneven weights
_SMALLEST = 1e-10  # probability that the search for a rare event can reach


def on_outputs(functionals: Functionals, values: Array, columns: list[int]) -> Array:
    """Returns the outputs in these `columns`, less their centre, from the values of an output sample."""
    return values[..., columns] if functionals.loadings is None else values @ functionals.loadings[:, columns]


def statistics_of(values: Array) -> Array:
    """Returns the `STATISTICS` of each copy of a sample (c, N, n), as (c, statistics, n)."""
    # A sort along memory is quicker than the quantiles' own search across it.
    ordered = np.sort(np.ascontiguousarray(values.mT))
    has_gaps = np.isnan(values).any()
    mean, std, quantile = (
        (np.nanmean, np.nanstd, np.nanquantile) if has_gaps else (np.mean, np.std, np.quantile)
    )
    found = [mean(ordered, axis=-1), std(ordered, axis=-1), *quantile(ordered, [0.05, 0.5, 0.95], axis=-1)]
    return np.stack(found, axis=1)


class Distribution(Measure):
    name, need = "outputs", "outputs"
    columns: ClassVar[list[str]] = ["output", "statistic", *INTERVAL_COLUMNS]

    def is_default(self, law: InputLaw, emulated: bool) -> bool:
        return True

    def rows(self, evidence: Evidence) -> Iterator[tuple[Any, ...]]:
        if not evidence.samples(OutputSample, "replicates"):
            return
        centres = np.broadcast_to(evidence.functionals.centre, len(evidence.outputs))
        scalars = np.flatnonzero(np.equal(owners_of(evidence.outputs, evidence.vectors), evidence.outputs))
        batches = [scalars[some].tolist() for some in chunks(len(scalars), _OUTPUTS_AT_ONCE)]
        with warnings.catch_warnings(action="ignore"):  # a replicate may hold only failed runs
            values_of = (partial(on_outputs, evidence.functionals, columns=own) for own in batches)
            results = evidence.workers.each(partial(_interval, evidence), values_of)
            for vector in (each for each in evidence.vectors.values() if each.period):
                yield from _of_an_angle(evidence, vector, centres)
        for columns, found in zip(batches, results, strict=True):
            for t, name in enumerate(evidence.outputs[j] for j in columns):
                table = np.array([found.estimate[:, t], found.low[:, t], found.high[:, t]]).T
                table[[0, 2, 3, 4]] += centres[columns][t]
                table[1] = np.maximum(table[1], 0)
                if not table[1, 2] > 0 and name not in evidence.functionals.events:
                    continue  # constant, or set aside
                if name in evidence.functionals.events:
                    table = of_an_event(_probability(evidence, name, table[0]))
                yield from (
                    (name, statistic, *row) for statistic, row in zip(STATISTICS, table, strict=False)
                )


def _of_an_angle(evidence: Evidence, vector: Vector, centres: Array) -> Iterator[tuple[Any, ...]]:
    """Yields an angle's rows: its circular mean, and the statistics within half a period of that mean."""
    columns = vector.positions(evidence.outputs)
    (sample,) = evidence.samples(OutputSample, "replicates")

    def angles(values: Array) -> Array:
        return vector.angle(centres[columns] + on_outputs(evidence.functionals, values, columns))[..., None]

    mean = unwrapped(circular_mean(angles(sample.output).ravel(), vector.period), 0, vector.period)
    found = _interval(evidence, lambda values: unwrapped(angles(values), mean, vector.period))
    table = np.hstack([found.estimate, found.low, found.high])
    table[0] += mean - table[0, 0]
    table[[0, 2, 3, 4]] += vector.direction
    if table[1, 2] > 0:
        yield from ((vector.name, statistic, *row) for statistic, row in zip(STATISTICS, table, strict=True))


def _probability(evidence: Evidence, name: str, plain: Array) -> Array:
    """Returns an event's probability with its limits, given those from the plain sample."""
    settings, found, is_usual = evidence.settings, Interval(*plain.clip(0, 1)[:, None]), False
    if name in evidence.functionals.rare:
        chances, is_usual = evidence.functionals.rare[name]
        # A cube root makes the paths' probabilities nearly normal, as a logarithm would, and allows 0.
        replicates, paths = chances["replicates"], np.cbrt(chances["paths"])[:, None]
        error = np.hypot(replicates.std(ddof=1) / np.sqrt(len(replicates)), _SKEWED * replicates.mean())
        margin = intervals.student_margin(error, len(replicates) - 1, settings.level)
        roots = np.cbrt(replicates.mean() + margin * np.array([[0], [-1], [1]]))
        root = Interval(*roots).plus(intervals.emulator_error(paths[1:] - paths[0], settings.level))
        found = Interval(root.estimate**3, root.low**3, np.maximum(root.high**3, _SMALLEST))
    found = settings.with_the_unseen(found, [name], range(evidence.law.d), 1)
    limits = np.concatenate([found.estimate, found.low, found.high]).clip(0, 1)
    return 1 - limits[[0, 2, 1]] if is_usual else limits


def of_an_event(p: Array) -> Array:
    """Returns an event's probability `p` and its standard deviation, each with its limits, (2, 3)."""
    spreads = np.sqrt(p * (1 - p))
    return np.array([p, [spreads[0], spreads.min(), 0.5 if p[1] < 0.5 < p[2] else spreads.max()]])


def _interval(evidence: Evidence, values_of: Callable[[Array], Array]) -> Interval:
    """Returns the statistics' interval, whose arrays are (statistics, n)."""
    level = evidence.settings.level
    (sample,) = evidence.samples(OutputSample, "replicates")
    values = values_of(sample.output)
    estimate = statistics_of(values.reshape(1, -1, values.shape[-1]))[0]
    count = len(values)
    scatter = np.sqrt(np.nansum((statistics_of(values) - estimate) ** 2, axis=0) / (count - 1))
    margin = intervals.student_margin(scatter / np.sqrt(count), count - 1, level)
    found = Interval(estimate, estimate - margin, estimate + margin, lowest=-np.inf)

    def on_copies(role: str) -> Array | None:
        samples = evidence.samples(OutputSample, role)
        return statistics_of(values_of(samples[0].output)) if samples else None

    found = intervals.with_errors_of_copies(found, on_copies, level)
    # What the runs never visited can move a statistic by that share of the spread.
    shift = np.broadcast_to(evidence.settings.estimated.unvisited * estimate[1], estimate.shape)
    return found.plus(ErrorComponent(shift, shift, in_quadrature=True))
