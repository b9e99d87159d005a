"""One input's basis: orthonormal polynomials for smooth effects, and cosines for rough ones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.emulators.base import State
from kbsi.emulators.coordinates import Coordinate, coordinate_for
from kbsi.inputs.marginals import Marginal

DEGREE = 16
COSINES = 43
# Every input has the same columns, so that they stack. Those that it cannot use are zero.
POLYNOMIAL, COSINE, RAW = slice(1, 1 + DEGREE), slice(1 + DEGREE, 1 + DEGREE + COSINES), 1 + DEGREE + COSINES
STEP, KINK, IN_GAP = RAW + 1, RAW + 2, RAW + 3
WIDTH = IN_GAP + 1  # column 0 is the constant


@dataclass(frozen=True)
class Basis:
    coordinate: Coordinate
    recurrence: Array  # (degree, 2): the polynomials' three-term recurrence
    knots: Array  # (2, K): the coordinate against the cosines' phase in [0, 1]
    shift: Array  # (columns,), so that each column has mean zero
    factor: Array  # (columns,)
    gap: tuple[float, float] | None = None  # in the coordinate: somewhere in it the output jumps or bends

    def __call__(self, x: Array) -> Array:
        """(N,) to (N, columns)."""
        return (self._plain(x).T - self.shift) * self.factor

    @staticmethod
    def from_state(state: State) -> Basis:
        return replace(Basis(**state), coordinate=Coordinate(**state["coordinate"]))

    @property
    def degree(self) -> int:
        return len(self.recurrence)

    @property
    def labelled(self) -> bool:
        return self.coordinate.kind == "label"

    def _plain(self, x: Array) -> Array:
        columns = np.zeros((len(self.factor), len(x)))
        columns[0] = 1
        if self.labelled:
            columns[1 + np.round(x).astype(int), np.arange(len(x))] = 1
            return columns
        t, before = self.coordinate(x), 0.0
        for p, (centre, norm) in enumerate(self.recurrence):
            columns[p + 1] = ((t - centre) * columns[p] - before * columns[p - 1]) / norm
            before = norm
        cosines = columns[COSINE]
        cosines[0] = np.cos(np.pi * np.interp(t, *self.knots))
        cosines[1] = 2 * cosines[0] ** 2 - 1
        for p in range(2, COSINES):
            cosines[p] = 2 * cosines[0] * cosines[p - 1] - cosines[p - 2]
        columns[RAW] = (x - self.coordinate.origin) / self.coordinate.scale
        if self.gap:
            middle = sum(self.gap) / 2
            columns[STEP], columns[KINK] = t > middle, abs(t - middle)
            # Zero at every run, so it keeps its prior: the uncertainty about where in the gap the step is.
            columns[IN_GAP] = (t > self.gap[0]) & (t < self.gap[1])
        return columns

    def broken_at(self, gap: tuple[float, float] | None, x: Array) -> Basis:
        """With a step and a kink in the gap, standardised over the runs x; or with neither."""
        shift, factor = self.shift.copy(), self.factor.copy()
        shift[STEP : IN_GAP + 1] = factor[STEP : IN_GAP + 1] = 0
        if gap:
            columns = replace(self, gap=gap)._plain(x)[[STEP, KINK]]
            shift[[STEP, KINK]], factor[[STEP, KINK]] = columns.mean(axis=1), 1 / columns.std(axis=1)
            factor[IN_GAP] = 0.4 * factor[STEP]
        return replace(self, shift=shift, factor=factor, gap=gap)


def basis_for(marginal: Marginal, width: int, ratios: bool = False) -> Basis:
    coordinate = coordinate_for(marginal, ratios)
    nodes, weights = marginal.quadrature(2048)
    t, factor = coordinate(nodes), np.zeros(width)
    recurrence, knots = np.zeros((0, 2)), np.zeros((2, 0))
    if coordinate.kind == "label":
        factor[1 : 1 + len(nodes)] = 1
    else:
        recurrence = _recurrence(t, weights, min(DEGREE, len(nodes) - 1))
        # Halfway between even in probability and even in the coordinate, so that tails get some detail.
        mass = np.cumsum(weights) - weights / 2
        at = np.unique(np.interp([1e-3, 0.01, *np.linspace(0.05, 0.95, 10), 0.99, 0.999], mass, t))
        at = np.concatenate([t[:1], at[1:-1], t[-1:]]) if np.ptp(t) < 1.05 * np.ptp(at) or len(at) < 2 else at
        knots = np.stack([at, (np.interp(at, t, mass) + (at - at[0]) / np.ptp(at)) / 2])
        factor[1 : 1 + len(recurrence)] = 1
        factor[COSINE][: len(nodes) - 1] = np.sqrt(2) * (len(nodes) > 3)
        if coordinate.kind != "linear":  # many models are linear in the input itself, however skewed it is
            factor[RAW] = 1 / np.subtract(*marginal.ppf(np.array([0.95, 0.05]))) * abs(coordinate.scale) * 3
    shift = Basis(coordinate, recurrence, knots, np.zeros(width), np.ones(width))(nodes).T @ weights
    shift[0], factor[0] = 0, 1
    return Basis(coordinate, recurrence, knots, shift, factor)


def _recurrence(t: Array, weights: Array, degree: int) -> Array:
    """Stieltjes' procedure."""
    rows, current, previous, norm = [], np.ones_like(t), np.zeros_like(t), 0.0
    for _ in range(degree):
        centre = weights @ (t * current**2)
        following = (t - centre) * current - norm * previous
        norm = np.sqrt(weights @ following**2)
        rows.append((centre, norm))
        current, previous = following / norm, current
    return np.array(rows)


def features(bases: list[Basis], x: Array) -> Array:
    """(N, d) to (d, N, columns)."""
    return np.stack([basis(x[:, j]) for j, basis in enumerate(bases)])
