"""Fitting an emulator, validating it, and testing each input on runs that it has not seen."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kbsi.base.arrays import Array, generator, varies
from kbsi.base.errors import listing
from kbsi.base.workers import Report, Workers
from kbsi.emulators.base import POOR_Q2, State
from kbsi.emulators.holdout import VERSIONS, Holdout
from kbsi.emulators.spanning import spanning
from kbsi.emulators.torch_settings import standard_settings
from kbsi.emulators.training import (
    LearningCurve,
    Steps,
    TrainingRuns,
    arranged,
    fit_in_steps,
    learning_curve,
    score_of_a_vector,
    scores_by_output,
)
from kbsi.fields.vectors import outputs_of, owners_of
from kbsi.indices.effects import drawn_outputs
from kbsi.indices.independence import TEST_COLUMNS, RandomisationTest, randomisation_draws, rows_of_test
from kbsi.indices.targets import JOINT
from kbsi.methods.base import Method, Problem
from kbsi.methods.fitted import Fit, Validation
from kbsi.simulators.runs import Runs
from kbsi.system.records import from_state, to_state

_MOST_DRAWN = 1000  # held-out runs, in the report's figure
_FEWEST_TESTED, _FEWEST_HELD_OUT = 10, 4
_NOISY = 0.05  # the share of the variance from which noise is worth a warning


class Fitting:
    """The fit of an emulator. Each group of outputs is a task that another core or another job can take."""

    def __init__(self, method: Method, runs: Runs) -> None:
        assert method.regressor
        problem = method.problem
        self._method = method
        self._regressor = method.regressor
        self._runs = runs
        self._training, self._is_a_sample = _arranged_runs(problem, runs)
        self._components = self._training.components(self._regressor)
        tested = [each for each in problem.subsets if each.name and max(each.members) < self._training.law.d]
        self._holdout = Holdout(self._training, tested, problem.seed)
        self.activity = f"fitting the {method.name} emulator"
        # A further output of a group adds about a twentieth.
        self.costs = [19.0 + group.scores.shape[1] for group in self._components.groups]

    @standard_settings()  # a thread has settings of its own
    def task(self, number: int, report: Report) -> State:
        group = self._components.groups[number]
        steps = fit_in_steps(self._regressor, self._method.options, self._training, group, report)
        return {"steps": to_state(steps), "redrawn": self._holdout.predictions(steps.regressors)}

    def fit(self, workers: Workers) -> Fit:
        method, training = self._method, self._training
        self._regressor.load()
        results = workers.map(self.activity, self.task, self.costs)
        fitted = [from_state(Steps, each["steps"]) for each in results]
        curve = learning_curve(method.name, training, self._components, fitted, method.problem.level)
        redrawn = [each["redrawn"] for each in results]
        return Fit(curve, self._validation(curve, fitted, redrawn))

    def _validation(self, curve: LearningCurve, fitted: list[Steps], redrawn: list[Array]) -> Validation:
        method, training, runs = self._method, self._training, self._runs
        scores = scores_by_output(curve, fitted, training.y, training.plain)
        errors = {}
        # A field or an angle gets one entry, in the place of its columns' entries.
        for name, vector in runs.vectors.items():
            columns = vector.positions(runs.outputs)
            own = [scores.pop(each, None) for each in vector.columns]
            residuals = (training.y - curve.held_out)[:, columns]
            residuals = residuals[np.isfinite(residuals).all(axis=1)]
            if any(own):
                errors[name] = residuals.T @ residuals / (len(residuals) or np.nan)
                scores[name] = score_of_a_vector(vector, training.y[:, columns], errors[name], own)
        held_out = {}
        for name in drawn_outputs([name for name in scores if name not in runs.vectors], runs.series):
            pairs = np.stack([values[:, runs.outputs.index(name)] for values in (training.y, curve.held_out)])
            held_out[name] = pairs[:, np.isfinite(pairs).all(axis=0)][:, :_MOST_DRAWN].tolist()
        rows = self._test_rows(np.concatenate(redrawn, axis=-1)) if redrawn else []
        if self._regressor.additive:
            warnings = _additive_warnings(method.name, scores)
        else:
            warnings = _warnings(method.name, scores, method.problem.law.seeded)
        return Validation(
            scores, held_out, pd.DataFrame(rows, columns=TEST_COLUMNS), warnings, errors, self._is_a_sample
        )

    def _test_rows(self, redrawn: Array) -> list[Any]:
        """Returns the rows of the holdout test, from the components' predictions with each subset redrawn."""
        problem = self._method.problem
        outputs = self._runs.outputs
        loadings = self._components.loadings
        varying = loadings.any(axis=0) & ~np.isin(outputs, self._runs.constant_events)
        owners = np.array(owners_of(outputs, self._runs.vectors))[varying]
        several = len(outputs_of(outputs, self._runs.vectors)) > 1
        names = list(dict.fromkeys(owners.tolist())) + ([JOINT] if several else [])
        if not varying.any():
            return []
        starts = np.flatnonzero(np.append(True, owners[1:] != owners[:-1]))
        draws = randomisation_draws(len(redrawn), problem.level)
        rng = generator(problem.seed, "test")
        test = RandomisationTest(redrawn.shape[1] // VERSIONS, VERSIONS, draws, rng)
        rows = []
        for subset, predicted in zip(self._holdout.subsets, redrawn, strict=True):
            losses = self._holdout.losses(self._components.centre + predicted @ loadings)[..., varying]
            # A vector's loss is the mean of its columns'.
            losses = np.add.reduceat(losses, starts, axis=-1) / np.diff(starts, append=len(owners))
            if several:
                losses = np.concatenate([losses, losses.sum(axis=-1, keepdims=True)], axis=-1)
            result = test.test(losses, problem.level)
            rows += rows_of_test(self._training.law, subset, "holdout", "", names, result)
        return rows


def _arranged_runs(problem: Problem, runs: Runs) -> tuple[TrainingRuns, bool]:
    """Returns the runs to fit, and whether those that it holds out have enough independent draws to test."""
    law = problem.law.without_seed()
    rows = np.flatnonzero(np.isfinite(runs.y).any(axis=1))
    earlier = [row for row in problem.inherited.drawn if row < runs.reused]
    drawn = max(runs.plain(law).tolist(), earlier, key=len)
    # Reused runs may lie right beside those of the usual sequence. Then only the last step gets them.
    late = runs.reused * (not problem.inherited.scrambling and len(runs.plain(law)) >= _FEWEST_TESTED)
    if late:
        rows, drawn = np.roll(rows, -np.count_nonzero(rows < late)), runs.plain(law).tolist()
    shuffler = generator(problem.seed, "order") if problem.table_runs else None
    emulated, events = runs.y.copy(), {}
    for name, event in runs.events.items():
        column = emulated[:, runs.outputs.index(name)]
        if np.isfinite(column).any() and varies(event.quantity):
            column[:], events[name] = event.quantity, [event.low, event.high]
    rows = rows[arranged(runs.x[rows, : law.d], emulated[rows], shuffler)]
    rows = rows[np.argsort(law.ranks(runs.x[rows]) == 0, kind="stable")]  # the cheaper levels come first
    x = runs.x[rows, : law.d]
    y = emulated[rows]
    own = np.flatnonzero((rows >= late) & (law.ranks(x) == 0))
    is_drawn = np.isin(rows, drawn)
    training = TrainingRuns(
        law=law,
        spanned=spanning(law, x, range(law.d) if runs.reused else law.having("fixed")),
        x=x,
        y=y,
        outputs=runs.outputs,
        series=[each["outputs"] for each in runs.series.values()],
        vectors=runs.vectors,
        events=events,
        gradients={name: gradients[rows] for name, gradients in runs.gradients.items()},
        plain=is_drawn,
        chosen=np.isin(rows, runs.chosen),
        is_random=problem.law.seeded or bool(problem.table_runs),
        designed=slice(int(own[0]), int(own[-1]) + 1),
    )
    if runs.reused and is_drawn[training.sizes[1] :].sum() < _FEWEST_HELD_OUT:
        return replace(training, plain=law.ranks(x) == 0), False
    return training, True


def _additive_warnings(method: str, scores: dict[str, dict[str, Any]]) -> list[str]:
    poor = [
        f"{name} (Q² = {score['q2']:.2f})" for name, score in scores.items() if not score["q2"] >= POOR_Q2
    ]
    if not poor:
        return []
    return [
        f"The {method} emulator is a sum of single inputs' effects, and that predicts {listing(poor)} "
        "poorly. The inputs may interact, so their total indices may lie anywhere up to the limits given. "
        "The gp method estimates them, and uses the same gradients."
    ]


def _warnings(method: str, scores: dict[str, dict[str, Any]], seeded: bool) -> list[str]:
    warnings, poor = [], []
    for name, score in scores.items():
        # No emulator can predict a random simulator's noise, so that does not count against it.
        explained = score["q2"] + score["noise_share"] if seeded else score["q2"]
        if not explained >= POOR_Q2:
            poor.append(f"{name} (Q² = {max(score['q2'], 0):.2f})")
    if poor:
        warnings.append(
            f"The {method} emulator predicts unseen runs poorly for {listing(poor)}, so the intervals "
            "are wide. Add runs if you can."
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
