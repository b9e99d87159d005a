"""The emulators' design: a scrambled Halton sequence, of which a later round learns from the one before.

The sizes and random streams here are part of the store's format.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.conditions.sampling import tempered
from kbsi.conditions.weights import Likelihood
from kbsi.emulators.acquisition import Guide, choose_runs
from kbsi.emulators.emulator import Emulator
from kbsi.fields.vectors import Vector
from kbsi.inputs.design import Design, listed_design
from kbsi.inputs.marginals import Fixed, Level
from kbsi.inputs.sequences import halton_points, sobol_points
from kbsi.methods.base import EarlierRound, Problem
from kbsi.simulators.failures import likely_to_fail
from kbsi.simulators.store import row_keys

_SPARE = 4  # times the runs, so that a round can skip those that are likely to fail
_CANDIDATES = 2**14  # release 0.2 chose among the first 1,024 of them
MOST_WITH_CHOICE = 2000  # the time of a choice grows with the square of the runs
_MOST_GUIDING = 3  # of the outputs, those that are hardest to predict


def sequence(problem: Problem, count: int) -> Array:
    rng = generator(problem.seed, "emulator", *filter(None, [problem.scrambling]))
    law = problem.law
    if law.level:
        return _at_each_level(problem, law.level)[:count]
    # The sequence's first coordinates are its most even, so a fixed input gets none.
    varying, unit = [*law.varying, *range(law.d, law.width)], np.zeros((count, law.width))
    unit[:, varying] = halton_points(len(varying), count, rng)
    return law.sample(unit)


def _at_each_level(problem: Problem, level: Level) -> Array:
    """The last level comes first. Each has the sequence's first points, where their difference then shows."""
    law, column = problem.law, problem.law.d - 1 - problem.law.seeded
    marginals = tuple(Fixed((0,), np.ones(1)) if each is level else each for each in law.marginals)
    x = sequence(replace(problem, law=replace(law, marginals=marginals)), max(level.runs))
    blocks = (
        np.where(np.arange(law.d) == column, code, x[:runs])
        for code, runs in zip(level.levels, level.runs, strict=True)
    )
    return np.vstack(list(blocks)[::-1])


def can_choose(problem: Problem, size: int) -> bool:
    return problem.law.dependence is None and not problem.law.seeded and size <= MOST_WITH_CHOICE


def _candidates(problem: Problem, size: int) -> tuple[Array, np.random.Generator] | None:
    """The points from which the round that ends with `size` runs may choose, and its random stream."""
    law, rng = problem.law, generator(problem.seed, "chosen", size)
    if not can_choose(problem, size):
        return None
    return law.sample(sobol_points(law.width, _CANDIDATES, rng)), rng


def possible_runs(problem: Problem, rounds: list[int]) -> Iterator[Array]:
    yield sequence(problem, rounds[-1] * (_SPARE if rounds[1:] else 1))
    yield from (found[0] for size in rounds[1:] if (found := _candidates(problem, size)))


def _guides(emulator: Emulator, vectors: Mapping[str, Vector]) -> list[Guide]:
    """Returns the events, and then the components that leave most of some output's variance unexplained."""
    if not (emulator.regressors and emulator.regressors[0].chooses_runs):
        return []
    components = [(each, j) for each in emulator.regressors for j in range(each.y.shape[1])]
    errors = np.concatenate(
        [np.var(each.leave_one_out()[0] - each.y, axis=0) for each in emulator.regressors]
    )
    variances = np.concatenate([each.y.var(axis=0) for each in emulator.regressors]) @ emulator.loadings**2
    for own in (each.positions(emulator.outputs) for each in vectors.values()):
        variances[own] = variances[own].sum()  # a minor component's error is no large share of its field
    shares = errors[:, None] * emulator.loadings**2 / np.where(variances > 0, variances, 1)
    is_event = np.isin(emulator.outputs, list(emulator.events))
    ranked: list[tuple[int, list[float] | None]] = [
        (int(emulator.loadings[:, j].argmax()), emulator.events[emulator.outputs[j]])
        for j in np.argsort(-shares.max(axis=0), kind="stable")
        if is_event[j]
    ]
    of_outputs = (shares * ~is_event).max(axis=1)
    ranked += [(k, None) for k in np.argsort(-of_outputs, kind="stable") if of_outputs[k] > 0]
    return [
        Guide(components[k][0].of_output(components[k][1]), limits) for k, limits in ranked[:_MOST_GUIDING]
    ]


def _plausible(problem: Problem, earlier: EarlierRound, candidates: Array, count: int) -> Array:
    """Returns the positions of some candidates, drawn by the likelihood of any observations."""
    emulator, rng = earlier.fit.curve.emulators[-1], generator(problem.seed, "plausible", len(earlier.runs.x))
    if not (count and (observed := problem.observed(earlier.runs, emulator.outputs))):
        return np.zeros(0, int)
    logs = Likelihood(emulator, observed, problem.seed).logs(candidates)
    keys = tempered(logs, 1, _SPARE * count) * logs + rng.gumbel(size=len(logs))
    return np.argsort(-keys)[:count]


def design(problem: Problem, size: int, earlier: EarlierRound | None, chosen_share: float) -> Design:
    """Returns the first round, or the earlier rounds' runs and then this round's."""
    if earlier is None:
        return listed_design(sequence(problem, size))
    law, runs, known = problem.law, earlier.runs, len(earlier.runs.x)

    def safest(candidates: Array, count: int) -> Array:
        """Without those that are likely to fail, as far as that leaves `count`."""
        failing = likely_to_fail(law, runs.x, runs.simulator_failed, candidates)
        kept = np.argsort(failing, kind="stable")[: max(count, np.count_nonzero(~failing))]
        return candidates[np.sort(kept)]

    x = sequence(problem, size * (_SPARE if runs.simulator_failed.any() else 1))
    # Each round ends with plain runs, so the last one tells how far the sequence has been used.
    unused, chosen = x[1 + int(abs(x - runs.x[-1]).sum(axis=1).argmin()) :], x[:0]
    if (found := _candidates(problem, size)) and (count := int(chosen_share * (size - known))):
        candidates, rng = found
        stored = candidates[earlier.is_stored(candidates)]
        stored = stored[~np.isin(row_keys(law, stored), row_keys(law, runs.x))]
        guides = _guides(earlier.fit.curve.emulators[-1], runs.vectors)
        # Where inputs have few combinations, a stored candidate may be a run of any later round.
        if len(stored) >= count and law.combinations == np.inf:
            chosen = stored[:count]
        elif guides and not earlier.is_stored(safest(unused, size - known)[: size - known]).all():
            candidates = safest(candidates, count)
            plausible = _plausible(problem, earlier, candidates, count // 2)
            chosen, candidates = candidates[plausible], np.delete(candidates, plausible, axis=0)
            chosen = np.vstack(
                [chosen, candidates[choose_runs(guides, law, candidates, count - len(chosen), rng)]]
            )
            # Stored runs are paid for. They stay, even if another release or output would now choose others.
            if (new := ~earlier.is_stored(chosen)).any():
                chosen = np.concatenate([stored, chosen[new]])[:count]
        chosen = chosen[np.argsort(row_keys(law, chosen))]  # an order that does not depend on the emulator
    count = size - known - len(chosen)
    points = np.concatenate([runs.x, chosen, safest(unused, count)[:count]])
    return listed_design(points, np.append(runs.chosen, known + np.arange(len(chosen))))
