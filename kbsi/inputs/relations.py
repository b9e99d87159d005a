"""Linear relations among inputs, such as fractions that add up to 1."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from kbsi.base.arrays import Array
from kbsi.inputs.dependence import SavedArray


@dataclass(frozen=True)
class Relations:
    """x @ coefficients.T = totals. A copula comes only close to that, so its points are moved onto it."""

    coefficients: SavedArray  # (relations, d)
    totals: SavedArray
    scales: SavedArray  # (d,): each input's standard deviation, in which a move is measured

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
