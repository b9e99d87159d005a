"""AFs, and the indices and tests that follow from them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbsi.anova.functionals import Functionals
from kbsi.arrays import varies
from kbsi.emulators.functionals import emulated_functionals
from kbsi.errors import listing
from kbsi.indices.curves import Sketcher, drawn_outputs
from kbsi.indices.tables import INDEX_COLUMNS, estimate_indices
from kbsi.indices.tails import dominated
from kbsi.simulators.runs import Runs
from kbsi.stages.fitting import Fit
from kbsi.stages.sampling import direct_estimator
from kbsi.study.study import Study

_SMALL_GRID = 64


@dataclass(frozen=True)
class Estimated:
    """All that one method found in one round."""

    method: str
    runs: int
    failed: int
    table: pd.DataFrame  # of the listed runs
    series: dict[str, dict[str, Any]]
    indices: pd.DataFrame
    tests: pd.DataFrame
    convergence: pd.DataFrame  # indices by the number of runs; empty for the direct method
    parameters: dict[str, Any]
    scores: dict[str, dict[str, Any]]
    held_out: dict[str, list[list[float]]]
    sketches: dict[str, dict[str, dict[str, Any]]]
    warnings: list[str]

    @property
    def half_width(self) -> float:
        """The largest."""
        return float(np.nan_to_num((self.indices["high"] - self.indices["low"]) / 2).max())


def functionals(study: Study, runs: Runs, fit: Fit | None) -> Iterator[Functionals]:
    """The AFs from all the runs, then rougher ones from an emulator's earlier steps."""
    if fit is None:
        yield direct_estimator(study, len(runs.y)).functionals(runs.y)
        return
    tolerance = _tolerance_in_reach(study, fit)
    for step in [fit.steps[-1], *fit.steps[:-1]]:
        yield emulated_functionals(
            step,
            fit.inflation,
            fit.shortfall,
            study.law,
            study.splits,
            study.settings.seed,
            quick=step is not fit.steps[-1],
            tolerance=tolerance,
        )


def _tolerance_in_reach(study: Study, fit: Fit) -> float | None:
    """A finer integration is of no use while the emulator's own error is far beyond the tolerance."""
    tolerance, best = study.settings.tolerance, max((score["q2"] for score in fit.scores.values()), default=0)
    return tolerance if tolerance and 1 - best <= (10 * tolerance) ** 2 else None


def estimate(
    study: Study, method: str, runs: Runs, fit: Fit | None, afs: Iterable[Functionals], warnings: list[str]
) -> Estimated:
    afs = iter(afs)
    final, outputs, dependent = next(afs), runs.outputs, study.law.dependence is not None
    varying = varies(runs.y)
    drawn = drawn_outputs(np.array(outputs)[varying].tolist(), runs.series)
    sketcher = Sketcher(study.law, study.splits, outputs, drawn, final.loadings, study.settings.level)
    paired = study.options(method).get("estimator") == "paired"
    found = estimate_indices(
        replace(final, blocks=sketcher.watch(final.blocks)),
        study.splits,
        outputs,
        study.request,
        dependent=dependent,
        statistics=[] if fit else ["discrepancy", "standardised"][: 1 + paired],
        holdout=fit.tests if fit else None,
    )
    convergence = pd.DataFrame(columns=["runs", *INDEX_COLUMNS])
    if fit:
        earlier = [
            estimate_indices(
                step, study.splits, outputs, study.request, dependent=dependent, only_joint=True
            ).indices
            for step in afs
        ]
        latest = found.indices[found.indices["output"] == earlier[0]["output"].iloc[0]]
        steps = [table.assign(runs=size) for table, size in zip([*earlier, latest], fit.sizes, strict=True)]
        convergence = pd.concat(steps, ignore_index=True)[convergence.columns]

    warnings = [*warnings, *(fit.warnings if fit else []), *found.warnings]
    if not varying.all():
        warnings.append(
            f"Constant in every run, with undefined indices: {listing(np.array(outputs)[~varying])}. Check "
            "that the inputs reach the model."
        )
    undefined = (
        found.indices.groupby("output", sort=False)["estimate"].count().reindex(outputs).to_numpy() == 0
    )
    if (undefined & varying).any():
        warnings.append(
            "Too few runs differ from the rest to define indices for "
            f"{listing(np.array(outputs)[undefined & varying])}. Allow more runs."
        )
    if (ruled := dominated(runs.y) & varying).any():
        warnings.append(
            f"A few runs dominate the variance of {listing(np.array(outputs)[ruled])}, so its indices may "
            "change much with more runs. Check those runs, and consider the output's logarithm or the "
            "laplacian kernel."
        )
    if method == "direct" and not paired and len(runs.y) < 16 * _SMALL_GRID * len(study.splits):
        warnings.append(
            f"{len(runs.y):,} runs are few for the direct method: its indices are biased and their intervals "
            "rough. The gp method does more with few runs."
        )
    return Estimated(
        method,
        len(runs.y),
        int(runs.failed.sum()),
        runs.table(study.law),
        runs.series,
        found.indices,
        found.tests,
        convergence,
        found.parameters,
        fit.scores if fit else {},
        fit.held_out if fit else {},
        sketcher.sketches,
        warnings,
    )


def precise_enough(study: Study, found: Estimated) -> bool:
    return study.settings.tolerance is None or found.half_width <= study.settings.tolerance


def further_runs(found: Estimated, tolerance: float) -> int:
    """About how many more it would take, at the rate at which the widest interval has been shrinking."""
    rate = 0.5
    steps = (
        found.convergence.assign(width=found.convergence["high"] - found.convergence["low"])
        .groupby("runs")["width"]
        .max()
    )
    if len(steps) > 1 and (steps > 0).all():
        rate = float(
            np.clip(
                -np.polyfit(np.log(steps.index.to_numpy(float)), np.log(steps.to_numpy(float)), 1)[0], 0.35, 2
            )
        )
    return int(np.ceil(float(f"{found.runs * ((found.half_width / tolerance) ** (1 / rate) - 1):.2g}")))
