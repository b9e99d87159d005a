"""The input law given an event, the observations or a weight, in the form that every law has.

A large sample of that law is taken as a table's rows, and marginals and copulas are fitted to it. The sample
itself then checks the fit, and gives the outputs' statistics.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from kbsi.base.arrays import Array, generator
from kbsi.base.errors import InputError, nearest, under
from kbsi.base.expressions import Operand
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.conditions.sampling import LogWeights, Sampler, differing
from kbsi.conditions.weights import PATHS, EventWeights, Likelihood
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.events import probability
from kbsi.emulators.predictive import Predictive
from kbsi.fields.vectors import by_output, outputs_of
from kbsi.indices.measures.base import INTERVAL_COLUMNS
from kbsi.indices.measures.distribution import of_an_event, statistics_of
from kbsi.indices.summaries import Unseen
from kbsi.indices.targets import JOINT
from kbsi.inputs.sequences import sobol_points
from kbsi.result import Question
from kbsi.simulators.runs import Runs
from kbsi.study.declarations import of_the_inputs
from kbsi.study.inference.given import study_given
from kbsi.study.study import Study

_PARTICLES = 2**13  # of each of two samplers


class Conditioned:
    def __init__(self, study: Study, emulator: Emulator, runs: Runs, question: Question) -> None:
        self._emulator, self._runs, self._seed = emulator, runs, study.settings.seed
        law = study.law.without_seed()
        weights = [
            *self._of_the_condition(study, question.condition),
            *_of_the_weight(study, question.weight),
        ]
        samples = []
        for k in range(2):
            rng = generator(self._seed, "given", k)
            sampler = Sampler(law, lambda x: np.sum([logs(x) for logs in weights], axis=0), rng, _PARTICLES)
            if (start := sampler.weighted()).is_empty:
                raise InputError("under: the law hardly ever meets this condition. Choose a milder one.")
            samples.append(sampler.conditioned(start))
        if unsettled := differing(law, samples):
            raise InputError(f"under: {unsettled}")
        self._x = np.vstack([x for x, _ in samples])
        self.study = study_given(study, self._x, question.condition)

    def misplaced(self) -> list[Unseen]:
        """Returns the share of each output's variance that the fitted law gets wrong."""
        columns, vectors = self._emulator.outputs, self._runs.vectors
        exact, fitted = (by_output(columns, vectors, np.nan_to_num(y.var(axis=0))) for y in self._outputs)
        shares = abs(exact - fitted) / np.maximum(np.maximum(exact, fitted), np.finfo(float).tiny)
        by_name = dict(zip(outputs_of(columns, vectors), shares, strict=True))
        return [Unseen(by_name | {JOINT: float(np.median(shares))}, ())]

    def exact(self, statistics: pd.DataFrame) -> pd.DataFrame:
        """Returns the outputs' statistics, moved from those of the fitted law to those of the sample."""
        statistics = statistics.copy()
        exact, fitted = (statistics_of(y[None])[0] for y in self._outputs)
        for name, rows in statistics.groupby("output").groups.items():
            if name in self._emulator.outputs:
                shift = (exact - fitted)[: len(rows), self._emulator.outputs.index(str(name))]
                estimate, low, high = statistics.loc[rows, INTERVAL_COLUMNS].to_numpy(float).T
                moved = np.column_stack([estimate + shift, low + shift.clip(max=0), high + shift.clip(min=0)])
                is_an_event = name in self._emulator.events
                statistics.loc[rows, INTERVAL_COLUMNS] = (
                    of_an_event(moved[0].clip(0, 1)) if is_an_event else moved
                )
        return statistics

    @cached_property
    def _outputs(self) -> list[Array]:
        """Returns what runs might give at the sample, and at as many points of the fitted law."""
        emulator, law = self._emulator, self.study.law.without_seed()
        fitted = law.sample(sobol_points(law.width, len(self._x), generator(self._seed, "fitted")))
        predictive = Predictive(emulator, np.eye(len(emulator.outputs)), PATHS, self._seed)
        found = [predictive.one_path_each(x) for x in (self._x, fitted)]
        for y in found:
            for name, limits in emulator.events.items():
                y[:, emulator.outputs.index(name)] = probability(y[:, emulator.outputs.index(name)], limits)
        return found

    def _of_the_condition(self, study: Study, name: str | None) -> list[LogWeights]:
        emulator = self._emulator
        observed = study.problem.observed(self._runs, emulator.outputs)
        if name in emulator.events:
            return [EventWeights(emulator, str(name), self._seed).logs]
        if name == OBSERVATIONS and observed:
            return [Likelihood(emulator, observed, self._seed).logs]
        if name is None:
            return []
        known = [*emulator.events, *[OBSERVATIONS] * bool(observed)]
        remedy = nearest(name, known) if known else "Declare an event under derived, which repeats no run."
        raise InputError(f"under: '{name}' is no condition of this study. {remedy}")


def _of_the_weight(study: Study, text: str | None) -> list[LogWeights]:
    if text is None:
        return []
    law = study.law
    with under("weight"):
        expression = of_the_inputs(text, dict(zip(law.names, law.marginals, strict=True)))

    def logs(x: Array) -> Array:
        weights = expression.evaluate(dict(zip(law.names, map(Operand, x.T), strict=False))).values
        if not np.all((weights >= 0) & np.isfinite(weights)):
            raise InputError("weight: it must be finite and at least 0 wherever the inputs can be.")
        with np.errstate(divide="ignore"):
            return np.log(np.broadcast_to(weights, len(x)))

    return [logs]
