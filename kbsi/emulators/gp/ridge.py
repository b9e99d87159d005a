"""A main effect along one learned direction through the inputs.

An output that mostly follows a weighted sum of its inputs has interactions of every order, which a product
over inputs learns slowly. Here that sum counts as one more input, with a main effect only.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from kbsi.base.arrays import Array
from kbsi.emulators.gp.basis import Basis, basis_for
from kbsi.inputs.marginals import ScipyMarginal

REACH = 5.0  # standard deviations; further out the effect stays level


@dataclass(frozen=True)
class Ridge:
    basis: Basis
    direction: Array  # (d,), over the inputs' standardised coordinates; zero for labels
    wobble: Array  # (d, d), a square root of the direction's posterior covariance

    def position(self, features: Array) -> Array:
        return self.direction @ features[:, :, 1]

    def at(self, position: Array) -> Array:
        return self.basis(np.clip(position, -REACH, REACH))

    def changes(self, directions: Array, coordinates: Array, effect: Array) -> Array:
        """(N, c): how the effect changes at the coordinates (d, N) along other directions (d, c)."""
        own = self.at(self.direction @ coordinates) @ effect
        return np.column_stack([self.at(other @ coordinates) @ effect - own for other in directions.T])

    def turns_causing(
        self, error: float, coordinates: Array, effect: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """(d, count): random turns of the direction that change the effect by this mean square."""
        own = self.direction[:, None]
        turns = rng.standard_normal((len(own), count)) * (own != 0)
        turns -= own * (own.T @ turns) / (own**2).sum()
        turns *= np.sqrt((own**2).sum() * count / ((turns**2).sum() or 1))
        angles, some = np.logspace(-6, -0.5, 12), coordinates[:, :200]
        caused = [np.mean(self.changes(own + angle * turns[:, :8], some, effect) ** 2) for angle in angles]
        return turns * np.interp(np.sqrt(error), np.sqrt(np.maximum.accumulate(caused)), angles)

    def appended(self, features: Array) -> Array:
        """(d, N, columns) to (d + 1, N, columns)."""
        return np.concatenate([features, self.at(self.position(features))[None]])


def ridge_along(direction: Array, width: int) -> Ridge:
    return Ridge(basis_for(ScipyMarginal(stats.norm()), width), direction, np.zeros((len(direction),) * 2))
