"""Putting the methods' results side by side."""

from __future__ import annotations

import platform
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from kbsi.errors import InputError, listing
from kbsi.findings import Findings
from kbsi.inputs.law import SEED, InputLaw
from kbsi.inputs.marginals import labels_of
from kbsi.stages.estimating import Estimated, further_runs, precise_enough
from kbsi.study.study import Study
from kbsi.version import FORMAT, __version__

_PACKAGES = ("numpy", "scipy", "pandas", "scikit-learn", "torch", "gpytorch", "snakemake")
_KEY = ["output", "kernel", "input", "order"]


def aggregate(study: Study, methods: list[Estimated]) -> Findings:
    def stacked(name: str) -> pd.DataFrame:
        tables = [getattr(found, name).assign(method=found.method) for found in methods]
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
    indices = stacked("indices")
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
    ]
    stops = {found.method: _stop(study, found) for found in methods} if study.settings.tolerance else {}
    warnings += [stop["summary"] for stop in stops.values() if not stop["reached"]]
    notes = [
        *study.notes,
        *(note for found in methods for note in found.notes),
        *_noise_notes(study, indices),
    ]
    manifest = {
        "format": FORMAT,
        "study": study.described() | {"outputs": list(methods[0].table.columns[1 + study.law.d : -2])},
        "kernels": {found.method: found.parameters for found in methods},
        "versions": {"kbsi": __version__, "python": platform.python_version()}
        | {name: metadata.version(name) for name in _PACKAGES},
        "runs": {
            found.method: {"total": found.runs, "failed": found.failed, "reused": found.reused}
            for found in methods
        },
        "emulators": {found.method: found.scores for found in methods if found.method != "direct"},
        "series": methods[0].series,
        "tolerance": stops,
        "notes": list(dict.fromkeys(notes)),
        "warnings": list(dict.fromkeys(warnings)),
    }
    law = study.law.without_seed()
    return Findings(
        indices,
        stacked("tests"),
        runs,
        comparison,
        stacked("convergence"),
        manifest,
        law_quantiles(law),
        {
            name: labels_of(marginal)
            for name, marginal in zip(law.names, law.marginals, strict=True)
            if labels_of(marginal)
        },
        {found.method: found.sketches for found in methods},
        {found.method: found.held_out for found in methods},
    )


def compared(indices: pd.DataFrame) -> pd.DataFrame:
    """Each emulated index beside the direct one. They agree if their intervals overlap."""
    known = indices.dropna(subset="estimate")
    both = known[known["method"] != "direct"].merge(
        known[known["method"] == "direct"], on=_KEY, suffixes=("", "_direct")
    )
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
        apart = rows[~rows["agree"] & (rows["difference"].abs() > 0.01)]
        if len(apart) > 0.1 * len(rows):  # a few are expected by chance
            warnings.append(
                f"The {method} and direct indices disagree beyond their intervals for "
                f"{listing(apart['input'].unique())}, by up to {apart['difference'].abs().max():.2f}. Prefer "
                "the direct ones, or give the emulator more runs."
            )
    return warnings


def _stop(study: Study, found: Estimated) -> dict[str, Any]:
    tolerance = study.settings.tolerance
    assert tolerance
    reached = precise_enough(study, found)
    more = 0 if reached else further_runs(found, tolerance)
    summary = f"The {found.method} method reached the tolerance of {tolerance:g} with {found.runs:,} runs."
    if not reached:
        summary = (
            f"The {found.method} method stopped at its ceiling, with {found.runs:,} runs, and did not reach "
            f"the tolerance of {tolerance:g}: its widest half-width is {found.half_width:.2g}. That would "
            f"take about {more:,} more runs. Raise runs, loosen the tolerance, or ask for fewer kernels."
        )
    return {"reached": reached, "half_width": found.half_width, "further_runs": more, "summary": summary}


def _noise_notes(study: Study, indices: pd.DataFrame) -> list[str]:
    if not study.seeded:
        return []
    rows = indices[(indices["input"] == SEED) & (indices["order"] == "total")].dropna(subset="estimate")
    return [
        f"The simulator is random. Its noise appears as the input '{SEED}', with a total {row.kernel} index "
        f"of {row.estimate:.2f} for {row.output}."
        for row in rows.tail(len(study.request.kernels)).head(1).itertuples()
    ]
