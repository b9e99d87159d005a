"""The fitted process, in NumPy: the jobs that only evaluate it need not import torch."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from kbsi.base.arrays import Array, chunks
from kbsi.emulators.base import Cost, FunctionPaths, Regressor, SamplePaths, State, Task
from kbsi.emulators.encoding import Encoding
from kbsi.emulators.gp.cholesky import stable_cholesky
from kbsi.inputs.law import InputLaw

FORMS = ("warped", "plain", "ridge")
MOST_FOR_TUNING = 400  # each step of the search costs runs³
MOST_RUNS = 1000  # that predictions rest on, since each costs every point of an integral a kernel value
_FREQUENCIES = 256
_VALUES_AT_ONCE = 2**15  # few enough to stay in the processor's cache


@dataclass(frozen=True)
class LogitWarp:
    """z = (f(t) - mean) / std, with t = (y - lowest) / span in [0, 1].

    With margins a and b, f(t) = log(t + a) - log(1 - t + b). That is a logarithm for a small a, a logit if b
    is small too, and nearly a line for large ones. Without margins, f(t) = t.
    """

    lowest: float
    span: float
    margins: list[float]
    mean: float = 0.0
    std: float = 1.0

    def __call__(self, y: Array) -> Array:
        f = t = (y - self.lowest) / self.span
        if self.margins:
            f = np.log(t + self.margins[0]) - np.log(1 - t + self.margins[1])
        return (f - self.mean) / self.std

    def slope(self, y: Array) -> Array:
        """dz / dt."""
        t = (y - self.lowest) / self.span
        return (
            1 / (t + self.margins[0]) + 1 / (1 - t + self.margins[1]) if self.margins else np.ones_like(t)
        ) / self.std

    def standardising(self, y: Array) -> LogitWarp:
        return replace(self, mean=float(self(y).mean()), std=float(self(y).std()) or 1.0)

    def inverse(self, z: Array) -> Array:
        """y - lowest, so that a large offset costs later sums no digits."""
        f = z * self.std + self.mean
        if not self.margins:
            return self.span * f
        return self.span * (special.expit(f) * (1 + sum(self.margins)) - self.margins[0])


@dataclass
class MetricProcess(Regressor):
    x: Array
    y: Array
    encoding: Encoding
    warp: LogitWarp
    metrics: list[Array]  # one for each term of the kernel
    scales: list[float]
    nugget: float  # the noise variance of z
    converged: bool
    scores: Array  # where the search ended

    @classmethod
    def fit(
        cls,
        x: Array,
        y: Array,
        task: Task,
        previous: Self | None,
        form: str = "plain",
        guide: Self | None = None,
    ) -> Self:
        """`form` is plain, warped or ridge. A ridge starts along the leading direction of `guide`."""
        from kbsi.emulators.gp.metric.model import maximise  # imports torch

        if previous and len(previous.y) >= MOST_FOR_TUNING:
            return previous.conditioned(x, y)
        few_x, few_y = x[:MOST_FOR_TUNING], y[:MOST_FOR_TUNING]
        encoding, unit = (
            Encoding.of(task.law, few_x, True),
            LogitWarp(task.lowest, task.highest - task.lowest, []),
        )
        earlier, direction = previous.scores if previous else None, None
        if guide:
            earlier, direction = None, np.linalg.svd(guide.metrics[0][len(guide.metrics[0].T) :])[2][0]
        found = maximise(encoding(few_x), unit(few_y), form, earlier, direction)
        warp = replace(unit, margins=found.margins).standardising(few_y)
        return cls(
            x, y, encoding, warp, found.metrics, found.scales, found.noise, found.converged, found.scores
        )

    def conditioned(self, x: Array, y: Array) -> Self:
        return replace(self, x=x, y=y)

    def predict(self, x: Array) -> Array:
        return self.warp.lowest + self.warp.inverse(self._sum_of_kernels(self._placed(x), self._weights))

    def leave_one_out(self) -> tuple[Array, Array]:
        """Rasmussen and Williams (2006), equation 5.12. Runs beyond those in use are simply predicted."""
        inverse_root = linalg.solve_triangular(self._root(), np.eye(len(self._centres)), lower=True)
        precisions = (inverse_root**2).sum(axis=0)
        errors, variances = [self._weights / precisions], [1 / precisions]
        further_x, further_y = self.x[MOST_RUNS:], self.y[MOST_RUNS:]
        for rows in chunks(len(further_y), MOST_RUNS):
            covariance = self._covariance(self._placed(further_x[rows]))
            errors.append(self.warp(further_y[rows]) - covariance @ self._weights)
            explained = ((covariance @ inverse_root.T) ** 2).sum(axis=1)
            variances.append(np.maximum(1 + sum(self.scales) - explained, 0) + self.nugget)
        error = np.concatenate(errors)
        predicted = self.warp.lowest + self.warp.inverse(self.warp(self.y) - error)
        return predicted, error / np.sqrt(np.concatenate(variances))

    def noise(self) -> float:
        z, std = self.warp(self.y), np.sqrt(self.nugget)
        return float(np.mean((self.warp.inverse(z + std) - self.warp.inverse(z - std)) ** 2) / 4)

    def sample_paths(
        self, law: InputLaw, paths: int, inflation: float, rng: np.random.Generator
    ) -> SamplePaths:
        """Draws from the prior by random Fourier features, corrected by the runs (Wilson et al. 2020)."""
        if not paths:
            return FunctionPaths(lambda x: self._mean(x)[:, None], Cost.MODERATE)
        # The spectral density of Matérn 5/2 is Student's with 5 degrees of freedom. Near the runs only its
        # tail is left, so the radii are drawn from a much wider law, and weighted.
        quantiles = (np.arange(1, 1 + _FREQUENCIES) - rng.random()) / _FREQUENCIES
        chi_squares = 2 * special.gammaincinv(5 / 2, quantiles**3)
        sizes = np.sqrt(2 * np.outer(self.scales, quantiles**2).ravel() / (quantiles**2).sum())
        frequencies = linalg.block_diag(
            *(
                rng.standard_normal((len(each), _FREQUENCIES)) * np.sqrt(5 / chi_squares)
                for each in self.metrics
            )
        )
        phases = rng.uniform(0, 2 * np.pi, len(sizes))

        def draws(count: int) -> Array:
            """(count, 1 + paths), of which the mean's are zero."""
            return inflation * np.pad(rng.standard_normal((count, paths)), ((0, 0), (1, 0)))

        amplitudes = sizes[:, None] * draws(len(sizes))

        def prior(placed: Array) -> Array:
            return np.cos(placed @ frequencies + phases) @ amplitudes

        observed, variances = self._observed()
        noise, constant = np.sqrt(variances)[:, None] * draws(len(observed)), draws(1)
        misfit = observed[:, None] - self._features_observed(frequencies, phases) @ amplitudes - noise
        misfit[: len(self._centres)] -= constant
        weights = linalg.cho_solve((self._root(), True), misfit)

        def values(x: Array) -> Array:
            placed = self._placed(x)
            drawn = np.concatenate([prior(placed[rows]) for rows in chunks(len(x), 512)])
            return self.warp.inverse(constant + drawn + self._sum_of_kernels(placed, weights))

        return FunctionPaths(values, Cost.MODERATE)

    def describe(self) -> str:
        form = "learned metric" if len(self.metrics) == 1 else "ridge along a learned direction"
        return (
            form
            + " and a warped output" * bool(self.warp.margins)
            + ", whose search did not converge" * (not self.converged)
        )

    def state(self) -> State:
        return asdict(self)

    @classmethod
    def from_state(cls, state: State) -> Self:
        return replace(
            cls(**state), encoding=Encoding.from_state(state["encoding"]), warp=LogitWarp(**state["warp"])
        )

    def _mean(self, x: Array) -> Array:
        return self.warp.inverse(self._sum_of_kernels(self._placed(x), self._weights))

    def _placed(self, x: Array) -> Array:
        """For each term in turn, coordinates in which its metric is the Euclidean one."""
        return self.encoding(x) @ np.vstack(self.metrics).T

    def _covariance(self, placed: Array) -> Array:
        """With the runs in use, (N, runs)."""
        ends = np.cumsum([len(metric) for metric in self.metrics[:-1]], dtype=int)
        own, centres = np.split(placed, ends, axis=1), np.split(self._centres, ends, axis=1)
        values, *others = map(_matern, own, centres, self.scales)
        for other in (*others, 1):
            values += other
        return values

    def _sum_of_kernels(self, placed: Array, weights: Array) -> Array:
        values = np.empty((len(placed), *weights.shape[1:]))
        for rows in chunks(len(placed), max(128, _VALUES_AT_ONCE // len(weights))):
            values[rows] = self._covariance(placed[rows]) @ weights
        return values

    def _observed(self) -> tuple[Array, Array]:
        """What the process is conditioned on, and the noise variance of each."""
        return self.warp(self.y[:MOST_RUNS]), np.full(len(self._centres), self.nugget)

    def _features_observed(self, frequencies: Array, phases: Array) -> Array:
        return np.asarray(np.cos(self._centres @ frequencies + phases))

    def _root(self) -> Array:
        # Not kept: a study holds one of these for each output and each size, and each needs runs² numbers.
        return stable_cholesky(self._covariance(self._centres) + self.nugget * np.eye(len(self._centres)))

    @cached_property
    def _centres(self) -> Array:
        return self._placed(self.x[:MOST_RUNS])

    @cached_property
    def _weights(self) -> Array:
        return linalg.cho_solve((self._root(), True), self._observed()[0])


def _matern(left: Array, right: Array, scale: float) -> Array:
    """It is the inner loop of every integral, and so works in place."""
    ones, other_ones = np.ones((len(left), 1)), np.ones((len(right), 1))
    squares = np.hstack([left, (left**2).sum(axis=1, keepdims=True), ones]) @ (
        5 * np.hstack([-2 * right, other_ones, (right**2).sum(axis=1, keepdims=True)]).T
    )
    r = np.sqrt(np.abs(squares, out=squares))
    values = squares
    values /= 3
    values += r
    values += 1
    values *= np.exp(np.subtract(np.log(scale), r, out=r), out=r)
    return values
