"""An emulator of a costly level that draws on cheaper ones (Kennedy and O'Hagan 2000).

The costly level is a multiple of the cheaper level's emulator, plus a difference. The difference has that
emulator's prediction as one more input, so the two levels need not be related by a straight line.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.base.workers import Report
from kbsi.emulators.base import FunctionPaths, Regressor, SamplePaths, Task
from kbsi.inputs.marginals import Empirical
from kbsi.inputs.sequences import sobol_points

_HELPFUL = 0.6  # of the squared error without the cheaper level. A lesser gain may be chance.
_QUANTILES = np.linspace(0, 1, 65)


class LevelRuns(NamedTuple):
    x: Array  # with the same value in the level's column, for all levels
    y: Array


@dataclass
class Multilevel(Regressor):
    x: Array
    y: Array
    cheaper: Regressor
    slopes: Array  # ρ, for each output
    difference: Regressor

    chooses_runs = True

    @classmethod
    def fit(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        raise NotImplementedError("fit_levels does this, since it needs the runs of every level")

    def conditioned(self, x: Array, y: Array) -> Self:
        cheap = self.cheaper.predict(x)
        difference = self.difference.conditioned(_with(x, cheap), y - self.slopes * cheap)
        return replace(self, x=x, y=y, difference=difference)

    def predict(self, x: Array) -> Array:
        cheap = self.cheaper.predict(x)
        return np.asarray(self.slopes * cheap + self.difference.predict(_with(x, cheap)))

    def sample_paths(self, paths: int, inflation: Array, rng: np.random.Generator) -> SamplePaths:
        cheaper, difference = (
            each.sample_paths(paths, inflation, rng) for each in (self.cheaper, self.difference)
        )

        def values(x: Array) -> Array:
            cheap = cheaper(x)
            return np.asarray(self.slopes * cheap + difference(_with(x, cheap[0])))

        return FunctionPaths(values, cheaper.cost + difference.cost)

    def sample(self, x: Array, noise: Array, inflation: Array, rng: np.random.Generator) -> Array:
        cheap = self.cheaper.sample(x, noise, inflation, rng)
        # The noise of another path is independent of this one's.
        difference = self.difference.sample(_with(x, self.cheaper.predict(x)), noise[::-1], inflation, rng)
        return np.asarray(self.slopes * cheap + difference)

    @cached_property
    def cheaper_error(self) -> Array:
        """The mean square error that the cheaper emulator brings to each output."""
        return np.asarray(self.slopes**2 * _squared_error(self.cheaper))

    def leave_one_out(self) -> tuple[Array, Array]:
        mean, std = self.difference.leave_one_out()
        return self.y - self.difference.y + mean, np.sqrt(std**2 + self.cheaper_error)

    def noise(self) -> Array:
        return np.asarray(self.slopes**2 * self.cheaper.noise() + self.difference.noise())

    def describe(self) -> str:
        return f"the cheaper level's emulator, and a difference with {self.difference.describe()}"


@dataclass(frozen=True)
class LevelFits:
    """Of one level: on its own runs alone and, unless it is the cheapest, with the levels below it."""

    alone: Regressor
    helped: Multilevel | None = None
    below: LevelFits | None = None

    @cached_property
    def error_ratio(self) -> float:
        """The squared error with the cheaper levels over that without: the outputs' geometric mean."""
        if not self.helped:
            return 1.0
        helped, alone = _squared_error(self.helped) + self.helped.cheaper_error, _squared_error(self.alone)
        return float(np.exp(np.mean(np.log(helped / alone))))

    @property
    def best(self) -> Regressor:
        return self.helped if self.helped and self.error_ratio < _HELPFUL else self.alone

    def summary(self) -> dict[str, Any]:
        """For the first output. `errors` has the share of its squared error that is due to each level."""
        assert self.helped
        cheap, y = self.helped.cheaper.predict(self.helped.x)[:, 0], self.helped.y[:, 0]
        errors = self._errors()
        return {
            "correlation": float(np.corrcoef(cheap, y)[0, 1]) if np.ptp(cheap) and np.ptp(y) else 0.0,
            "helped": self.best is self.helped,
            "error_ratio": self.error_ratio**0.5,
            "errors": (errors / errors.sum()).tolist(),
        }

    def _errors(self) -> Array:
        own = _squared_error(self.best)[:1]
        if not (self.helped and self.below):
            return own
        return np.append(self.below._errors() * self.helped.slopes[0] ** 2 * (self.best is self.helped), own)


def fit_levels(
    regressor: type[Regressor],
    task: Task,
    levels: Sequence[LevelRuns],
    unseen: Array,
    previous: LevelFits | None,
) -> LevelFits:
    """The last level is the one that counts. No level's fit has a run at a point that is `unseen`."""
    *lower, (all_x, all_y) = levels
    hidden = {point.tobytes() for point in unseen}
    known = np.array([point.tobytes() not in hidden for point in all_x])
    x, y = all_x[known], all_y[known]

    def part(start: float, stop: float) -> Report:
        return lambda share: task.report(start + share * (stop - start))

    below = None
    if lower:
        below = fit_levels(
            regressor, replace(task, report=part(0, 0.6)), lower, unseen, previous and previous.below
        )
    own = replace(_for(task, all_y), report=part(0.6 * bool(lower), 1 - 0.2 * bool(lower)))
    alone = regressor.fit(x, y, own, previous.alone if previous else None)
    if not below:
        return LevelFits(alone)
    cheap = below.best.predict(all_x)
    centred = cheap[known] - cheap[known].mean(axis=0)
    slopes = np.sum(centred * y, axis=0) / np.maximum(np.sum(centred**2, axis=0), np.finfo(float).tiny)
    sample = task.law.sample(sobol_points(task.law.width, 1024, generator(0, "levels")))
    values = Empirical(
        np.quantile(np.append(below.best.mean_path()(sample)[0, :, 0], cheap[:, 0]), _QUANTILES)
    )
    law = replace(task.law, names=(*task.law.names, ""), marginals=(*task.law.marginals, values))
    earlier = previous.helped.difference if previous and previous.helped else None
    rest = all_y - slopes * cheap
    own = replace(_for(task, rest), law=law, report=part(0.8, 1))
    difference = regressor.fit(_with(x, cheap[known]), rest[known], own, earlier)
    return LevelFits(alone, Multilevel(x, y, below.best, slopes, difference), below)


def _for(task: Task, y: Array) -> Task:
    """One level of an output may be constant."""
    lowest, highest = y.min(axis=0), y.max(axis=0)
    return replace(
        task,
        lowest=lowest,
        highest=np.where(highest > lowest, highest, lowest + (task.highest - task.lowest)),
        runs=len(y),
    )


def _with(x: Array, cheap: Array) -> Array:
    return np.column_stack([x, cheap[:, 0]])


def _squared_error(regressor: Regressor) -> Array:
    return np.asarray(
        np.mean((regressor.leave_one_out()[0] - regressor.y) ** 2, axis=0) + np.finfo(float).tiny
    )
