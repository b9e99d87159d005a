"""Fit an emulator, score it, and test each input on runs that it has not seen."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from kbsi.base.arrays import Array, generator, varies
from kbsi.base.errors import listing
from kbsi.emulators.base import POOR_Q2
from kbsi.emulators.holdout import VERSIONS, held_out_losses
from kbsi.emulators.training import LearningCurve, TrainingRuns, arranged, scores_by_output, train
from kbsi.indices.effects import drawn_outputs
from kbsi.indices.independence import RandomisationTest, randomisation_draws
from kbsi.indices.tables import TEST_COLUMNS, rows_of_test
from kbsi.indices.targets import JOINT
from kbsi.methods.base import Method, Problem
from kbsi.methods.fitted import Fit, Validation
from kbsi.simulators.runs import Runs

_MOST_DRAWN = 1000  # held-out runs, in the report's figure
_NOISY = 0.05  # the share of the variance from which noise is worth a warning


def fit(method: Method, runs: Runs, cores: int) -> Fit:
    problem, law, first_reused = method.problem, method.problem.law.without_seed(), len(runs.y) - runs.reused
    rows = np.flatnonzero(np.isfinite(runs.y).any(axis=1))
    if problem.scrambling:  # the design is independent of the reused runs, so every step may have them
        rows = np.roll(rows, np.count_nonzero(rows >= first_reused))
    shuffler = generator(problem.seed, "order") if problem.table_runs else None
    emulated, events = runs.y.copy(), {}
    for name, event in runs.events.items():
        column = emulated[:, runs.outputs.index(name)]
        if np.isfinite(column).any() and varies(event["quantity"]):
            column[:], events[name] = event["quantity"], [event["low"], event["high"]]
    rows = rows[arranged(runs.x[rows, : law.d], emulated[rows], shuffler)]
    x, y = runs.x[rows, : law.d], emulated[rows]
    plain = ~np.isin(rows, runs.chosen) & (rows < first_reused)  # a sample of the input law
    own = np.flatnonzero(rows < first_reused)
    designed = slice(int(own[0]), int(own[-1]) + 1)

    assert method.regressor
    training = TrainingRuns(
        law=law,
        x=x,
        y=y,
        outputs=runs.outputs,
        series=[each["outputs"] for each in runs.series.values()],
        events=events,
        gradients={name: gradients[rows] for name, gradients in runs.gradients.items()},
        plain=plain,
        designed=designed,
    )
    curve = train(method.name, method.regressor, method.options, training, problem.level, cores)
    scores, held_out = scores_by_output(curve, y, plain), {}
    for name in drawn_outputs(list(scores), runs.series):
        pairs = np.stack([values[:, runs.outputs.index(name)] for values in (y, curve.held_out)])
        held_out[name] = pairs[:, np.isfinite(pairs).all(axis=0)][:, :_MOST_DRAWN].tolist()
    tests = pd.DataFrame(_test_rows(problem, curve, x, y, plain) if scores else [], columns=TEST_COLUMNS)
    warnings = (
        _additive_warnings(method.name, scores)
        if method.regressor.additive
        else _warnings(method.name, scores, problem.law.seeded)
    )
    return Fit(curve, Validation(scores, held_out, tests, warnings))


def _test_rows(problem: Problem, curve: LearningCurve, x: Array, y: Array, plain: Array) -> list[Any]:
    law, level, final = problem.law.without_seed(), problem.level, curve.emulators[-1]
    subsets = [subset for subset in problem.subsets if subset.name and max(subset.members) < law.d]
    rng, varying = generator(problem.seed, "holdout"), final.loadings.any(axis=0)
    names = [*np.array(final.outputs)[varying].tolist(), *[JOINT][: len(final.outputs) > 1]]
    draws = randomisation_draws(len(subsets), level)
    rows, randomisation = [], None
    for subset, losses in held_out_losses(curve, law, subsets, x, y, plain, rng):
        randomisation = randomisation or RandomisationTest(len(losses), VERSIONS, draws, rng)
        losses = losses[..., varying]
        if len(final.outputs) > 1:
            losses = np.concatenate([losses, losses.sum(axis=-1, keepdims=True)], axis=-1)
        rows += rows_of_test(law, subset, "holdout", "", names, randomisation.test(losses, level))
    return rows


def _additive_warnings(method: str, scores: dict[str, dict[str, Any]]) -> list[str]:
    poor = [
        f"{name} (Q² = {score['q2']:.2f})" for name, score in scores.items() if not score["q2"] >= POOR_Q2
    ]
    return [
        f"The {method} emulator is a sum of single inputs' effects, and that predicts {listing(poor)} "
        f"poorly. "
        "The inputs may interact, so their total indices may lie anywhere up to the limits given. The gp "
        "method estimates them, and uses the same gradients."
    ] * bool(poor)


def _warnings(method: str, scores: dict[str, dict[str, Any]], seeded: bool) -> list[str]:
    warnings = []
    poor = [
        f"{name} (Q² = {score['q2']:.2f})"
        for name, score in scores.items()
        if not score["q2"] + seeded * score["noise_share"] >= POOR_Q2
    ]
    if poor:
        warnings.append(
            f"The {method} emulator predicts unseen runs poorly for {listing(poor)}. Trust the intervals, "
            "not the estimates, and add runs if you can."
        )
    noisy = [
        f"{score['noise_share']:.0%} for {name}"
        for name, score in scores.items()
        if score["noise_share"] > _NOISY
    ]
    if noisy and not seeded:
        warnings.append(
            f"The {method} emulator takes part of the variance for noise, and credits it to no input: "
            f"{listing(noisy)}. If the simulator is not random, that is detail which more runs would resolve."
        )
    return warnings
