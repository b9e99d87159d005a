"""The tables of indices and tests that follow from one set of AFs."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from kbsi.anova.functionals import Af, Functionals
from kbsi.base.arrays import Array
from kbsi.base.doubts import Doubt
from kbsi.base.errors import listing
from kbsi.base.workers import Workers
from kbsi.fields.vectors import Vector, outputs_of, owners_of
from kbsi.indices import tails
from kbsi.indices.af_intervals import AfIntervals
from kbsi.indices.definitions import FIRST, TOTAL, indices_for, reported
from kbsi.indices.effects import MainEffects
from kbsi.indices.independence import TEST_COLUMNS, holm
from kbsi.indices.intervals import Interval, weighted_sum
from kbsi.indices.maps import Maps
from kbsi.indices.measures.base import Evidence, Measure
from kbsi.indices.summaries import IndexSettings
from kbsi.indices.targets import JOINT, TargetMaker, Targets
from kbsi.inputs.law import InputLaw, InputSubset
from kbsi.kernels.base import VarianceKernel

INDEX_COLUMNS = ["output", "kernel", "input", "order", "estimate", "low", "high"]
_NEGLIGIBLE_SIZE = 0.1  # an effect with this share of the output's size has 1% of its variance
_MOST_REFERENCE_VALUES = 2**23


@dataclass(frozen=True)
class Estimates:
    indices: pd.DataFrame
    tests: pd.DataFrame
    parameters: dict[str, Any]  # by kernel: its settings, and those derived for each output
    notes: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    measures: dict[str, pd.DataFrame] = field(default_factory=dict)
    sets: list[dict[str, Any]] = field(default_factory=list)  # of inputs, each with its own total index
    maps: dict[str, dict[str, Any]] = field(default_factory=dict)  # by field

    def with_outputs_of(self, other: Estimates) -> Estimates:
        """Returns these estimates, with the other's rows for each single output that it has indices for."""
        own = set(other.indices.dropna(subset="estimate")["output"]) - {JOINT}
        indices = self.indices.mask(self.indices["output"].isin(own), other.indices, axis=0)

        def merged(mine: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
            table = pd.concat([mine[~mine["output"].isin(own)], theirs[theirs["output"].isin(own)]])
            return _by_output(table, indices["output"].unique().tolist())

        measures = {
            name: merged(table, other.measures[name])
            for name, table in self.measures.items()
            if name in other.measures
        }
        return replace(
            self,
            indices=indices,
            tests=merged(self.tests, other.tests),
            measures=self.measures | measures,
            sets=[*self.sets, *other.sets],
            parameters={
                label: _with_used(mine, other.parameters[label]) for label, mine in self.parameters.items()
            },
        )


def _with_used(parameters: dict[str, Any], others: dict[str, Any]) -> dict[str, Any]:
    """Returns a kernel's parameters with those that were derived for further outputs."""
    used = {key: own | parameters.get(key, {}) for key, own in others.items() if key.endswith("_used")}
    return parameters | used


@dataclass(frozen=True)
class _Spread:
    """How each of the n output columns is spread. Each array is (n,)."""

    variance: Array
    is_robust: Array  # whether the variance comes from the interquartile range


def estimate_indices(
    functionals: Functionals,
    law: InputLaw,
    subsets: list[InputSubset],
    outputs: Sequence[str],
    vectors: Mapping[str, Vector],
    settings: IndexSettings,
    *,
    holdout: pd.DataFrame | None = None,
    measures: Sequence[Measure] = (),
    effects: MainEffects | None = None,
    workers: Workers | None = None,
) -> Estimates:
    """Returns the indices, tests, measures and maps that follow from the AFs, with any doubts.

    The `outputs` are the AFs' columns, of which some stand for the `vectors`. An emulator brings its
    `holdout` tests. A learning curve gets the indices of only the joint output, or of the single one.
    """
    spread = _spread(functionals, outputs, vectors)
    parts = functionals.parts if functionals.sampler else None
    kernels = list(settings.kernels.values())
    maker = TargetMaker(outputs, vectors, spread.variance, functionals.loadings, kernels)
    target_sets = maker.all_targets(
        maker.units(settings.series) if settings.standardise else np.ones(len(outputs)), parts
    )
    names = outputs_of(outputs, vectors)
    if len(names) > 1:
        names.append(JOINT)
    fields = [name for name, each in vectors.items() if each.geometry and functionals.purpose == "final"]
    settings = replace(settings, maps=bool(fields))
    if functionals.purpose == "learning curve":
        target_sets, names = target_sets[-1:], names[-1:]

    workers = workers or Workers()
    found = AfIntervals(functionals, law, subsets, target_sets, settings, fields)
    found.compute(effects, workers)
    indices = _index_table(found.intervals, law, subsets, names, target_sets, list(settings.kernels))
    if functionals.purpose == "learning curve":
        return Estimates(indices, pd.DataFrame(), {})
    tests = pd.DataFrame(found.test_rows, columns=TEST_COLUMNS) if holdout is None else holdout
    tests = _with_decisions(tests, settings.level)

    evidence = Evidence(
        law=law,
        outputs=outputs,
        vectors=vectors,
        settings=settings,
        functionals=functionals,
        target_sets=target_sets,
        intervals=found.intervals,
        others=found.others,
        workers=workers,
    )
    doubts = tails.lacking_moments(functionals.reference, target_sets, settings.kernels)
    notes = _notes(evidence, spread, indices)
    tables = {each.name: _measure_table(each, evidence, names) for each in measures}
    sets = _totals_of_sets(evidence)
    parameters = _kernel_parameters(settings, target_sets)
    maps = {
        name: Maps(vectors[name], found.covariances[name], subsets, evidence).compute() for name in fields
    }
    return Estimates(indices, _by_output(tests, names), parameters, notes, doubts, tables, sets, maps)


def _spread(functionals: Functionals, outputs: Sequence[str], vectors: Mapping[str, Vector]) -> _Spread:
    sample = functionals.reference
    if functionals.loadings is not None:
        sample = sample[: _MOST_REFERENCE_VALUES // len(outputs)] @ functionals.loadings
    tail_indices = tails.tail_index(sample)
    for vector in vectors.values():  # a minor component's tails are not the field's
        tail_indices[vector.positions(outputs)[1:]] = np.inf
    is_scalar = np.equal(owners_of(outputs, vectors), outputs)
    variance, is_robust = tails.output_scale(sample, tail_indices, is_scalar)
    return _Spread(variance, is_robust)


def _notes(evidence: Evidence, spread: _Spread, indices: pd.DataFrame) -> list[str]:
    """Returns the notes on indices that break their order, and on a robust scale."""
    # Variances always keep their order, and an event's other indices hardly ever do.
    kernels = evidence.settings.kernels
    ordered = [label for label, kernel in kernels.items() if isinstance(kernel, VarianceKernel)]
    others = ~indices["output"].isin(evidence.functionals.events) & ~indices["kernel"].isin(ordered)
    notes = _order_notes(indices[others])
    if spread.is_robust.any():
        notes.append(
            f"The tails of {listing(np.array(evidence.outputs)[spread.is_robust])} are heavy, so the "
            "kernels' default parameters use a robust scale, from the interquartile range."
        )
    return notes


def _totals_of_sets(evidence: Evidence) -> list[dict[str, Any]]:
    """Returns the total index of each further set of inputs that the method has AFs for."""
    names = evidence.law.names
    return [
        {"inputs": [names[j] for j in subset.members], "output": output, "kernel": label, "total": total}
        for subset in evidence.functionals.subsets
        if not subset.interaction
        for output, label, total in evidence.rows(subset, Af.TOTAL)
    ]


def _measure_table(measure: Measure, evidence: Evidence, outputs: Sequence[str]) -> pd.DataFrame:
    table = pd.DataFrame(measure.rows(evidence), columns=measure.columns)
    if "kernel" in table:
        table = table.sort_values(
            "kernel", key=lambda labels: labels.map(list(evidence.settings.kernels).index), kind="stable"
        )
    return _by_output(table, outputs)


def _index_table(
    af_intervals: dict[tuple[InputSubset, Af, str, int], Interval],
    law: InputLaw,
    subsets: list[InputSubset],
    outputs: list[str],
    target_sets: list[Targets],
    labels: list[str],
) -> pd.DataFrame:
    """Returns the table of indices, each of which is the sum over the terms of its definition.

    An output in no set of targets is constant, and its rows stay empty.
    """
    definitions = indices_for(law)
    found = {}
    for own, index in product(reported(subsets), definitions):
        terms = index.subsets_for(law, own)
        for (target_set, targets), label in product(enumerate(target_sets), labels):
            parts = [
                (term.weight, af_intervals[subset, term.af, label, target_set]) for term, subset in terms
            ]
            interval = weighted_sum(parts, len(targets.names))
            for output, *row in zip(
                targets.names, interval.estimate, interval.low, interval.high, strict=True
            ):
                found[output, label, own.name, index.name] = row
    keys = product(
        outputs, labels, [own.name for own in reported(subsets)], [index.name for index in definitions]
    )
    return pd.DataFrame([(*key, *found.get(key, [np.nan] * 3)) for key in keys], columns=INDEX_COLUMNS)


def _with_decisions(tests: pd.DataFrame, level: float) -> pd.DataFrame:
    """Returns the tests with their decisions, and with p-values adjusted for the number of subsets."""
    families = tests.groupby(["output", "kernel", "test"], sort=False)["p_value"]
    adjusted = families.transform(lambda p: holm(p.to_numpy(float)))
    significance = 1 - level + 1e-12  # a randomisation test's p-value can equal it, up to rounding
    return tests.assign(dependent=tests["p_value"] <= significance, p_adjusted=adjusted)


def _by_output(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Returns the table with its rows in the order of these outputs."""
    position = {name: k for k, name in enumerate(names)}
    return table.sort_values(
        "output", key=lambda column: column.map(position), kind="stable", ignore_index=True
    )


def _kernel_parameters(settings: IndexSettings, target_sets: list[Targets]) -> dict[str, Any]:
    parameters: dict[str, dict[str, Any]] = {}
    for label, kernel in settings.kernels.items():
        negligible = _NEGLIGIBLE_SIZE ** (kernel.growth * settings.q)
        parameters[label] = kernel.settings() | {"negligible_below": float(f"{negligible:.2g}")}
        for targets in target_sets:
            for key, values in kernel.derived(targets.scale).items():
                parameters[label].setdefault(f"{key}_used", {}).update(
                    zip(targets.names, values.tolist(), strict=True)
                )
    return parameters


def _order_notes(indices: pd.DataFrame) -> list[str]:
    first = indices[indices["order"] == FIRST.name].reset_index(drop=True)
    total = indices[indices["order"] == TOTAL.name].reset_index(drop=True)
    broken = total[(first["low"] > total["high"]) | (total["low"] > 1) | (first["low"] > 1)]
    if broken.empty:
        return []
    kernels = broken["kernel"].unique()
    subject = f"The {listing(kernels)} {'kernels break' if len(kernels) > 1 else 'kernel breaks'}"
    return [
        f"{subject} the order first ≤ total ≤ 1 for {listing(broken['input'].unique())}, by more than the "
        "sampling error. Not every kernel keeps that order: compare inputs with one another, and do not read "
        "the gap as interaction."
    ]
