"""The form in which every method hands its AFs on. Nothing in it depends on a kernel."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from kbsi.arrays import Array

Role = Literal["sample", "coarse", "paths"]


@dataclass(frozen=True)
class SampleBlock:
    """Samples of the two AFs and of the centred output, each (c, N, n).

    By role, the c copies are:
    sample  independent replicates, whose scatter gives the sampling error;
    coarse  the same runs in smaller grids, which shows the bias of a finite grid;
    paths   an emulator's mean, then its random paths, all at the same points.
    """

    split: int
    role: Role
    first: Array
    total: Array
    output: Array
    first_weights: Array | None = None  # (c, N); None for equal weights
    weights: Array | None = None  # of `total` and `output`
    at: Array | None = None  # (c or 1, N), for a single input its value at each sample of `first`


@dataclass(frozen=True)
class SwapBlock:
    """Pick-freeze outputs, each (c, N, n): they give the AFs' covariances, more precisely than samples do."""

    split: int
    a: Array
    b: Array
    mixed: Array  # X_u from b and Z from a
    # (c, 3, n) or (3, n), added to the first-order, total and output variances: a control variate, or noise.
    adjustment: Array | None = None

    def factors(self) -> list[tuple[Array, Array]]:
        """For first, total and output, two arrays whose mean product is the covariance."""
        kept = np.isfinite(self.a + self.b + self.mixed).all(axis=-1, keepdims=True)
        a, b, mixed = (np.where(kept, y, 0) for y in (self.a, self.b, self.mixed))
        change, gap = mixed - a, b - a
        return [(b, change), (change, change / 2), (gap, gap / 2)]


@dataclass(frozen=True)
class PairBlock:
    """The paper's independent pairs, each (c, 2, m, n).

    Copies after the first leave out part of the inner sample.
    """

    split: int
    first: Array
    total: Array
    output: Array


Block = SampleBlock | SwapBlock | PairBlock


@dataclass(frozen=True)
class Functionals:
    """A method's AFs, as a stream of blocks in the order of the splits."""

    reference: Array  # (N, n), a plain sample of the centred output; all zero for a constant one
    blocks: Iterable[Block]
    # Where given, the values above are components, and outputs = values @ loadings.
    loadings: Array | None = None
