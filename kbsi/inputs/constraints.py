"""Linear relations among inputs, such as fractions that add up to 1, or lower < upper."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from kbsi.base.arrays import Array


@dataclass(frozen=True)
class Constraints:
    """x @ coefficients.T = totals. A copula comes only close to that, so its points are moved onto it."""

    coefficients: Array  # (relations, d)
    totals: Array
    scales: Array  # (d,): each input's standard deviation, in which a move is measured

    @property
    def members(self) -> list[int]:
        return list(np.flatnonzero(self.coefficients.any(axis=0)).tolist())

    def applied(self, x: Array, given: Collection[int]) -> Array:
        """Returns x after the shortest move onto the relations.

        The given inputs move only for a relation among themselves.
        """
        is_given = np.isin(np.arange(len(self.scales)), list(given))
        among_given = ~self.coefficients[:, ~is_given].any(axis=1)
        for rows, movable in ((among_given, is_given), (~among_given, ~is_given)):
            if rows.any():
                coefficients = self.coefficients[rows]
                scales = self.scales * movable
                residuals = self.totals[rows] - x @ coefficients.T
                x = x + residuals @ np.linalg.pinv(coefficients * scales).T * scales
        return x


@dataclass(frozen=True)
class Edge:
    """The height x @ normal has a largest value. Near it, a copula's heights are mapped to those observed."""

    normal: Array  # (d,)
    fitted: Array  # rising quantiles of the height under the copula
    observed: Array  # the same quantiles among the rows, up to the edge itself
    scales: Array

    @property
    def members(self) -> list[int]:
        return list(np.flatnonzero(self.normal).tolist())

    def applied(self, x: Array, given: Collection[int]) -> Array:
        heights = x @ self.normal
        mapped = np.where(heights > self.fitted[0], np.interp(heights, self.fitted, self.observed), heights)
        return self._moved(x, given, mapped - heights)

    def enforced(self, x: Array, given: Collection[int]) -> Array:
        """Reflects the points that lie past the edge."""
        return self._moved(x, given, -2 * np.maximum(x @ self.normal - self.observed[-1], 0))

    def _moved(self, x: Array, given: Collection[int], change: Array) -> Array:
        """Returns x with its height changed by `change`. Given inputs move only if the edge has no others."""
        movable = [j for j in self.members if j not in given] or self.members
        direction = self.normal * self.scales**2 * np.isin(np.arange(len(self.normal)), movable)
        return np.asarray(x + change[..., None] * direction / (direction @ self.normal))
