"""Putting the methods' results side by side."""

from __future__ import annotations

import platform
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from kbsi.base.errors import InputError, listing
from kbsi.conditions.findings import Finding
from kbsi.indices.definitions import TOTAL
from kbsi.indices.measures import MEASURES
from kbsi.inputs.law import SEED, InputLaw
from kbsi.inputs.marginals import labels_of
from kbsi.methods import METHODS
from kbsi.report.fixable import fixable
from kbsi.report.results import StudyResults
from kbsi.report.view import View
from kbsi.stages.estimating import MethodResult
from kbsi.stages.stopping import reached
from kbsi.study.study import Study
from kbsi.version import FORMAT, __version__

_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "torch", "gpytorch", "snakemake")
_KEY = ["output", "kernel", "input", "order"]
_NOTICEABLE = 0.01  # a difference between two indices
_BY_CHANCE = 0.1  # two 95% intervals can miss one another this often, since each can miss the truth


def aggregate(
    study: Study, methods: list[MethodResult], conditions: Mapping[str, Mapping[str, Finding]]
) -> StudyResults:
    """`conditions` has each emulator's findings, if the study has any condition."""

    def stacked(table_of: Callable[[MethodResult], pd.DataFrame]) -> pd.DataFrame:
        tables = [table_of(found).assign(method=found.method) for found in methods]
        table = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
        return table[["method", *table.columns[:-1]]]

    if odd := [
        name
        for found in methods
        for name, each in found.series.items()
        if each != methods[0].series.get(name)
    ]:
        raise InputError(
            f"model.read.{odd[0]}: the methods' runs cover different steps of this series. Give the steps "
            "with 'at'; that repeats no run."
        )
    indices = stacked(lambda found: found.estimates.indices)
    comparison = compared(indices)
    tables = [found.table for found in methods if len(found.table)] or [methods[0].table]
    runs = pd.concat([table.set_axis(range(table.shape[1]), axis=1) for table in tables], ignore_index=True)
    runs = (
        runs[: len(tables[0])] if study.table_runs else runs.drop_duplicates(0, ignore_index=True)
    ).set_axis(tables[0].columns, axis=1)
    warnings = [
        *study.warnings,
        *(warning for found in methods for warning in found.warnings),
        *_disagreements(comparison),
        *(warning for own in conditions.values() for each in own.values() for warning in each.warnings),
    ]
    stops = {found.method: _stop(study, found) for found in methods} if study.settings.tolerance else {}
    warnings += [stop["summary"] for stop in stops.values() if not stop["reached"]]
    notes = [
        *study.notes,
        *_fixed_notes(study),
        *_noise_notes(study, indices),
        *(note for found in methods for note in found.notes),
    ]
    findings = next(iter(conditions.values()), {})
    manifest = {
        "format": FORMAT,
        "study": study.described() | {"outputs": methods[0].outputs},
        "kernels": {found.method: found.estimates.parameters for found in methods},
        "versions": {"kbsi": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
        "runs": {found.method: found.counts for found in methods},
        "chosen_runs": {found.method: found.chosen for found in methods},
        "emulators": {found.method: found.validation.scores for found in methods if found.validation},
        "series": methods[0].series,
        "events": methods[0].events,
        "fields": {},
        "conditions": {name: each.summary for name, each in findings.items()},
        "from_a_table": bool(study.table_runs),
        "estimated_laws": list(study.estimated.forms),
        "unvisited": {"share": study.estimated.unvisited, "inputs": study.estimated.unvisited_inputs},
        "withheld": {
            key: list(dict.fromkeys(name for found in methods for name in found.withheld[key]))
            for key in ("outputs", "inputs")
        },
        "tolerance": stops,
        "notes": list(dict.fromkeys(notes)),
        "warnings": list(dict.fromkeys(warnings)),
    }
    law = study.law.without_seed()
    results = StudyResults(
        indices,
        stacked(lambda found: found.estimates.tests),
        runs,
        comparison,
        stacked(lambda found: found.convergence),
        manifest,
        law_quantiles(law),
        {
            name: labels_of(marginal)
            for name, marginal in zip(law.names, law.marginals, strict=True)
            if labels_of(marginal)
        },
        {found.method: found.effects for found in methods},
        {found.method: found.validation.held_out for found in methods if found.validation},
        {
            name: measure.combined(
                {
                    each.method: own
                    for each in methods
                    if (own := each.estimates.measures.get(name)) is not None
                }
            )
            for name, measure in MEASURES.items()
        },
        {found.method: found.joint_effects for found in methods},
        {found.method: found.histograms for found in methods},
        {found.method: found.estimates.sets for found in methods},
        [name for j, name in enumerate(law.names) if not law.subset(name, [j], False).independent_of_rest],
    )
    results = replace(results, findings={name: vars(each) for name, each in findings.items()})
    if ranges := [
        each.ranges.assign(method=method, condition=name)
        for method, own in conditions.items()
        for name, each in own.items()
        if len(each.ranges)
    ]:
        results = replace(results, ranges=pd.concat(ranges, ignore_index=True)[results.ranges.columns])
    own = next(found for found in methods if found.method == View(results).method)
    view = View(results := replace(results, maps=own.estimates.maps))
    limit = 0.01 ** (2 * study.settings.q)  # a hundredth of a cell's variance
    manifest["fields"] = {name: maps.summary(view.inputs, limit) for name, maps in view.maps.items()}
    manifest["fixable"] = vars(fixable(View(results)))
    return results


def compared(indices: pd.DataFrame) -> pd.DataFrame:
    """Each emulated index beside the direct one. They agree if their intervals overlap."""
    known = indices.dropna(subset="estimate")
    emulated = known["method"].isin([name for name, method in METHODS.items() if method.emulated()])
    both = known[emulated].merge(known[~emulated], on=_KEY, suffixes=("", "_direct"))
    return both[["method", *_KEY]].assign(
        emulated=both["estimate"],
        direct=both["estimate_direct"],
        difference=both["estimate"] - both["estimate_direct"],
        agree=(both["low"] <= both["high_direct"]) & (both["low_direct"] <= both["high"]),
    )


def law_quantiles(law: InputLaw) -> pd.DataFrame:
    shares = [0.01, 0.25, 0.5, 0.75, 0.99]
    rows = [
        [marginal.value(x) for x in marginal.ppf(np.array(shares)).tolist()] for marginal in law.marginals
    ]
    cells = [
        [name, *(f"{v:.5g}" if isinstance(v, float) else str(v) for v in row)]
        for name, row in zip(law.names, rows, strict=True)
    ]
    return pd.DataFrame(cells, columns=["input", *(f"{share:.0%}" for share in shares)])


def _disagreements(comparison: pd.DataFrame) -> list[str]:
    warnings = []
    for method, rows in comparison.groupby("method", sort=False):
        apart = rows[~rows["agree"] & (rows["difference"].abs() > _NOTICEABLE)]
        if len(apart) > _BY_CHANCE * len(rows):
            warnings.append(
                f"The {method} and direct indices disagree beyond their intervals for "
                f"{listing(apart['input'].unique())}, by up to {apart['difference'].abs().max():.2f}. Prefer "
                "the direct ones, or give the emulator more runs."
            )
    return warnings


def _stop(study: Study, found: MethodResult) -> dict[str, Any]:
    tolerance = study.settings.tolerance
    assert tolerance
    done, runs = reached(found.half_width, tolerance), found.counts["total"]
    more = 0 if done else found.further_runs(tolerance)
    summary = f"The {found.method} method reached the tolerance of {tolerance:g} with {runs:,} runs."
    if not done:
        summary = (
            f"The {found.method} method stopped at its ceiling, with {runs:,} runs, and did not reach "
            f"the tolerance of {tolerance:g}: its widest half-width is {found.half_width:.2g}. That would "
            f"take about {more:,} more runs. Raise runs, loosen the tolerance, or ask for fewer kernels."
        )
    return {"reached": done, "half_width": found.half_width, "further_runs": more, "summary": summary}


def _fixed_notes(study: Study) -> list[str]:
    values = [f"{name} = {value}" for name, value in study.fixed.items()]
    return [f"The results hold with these inputs fixed: {listing(values, 12)}."] if values else []


def _noise_notes(study: Study, indices: pd.DataFrame) -> list[str]:
    if not study.seeded:
        return []
    rows = indices[(indices["input"] == SEED) & (indices["order"] == TOTAL.name)].dropna(subset="estimate")
    return [
        f"The simulator is random. Its noise appears as the input '{SEED}', with a total {row.kernel} index "
        f"of {row.estimate:.2f} for {row.output}."
        for row in rows.tail(len(study.index_settings.kernels)).head(1).itertuples()
    ]
