"""The default direct estimator.

About half of the budget goes to independent grids, which give whole AF samples. The other half goes to
pick-freeze runs, which give their covariances about ten times more precisely. The design is the same for all
kernels, so a new kernel costs no run, and a larger budget keeps every run of a smaller one.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from kbsi.anova.control import BINS, Surrogate, controlled, tabulated
from kbsi.anova.functionals import Block, Functionals, SwapBlock
from kbsi.anova.grid import at_rounding_level, grid_block, grid_shape, grid_units, positions, quarters
from kbsi.arrays import Array, chunks, generator, varies
from kbsi.errors import InputError, StudyError
from kbsi.inputs.design import LANE_SIZE, Design
from kbsi.inputs.law import InputLaw, Split
from kbsi.inputs.sequences import sobol_pairs

REPLICATES = 8
_SWAP_LANE = 2**16
_MOST_CONTROLLED = 8


@dataclass(frozen=True)
class Sizes:
    swaps: int = REPLICATES  # pick-freeze points
    cells: int = 4  # of one grid
    grids: int = REPLICATES  # for each split


def _distinct(splits: list[Split]) -> dict[str, Split]:
    """A group can be one input, or another group, under a new name. It then shares their runs."""
    return {lane_name(split): split for split in splits}


def _costs(sizes: Sizes, law: InputLaw, splits: list[Split]) -> tuple[int, int]:
    splits = list(_distinct(splits).values())
    # With dependence a split cannot share the two base samples, since it orders the inputs in its own way.
    swaps = sum(1 if split.closed else 3 for split in splits) + 2 * any(split.closed for split in splits)
    return swaps * sizes.swaps, sizes.grids * sum(
        math.prod(grid_shape(law, split, sizes.cells)[:2]) for split in splits
    )


def ladder(law: InputLaw, splits: list[Split], budget: int) -> list[tuple[Sizes, int]]:
    """Every design within the budget, with its cost. Each holds the runs of the one before."""
    sizes, steps = Sizes(), []
    while (cost := sum(_costs(sizes, law, splits))) <= budget:
        steps.append((sizes, cost))
        more_swaps = replace(sizes, swaps=sizes.swaps + min(sizes.swaps, _SWAP_LANE))
        more_grid = replace(sizes, cells=2 * sizes.cells)
        if sizes.cells >= LANE_SIZE // 2:
            more_grid = replace(sizes, grids=sizes.grids + 1)
        sizes = (
            more_swaps
            if _costs(more_swaps, law, splits)[0] <= 1.4 * _costs(more_grid, law, splits)[1]
            else more_grid
        )
    if not steps:
        raise InputError(
            f"methods.direct.runs: {budget:,} is too few for these inputs. Allow at least {cost:,} runs, or "
            "use the gp method, which needs far fewer."
        )
    return steps


def lane_name(split: Split) -> str:
    return ("last-" if split.last else "") + "-".join(map(str, split.members))


def centre_and_reference(sample: Array) -> tuple[Array, Array]:
    """The mean of the good runs in a plain sample, and those runs centred."""
    sample = sample[np.isfinite(sample).all(axis=1)]
    if len(sample) < 4:
        raise StudyError("Too few runs succeeded to compute any index. Mend the model, or narrow the inputs.")
    centre = sample[0] + (sample - sample[0]).mean(axis=0)
    return centre, (sample - centre) * varies(sample)


def swap_block(split: int, a: Array, b: Array, mixed: Array, centre: Array, copies: int) -> SwapBlock:
    """From pick-freeze outputs (N, n). Consecutive runs of Sobol' points serve as the replicates."""
    mixed = np.where(at_rounding_level(mixed - a, a, (0,)) & np.isfinite(mixed), a, mixed)
    a, b, mixed = ((y - centre).reshape(copies, -1, y.shape[-1]) for y in (a, b, mixed))
    return SwapBlock(split, a, b, mixed)


class GridEstimator:
    def __init__(self, law: InputLaw, splits: list[Split], budget: int, seed: int) -> None:
        self._law, self._splits, self._seed = law, splits, seed
        self.sizes = ladder(law, splits, budget)[-1][0]
        self.design = Design()
        self._units = lru_cache(maxsize=1)(self._swap_units)
        self._samples = lru_cache(maxsize=1)(lambda start: [law.sample(u) for u in self._units(start)])
        self._swap_rows: list[list[list[slice]]] = [[] for _ in splits]
        for rows in chunks(self.sizes.swaps, _SWAP_LANE):
            self._add_swaps(rows.start, rows.stop - rows.start)
        grids = {
            name: [self._add_grid(split, k) for k in range(self.sizes.grids)]
            for name, split in _distinct(splits).items()
        }
        self._grid_rows = [grids[lane_name(split)] for split in splits]

    def functionals(self, y: Array) -> Functionals:
        assert len(y) == self.design.size
        a, b, _ = self._swap_rows[0][0]
        centre, reference = centre_and_reference(np.concatenate([y[a], y[b]]))
        return Functionals(reference, self._blocks(y, centre))

    def _swap_units(self, start: int) -> tuple[Array, Array]:
        count = min(self.sizes.swaps, _SWAP_LANE)
        return sobol_pairs(self._law.width, count, generator(self._seed, "swap"), start)

    def _swap_points(self, split: Split, start: int, u_from: int, z_from: int) -> Array:
        if split.closed:
            samples = self._samples(start)
            return np.where(self._law.mask(split), samples[u_from], samples[z_from])
        return self._law.points(split, self._units(start)[u_from], self._units(start)[z_from])

    def _add_swaps(self, start: int, count: int) -> None:
        lanes: dict[str, slice] = {}
        for split, found in zip(self._splits, self._swap_rows, strict=True):
            found.append([])
            for u_from, z_from in ((0, 0), (1, 1), (1, 0)):
                owner = "shared" if split.closed and u_from == z_from else lane_name(split)
                name = f"swap-{owner}-{u_from}{z_from}-{start}"
                if name not in lanes:
                    lanes[name] = self.design.add(
                        name, count, partial(self._swap_points, split, start, u_from, z_from)
                    )
                found[-1].append(lanes[name])

    def _grid_points(self, split: Split, number: int) -> Array:
        for_u, for_z = grid_units(self._law, split, self.sizes.cells, self._seed, number)
        return self._law.points(split, for_u[:, None], for_z[None]).reshape(-1, self._law.d)

    def _add_grid(self, split: Split, number: int) -> slice:
        rows, columns, _ = grid_shape(self._law, split, self.sizes.cells)
        name = f"grid-{lane_name(split)}-{number}"
        return self.design.add(name, rows * columns, partial(self._grid_points, split, number))

    def _grids(self, y: Array, index: int, some: slice) -> tuple[Array, Array | None]:
        """Some of a split's grids of outputs, and for a single input its value in each row."""
        law, split, cells = self._law, self._splits[index], self.sizes.cells
        shape = (*grid_shape(law, split, cells)[:2], -1)
        grids = np.stack([y[lane].reshape(shape) for lane in self._grid_rows[index][some]])
        for_u = [grid_units(law, split, cells, self._seed, k)[0] for k in range(some.start, some.stop)]
        return grids, positions(law, split, np.stack(for_u))

    def _surrogate_errors(self, y: Array, copies: int) -> Array | None:
        """(lanes, splits, copies, 3, n). The surrogates' variances do not hold where runs are left out."""
        law = self._law
        if law.dependence is not None or y.shape[1] > _MOST_CONTROLLED or not np.isfinite(y).all():
            return None
        effects = np.empty((y.shape[1], law.d, BINS))
        for j, marginal in enumerate(law.marginals):
            grids, at = self._grids(y, j, slice(0, REPLICATES))
            assert at is not None
            first = grid_block(
                j, "sample", grids, grid_shape(law, self._splits[j], self.sizes.cells)[2]
            ).first
            effects[:, j] = [tabulated(marginal, at, first[..., k]) for k in range(y.shape[1])]
        unit, a = self._units(0)[0][:4096], y[self._swap_rows[0][0][0]][:4096]
        surrogates = [Surrogate(own, unit, a[:, k]) for k, own in enumerate(effects)]
        subsets = [split.members for split in self._splits]
        return np.array(
            [
                np.stack([each.errors(self._units(rows.start), subsets, copies) for each in surrogates], -1)
                for rows in chunks(self.sizes.swaps, _SWAP_LANE)
            ]
        )

    def _blocks(self, y: Array, centre: Array) -> Iterator[Block]:
        copies = min(self.sizes.swaps, 2 * REPLICATES)
        errors = self._surrogate_errors(y, copies)
        for index, split in enumerate(self._splits):
            for lane, (a, b, mixed) in enumerate(self._swap_rows[index]):
                block = swap_block(index, y[a], y[b], y[mixed], centre, copies)
                yield block if errors is None else controlled(block, errors[lane, index])
            levels = grid_shape(self._law, split, self.sizes.cells)[2]
            for some in chunks(self.sizes.grids, 2**19 // (self.sizes.cells * len(centre))):
                grids, at = self._grids(y, index, some)
                yield replace(grid_block(index, "sample", grids, levels), at=at)
                yield grid_block(index, "coarse", quarters(grids, levels), levels)
