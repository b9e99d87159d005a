"""The emulators' design: a scrambled Halton sequence, and runs that later rounds choose with the emulator.

The sizes and random streams here are part of the store's format.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.base.tempering import tempered
from kbsi.conditions.likelihood import Likelihood
from kbsi.decisions.aiming import decisive_runs
from kbsi.emulators.acquisition import Guide, choose_runs
from kbsi.emulators.emulator import Emulator
from kbsi.fields.vectors import Vector
from kbsi.inputs.design import Design, listed_design
from kbsi.inputs.sequences import halton_points, sobol_points
from kbsi.methods.base import EarlierRound, Problem
from kbsi.simulators.failures import likely_to_fail
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import row_keys

_SPARE = 4  # times the runs, so that a round can skip those that are likely to fail
_CANDIDATES, _PILOT = 2**14, 2**11
MOST_WITH_CHOICE = 2000  # the time of a choice grows with the square of the runs
_FOR_A_DECISION = 0.75  # of the chosen runs
_MOST_GUIDING = 3  # so many of the events and hardest components guide the choice


def sequence(problem: Problem, count: int, rank: int = 0) -> Array:
    """Returns the first points of the study's plain design, (count, d), so many levels below the last.

    Every level of fidelity has the same points, so that the levels' differences show there.
    """
    rng = generator(problem.seed, "emulator", *filter(None, [problem.inherited.scrambling]))
    law = problem.law
    if not count:
        return np.zeros((0, law.d))
    # The sequence's first coordinates are its most even, so a fixed input gets none.
    varying = [*law.varying, *range(law.d, law.width)]
    unit = np.zeros((count, law.width))
    unit[:, varying] = halton_points(len(varying), count, rng)
    x = law.sample(unit)
    if law.level:
        x[:, law.having("level")] = law.level.levels[-1 - rank]
    return x


def can_choose(problem: Problem, size: int) -> bool:
    return not problem.law.seeded and size <= MOST_WITH_CHOICE


def _candidates(problem: Problem, size: int) -> tuple[Array, np.random.Generator]:
    """Returns the points from which the round that ends with `size` runs may choose, and its generator."""
    law, rng = problem.law, generator(problem.seed, "chosen", size)
    return law.sample(sobol_points(law.width, _CANDIDATES, rng)), rng


def may_be_chosen(problem: Problem, rounds: list[int], x: Array) -> Array:
    """Tells for each point whether one of these rounds could choose it."""
    found = np.zeros(len(x), bool)
    for size in rounds[1:] if len(x) else ():
        found |= np.isin(row_keys(problem.law, x), row_keys(problem.law, _candidates(problem, size)[0]))
    return found


def _guides(emulator: Emulator, vectors: Mapping[str, Vector]) -> list[Guide]:
    """Returns the events, and then the components that leave most of some output's variance unexplained."""
    if not (emulator.regressors and emulator.regressors[0].chooses_runs):
        return []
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
    return [Guide(emulator.of_component(k), limits) for k, limits in ranked[:_MOST_GUIDING]]


def _plausible(problem: Problem, earlier: EarlierRound, candidates: Array, count: int) -> Array:
    """Returns the positions of some candidates, drawn by the likelihood of any observations."""
    emulator = earlier.fit.curve.emulators[-1]
    rng = generator(problem.seed, "plausible", len(earlier.runs.x))
    if not (count and (observed := problem.observed(earlier.runs, emulator.outputs))):
        return np.zeros(0, int)
    logs = Likelihood(emulator, observed, problem.seed, candidates[:_PILOT]).logs(candidates)
    keys = tempered(logs, 1, _SPARE * count) * logs + rng.gumbel(size=len(logs))
    return np.argsort(-keys)[:count]


def next_round(problem: Problem, size: int, earlier: EarlierRound, chosen_share: float) -> Design:
    """Returns the earlier rounds' runs, and then those that bring them up to `size`."""
    runs, known = earlier.runs, len(earlier.runs.x)
    x = sequence(problem, size * (_SPARE if runs.simulator_failed.any() else 1))
    if known > runs.reused:  # each round ends with plain runs, so the last shows how far the sequence is used
        x = x[1 + int(abs(x - runs.x[-1]).sum(axis=1).argmin()) :]
    chosen = _chosen(problem, size, earlier, int(chosen_share * (size - known)))
    count = size - known - len(chosen)
    points = np.concatenate([runs.x, chosen, _safest(runs, x, count)[:count]])
    return listed_design(points, np.append(runs.chosen, known + np.arange(len(chosen))), runs.reused)


def _chosen(problem: Problem, size: int, earlier: EarlierRound, count: int) -> Array:
    """Returns `count` chosen runs for the round that ends with `size` runs, or none if it cannot choose."""
    law, runs = problem.law, earlier.runs
    guides = _guides(earlier.fit.curve.emulators[-1], runs.vectors) if can_choose(problem, size) else []
    if not (guides and count):
        return runs.x[:0]
    candidates, rng = _candidates(problem, size)
    safest = partial(_safest, runs)
    candidates = safest(candidates, count)
    decisive = runs.x[:0]
    if problem.designs:
        emulator = earlier.fit.curve.emulators[-1]
        decisive = decisive_runs(
            problem.designs, emulator, int(_FOR_A_DECISION * count), safest, problem.seed, rng
        )
    count -= len(decisive)
    plausible = _plausible(problem, earlier, candidates, count // 2)
    others = np.delete(candidates, plausible, axis=0)
    chosen = np.vstack(
        [
            decisive,
            candidates[plausible],
            choose_runs(guides, law, others, count - len(plausible), safest, rng),
        ]
    )
    return chosen[np.argsort(row_keys(law, chosen))]  # so that no step of the fit gets all of one kind


def _safest(runs: Runs, candidates: Array, count: int) -> Array:
    """Returns the candidates without those that are likely to fail, as far as that leaves `count`."""
    # A run that lacks only some outputs is still needed for the others.
    gave_nothing = np.asarray(np.isnan(runs.y[:, : len(runs.outputs) - runs.derived]).all(axis=1))
    failing = likely_to_fail(runs.x, gave_nothing, candidates)
    kept = np.argsort(failing, kind="stable")[: max(count, np.count_nonzero(~failing))]
    return candidates[np.sort(kept)]
