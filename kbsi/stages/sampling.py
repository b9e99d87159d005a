"""Design and simulate."""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from kbsi.anova.direct import GridEstimator
from kbsi.anova.paired import PairedEstimator
from kbsi.arrays import Array, generator
from kbsi.emulators.acquisition import most_telling
from kbsi.emulators.emulator import Emulator
from kbsi.errors import InputError
from kbsi.inputs.design import Design, listed_design
from kbsi.inputs.sequences import halton_points, sobol_points
from kbsi.simulators import failures
from kbsi.simulators.base import Simulator
from kbsi.simulators.outcomes import Piece
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store
from kbsi.study.study import Study

_LARGEST = 1e70
_PLAIN_SAMPLE = 20_000
_MOST_WITH_CHOICE = 2000  # beyond this, a round would take a large share of the candidates


def direct_estimator(study: Study, size: int) -> GridEstimator | PairedEstimator:
    options, seed = study.options("direct"), study.settings.seed
    if options["estimator"] == "paired":
        return PairedEstimator(study.law, study.splits, options["m1"], options["m"], options["M"], seed)
    return GridEstimator(study.law, study.splits, size, seed)


def runs_shared(study: Study, method: str, size: int) -> int:
    """The size of the design that serves a round.

    Emulators take the first runs of one design between them.
    """
    if method == "direct" or study.settings.tolerance:
        return size
    return max(study.rounds(other)[-1] for other in study.methods if other != "direct")


def design_for(
    study: Study, kind: str, size: int, earlier: Runs | None = None, emulator: Emulator | None = None
) -> Design:
    """An emulator's design follows a Halton sequence, but a later round learns from the `earlier` one.

    Any `kind` but "direct" is an emulator's.
    """
    if kind == "direct":
        return direct_estimator(study, size).design
    law, seed = study.law, study.settings.seed
    avoid = earlier is not None and earlier.failed.any()
    x = law.sample(halton_points(law.width, size * (4 if avoid else 1), generator(seed, "emulator")))
    if earlier is None:
        return listed_design(x)

    def safest(candidates: Array, count: int) -> Array:
        doomed = failures.likely_to_fail(law, earlier.x, earlier.failed, candidates)
        return candidates[np.sort(np.argsort(doomed, kind="stable")[: max(count, np.count_nonzero(~doomed))])]

    known, chosen = len(earlier.x), x[:0]
    skewed = [each for each in emulator.regressors if each.gains_from_chosen_runs()][:3] if emulator else []
    if skewed and law.dependence is None and not law.seeded and size <= _MOST_WITH_CHOICE:
        # Only half of the round, since the test and the scores need a plain sample.
        rng, count = generator(seed, "chosen", size), (size - known) // 2
        candidates = safest(law.sample(sobol_points(law.width, 1024, rng)), count)
        chosen = most_telling(skewed, law, candidates, count, rng)
    # Each round ends with plain runs, so the last one tells how far the sequence has been used.
    unused, count = x[1 + int(abs(x - earlier.x[-1]).sum(axis=1).argmin()) :], size - known - len(chosen)
    points = np.concatenate([earlier.x, chosen, safest(unused, count)[:count]])
    return listed_design(points, np.append(earlier.chosen, known + np.arange(len(chosen))))


def simulate(
    study: Study, simulator: Simulator, design: Design, rows: slice, store: Store | None
) -> Generator[tuple[Piece, bool], None, None]:
    try:
        for lane, first, x in design.between(rows.start, rows.stop):
            yield from simulator.run_lane(study.law, lane, first, x, store)
    finally:
        simulator.close()


def judge_failures(study: Study, runs: Runs, design: Design | None, remedy: str) -> list[str]:
    """Stops the study or warns, as `on_failure` says.

    `design` is needed where the runs list only failures.
    """
    if not runs.failed.any():
        _check_outputs(study, runs)
        return []
    if not np.isfinite(runs.y).any():
        raise failures.failure_error(
            study.law, runs, "Mend the model, or the way that its outputs are declared and read."
        )
    if study.settings.on_failure == "stop":
        raise failures.failure_error(study.law, runs, remedy)
    _check_outputs(study, runs)
    x, failed = runs.x, runs.failed
    if len(runs.rows) < len(runs.y):
        assert design
        sample = np.arange(min(design.size, _PLAIN_SAMPLE))
        x, failed = design.at(sample), np.isin(sample, runs.rows)
    return [failures.drop_warning(study.law, runs, x, failed)]


def _check_outputs(study: Study, runs: Runs) -> None:
    study.check_outputs(runs.outputs)
    ranges = np.fmax.reduce(runs.y, axis=0) / 2 - np.fmin.reduce(runs.y, axis=0) / 2
    for name, half in zip(runs.outputs, ranges.tolist(), strict=True):
        if half > _LARGEST or 0 < half < 1 / _LARGEST:
            raise InputError(
                f"outputs: {name} varies by about {half:.0e}, so its powers would leave the range of a "
                "float. Rescale it or take its logarithm. If that value marks a failed run, declare it as "
                "failed_value."
            )
