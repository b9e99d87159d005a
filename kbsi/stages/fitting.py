"""Fit an emulator, score it, and test each input on runs that it has not seen."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from kbsi.arrays import Array, generator
from kbsi.emulators.base import POOR_Q2
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.holdout import VERSIONS, held_out_losses
from kbsi.emulators.training import Ladder, arranged, fewest_runs, scores_by_output, train
from kbsi.errors import listing
from kbsi.indices.curves import drawn_outputs
from kbsi.indices.independence import Randomiser
from kbsi.indices.tables import TEST_COLUMNS, outcome_rows, suffixes
from kbsi.indices.targets import JOINT
from kbsi.simulators.runs import Runs
from kbsi.stages.gaps import gap_patterns, without
from kbsi.study.study import Study


@dataclass(frozen=True)
class Fit:
    sizes: list[int]
    steps: list[Emulator]  # the last is fitted to all runs
    inflation: Array
    shortfall: Array
    scores: dict[str, dict[str, Any]]  # by output
    held_out: dict[str, list[list[float]]]  # by output: observed and predicted
    tests: pd.DataFrame
    warnings: list[str]

    def state(self) -> dict[str, Any]:
        return vars(self) | {"steps": [step.state() for step in self.steps]}

    @staticmethod
    def from_state(state: dict[str, Any]) -> Fit:
        fit = Fit(**state)
        return replace(fit, steps=[Emulator.from_state(step) for step in state["steps"]])


def usable(study: Study, runs: Runs) -> tuple[Runs, list[str]]:
    """Without the outputs that too few runs gave for an emulator, and the warning about those."""
    law, too_few = study.law.without_seed(), np.zeros(len(runs.outputs), bool)
    # Discrete inputs may have fewer combinations than an emulator usually needs.
    needed = int(np.clip(law.combinations, 4, fewest_runs(law.d)))
    for columns in gap_patterns(runs.y):
        known = np.isfinite(runs.y[:, columns[0]]) & (np.arange(len(runs.y)) < len(runs.y) - runs.reused)
        too_few[columns] = len(np.unique(runs.x[known, : law.d], axis=0)) < needed
    remedy = (
        f"An emulator needs {needed} distinct runs: add some, or mend those that failed. Where the inputs "
        f"have few combinations, use the direct method."
    )
    return without(runs, too_few, remedy)


def fit(study: Study, method: str, runs: Runs, cores: int) -> Fit:
    law, settings, runs = study.law.without_seed(), study.settings, usable(study, runs)[0]
    first_reused = len(runs.y) - runs.reused
    rows = np.flatnonzero(np.isfinite(runs.y).any(axis=1))
    if study.rescrambled:  # the design is independent of the reused runs, so every step may have them
        rows = np.roll(rows, np.count_nonzero(rows >= first_reused))
    shuffler = generator(settings.seed, "order") if study.table_runs else None
    rows = rows[arranged(runs.x[rows, : law.d], runs.y[rows], shuffler)]
    own = np.flatnonzero(rows < first_reused)
    x, y, plain = runs.x[rows, : law.d], runs.y[rows], ~np.isin(rows, runs.chosen) & (rows < first_reused)
    designed = slice(int(own[0]), int(own[-1]) + 1)
    ladder = train(
        method, study.options(method), law, runs.outputs, x, y, plain, designed, settings.level, cores
    )
    scores = scores_by_output(ladder, y, plain)
    held_out = {}
    for name in drawn_outputs(list(scores), runs.series):
        pairs = np.stack([values[:, runs.outputs.index(name)] for values in (y, ladder.held_out)])
        held_out[name] = pairs[:, np.isfinite(pairs).all(axis=0)][:, :1000].tolist()
    tests = pd.DataFrame(_test_rows(study, ladder, x, y, plain) if scores else [], columns=TEST_COLUMNS)
    return Fit(
        ladder.sizes,
        ladder.steps,
        ladder.inflation,
        ladder.shortfall,
        scores,
        held_out,
        tests,
        _warnings(study, method, scores),
    )


def _test_rows(study: Study, ladder: Ladder, x: Array, y: Array, plain: Array) -> list[Any]:
    law, level, final = study.law.without_seed(), study.settings.level, ladder.steps[-1]
    splits = [split for split in study.splits if max(split.members) < law.d]
    rng, varying = generator(study.settings.seed, "holdout"), final.loadings.any(axis=0)
    names = [*np.array(final.outputs)[varying].tolist(), *[JOINT][: len(final.outputs) > 1]]
    # Enough draws for a p-value to stay below the level after it is adjusted for all the inputs.
    draws = int(np.clip(10 * len(splits) / (1 - level), 2000, 40_000)) - 1
    rows, randomiser = [], None
    for split, losses in held_out_losses(ladder, law, splits, x, y, plain, rng):
        randomiser = randomiser or Randomiser(len(losses), VERSIONS, draws, rng)
        losses = losses[..., varying]
        if len(final.outputs) > 1:
            losses = np.concatenate([losses, losses.sum(axis=-1, keepdims=True)], axis=-1)
        tests = [f"holdout{ending}" for ending in suffixes(split, law.dependence is not None)]
        rows += outcome_rows(names, "", split, tests, randomiser.test(losses, level))
    return rows


def _warnings(study: Study, method: str, scores: dict[str, dict[str, Any]]) -> list[str]:
    warnings = []
    poor = [
        f"{name} (Q² = {score['q2']:.2f})"
        for name, score in scores.items()
        if not score["q2"] + study.seeded * score["noise_share"] >= POOR_Q2
    ]
    if poor:
        warnings.append(
            f"The {method} emulator predicts unseen runs poorly for {listing(poor)}. Trust the intervals, "
            "not the estimates, and add runs if you can."
        )
    noisy = [
        f"{score['noise_share']:.0%} for {name}"
        for name, score in scores.items()
        if score["noise_share"] > 0.05
    ]
    if noisy and not study.seeded:
        warnings.append(
            f"The {method} emulator takes part of the variance for noise, and credits it to no input: "
            f"{listing(noisy)}. If the simulator is not random, that is detail which more runs would resolve."
        )
    return warnings
