"""The emulators' design: a scrambled Halton sequence, and runs that later rounds choose with the emulator.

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
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import row_keys

_SPARE = 4  # times the runs, so that a round can skip those that are likely to fail
_CANDIDATES = 2**14  # release 0.2 chose among the first 1,024 of them
MOST_WITH_CHOICE = 2000  # the time of a choice grows with the square of the runs
_MOST_GUIDING = 3  # so many of the events and hardest components guide the choice


def sequence(problem: Problem, count: int) -> Array:
    """Returns the first points of the study's plain design, (count, d)."""
    rng = generator(problem.seed, "emulator", *filter(None, [problem.scrambling]))
    law = problem.law
    if law.level:
        return _at_each_level(problem, law.level)[:count]
    # The sequence's first coordinates are its most even, so a fixed input gets none.
    varying = [*law.varying, *range(law.d, law.width)]
    unit = np.zeros((count, law.width))
    unit[:, varying] = halton_points(len(varying), count, rng)
    return law.sample(unit)


def _at_each_level(problem: Problem, level: Level) -> Array:
    """Returns the runs of every level of fidelity, with the last level first.

    Every level takes the sequence's first points, so that the levels' differences show at shared points.
    """
    law = problem.law
    column = problem.law.d - 1 - problem.law.seeded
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
    """Returns the points from which the round that ends with `size` runs may choose, and its generator."""
    law = problem.law
    rng = generator(problem.seed, "chosen", size)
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
    emulator = earlier.fit.curve.emulators[-1]
    rng = generator(problem.seed, "plausible", len(earlier.runs.x))
    if not (count and (observed := problem.observed(earlier.runs, emulator.outputs))):
        return np.zeros(0, int)
    logs = Likelihood(emulator, observed, problem.seed).logs(candidates)
    keys = tempered(logs, 1, _SPARE * count) * logs + rng.gumbel(size=len(logs))
    return np.argsort(-keys)[:count]


def design(problem: Problem, size: int, earlier: EarlierRound | None, chosen_share: float) -> Design:
    """Returns the first round, or the earlier rounds' runs and then this round's."""
    if earlier is None:
        return listed_design(sequence(problem, size))
    runs, known = earlier.runs, len(earlier.runs.x)
    x = sequence(problem, size * (_SPARE if runs.simulator_failed.any() else 1))
    # Each round ends with plain runs, so the last one tells how far the sequence has been used.
    unused = x[1 + int(abs(x - runs.x[-1]).sum(axis=1).argmin()) :]
    chosen = _chosen(problem, size, earlier, int(chosen_share * (size - known)), unused)
    count = size - known - len(chosen)
    points = np.concatenate([runs.x, chosen, _safest(problem, runs, unused, count)[:count]])
    return listed_design(points, np.append(runs.chosen, known + np.arange(len(chosen))))


def _chosen(problem: Problem, size: int, earlier: EarlierRound, count: int, unused: Array) -> Array:
    """Returns up to `count` chosen runs for the round that ends with `size` runs.

    `unused` is the rest of the sequence. If the store can fill the round from it, nothing new is chosen.
    """
    law, runs, chosen = problem.law, earlier.runs, unused[:0]
    found = _candidates(problem, size)
    if not (found and count):
        return chosen
    candidates, rng = found
    added = size - len(runs.x)
    stored = candidates[earlier.is_stored(candidates)]
    stored = stored[~np.isin(row_keys(law, stored), row_keys(law, runs.x))]
    guides = _guides(earlier.fit.curve.emulators[-1], runs.vectors)
    # Where inputs have few combinations, a stored candidate may be a run of any later round.
    if len(stored) >= count and law.combinations == np.inf:
        chosen = stored[:count]
    elif guides and not earlier.is_stored(_safest(problem, runs, unused, added)[:added]).all():
        candidates = _safest(problem, runs, candidates, count)
        plausible = _plausible(problem, earlier, candidates, count // 2)
        others = np.delete(candidates, plausible, axis=0)
        informative = choose_runs(guides, law, others, count - len(plausible), rng)
        chosen = np.vstack([candidates[plausible], others[informative]])
        # Stored runs are paid for. They stay, even if another release or output would choose others.
        if (new := ~earlier.is_stored(chosen)).any():
            chosen = np.concatenate([stored, chosen[new]])[:count]
    return chosen[np.argsort(row_keys(law, chosen))]  # an order that does not depend on the emulator


def _safest(problem: Problem, runs: Runs, candidates: Array, count: int) -> Array:
    """Returns the candidates without those that are likely to fail, as far as that leaves `count`."""
    failing = likely_to_fail(problem.law, runs.x, runs.simulator_failed, candidates)
    kept = np.argsort(failing, kind="stable")[: max(count, np.count_nonzero(~failing))]
    return candidates[np.sort(kept)]
