"""Making a design's runs, and what their failures mean for the study."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from dataclasses import replace

import numpy as np

from kbsi.base.errors import InputError, StudyError, counted
from kbsi.inputs.design import Design
from kbsi.simulators import failures
from kbsi.simulators.base import Simulator
from kbsi.simulators.collecting import collect
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store
from kbsi.study.derived import with_derived
from kbsi.study.study import Study

_LARGEST = 1e70  # kernels take fourth powers, and a float ends at 1e308
_PLAIN_SAMPLE = 20_000  # of a direct design's runs, in which to look for what failure depends on


def gather(study: Study, design: Design, chunks: Iterable[ResultChunk]) -> Runs:
    """The runs of a design, with the derived outputs."""
    runs = collect(study.law, design, chunks, study.settings.outputs)
    return with_derived(study.settings.derived, study.law, runs, design)


def simulate(
    study: Study, simulator: Simulator, design: Design, rows: slice, store: Store | None
) -> Generator[tuple[ResultChunk, bool], None, None]:
    try:
        for block, first, x in design.between(rows.start, rows.stop):
            yield from simulator.run_block(study.law, block, first, x, store)
    finally:
        simulator.close()


def looked_up(study: Study, simulator: Simulator, design: Design, store: Store) -> Iterator[ResultChunk]:
    """All of a design's runs, from the store. None is made."""
    found = 0
    for block, first, x in design.between(0, design.size):
        for chunk in simulator.look_up(study.law, block, x, store):
            found += len(chunk.rows)
            yield replace(chunk, rows=first + chunk.rows)
    if found < design.size:
        raise StudyError(
            f"The store lacks {counted(design.size - found, 'run')} that a job had made. Run the same "
            f"command again, which makes only those."
        )


def judge_failures(study: Study, runs: Runs, design: Design | None, remedy: str) -> list[str]:
    """Stops the study or warns, as `on_failure` says.

    `design` is needed where the runs list only failures.
    """
    if not runs.failed.any():
        _check_outputs(study, runs)
        return []
    if not np.isfinite(runs.y[: len(runs.y) - runs.reused]).any():
        raise failures.failure_error(
            study.law, runs, "Mend the model, or the way that its outputs are declared and read."
        )
    if study.settings.on_failure == "stop":
        if not runs.simulator_failed.any():
            remedy = (
                "Mend the derived output, which repeats no run, or set on_failure: drop to go on with gaps."
            )
        raise failures.failure_error(study.law, runs, remedy)
    _check_outputs(study, runs)
    x, failed = runs.x, runs.failed
    if not runs.lists_all:
        assert design
        sample = np.arange(min(design.size, _PLAIN_SAMPLE))
        x, failed = design.at(sample), np.isin(sample, runs.rows)
    return [failures.drop_warning(study.law, runs, x, failed)]


def _check_outputs(study: Study, runs: Runs) -> None:
    study.check_outputs(runs.outputs, runs.series)
    ranges = np.fmax.reduce(runs.y, axis=0) / 2 - np.fmin.reduce(runs.y, axis=0) / 2
    for name, half in zip(runs.outputs, ranges.tolist(), strict=True):
        if (half > _LARGEST or 0 < half < 1 / _LARGEST) and name not in study.gradient_columns(runs.series):
            raise InputError(
                f"outputs: {name} varies by about {half:.0e}, so its powers would leave the range of a "
                "float. Rescale it or take its logarithm. If that value marks a failed run, declare it as "
                "failed_value."
            )
