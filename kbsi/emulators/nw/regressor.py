"""The Nadaraya-Watson estimator, as an emulator."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from kbsi.base.arrays import Array, chunks
from kbsi.emulators.base import FunctionPaths, Regressor, SamplePaths, State, Task
from kbsi.emulators.coordinates import Coordinate, coordinate_for
from kbsi.emulators.nw.smoother import Smoother
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of

_MOST_FOR_TUNING = 4000


@dataclass(frozen=True)
class Encoding:
    """Standardised coordinates, with a column for each label of a categorical input."""

    coordinates: list[Coordinate]
    labels: list[int]
    mean: Array | float = 0.0
    std: Array | float = 1.0

    def __call__(self, x: Array) -> Array:
        columns = [
            x[:, j, None] == np.arange(count) if count else coordinate(x[:, j, None])
            for j, (coordinate, count) in enumerate(zip(self.coordinates, self.labels, strict=True))
        ]
        return (np.hstack(columns) - self.mean) / self.std


@dataclass
class NadarayaWatson(Regressor):
    x: Array
    y: Array
    encoding: Encoding
    metric: Array
    slopes: Array
    form: str
    curved: bool

    @classmethod
    def fit(cls, x: Array, y: Array, task: Task, previous: Self | None) -> Self:
        from kbsi.emulators.nw.bandwidth import Search  # imports torch

        if previous and len(previous.y) >= _MOST_FOR_TUNING:
            return previous.conditioned(x, y)
        marginals = task.law.marginals
        encoding = Encoding([coordinate_for(m) for m in marginals], [len(labels_of(m)) for m in marginals])
        plain = encoding(x)
        encoding = replace(
            encoding, mean=plain.mean(axis=0), std=np.where(np.ptp(plain, axis=0) > 0, plain.std(axis=0), 1)
        )
        best = Search(encoding(x[:_MOST_FOR_TUNING]), y[:_MOST_FOR_TUNING]).best(
            task.options.get("local", "auto")
        )
        return cls(x, y, encoding, best.metric, best.slopes, best.form, best.curved)

    def conditioned(self, x: Array, y: Array) -> Self:
        return replace(self, x=x, y=y)

    def predict(self, x: Array) -> Array:
        return self.y.mean() + self.smooth(x, self._centred[:, None])[:, 0]

    def smooth(self, x: Array, responses: Array) -> Array:
        points, smoothed = self.encoding(x), np.empty((len(x), responses.shape[1]))
        for rows in chunks(len(x), max(16, 2**16 // len(self.y))):
            smoothed[rows] = self._smoother.weights(points[rows]) @ responses
        return smoothed

    def leave_one_out(self) -> tuple[Array, Array]:
        errors, gains = self._left_out
        scaled = errors / np.sqrt(gains)
        return self.y - errors, scaled / (np.sqrt(np.mean(scaled**2)) or 1)

    def noise(self) -> float:
        """Neighbours share bias but not noise, so their differences are extrapolated to distance zero."""
        errors, gains = self._left_out
        placed = self.encoding(self.x) @ self.metric.T
        some = slice(0, 2000)
        distances, neighbours = (
            found[:, 1:] for found in KDTree(placed).query(placed[some], min(9, len(placed)))
        )
        gaps, differences = (
            (distances**2).mean(axis=0),
            ((self.y[neighbours] - self.y[some, None]) ** 2).mean(axis=0) / 2,
        )
        ceiling = np.mean(errors**2 / gains)
        slope = max(np.mean((gaps - gaps.mean()) * differences) / (gaps.var() or 1), 0)
        return float(np.clip(differences.mean() - slope * gaps.mean(), 0, ceiling))

    def misfit(self) -> float:
        return float(np.mean(self._left_out[0] ** 2))

    def sample_paths(
        self, law: InputLaw, paths: int, inflation: float, rng: np.random.Generator
    ) -> SamplePaths:
        responses = self._centred[:, None]
        if paths:
            errors = self._left_out[0][:, None]
            # A wild bootstrap gives the variance. Smoothing the errors again estimates the bias, but too low
            # and only roughly, so each path takes a random multiple of that correction.
            multiples = rng.choice([-1.0, 1.0], (len(errors), paths)) + rng.normal(0.5, 1.0, paths)
            responses = np.hstack([responses, responses + inflation * errors * multiples])
        return FunctionPaths(partial(self.smooth, responses=responses))

    def describe(self) -> str:
        local = "quadratic" if self.curved else "linear" if len(self.slopes) else "constant"
        return f"locally {local}, {self.form} bandwidth matrix"

    def state(self) -> State:
        return asdict(self)

    @classmethod
    def from_state(cls, state: State) -> Self:
        encoding = Encoding(**state["encoding"])
        coordinates = [Coordinate(**part) for part in state["encoding"]["coordinates"]]
        return replace(cls(**state), encoding=replace(encoding, coordinates=coordinates))

    @cached_property
    def _centred(self) -> Array:
        return self.y - self.y.mean()

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(self.encoding(self.x), self.metric, self.slopes, self.curved)

    @cached_property
    def _left_out(self) -> tuple[Array, Array]:
        """Each run's leave-one-out error, and the factor by which the smoother's own variance inflates it."""
        points, errors, gains = self.encoding(self.x), self._centred.copy(), np.ones(len(self.y))
        for rows in chunks(len(points), max(16, 2**16 // len(points))):
            mask = np.where(np.arange(rows.start, rows.stop)[:, None] == np.arange(len(points)), -np.inf, 0)
            weights = self._smoother.weights(points[rows], mask)
            errors[rows] -= weights @ self._centred
            gains[rows] += (weights**2).sum(axis=1)
        return errors, gains
