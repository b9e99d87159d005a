"""The paper's estimator: m independent pairs of AF values, each from an inner sample of m1 runs."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from kbsi.anova.direct import centre_and_reference, lane_name
from kbsi.anova.functionals import Block, Functionals, PairBlock
from kbsi.anova.grid import at_rounding_level
from kbsi.arrays import Array, chunks, generator
from kbsi.inputs.design import LANE_SIZE, Design
from kbsi.inputs.law import InputLaw, Split

INNER_PARTS = 8  # for a jackknife over the inner sample


def paired_cost(splits: int, m1: int, m: int, M: int) -> int:
    return splits * 2 * m * (2 * m1 + 1) + 2 * M + m1


def _inner_means(y: Array) -> Array:
    """From (N, m1, n), the mean over the inner sample, then the means that leave out one part of it."""
    starts = np.arange(INNER_PARTS) * y.shape[1] // INNER_PARTS
    kept = np.isfinite(y)
    origin = np.fmin.reduce(y, axis=1, keepdims=True)  # a large offset would cost the sums their digits
    sums, counts = (
        np.add.reduceat(v, starts, axis=1, dtype=float) for v in (np.where(kept, y - origin, 0), kept)
    )
    sums, counts = (v.sum(1, keepdims=True) - np.pad(v, ((0, 0), (1, 0), (0, 0))) for v in (sums, counts))
    return np.moveaxis(origin + sums / np.where(counts > 0, counts, np.nan), 1, 0)


def _in_pairs(values: Array) -> Array:
    """(c, 2m, n) to (c, 2, m, n), without the pairs that a failed run spoils."""
    pairs = np.moveaxis(values.reshape(len(values), -1, 2, values.shape[-1]), 2, 1)
    return pairs[:, :, np.isfinite(pairs).all(axis=(0, 1, 3))]


class PairedEstimator:
    def __init__(self, law: InputLaw, splits: list[Split], m1: int, m: int, M: int, seed: int) -> None:
        self._law, self._m1 = law, m1
        self.design = Design()
        inner_u, inner_z, outer_u, outer_z, plain = (
            generator(seed, "paired", k).random((count, law.width))
            for k, count in enumerate((m1, m1, 2 * m, 2 * m, 2 * M))
        )
        self._plain = self.design.add("pair-outputs", 2 * M, partial(law.sample, plain))
        self._centre = self.design.add("pair-centre", m1, partial(law.sample, inner_z))
        self._rows = []
        for split in splits:
            own = self._add(split, "own", outer_u, outer_z)
            given_u, given_z = [], []
            for rows in chunks(2 * m, LANE_SIZE // m1):
                given_u.append(self._add(split, f"u{rows.start}", outer_u[rows, None], inner_z[None]))
                given_z.append(self._add(split, f"z{rows.start}", inner_u[None], outer_z[rows, None]))
            self._rows.append((own, given_u, given_z))

    def functionals(self, y: Array) -> Functionals:
        return Functionals(centre_and_reference(y[self._plain])[1], self._blocks(y))

    def _add(self, split: Split, part: str, for_u: Array, for_z: Array) -> slice:
        size = int(np.prod(np.broadcast_shapes(for_u.shape, for_z.shape)[:-1]))
        return self.design.add(
            f"pair-{lane_name(split)}-{part}",
            size,
            lambda: self._law.points(split, for_u, for_z).reshape(size, -1),
        )

    def _means(self, y: Array, lanes: list[slice]) -> Array:
        grids = (y[rows].reshape((rows.stop - rows.start) // self._m1, self._m1, -1) for rows in lanes)
        return np.concatenate([_inner_means(grid) for grid in grids], axis=1)

    def _blocks(self, y: Array) -> Iterator[Block]:
        centre = self._means(y, [self._centre])
        output = _in_pairs(y[self._plain] - centre)
        for index, (own, given_u, given_z) in enumerate(self._rows):
            total = y[own] - self._means(y, given_z)
            active = ~at_rounding_level(total[0], y[own], (0,))
            # The mean of E[g | X_u] over all 2m values shares its inner sample, so their errors cancel.
            first = self._means(y, given_u)
            first -= np.nanmean(first, axis=1, keepdims=True)
            yield PairBlock(index, _in_pairs(first * active), _in_pairs(total * active), output)
