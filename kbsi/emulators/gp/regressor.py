"""The average of four kinds of process, weighted by their errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self, final

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.emulators.base import GridFunction, Members, Regressor, SamplePaths, State, Task, typical_error
from kbsi.emulators.gp.anova.process import AnovaProcess
from kbsi.emulators.gp.format_1 import process_from_format_1
from kbsi.emulators.gp.metric.gradient_process import GradientProcess
from kbsi.emulators.gp.metric.process import FORMS, MOST_RUNS, MetricProcess
from kbsi.inputs.law import InputLaw

FORMAT = 2
_KINDS: dict[str, type[Regressor]] = {
    kind.__name__: kind for kind in (AnovaProcess, MetricProcess, GradientProcess)
}
_NEARLY_EXACT = 3e-3  # of the output's standard deviation: such an ANOVA fit leaves the others nothing to add
_EARLIER_SHARE = 1 / 3  # of the paths
_LEAST_WEIGHT = 0.1  # a smaller one changes the average less than it costs time
# If the warped process errs by this many times the ANOVA kernel, so will the other two. On the development
# models the ratio stayed below 2.4.
_HOPELESS = 3.0
_LEAST_TO_RETUNE = 0.01  # a weight that goes with about three times the best kind's error


@final
@dataclass
class GaussianProcess(Regressor):
    x: Array
    y: Array
    processes: list[Regressor]
    weights: Array
    earlier: GaussianProcess | None = None  # with the tuning of the step before, on these runs
    # For the next fit; not saved. Every kind, and its errors (kinds, runs) on runs that its tuning never saw.
    candidates: list[Regressor] = field(default_factory=list)
    held_out: Array = field(default_factory=lambda: np.zeros((0, 0)))

    chooses_runs = True

    @classmethod
    def fit(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        starts = previous.candidates if previous else []
        candidates = _fit_each_kind(x, y, task, previous)
        held_out = np.zeros((len(candidates), 0))
        if previous and len(starts) == len(candidates) > 1:
            errors = np.array([each.conditioned(x, y).leave_one_out()[0] - y for each in starts])
            held_out = np.hstack([previous.held_out, errors[:, len(previous.y) :]])
        weights = _weights(candidates, held_out)
        kept = np.flatnonzero(weights >= _LEAST_WEIGHT)
        processes = [candidates[k] for k in kept]
        with_metric = any(isinstance(each, MetricProcess) for each in processes)
        earlier = previous.conditioned(x, y) if previous and with_metric else None
        return cls(x, y, processes, weights[kept] / weights[kept].sum(), earlier, candidates, held_out)

    def conditioned(self, x: Array, y: Array) -> Self:
        return GaussianProcess(x, y, [each.conditioned(x, y) for each in self.processes], self.weights)

    def restricted(self, rows: Array) -> Self:
        processes = [each.restricted(rows) for each in self.processes]
        return GaussianProcess(self.x[rows], self.y[rows], processes, self.weights)

    def predict(self, x: Array) -> Array:
        first, *others = (each.predict(x) for each in self.processes)
        return first + sum(
            weight * (other - first) for weight, other in zip(self.weights[1:], others, strict=True)
        )

    def leave_one_out(self) -> tuple[Array, Array]:
        """The variance of a mixture is its parts' mean variance, plus the variance of their means."""
        if len(self.processes) == 1:
            return self.processes[0].leave_one_out()
        predicted, standardised = np.array([each.leave_one_out() for each in self.processes]).swapaxes(0, 1)
        errors = self.y - predicted
        error = self.weights @ errors
        variances = (errors / np.where(standardised == 0, 1, standardised)) ** 2 + (errors - error) ** 2
        std = np.sqrt(self.weights @ variances)
        return self.y - error, error / np.where(std > 0, std, 1)

    def noise(self) -> float:
        return float(self.weights @ [each.noise() for each in self.processes])

    def sample_paths(
        self, law: InputLaw, paths: int, inflation: float, rng: np.random.Generator
    ) -> SamplePaths:
        """Each process supplies its weight's share of the paths.

        Its posterior takes a learned metric for known. So some paths come from the tuning on fewer runs.
        """
        processes, weights, shares = self.processes, self.weights, self.weights
        if self.earlier and paths:
            processes = [*processes, *self.earlier.processes]
            weights = np.append(weights, 0 * self.earlier.weights)
            shares = np.append((1 - _EARLIER_SHARE) * shares, _EARLIER_SHARE * self.earlier.weights)
        if len(processes) == 1:
            return processes[0].sample_paths(law, paths, inflation, rng)
        counts = np.diff(np.round(paths * np.append(0, np.cumsum(shares)))).astype(int).tolist()
        parts = [
            each.sample_paths(law, count, inflation, rng)
            for each, count in zip(processes, counts, strict=True)
        ]
        # Each part is right up to a constant of its own.
        some = self.x[:32]
        offsets = [
            np.median(each.predict(some) - self.y[0] - part(some)[:, 0])
            for each, part in zip(processes, parts, strict=True)
        ]
        return MixturePaths(parts, weights, offsets, rng.permutation(paths))

    def integrable(self) -> bool:
        return len(self.processes) == 1 and self.processes[0].integrable()

    def describe(self) -> str:
        if len(self.processes) == 1:
            return self.processes[0].describe()
        return "; ".join(
            f"{weight:.0%} {each.describe()}"
            for weight, each in zip(self.weights, self.processes, strict=True)
        )

    def state(self) -> State:
        processes = [{"kind": type(each).__name__, "state": each.state()} for each in self.processes]
        return {
            "format": FORMAT,
            "processes": processes,
            "weights": self.weights,
            "earlier": self.earlier and self.earlier.state(),
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        if "format" not in state:
            return cls(state["x"], state["y"], [process_from_format_1(state)], np.ones(1))
        if state["format"] > FORMAT:
            raise InputError("This emulator was saved by a later release of kbsi. Upgrade kbsi to load it.")
        processes = [_KINDS[part["kind"]].from_state(part["state"]) for part in state["processes"]]
        return cls(
            processes[0].x,
            processes[0].y,
            processes,
            state["weights"],
            state["earlier"] and cls.from_state(state["earlier"]),
        )


def _fit_each_kind(x: Array, y: Array, task: Task, previous: GaussianProcess | None) -> list[Regressor]:
    """In a fixed order, up to the kind after which the rest cannot help."""
    earlier: list[Any] = [*(previous.candidates if previous else []), *[None] * (1 + len(FORMS))]
    # The ANOVA kernel is always tuned again, since a few more runs can show it an exact trend.
    anova = AnovaProcess.fit(x, y, task, earlier[0])
    if np.std(anova.leave_one_out()[0] - y) <= _NEARLY_EXACT * (task.unit or y.std()) or not np.ptp(y):
        return [anova]
    weights = np.ones(len(earlier))
    if previous and previous.held_out.size:
        weights[: len(previous.candidates)] = _weights(previous.candidates, previous.held_out)
    # With so many runs that the process cannot hold them all, gradients add little.
    with_gradients = task.gradients and len(task.gradients[0]) <= MOST_RUNS
    kind, forms = (GradientProcess, FORMS[:2]) if with_gradients else (MetricProcess, FORMS)
    found: list[Any] = [anova]
    for form, start, weight in zip(forms, earlier[1:], weights[1:], strict=False):
        guide = found[-1] if form == "ridge" else None
        tune = weight >= _LEAST_TO_RETUNE
        found.append(kind.fit(x, y, task, start, form, guide) if tune else start.conditioned(x, y))
        if len(found) == 2 and _own_error(found[1]) > _HOPELESS * _own_error(anova):
            break
    return found


def _own_error(process: Regressor) -> float:
    return typical_error(process.leave_one_out()[0] - process.y)


def _weights(candidates: list[Regressor], held_out: Array) -> Array:
    """Proportional to 1 / (leave-one-out error × held-out error)².

    The first error is of the present tuning, but flatters a kind with many hyperparameters. The second is
    honest, but of a tuning on fewer runs.
    """
    if len(candidates) == 1:
        return np.ones(1)
    own = np.array([_own_error(each) for each in candidates])
    unseen = np.array([typical_error(errors) for errors in held_out]) if held_out.size else own
    logs = -2 * np.log(np.maximum([own, unseen], np.finfo(float).tiny)).sum(axis=0)
    return np.asarray(np.exp(logs - np.logaddexp.reduce(logs)))


class MixturePaths(SamplePaths):
    """The weighted mean of the parts' means, and then all their paths."""

    def __init__(self, parts: list[SamplePaths], weights: Array, offsets: list[float], order: Array) -> None:
        self._parts, self._weights, self._offsets, self._order = parts, weights, offsets, order
        self.cost = max(part.cost for part in parts)

    def __call__(self, x: Array) -> Array:
        return self._joined([part(x) for part in self._parts])

    def on_grids(self, for_z: Array) -> GridFunction:
        grids = [part.on_grids(for_z) for part in self._parts]
        return lambda members, for_u: self._joined([grid(members, for_u) for grid in grids])

    def pick_freeze(self, subsets: Sequence[Members], a: Array, b: Array) -> Array:
        return self._joined([part.pick_freeze(subsets, a, b) for part in self._parts])

    def _joined(self, values: list[Array]) -> Array:
        values = [each + offset for each, offset in zip(values, self._offsets, strict=True)]
        mean = np.tensordot(self._weights, [each[..., :1] for each in values], 1)
        paths = np.concatenate([each[..., 1:] for each in values], axis=-1)
        return np.concatenate([mean, paths[..., self._order]], axis=-1)
