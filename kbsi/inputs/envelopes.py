"""Parts of the unit cube that enclose a region, and in which points are easy to draw, given any others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from kbsi.base.arrays import Array
from kbsi.inputs.dependence import Copula
from kbsi.inputs.marginals import EDGE

_MARGIN = 0.1  # for the points that a sample has missed
_SCORES = np.linspace(-8, 8, 2**12)


@dataclass(frozen=True, eq=False)
class Cells(Copula):
    """The uniform law on some cells of the unit cube."""

    members: tuple[int, ...]
    inside: Array  # with an axis for each member
    _counts: dict[tuple[int, ...], Array] = field(default_factory=dict)

    def couple(self, given: Sequence[int], for_given: Array, for_rest: Array) -> dict[int, Array]:
        side, coupled, slab = len(self.inside), {}, np.zeros((), int)
        for j, before in self._in_turn(given):
            start, stop = before[slab * side], before[(slab + 1) * side]
            place = start + (stop - start) * (for_given if j in given else for_rest)[..., j]
            slab = (
                np.searchsorted(before, place.astype(before.dtype), "right").clip(
                    slab * side + 1, (slab + 1) * side
                )
                - 1
            )
            within = (place - before[slab]) / np.maximum(before[slab + 1] - before[slab], 1)
            coupled[j] = (slab % side + within) / side
        return coupled

    def innovations(self, given: Sequence[int], unit: Array) -> Array:
        side, independent, slab = len(self.inside), unit.copy(), np.zeros(len(unit), int)
        for j, before in self._in_turn(given):
            start, stop = before[slab * side], before[(slab + 1) * side]
            cell = np.minimum(unit[:, j] * side, side - 1).astype(int)
            slab = slab * side + cell
            place = before[slab] + (before[slab + 1] - before[slab]) * (unit[:, j] * side - cell)
            independent[:, j] = (place - start) / np.maximum(stop - start, 1)
        return independent

    def _in_turn(self, given: Sequence[int]) -> list[tuple[int, Array]]:
        """Returns each member with the number of cells before each slab that it and the earlier ones span."""
        order = tuple(self.order(given))
        if order not in self._counts:
            inside = self.inside.transpose([self.members.index(j) for j in order])
            self._counts[order] = np.append(np.int32(0), inside.cumsum(dtype=np.int32))
        counts, side = self._counts[order], len(self.inside)
        return [(j, counts[:: side ** (len(order) - k)]) for k, j in enumerate(order, 1)]


@dataclass(frozen=True, eq=False)
class HalfSpace(Copula):
    """The uniform law where the members' normal scores z have direction · z > least."""

    members: tuple[int, ...]
    direction: Array  # of length 1, and nowhere 0
    least: float

    @staticmethod
    def around(unit: Array) -> HalfSpace:
        """Returns a half-space that holds all these points, (N, members), and faces their centre."""
        scores = ndtri(np.clip(unit, EDGE, 1 - EDGE))
        direction = scores.mean(axis=0) / np.linalg.norm(scores.mean(axis=0))
        return HalfSpace(tuple(range(unit.shape[1])), direction, float((scores @ direction).min()) - _MARGIN)

    def couple(self, given: Sequence[int], for_given: Array, for_rest: Array) -> dict[int, Array]:
        """Moves the given scores, and then the others, along their own part of the direction."""
        is_given = np.isin(self.members, list(given))
        coupled: dict[int, Array] = {}
        lacking: Array | float = self.least
        for own, unit in ((is_given, for_given), (~is_given, for_rest)):
            if not own.any():
                continue
            members, size = np.array(self.members)[own], np.linalg.norm(self.direction[own])
            scores = ndtri(np.clip(unit[..., members], EDGE, 1 - EDGE))
            along = scores @ self.direction[own] / size
            if coupled or own.all():  # a normal law that is cut off where the sum falls short
                moved = -ndtri_exp(log_ndtr(-along) + log_ndtr(-lacking / size))
            else:  # a normal law times the chance that the others make up the sum
                others = np.linalg.norm(self.direction[~own])
                mass = np.cumsum(np.exp(log_ndtr((size * _SCORES - self.least) / others) - _SCORES**2 / 2))
                moved = np.interp(ndtr(along), mass / mass[-1], _SCORES + np.diff(_SCORES)[0] / 2)
            scores = scores + (moved - along)[..., None] * self.direction[own] / size
            coupled |= zip(members.tolist(), np.moveaxis(ndtr(scores), -1, 0), strict=True)
            lacking = self.least - size * moved
        return coupled

    def innovations(self, given: Sequence[int], unit: Array) -> Array:
        raise NotImplementedError  # only the tests ask for them, and a law given an event has none
