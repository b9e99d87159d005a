"""An emulator's AFs from grids y[i, j] = g(X_u,i, Z_j), as in `kbsi.anova.grid`.

Here a point costs little and need not be stored, so the rows are weighted. They lie closer together in an
input's tails, which otherwise leave most of the error.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from kbsi.anova.functionals import AfSample, Role
from kbsi.anova.grid import all_pairs, positions
from kbsi.base.arrays import Array, chunks, generator
from kbsi.emulators.integration import Points, grid_shape, kept_values
from kbsi.inputs.law import InputSubset
from kbsi.inputs.marginals import Discrete, Marginal

_POINTS_AT_ONCE = 2**15


@dataclass(frozen=True)
class _Side:
    """The values of one input, or of a group, in each of the grids."""

    units: Array  # (grids, K, width)
    weights: Array  # (K,)
    halves: list[slice]  # of the rows, for the grids with sides half as long


@dataclass(frozen=True)
class Grids:
    """Some grids of one subset. Each is a valid sample alone, and together they have finer strata."""

    points: Points
    subset: InputSubset
    level: int
    count: int

    @cached_property
    def _sides(self) -> list[_Side]:
        """Returns the values along each side. A pair has two sides, and its rows are all their pairs."""
        law = self.points.law
        members = self.subset.members
        rows = grid_shape(self.subset, self.level)[0]
        if len(members) > 1 and not self.subset.interaction:
            units = self.points.units("u", self.count * rows).reshape(self.count, rows, -1)
            return [_Side(units, np.full(rows, 1 / rows), [slice(rows // 2), slice(rows // 2, None)])]
        return [self._side(law.marginals[j], rows, generator(self.points.seed, "rows", j)) for j in members]

    def _side(self, marginal: Marginal, rows: int, rng: np.random.Generator) -> _Side:
        if (
            isinstance(marginal, Discrete)
            and self.subset.independent_of_rest
            and len(marginal.values) <= rows
        ):
            weights = marginal.probabilities
            places = np.full((self.count, 1), 0.5)
            halves = [slice(None)]
        else:
            weights = -np.diff(np.cos(np.linspace(0, np.pi, rows + 1))) / 2
            # Within its stratum each grid's row has a part of its own. A single grid has the middle.
            parts = rng.permuted(np.tile(np.arange(self.count), (rows, 1)), axis=1).T
            places = (parts + (rng.random(parts.shape) if self.count > 1 else 0.5)) / self.count
            halves = [slice(0, None, 2), slice(1, None, 2)]
        units = np.cumsum(weights) - weights * (1 - places)
        return _Side(np.repeat(units[..., None], self.points.law.width, axis=-1), weights, halves)

    @cached_property
    def _for_u(self) -> Array:
        """Returns the unit coordinates that give X_u in each row of each grid, (grids, K, width)."""
        units = [side.units for side in self._sides]
        return all_pairs(self.subset, *units) if self.subset.interaction else units[0]

    @property
    def shape(self) -> tuple[int, int]:
        return self._for_u.shape[1], grid_shape(self.subset, self.level)[1]

    @property
    def row_weights(self) -> Array:
        return _flat([side.weights for side in self._sides])

    def batches(self) -> Iterator[Array]:
        """Yields the points of some grids at a time, row by row."""
        law = self.points.law
        (rows, columns) = self.shape
        members = list(self.subset.members)
        for some in chunks(self.count, _POINTS_AT_ONCE // (rows * columns)):
            if self.subset.independent_of_rest and not (law.tied and len(members) > 1):
                z = self.points.sample("z", self.count * columns).T.reshape(-1, self.count, 1, columns)
                by_input = np.repeat(z[:, some], rows, axis=2)
                for j in members:
                    by_input[j] = law.marginals[j].ppf(self._for_u[some, :, None, j])
                yield by_input.reshape(law.d, -1).T
            else:
                for_z = self.points.units("z", self.count * columns).reshape(self.count, 1, columns, -1)
                yield law.points(self.subset, self._for_u[some, :, None], for_z[some]).reshape(-1, law.d)

    def rows_at_columns(self) -> Array:
        """Returns a single independent input's value at every cell, (K, grids × N)."""
        (j,) = self.subset.members
        return np.repeat(self.points.law.marginals[j].ppf(self._for_u[..., j]).T, self.shape[1], axis=1)

    def positions(self) -> Array | None:
        return positions(self.points.law, self.subset, self._for_u)

    def samples(self, number: int, role: Role, y: Array) -> Iterator[AfSample]:
        """Yields the AF sample of the values y, (c, k, K, N), which have a copy for each grid or path.

        For replicates it then yields the sample on grids with sides half as long, which shows the bias.
        """
        weights = [side.weights for side in self._sides]
        row_means = y.mean(axis=-1)
        mass = self.row_weights
        first = self._first_order(row_means, weights)
        masses = np.tile(mass, (len(y), 1))
        centre = (row_means @ mass)[..., None]
        rows, columns = self._kept(role)
        # Only the laws have no pick-freeze sample, and so need a variance of the output from their grid.
        output = (y[:, :, rows, columns] - centre).mT if role == "laws" else None
        if self.subset.interaction:
            yield AfSample(number, role, first, (row_means - centre).mT, output, masses)
        else:
            total = y[:, :, rows, columns] - (mass @ y)[..., columns]
            yield AfSample(number, role, first, total.mT, output, masses)
        if role == "replicates":
            yield self._on_half_grids(number, y)

    def _first_order(self, row_means: Array, weights: list[Array]) -> Array:
        """Centres the row means (c, k, K) along each side, and returns (c, K, k)."""
        effect = row_means.reshape(*row_means.shape[:2], *map(len, weights))
        effect = effect - (effect @ weights[-1])[..., None]
        if self.subset.interaction:
            effect = effect - (weights[0] @ effect)[:, :, None]
        return np.asarray(effect.reshape(row_means.shape).mT)

    def _kept(self, role: Role) -> tuple[Array, Array]:
        """Returns the rows and columns of some cells, each row as often as its weight says."""
        count = kept_values(role, self.level)
        rows = np.searchsorted(np.cumsum(self.row_weights), (np.arange(count) + 0.5) / count)
        return rows, np.arange(count) % self.shape[1]

    def _on_half_grids(self, number: int, y: Array) -> AfSample:
        by_columns = y.reshape(*y.shape[:3], 2, -1).mean(axis=-1)
        means = np.concatenate([by_columns[..., 0], by_columns[..., 1]])
        means = means.reshape(*means.shape[:2], *(len(side.weights) for side in self._sides))
        firsts, masses = [], []
        for half in range(2):
            rows = [side.halves[half % len(side.halves)] for side in self._sides]
            weights = [
                side.weights[own] / side.weights[own].sum()
                for side, own in zip(self._sides, rows, strict=True)
            ]
            firsts.append(self._first_order(means[:, :, *rows].reshape(*means.shape[:2], -1), weights))
            masses.append(np.tile(_flat(weights), (len(means), 1)))
        first = np.concatenate(firsts)
        mass = np.concatenate(masses)
        if self.subset.interaction:
            return AfSample(number, "half_grids", first, first, None, mass)
        # These are the same cells as in the whole grid, so that only the bias differs.
        side = self._sides[0]
        (rows_kept, columns) = self._kept("replicates")
        half_of_row = np.zeros(len(side.weights), int)
        column_means = []
        for half, own in enumerate(side.halves):
            half_of_row[own] = half
            column_means.append(side.weights[own] / side.weights[own].sum() @ y[:, :, own])
        total = (
            y[:, :, rows_kept, columns]
            - np.stack(column_means, axis=2)[:, :, half_of_row[rows_kept], columns]
        )
        return AfSample(number, "half_grids", first, total.mT, None, mass)


def _flat(weights: list[Array]) -> Array:
    """Returns the rows' weights, from those of the sides."""
    return np.asarray(reduce(np.multiply.outer, weights)).ravel()
