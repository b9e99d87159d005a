"""From one method's AFs to its indices, tests and warnings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kbsi.anova.functionals import Functionals
from kbsi.base.arrays import varies
from kbsi.base.errors import counted, listing
from kbsi.base.workers import Report, Workers
from kbsi.emulators.base import POOR_Q2
from kbsi.fields.vectors import Vector, by_output, cell_variances, outputs_of, owners_of
from kbsi.indices.effects import MainEffects, drawn_outputs
from kbsi.indices.tables import INDEX_COLUMNS, Estimates, estimate_indices
from kbsi.methods.base import Method
from kbsi.methods.fitted import Fit, Validation
from kbsi.simulators.runs import Runs
from kbsi.stages.agreement import compared_with_the_runs
from kbsi.stages.checking import Findings
from kbsi.study.study import Study

# Half-widths shrink as runs ** -rate: 1/2 for plain sampling, and faster for an emulator of a smooth model.
# A rate that is fitted to four points is kept within these.
_USUAL_RATE, _SLOWEST_RATE, _FASTEST_RATE = 0.5, 0.35, 2
_MUCH_EXTRAPOLATED = 0.25  # of the variance


@dataclass(frozen=True)
class MethodResult:
    """All that one method found in one round."""

    method: str
    counts: dict[str, int]  # of the runs: total, failed and reused
    table: pd.DataFrame  # of the listed runs
    outputs: list[str]  # without gradients
    events: list[str]
    chosen: int  # runs
    series: dict[str, dict[str, Any]]
    estimates: Estimates
    validation: Validation | None  # an emulator's
    convergence: pd.DataFrame  # its indices along the learning curve
    effects: dict[str, dict[str, dict[str, Any]]]  # by output and input
    joint_effects: dict[str, list[dict[str, Any]]]  # by output, for each pair
    histograms: dict[str, dict[str, list[float]]]
    warnings: list[str]
    notes: list[str]
    withheld: dict[str, list[str]]  # the outputs that get no verdict, and the inputs that may not be fixed

    @property
    def half_width(self) -> float:
        """The largest."""
        indices = self.estimates.indices.dropna(subset="estimate")
        return float(np.nan_to_num((indices["high"] - indices["low"]) / 2).max(initial=0))

    def further_runs(self, tolerance: float) -> int:
        """About how many more it would take, at the rate at which the widest interval has been shrinking."""
        widths = (self.convergence["high"] - self.convergence["low"]).groupby(self.convergence["runs"]).max()
        rate = _USUAL_RATE
        if len(widths) > 1 and (widths > 0).all():
            slope = np.polyfit(np.log(widths.index.to_numpy(float)), np.log(widths.to_numpy(float)), 1)[0]
            rate = float(np.clip(-slope, _SLOWEST_RATE, _FASTEST_RATE))
        growth = (self.half_width / tolerance) ** (1 / rate)
        return int(np.ceil(float(f"{self.counts['total'] * (growth - 1):.2g}")))

    def state(self) -> dict[str, Any]:
        return vars(self) | {
            "estimates": vars(self.estimates),
            "validation": self.validation and vars(self.validation),
        }

    @staticmethod
    def from_state(state: dict[str, Any]) -> MethodResult:
        validation = state["validation"] and Validation(**state["validation"])
        return replace(
            MethodResult(**state), estimates=Estimates(**state["estimates"]), validation=validation
        )


def estimate(
    study: Study, method: Method, runs: Runs, fit: Fit | None, findings: Findings, workers: Workers
) -> MethodResult:
    table, (runs, about_the_runs) = runs.table(study.law), method.usable(runs.in_columns())
    outputs, owners = outputs_of(runs.outputs, runs.vectors), owners_of(runs.outputs, runs.vectors)
    validation, afs = fit.validation if fit else None, method.functionals(runs, fit, workers)
    indices_from = partial(
        estimate_indices,
        law=study.law,
        subsets=study.subsets,
        outputs=runs.outputs,
        vectors=runs.vectors,
        settings=study.index_settings,
    )
    final, events = next(afs), list(set(runs.events) - set(runs.constant_events if fit else ()))
    varying = varies(runs.y) | np.isin(runs.outputs, events)
    drawn = drawn_outputs(
        [name for name in np.array(owners)[varying].tolist() if name not in runs.vectors], runs.series
    )
    effects = MainEffects(study.law, study.subsets, runs.outputs, drawn, final, study.settings.level)
    holdout = validation.tests if validation else None
    estimates = indices_from(
        final, holdout=holdout, measures=method.measures, effects=effects, workers=workers
    )
    for further in afs:
        estimates = estimates.with_outputs_of(indices_from(further, measures=method.measures))

    def at_step(step: int, _: Report) -> pd.DataFrame:
        assert fit
        return indices_from(method.rough_functionals(runs, fit, step)).indices

    earlier = workers.map("computing the learning curve", at_step, [1] * len(fit.curve.sizes)) if fit else []
    doubted, warnings = findings.doubted, findings.warnings
    extrapolated = _much_extrapolated(runs, final)
    if fit and len(statistics := estimates.measures["outputs"]):
        agreement = compared_with_the_runs(
            study, runs, statistics, bool(findings.failure_inputs), extrapolated
        )
        estimates = replace(estimates, measures=estimates.measures | {"outputs": agreement.statistics})
        doubted, warnings = doubted + agreement.doubted, warnings + agreement.warnings
    warnings = [
        *warnings,
        *about_the_runs,
        *method.warnings(runs),
        *(validation.warnings if validation else []),
        *_about_a_poor_fit(study, validation),
        *estimates.warnings,
    ]
    return MethodResult(
        method.name,
        {"total": len(runs.y), "failed": int(runs.failed.sum()), "reused": runs.reused},
        table,
        outputs,
        list(runs.events),
        int(np.count_nonzero(runs.chosen < len(runs.y) - runs.reused)),
        runs.series,
        replace(
            estimates,
            maps={
                name: _completed(each, runs.vectors[name], validation)
                for name, each in estimates.maps.items()
            },
        ),
        validation,
        _convergence(earlier, estimates.indices, fit.curve.sizes if fit else []),
        effects.effects,
        effects.pairs,
        effects.histograms,
        warnings + _output_warnings(runs, estimates.indices, set(extrapolated) - set(doubted)),
        [findings.ranges, *runs.notes, *method.notes(runs), *_reuse_notes(method.name, runs)],
        {"outputs": doubted, "inputs": findings.failure_inputs},
    )


def _much_extrapolated(runs: Runs, final: Functionals) -> list[str]:
    variances = (
        np.array(
            [
                np.nanvar(column) if is_varying else 0
                for column, is_varying in zip(runs.y.T, varies(runs.y), strict=True)
            ]
        )
        if np.any(final.extrapolated)
        else np.zeros(len(runs.outputs))
    )
    beyond, whole = by_output(
        runs.outputs, runs.vectors, np.array([final.extrapolated * variances, variances])
    )
    return list(
        np.array(outputs_of(runs.outputs, runs.vectors))[beyond > _MUCH_EXTRAPOLATED * whole].tolist()
    )


def _completed(maps: dict[str, Any], vector: Vector, validation: Validation | None) -> dict[str, Any]:
    """Returns a field's maps with its geometry, and with each cell's Q² where there is an emulator."""
    assert vector.geometry
    basis, q2 = vector.basis, np.full(vector.geometry.size, np.nan)
    if validation and vector.name in validation.errors:
        scores = vector.scores[np.isfinite(vector.scores[:, 0])]
        errors, variances = (
            basis.missed + cell_variances(each, basis.loadings)
            for each in (validation.errors[vector.name], np.cov(scores.T))
        )
        q2[basis.varying] = 1 - errors[basis.varying] / variances[basis.varying]
    return maps | {"geometry": vector.geometry.state(), "q2": q2}


def _convergence(rough: list[pd.DataFrame], final: pd.DataFrame, sizes: list[int]) -> pd.DataFrame:
    """Each step was integrated roughly, at the same points. The last shows the error that they share."""
    columns = ["runs", *INDEX_COLUMNS]
    if not rough:
        return pd.DataFrame(columns=columns)
    final, last, steps = (
        final[final["output"] == rough[0]["output"].iloc[0]].reset_index(drop=True),
        rough[-1],
        [],
    )
    for table in rough[:-1]:
        step = table.assign(
            estimate=(table["estimate"] + (final["estimate"] - last["estimate"]).fillna(0)).clip(lower=0)
        )
        for end, sign in (("low", -1), ("high", 1)):
            own, whole, emulators = ((each[end] - each["estimate"]) ** 2 for each in (table, final, last))
            moved = step["estimate"] + sign * np.sqrt(own + (whole - emulators).clip(lower=0).fillna(0))
            step[end] = moved.clip(lower=0).fillna(table[end])
        steps.append(step)
    tables = (table.assign(runs=size) for table, size in zip([*steps, final], sizes, strict=True))
    return pd.concat(tables, ignore_index=True)[columns]


def _output_warnings(runs: Runs, indices: pd.DataFrame, extrapolated: set[str]) -> list[str]:
    outputs = np.array(outputs_of(runs.outputs, runs.vectors))
    varying = by_output(runs.outputs, runs.vectors, varies(runs.y)) > 0
    undefined = indices.groupby("output", sort=False)["estimate"].count().reindex(outputs).to_numpy() == 0
    texts = [
        (varying & undefined, "Too few runs differ from the rest to define indices for {}. Allow more runs."),
        (
            np.isin(outputs, list(extrapolated)),
            "Much of the variance of {} lies beyond the range of the runs, where the emulator "
            "extrapolates and Q² "
            "does not show its error. A steep rise or another regime there would change the indices. "
            "Add runs; "
            "the gp method with rounds: 4 puts them where they are missing.",
        ),
    ]
    return [text.format(listing(outputs[affected])) for affected, text in texts if affected.any()]


def _about_a_poor_fit(study: Study, validation: Validation | None) -> list[str]:
    scores = validation.scores.values() if validation else ()
    is_poor = any(not score["q2"] >= POOR_Q2 for score in scores)
    return [study.advice_for_a_poor_fit] if is_poor and study.advice_for_a_poor_fit else []


def _reuse_notes(method: str, runs: Runs) -> list[str]:
    return [
        f"The {method} emulator was also fitted to {counted(runs.reused, 'stored run')} from outside its "
        f"design. Its scores and tests use only the design's own {len(runs.y) - runs.reused:,}, which come "
        f"first in runs.csv."
    ] * bool(runs.reused)
