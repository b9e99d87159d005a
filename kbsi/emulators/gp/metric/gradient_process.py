"""The process with a learned metric, conditioned on the simulator's gradients too."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from kbsi.base.arrays import Array, chunks
from kbsi.emulators.base import Task
from kbsi.emulators.encoding import Encoding
from kbsi.emulators.gp.cholesky import stable_cholesky
from kbsi.emulators.gp.metric.derivatives import Derivatives
from kbsi.emulators.gp.metric.process import MOST_FOR_TUNING, LogitWarp, MetricProcess

# Each derivative costs as much as a run. So only the steepest inputs' are used, and only those of the first
# runs.
_MOST_INPUTS, _MOST_DERIVATIVES, _MOST_DERIVATIVES_FOR_TUNING = 24, 1200, 200
_FLAT = 0.2  # of the steepest input's slope: a flatter input is shrunk in proportion, before any tuning


@dataclass
class GradientProcess(MetricProcess):
    slopes: Array  # (N, columns): of (y - lowest) / span, at these runs and perhaps at later ones
    columns: list[int]  # of the standardised inputs
    derivative_nugget: float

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
        from kbsi.emulators.gp.metric.model import maximise  # imports torch

        if previous and len(previous.y) >= MOST_FOR_TUNING:
            return previous.conditioned(x, y)
        assert task.gradients
        few, unit = slice(MOST_FOR_TUNING), LogitWarp(task.lowest, task.highest - task.lowest, [])
        encoding = Encoding.of(task.law, x[few], True)
        # Later runs are in no step's tuning, so their inputs and gradients only wait here for `conditioned`.
        slopes = encoding.derivatives(*task.gradients) / unit.span
        known = np.isfinite(slopes[: len(y)])
        sizes = np.sqrt((np.nan_to_num(slopes[: len(y)]) ** 2).sum(axis=0) / np.maximum(known.sum(axis=0), 1))
        shrinkage = np.where(known.any(axis=0), np.clip(sizes / (_FLAT * sizes.max() or 1), 1e-4, 1), 1)
        encoding, slopes = replace(encoding, std=encoding.std / shrinkage), slopes / shrinkage
        steepest = np.argsort(-sizes, kind="stable")[:_MOST_INPUTS]
        columns = sorted(
            steepest[shrinkage[steepest] * known.sum(axis=0).astype(bool)[steepest] > 1e-4].tolist()
        )
        derivatives = _first(slopes[: len(y)][few][:, columns], columns, _MOST_DERIVATIVES_FOR_TUNING)
        earlier = (
            previous.scores
            if previous and previous.derivative_nugget and derivatives.rows and columns
            else None
        )
        found = maximise(
            encoding(x[few]),
            unit(y[few]),
            form,
            earlier,
            None,
            derivatives if derivatives.values.size else None,
        )
        warp = replace(unit, margins=found.margins).standardising(y[few])
        tuning = (found.metrics, found.scales, found.noise, found.converged, found.scores)
        return cls(x, y, encoding, warp, *tuning, slopes[:, columns], columns, found.derivative_noise)

    def restricted(self, rows: Array) -> Self:
        return replace(super().restricted(rows), slopes=self.slopes[rows])

    def leave_one_out(self) -> tuple[Array, Array]:
        """A run's derivatives leave with it."""
        precision = linalg.cho_solve((self._root(), True), np.eye(len(self._weights)))
        owners = np.append(np.arange(len(self.y)), np.repeat(self._derivatives.rows, len(self.columns)))
        errors, variances = np.empty((2, len(self.y)))
        for run in range(len(self.y)):
            own = np.flatnonzero(owners == run)
            covariance = np.linalg.inv(precision[np.ix_(own, own)])[0]
            errors[run], variances[run] = covariance @ self._weights[own], abs(covariance[0])
        return self.warp.lowest + self.warp.inverse(self.warp(self.y) - errors), errors / np.sqrt(variances)

    def describe(self) -> str:
        return f"gradients with a {super().describe()}"

    @cached_property
    def _derivatives(self) -> Derivatives:
        values = self.slopes[: len(self.y)] * self.warp.slope(self.y)[:, None]
        return _first(values, self.columns, _MOST_DERIVATIVES)

    def _observed(self) -> tuple[Array, Array]:
        (values, variances), derivatives = super()._observed(), self._derivatives.values.ravel()
        return np.append(values, derivatives), np.append(
            variances, np.full(len(derivatives), self.derivative_nugget)
        )

    def _features_observed(self, frequencies: Array, phases: Array) -> Array:
        sines = np.sin(self._centres[self._derivatives.rows] @ frequencies + phases)
        derivatives = -sines[:, None] * (self.metrics[0][:, self.columns].T @ frequencies)
        return np.vstack(
            [super()._features_observed(frequencies, phases), derivatives.reshape(-1, len(phases))]
        )

    def _root(self) -> Array:
        if not self._derivatives.values.size:
            return super()._root()
        matrix = self._derivatives.joint_covariance(
            np, self.encoding(self.x), self.metrics[0], self.scales[0]
        )
        return stable_cholesky(matrix + np.diag(self._observed()[1]))

    def _sum_of_kernels(self, placed: Array, weights: Array) -> Array:
        """A run's derivatives add 5/3 scale (1 + r) exp(-r) (p - p_run)·b, with b a vector that they set."""
        values, rows = super()._sum_of_kernels(placed, weights[: len(self.y)]), self._derivatives.rows
        if not self._derivatives.values.size:
            return values
        # The columns of M that have derivatives span all the b, so the sum is taken in their coordinates.
        own, centres = self.metrics[0][:, self.columns], self._centres[rows]
        of_derivatives = weights[len(self.y) :].reshape(len(rows), len(self.columns), -1)
        offsets = np.einsum("iq,iqc->ic", centres @ own, of_derivatives)
        stacked = np.concatenate([of_derivatives, -offsets[:, None]], axis=1).reshape(len(rows), -1)
        for some in chunks(len(placed), 512):
            points = placed[some]
            r = np.sqrt(
                5 * abs((points**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1) - 2 * points @ centres.T)
            )
            sums = ((1 + r) * np.exp(-r) @ stacked).reshape(len(points), 1 + len(self.columns), -1)
            added = np.einsum("nq,nqc->nc", np.pad(points @ own, ((0, 0), (0, 1)), constant_values=1), sums)
            values[some] += 5 / 3 * self.scales[0] * added.reshape(values[some].shape)
        return values


def _first(values: Array, columns: list[int], most: int) -> Derivatives:
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))[: most // max(len(columns), 1)]
    return Derivatives(rows.tolist(), columns, values[rows])
