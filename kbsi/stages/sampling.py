"""Design and simulate."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbsi.anova.direct import GridEstimator
from kbsi.anova.paired import PairedEstimator
from kbsi.arrays import Array, generator
from kbsi.inputs.design import Design, listed_design
from kbsi.inputs.sobol import sobol_points
from kbsi.simulators import failures
from kbsi.simulators.base import Simulator
from kbsi.simulators.outcomes import Piece
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store
from kbsi.study.study import Study

_PLAIN_SAMPLE = 20_000


def direct_estimator(study: Study, size: int) -> GridEstimator | PairedEstimator:
    options, seed = study.options("direct"), study.settings.seed
    if options["estimator"] == "paired":
        return PairedEstimator(study.law, study.splits, options["m1"], options["m"], options["M"], seed)
    return GridEstimator(study.law, study.splits, size, seed)


def runs_shared(study: Study, method: str, size: int) -> int:
    """The size of the design that serves a round. Emulators take the first runs of one design between them."""
    if method == "direct" or study.settings.tolerance:
        return size
    return max(study.rounds(other)[-1] for other in study.methods if other != "direct")


def emulator_points(study: Study, size: int, earlier: Runs | None) -> Array:
    """The Sobol' sequence. A later round skips its points where the earlier runs failed."""
    law = study.law
    avoid = earlier is not None and earlier.failed.any()
    x = law.sample(
        sobol_points(law.width, size * (4 if avoid else 1), generator(study.settings.seed, "emulator"))
    )
    if earlier is None or not avoid:
        return x
    # The last earlier run tells how far the sequence has been used.
    candidates = x[1 + int(abs(x - earlier.x[-1]).sum(axis=1).argmin()) :]
    doomed = failures.likely_to_fail(law, earlier.x, earlier.failed, candidates)
    chosen = np.sort(np.argsort(doomed, kind="stable")[: size - len(earlier.x)])
    return np.concatenate([earlier.x, candidates[chosen]])


def design_of(study: Study, size: int, points: Array | None) -> Design:
    """An emulator's design is its points. The direct one can be too large to hold, so it is made lane by lane."""
    return direct_estimator(study, size).design if points is None else listed_design(points)


def simulate(
    study: Study, simulator: Simulator, design: Design, rows: slice, store: Store | None
) -> Iterator[tuple[Piece, bool]]:
    try:
        for lane, first, x in design.between(rows.start, rows.stop):
            yield from simulator.run_lane(study.law, lane, first, x, store)
    finally:
        simulator.close()


def judge_failures(study: Study, runs: Runs, design: Design | None, remedy: str) -> list[str]:
    """Stops the study or warns, as `on_failure` says. `design` is needed where the runs list only failures."""
    if not runs.failed.any():
        study.check_outputs(runs.outputs)
        return []
    if not np.isfinite(runs.y).any():
        raise failures.failure_error(
            study.law, runs, "Mend the model, or the way that its outputs are declared and read."
        )
    if study.settings.on_failure == "stop":
        raise failures.failure_error(study.law, runs, remedy)
    study.check_outputs(runs.outputs)
    x, failed = runs.x, runs.failed
    if len(runs.rows) < len(runs.y):
        assert design
        sample = np.arange(min(design.size, _PLAIN_SAMPLE))
        x, failed = design.at(sample), np.isin(sample, runs.rows)
    return [failures.drop_warning(study.law, runs, x, failed)]
