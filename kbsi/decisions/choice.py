"""The chosen design with its intervals, and what a safer one would cost."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.conditions.weights import PATHS
from kbsi.decisions.gain import Gain
from kbsi.decisions.judging import Judge
from kbsi.decisions.search import CAUTION, Candidate, Search
from kbsi.indices.intervals import Interval, from_replicates_and_paths, student_margin
from kbsi.inputs.marginals import labels_of

DECISION_COLUMNS = ["method", "name", "estimate", "low", "high"]
_REPLICATES, _POINTS = 4, 2**13
_OPTIMISED_PATHS = 8  # whose own best designs give the chosen inputs' intervals
_ACTIVE = 0.1  # the margin, in units of its scale, below which a limit holds the design back
_RUNGS = (-3, -2, -1, -0.4, 0, 0.4, 1, 2)  # by which the limits are raised, in those units
_STEPS, _RIVALS, _PROFILE = (0.04, 0.15), 8, 13  # of the ranges, screened designs, and points along a range


@dataclass(frozen=True, eq=False)
class Choice:
    search: Search
    best: Candidate
    level: float

    @property
    def _judge(self) -> Judge:
        return self.search.mean

    @property
    def active(self) -> list[str]:
        """Returns the events whose limits hold the design back, the one with the least margin first."""
        margins = dict(zip(self._judge.limits, self.best.margins, strict=False))
        return sorted((event for event in margins if margins[event] < _ACTIVE), key=margins.__getitem__)

    @property
    def in_the_way(self) -> list[str]:
        margins = dict(zip(self._judge.limits, self.best.margins, strict=False))
        return [event for event in self.active if margins[event] < 0]

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """Yields each name with its estimate and limits."""
        designs, unit = self._judge.designs, self.best.unit
        decision = designs.decision
        for k, (name, value) in enumerate(designs.named(unit).items()):
            is_a_label = labels_of(designs.law.marginals[designs.members[k]])
            yield name, value, *([np.nan] * 2 if is_a_label else self._range[:, k])
        if decision.options[1:]:
            yield from zip(decision.options, *self._limits(self._share_of_wins).clip(0, 1), strict=True)
        estimate, *ends = (
            decision.sign * self._limits(lambda judge, points: judge.cost(unit, points)[:, None])[:, 0]
        )
        yield decision.name, estimate, *sorted(ends)
        for event in decision.at_most:
            yield event, *self.chance(event)

    def _limits(self, quantity: Any) -> Array:
        """Returns the estimates and limits, (3, n), of a function of a judge and plain points."""
        samples = [self._judge.plain(_POINTS, number) for number in range(_REPLICATES)]
        on_paths = quantity(self.search.paths, samples[0])
        replicates = np.array([quantity(self._judge, points)[0] for points in samples])
        return _as_array(
            from_replicates_and_paths(replicates, on_paths[1:] - on_paths[0], self.level, -np.inf)
        )

    def _share_of_wins(self, judge: Judge, points: Any) -> Array:
        x = judge.designs.placed(points.x, self.best.unit)
        costs = np.array([judge.values(name, x) for name in judge.designs.decision.options])
        wins = costs == costs.min(axis=0)
        return np.asarray(np.mean(wins / wins.sum(axis=0), axis=2).T)

    def chance(self, event: str) -> Array:
        """Returns an event's probability with its limits. Their cube roots are nearly normal."""
        judge, unit = self._judge, self.best.unit
        tilt = judge.tilt(event, unit)
        samples = [judge.tilted(tilt, _POINTS, 1 + number) for number in range(_REPLICATES)]
        replicates = np.cbrt([judge.chance(event, unit, points) for points in samples])
        on_paths = np.cbrt(self.search.paths.chance(event, unit, samples[0]))[:, None]
        return (
            _as_array(from_replicates_and_paths(replicates, on_paths[1:] - on_paths[0], self.level))[
                :, 0
            ].clip(0, 1)
            ** 3
        )

    @cached_property
    def _range(self) -> Array:
        """Returns limits for the chosen inputs of the truly best design, from those of single paths."""
        search, best, rng = self.search, self.best, generator(self._judge.seed, "starts")
        tilts = {event: self._judge.tilt(event, best.unit) for event in self._judge.limits}
        elsewhere, found = [*search.rivals, *search.screened[:: 4 * _RIVALS]], []
        # Each path has points and a start of its own, so that the errors of those show too.
        for seed in self._judge.seed + 1 + np.arange(_OPTIMISED_PATHS):
            judge = replace(self._judge, paths=1, seed=int(seed))
            points = {event: judge.tilted(tilt, _POINTS // 8) for event, tilt in tilts.items()}
            start = best.unit + judge.designs.is_continuous * rng.normal(0, _STEPS[0], len(best.unit))
            near = search.improved(judge, start.clip(0, 1), points)
            far = min(search.assessed(judge, own.unit, points, 0) for own in elsewhere)
            found.append((search.improved(judge, far.unit, points) if far < near else near).unit)
        units = np.array(found)
        margin = student_margin(units.std(axis=0, ddof=1), len(units) - 1, self.level)
        ends = (
            np.minimum(units.mean(axis=0) - margin, best.unit),
            np.maximum(units.mean(axis=0) + margin, best.unit),
        )
        return self._judge.designs.values(np.clip(ends, 0, 1))

    @cached_property
    def _on_the_mean(self) -> Candidate:
        return self.search.assessed(self._judge, self.best.unit, self.best.points, 0)

    @cached_property
    def ladder(self) -> list[Candidate]:
        """Returns the best designs under ever stricter limits, as far as any keeps them."""
        if not (self.active and self._judge.designs.is_continuous.any()):
            return []
        is_a_limit = np.arange(len(self.best.margins)) < len(self._judge.limits)
        caution, rungs = self._on_the_mean.margins - self.best.margins, []
        for rung in _RUNGS:
            own = (
                self.search.improved(
                    self._judge, self.best.unit, self.best.points, 0, caution + rung * is_a_limit
                )
                if rung
                else self.best
            )
            rungs += [] if own.shortfall else [own]
        return rungs

    def trade_off(self) -> dict[str, Any]:
        """Returns the objective against the leading event's probability or, without one, along each range."""
        judge, designs, unit = self._judge, self._judge.designs, self.best.unit
        sign = designs.decision.sign
        if self.ladder[1:]:
            event = self.active[0]
            chances = [
                judge.chance(event, own.unit, judge.tilted(judge.tilt(event, own.unit), _POINTS))[0]
                for own in self.ladder
            ]
            return {
                "event": event,
                "chances": chances,
                "objectives": [sign * own.cost for own in self.ladder],
            }
        profiles = {}
        for k, name in enumerate(designs.decision.choose):
            units = np.where(np.arange(len(unit)) == k, np.linspace(0, 1, _PROFILE)[:, None], unit)
            units = units[np.unique(designs.values(units)[:, k], return_index=True)[1]]
            profiles[name] = [
                [designs.named(own)[name] for own in units],
                [sign * judge.cost(own)[0] for own in units],
            ]
        return {"profiles": profiles}

    def gain(self) -> Gain:
        judge, designs, unit = self._judge, self._judge.designs, self.best.unit
        steps = np.multiply.outer(np.outer(_STEPS, [-1, 1]).ravel(), np.eye(len(unit))[designs.is_continuous])
        others = [
            *np.clip(unit + steps.reshape(-1, len(unit)), 0, 1),
            *(own.unit for own in self.search.rivals),
            *(own.unit for own in self.search.screened[:_RIVALS]),
        ]
        distinct = {designs.values(own).tobytes(): own for own in others if np.all(designs.slack(own) >= 0)}
        slack = (self.best.margins.clip(0) * self.search.scales)[: len(judge.limits)]
        return Gain(
            judge,
            replace(judge, paths=PATHS),
            unit,
            [own.unit for own in self.ladder],
            list(distinct.values()),
            slack,
        )

    @property
    def is_only_in_doubt(self) -> bool:
        """Tells whether the design would keep its limits on the better paths, though not on most."""
        return not self.search.assessed(
            self.search.paths, self.best.unit, self.best.points, -CAUTION
        ).shortfall


def _as_array(interval: Interval) -> Array:
    return np.array([interval.estimate, interval.low, interval.high])
