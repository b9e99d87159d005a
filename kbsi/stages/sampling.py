"""Design and simulate."""

from __future__ import annotations

import json
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import replace

import numpy as np

from kbsi.anova.direct import GridEstimator
from kbsi.anova.paired import PairedEstimator
from kbsi.arrays import Array, generator
from kbsi.emulators.acquisition import most_telling
from kbsi.emulators.emulator import Emulator
from kbsi.errors import InputError, StudyError, counted
from kbsi.inputs.design import Design, listed_design
from kbsi.inputs.sequences import halton_points, sobol_points
from kbsi.simulators import failures
from kbsi.simulators.base import Simulator
from kbsi.simulators.collecting import collect
from kbsi.simulators.outcomes import Piece
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store, digest
from kbsi.study.derived import with_derived
from kbsi.study.study import Study

_LARGEST = 1e70
_PLAIN_SAMPLE = 20_000
_SPARE = 4  # times the runs, so that a round can skip those that are likely to fail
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
    return max(study.rounds(other)[-1] for other in study.emulators)


def sequence(study: Study, count: int) -> Array:
    """The first runs of the scrambled Halton sequence that the emulators' design follows."""
    law, purpose = study.law, ["emulator"]
    if study.rescrambled:  # by the declared law, so that no two laws share a scrambling
        declared = study.state()["settings"]
        text = json.dumps([list(declared["inputs"].items()), declared.get("dependence")])
        purpose += [digest(json.loads(text, parse_int=float))]
    return law.sample(halton_points(law.width, count, generator(study.settings.seed, *purpose)))


def _candidates(study: Study, size: int) -> tuple[Array, np.random.Generator] | None:
    """The points from which the round that ends with `size` runs may choose, and its random stream."""
    law, rng = study.law, generator(study.settings.seed, "chosen", size)
    if law.dependence is not None or law.seeded or size > _MOST_WITH_CHOICE:
        return None
    return law.sample(sobol_points(law.width, 1024, rng)), rng


def possible_runs(study: Study) -> Iterator[Array]:
    """Every run that the study's methods can ask for, whatever its rounds find."""
    for method in study.methods:
        rounds = study.rounds(method)
        if method == "direct":
            design = design_for(study, method, rounds[-1])
            yield from (x for _, _, x in design.between(0, design.size))
            continue
        yield sequence(study, rounds[-1] * (_SPARE if rounds[1:] else 1))
        yield from (found[0] for size in rounds[1:] if (found := _candidates(study, size)))


def design_for(
    study: Study,
    kind: str,
    size: int,
    earlier: Runs | None = None,
    emulator: Emulator | None = None,
    is_stored: Callable[[Array], Array] = lambda x: np.zeros(len(x), bool),
) -> Design:
    """An emulator's design follows a Halton sequence, but a later round learns from the `earlier` one.

    Any `kind` but "direct" is an emulator's. A round that the store already holds is taken as it is there,
    even if the emulator would now choose otherwise, as it may after a new derived output.
    """
    if kind == "direct":
        return direct_estimator(study, size).design
    if earlier is None:
        return listed_design(sequence(study, size))
    law, failed, known = study.law, earlier.simulator_failed, len(earlier.x)

    def safest(candidates: Array, count: int) -> Array:
        doomed = failures.likely_to_fail(law, earlier.x, failed, candidates)
        return candidates[np.sort(np.argsort(doomed, kind="stable")[: max(count, np.count_nonzero(~doomed))])]

    x = sequence(study, size * (_SPARE if failed.any() else 1))
    # Each round ends with plain runs, so the last one tells how far the sequence has been used.
    unused, chosen = x[1 + int(abs(x - earlier.x[-1]).sum(axis=1).argmin()) :], x[:0]
    if found := _candidates(study, size):
        # Only half of the round, since the test and the scores need a plain sample.
        (candidates, rng), count = found, (size - known) // 2
        skewed = (
            [each for each in emulator.regressors if each.gains_from_chosen_runs()][:3] if emulator else []
        )
        stored = candidates[is_stored(candidates)]
        if count and len(stored) == count and law.combinations == np.inf:
            chosen = most_telling(skewed, law, stored, count, rng) if skewed else stored
        elif skewed and not is_stored(safest(unused, size - known)[: size - known]).all():
            chosen = most_telling(skewed, law, safest(candidates, count), count, rng)
    count = size - known - len(chosen)
    points = np.concatenate([earlier.x, chosen, safest(unused, count)[:count]])
    return listed_design(points, np.append(earlier.chosen, known + np.arange(len(chosen))))


def gather(study: Study, design: Design, pieces: Iterable[Piece]) -> Runs:
    """The runs of a design, with the derived outputs."""
    runs = collect(study.law, design, pieces, study.settings.outputs)
    return with_derived(study.settings.derived, study.law, runs, design)


def simulate(
    study: Study, simulator: Simulator, design: Design, rows: slice, store: Store | None
) -> Generator[tuple[Piece, bool], None, None]:
    try:
        for lane, first, x in design.between(rows.start, rows.stop):
            yield from simulator.run_lane(study.law, lane, first, x, store)
    finally:
        simulator.close()


def looked_up(study: Study, simulator: Simulator, design: Design, store: Store) -> Iterator[Piece]:
    """All of a design's runs, from the store. None is made."""
    found = 0
    for lane, first, x in design.between(0, design.size):
        for piece in simulator.look_up(study.law, lane, x, store):
            found += len(piece.rows)
            yield replace(piece, rows=first + piece.rows)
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
