"""AFs, and the indices and tests that follow from them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from kbsi.anova.functionals import Functionals
from kbsi.arrays import varies
from kbsi.emulators.functionals import emulated_functionals
from kbsi.errors import counted, listing
from kbsi.indices.curves import Sketcher, drawn_outputs
from kbsi.indices.tables import INDEX_COLUMNS, estimate_indices
from kbsi.indices.tails import dominated
from kbsi.simulators.runs import Runs
from kbsi.stages.fitting import Fit, usable
from kbsi.stages.gaps import gap_patterns, without
from kbsi.stages.sampling import direct_estimator
from kbsi.study.study import Study

_SMALL_GRID = 64
# A pick-freeze estimate needs three runs together. With a smaller share of complete runs, few such are left.
_LEAST_COMPLETE = 0.2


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
    notes: list[str]
    reused: int  # of the runs

    @property
    def half_width(self) -> float:
        """The largest."""
        return float(np.nan_to_num((self.indices["high"] - self.indices["low"]) / 2).max())


def _usable_for_direct(runs: Runs) -> tuple[Runs, list[str]]:
    """The joint index needs runs that have every output, so the outputs with most gaps may have to go."""
    too_few, complete = np.zeros(len(runs.outputs), bool), np.ones(len(runs.y), bool)
    for number, columns in enumerate(gap_patterns(runs.y) if runs.failed.any() else []):
        both = complete & np.isfinite(runs.y[:, columns[0]])
        if number and both.mean() < _LEAST_COMPLETE:
            too_few[columns] = True
        else:
            complete = both
    return without(runs, too_few, "Mend the runs that lack it, or use an emulator.")


def functionals(study: Study, runs: Runs, fit: Fit | None) -> Iterator[Functionals]:
    """The AFs of all outputs from all the runs, and then further sets.

    An emulator's are rougher ones from its earlier steps. Where outputs differ in their gaps, the direct
    method's are of each group of outputs, from all the runs that have that group.
    """
    if fit is None:
        estimator, y = direct_estimator(study, len(runs.y)), _usable_for_direct(runs)[0].y
        groups = [columns for columns in gap_patterns(y) if np.isfinite(y[:, columns[0]]).any()]
        # A constant has no index and changes no other, so it stands in for the outputs that are left out.
        for columns in [np.concatenate(groups), *groups[: len(groups) * (len(groups) > 1)]]:
            whole = len(columns) == y.shape[1]
            yield estimator.functionals(y if whole else np.where(np.isin(range(y.shape[1]), columns), y, 0))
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
    table, (runs, set_aside) = runs.table(study.law), usable(study, runs) if fit else _usable_for_direct(runs)
    varying = varies(runs.y)
    constant = ~varying & np.isfinite(runs.y).any(axis=0)
    drawn = drawn_outputs(np.array(outputs)[varying].tolist(), runs.series)
    sketcher = Sketcher(study.law, study.splits, outputs, drawn, final.loadings, study.settings.level)
    paired = study.options(method).get("estimator") == "paired"
    indices_from = partial(
        estimate_indices,
        splits=study.splits,
        outputs=outputs,
        request=study.request,
        dependent=dependent,
        statistics=[] if fit else ["discrepancy", "standardised"][: 1 + paired],
    )
    found = indices_from(
        replace(final, blocks=sketcher.watch(final.blocks)), holdout=fit.tests if fit else None
    )
    for group in () if fit else afs:
        found = found.with_outputs_of(indices_from(group))
    convergence = pd.DataFrame(columns=["runs", *INDEX_COLUMNS])
    if fit:
        earlier = [indices_from(step, only_joint=True).indices for step in afs]
        latest = found.indices[found.indices["output"] == earlier[0]["output"].iloc[0]]
        steps = [table.assign(runs=size) for table, size in zip([*earlier, latest], fit.sizes, strict=True)]
        convergence = pd.concat(steps, ignore_index=True)[convergence.columns]

    warnings = [*warnings, *set_aside, *(fit.warnings if fit else []), *found.warnings]
    if constant.any():
        warnings.append(
            f"Constant in every run, with undefined indices: {listing(np.array(outputs)[constant])}. Check "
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
            "change much with more runs. Check those runs, and consider the laplacian kernel, or the "
            "output's logarithm, which costs no run as a derived output: derived: {log_y: log(y)}."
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
        table,
        runs.series,
        found.indices,
        found.tests,
        convergence,
        found.parameters,
        fit.scores if fit else {},
        fit.held_out if fit else {},
        sketcher.sketches,
        warnings,
        [*runs.notes, *_reuse_notes(method, runs)],
        runs.reused,
    )


def _reuse_notes(method: str, runs: Runs) -> list[str]:
    return [
        f"The {method} emulator was also fitted to {counted(runs.reused, 'stored run')} from outside its "
        f"design. Its scores and tests use only the design's own {len(runs.y) - runs.reused:,}, which come "
        f"first in runs.csv."
    ] * bool(runs.reused)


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
