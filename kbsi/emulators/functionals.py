"""An emulator's AFs: from kernel integrals where it allows them, and by quasi-Monte Carlo elsewhere."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from kbsi.anova.direct import REPLICATES, swap_block
from kbsi.anova.functionals import Block, Functionals, Role, SampleBlock, SwapBlock
from kbsi.anova.grid import grid_block, grid_shape, grid_units, positions, quarters
from kbsi.arrays import Array, generator
from kbsi.emulators.base import Crossing, Regressor, Surface
from kbsi.emulators.effort import Effort, effort_for
from kbsi.emulators.emulator import Emulator
from kbsi.inputs.law import InputLaw, Split
from kbsi.inputs.sequences import sobol_pairs


def emulated_functionals(
    emulator: Emulator,
    inflation: Array,
    shortfall: Array,
    law: InputLaw,
    splits: list[Split],
    seed: int,
    quick: bool,
    tolerance: float | None,
) -> Functionals:
    """`law` and `splits` include a stochastic simulator's seed, whose AF is the emulator's noise."""
    if not emulator.regressors:
        return Functionals(np.zeros((2, len(emulator.outputs))), [])
    effort = effort_for(emulator, law.without_seed(), len(splits), quick, tolerance)
    sampler = _Sampler(law, splits, effort, seed)
    # All components must use the same points, and so the same route.
    integrals = law.dependence is None and all(regressor.integrable() for regressor in emulator.regressors)
    references, streams = zip(
        *(
            sampler.component(regressor, inflation[k], shortfall[k], k, integrals)
            for k, regressor in enumerate(emulator.regressors)
        ),
        strict=True,
    )
    return Functionals(
        np.hstack(references), map(_side_by_side, zip(*streams, strict=True)), emulator.loadings
    )


def _side_by_side(blocks: tuple[Any, ...]) -> Block:
    names = (
        ("a", "b", "mixed", "adjustment")
        if isinstance(blocks[0], SwapBlock)
        else ("first", "total", "output")
    )
    return replace(
        blocks[0], **{name: np.concatenate([getattr(b, name) for b in blocks], axis=-1) for name in names}
    )


def _thinned(block: SampleBlock, rows: int, keep: int) -> SampleBlock:
    """The blocks along a large grid's diagonal: all rows and columns still appear, in far fewer values."""
    c, size, _ = block.total.shape
    parts = min(size // keep, rows // 2, size // rows)
    if block.weights is not None or parts < 2:
        return block
    along = np.arange(parts)

    def diagonal(values: Array) -> Array:
        return (
            values.reshape(c, parts, rows // parts, parts, -1)[:, along, :, along]
            .swapaxes(0, 1)
            .reshape(c, -1, 1)
        )

    return replace(block, total=diagonal(block.total), output=diagonal(block.output))


class _Sampler:
    def __init__(self, law: InputLaw, splits: list[Split], effort: Effort, seed: int) -> None:
        self._law, self._seeded, self._effort, self._seed = law.without_seed(), law.seeded, effort, seed
        self._splits = {k: split for k, split in enumerate(splits) if max(split.members) < self._law.d}
        self._noise_splits = [k for k in range(len(splits)) if k not in self._splits]
        self._units = sobol_pairs(self._law.width, effort.points(True), generator(seed, "emulated"))
        self._samples = [self._law.sample(unit) for unit in self._units]

    def component(
        self, regressor: Regressor, inflation: float, shortfall: float, number: int, integrals: bool
    ) -> tuple[Array, list[Block]]:
        rng = generator(self._seed, "paths", number)
        mean = regressor.surface(self._law, 0, 1.0, rng)
        paths = regressor.surface(self._law, self._effort.paths, inflation, rng)
        values = mean(self._samples[0][: self._effort.points(mean.separable)])
        blocks = list(
            self._by_integrals(mean, paths)
            if integrals
            else self._by_sampling(mean, paths, values.mean(axis=0))
        )
        noise = _Noise(regressor, shortfall, self._effort.paths, self._seeded, rng)
        own = [
            block
            for block in blocks
            if isinstance(block, SampleBlock) and block.split == 0 and block.role != "coarse"
        ]
        blocks = [noise.added(block) for block in blocks]
        blocks += [noise.alone(block, split) for split in self._noise_splits for block in own]
        return values - values.mean() + noise.values(1, len(values))[0], blocks

    def _by_integrals(self, mean: Surface, paths: Surface) -> Iterator[Block]:
        subsets, x = [split.members for split in self._splits.values()], self._samples[0]
        output, firsts, totals = (
            v.reshape(*v.shape[:-2], REPLICATES, -1, 1) for v in mean.conditional_means(subsets, x)
        )
        few = x[: self._effort.path_points]
        path_output, path_firsts, path_totals = (
            np.swapaxes(v, -1, -2)[..., None] for v in paths.conditional_means(subsets, few)
        )
        for k, (index, split) in enumerate(self._splits.items()):
            at = few[None, :, split.members[0]] if len(split.members) == 1 else None
            yield SampleBlock(index, "sample", firsts[k], totals[k], output)
            yield SampleBlock(index, "paths", path_firsts[k], path_totals[k], path_output, at=at)

    def _by_sampling(self, mean: Surface, paths: Surface, centre: Array) -> Iterator[Block]:
        """The direct estimator, run on the emulator."""
        on_mean, on_paths = (
            _Grids(surface, self._law, self._effort, self._seed) for surface in (mean, paths)
        )
        closed = {index: split.members for index, split in self._splits.items() if split.closed}
        if closed:
            a, b = (x[: self._effort.points(mean.separable)] for x in self._samples)
            swapped = dict(zip(closed, mean.swapped(list(closed.values()), a, b), strict=True))
            at_a, at_b = mean(a), mean(b)
        for index, split in self._splits.items():
            if split.closed:
                values = [at_a, at_b, swapped[index]]
            else:
                a, b = (unit[: self._effort.points(False)] for unit in self._units)
                values = [mean(self._law.points(split, *pair)) for pair in ((a, a), (b, b), (b, a))]
            yield swap_block(index, values[0], values[1], values[2], centre, 2 * REPLICATES)

            keep = self._effort.points(True) // REPLICATES
            grids, levels, _ = on_mean.values(split, "sample", range(self._effort.replicates))
            yield _thinned(grid_block(index, "sample", grids, levels), grids.shape[1], keep)
            coarse = grid_block(index, "coarse", quarters(grids, levels), levels)
            yield _thinned(coarse, grids.shape[1] // 2, keep // 4)
            grids, levels, for_u = on_paths.values(split, "paths", range(1))
            block = _thinned(
                grid_block(index, "paths", grids, levels), grids.shape[1], self._effort.path_points
            )
            yield replace(block, at=positions(self._law, split, for_u[None]))


class _Grids:
    """A surface's values on the direct estimator's grids.

    Splits whose grids have one shape share the work on Z.
    """

    def __init__(self, surface: Surface, law: InputLaw, effort: Effort, seed: int) -> None:
        self._surface, self._law, self._effort, self._seed = surface, law, effort, seed
        self._crossings: dict[tuple[int, int], Crossing] = {}
        self._rows: dict[bytes, Array] = {}

    def values(self, split: Split, role: Role, numbers: range) -> tuple[Array, Array | None, Array]:
        """The grids (c, K, N, 1), their rows' probabilities, and the last one's unit coordinates of X_u."""
        law, cells = self._law, self._effort.cells(self._surface.separable and split.closed, role)
        grids = []
        for number in numbers:
            for_u, for_z = grid_units(law, split, cells, self._seed, number)
            if split.closed:
                if (number, len(for_z)) not in self._crossings:
                    self._crossings[number, len(for_z)] = self._surface.grids_at(law.sample(for_z))
                if for_u.tobytes() not in self._rows:
                    self._rows[for_u.tobytes()] = law.sample(for_u)
                values = self._crossings[number, len(for_z)](split.members, self._rows[for_u.tobytes()])
            else:
                x = law.points(split, for_u[:, None], for_z[None])
                values = self._surface(x.reshape(-1, law.d)).reshape(len(for_u), len(for_z), -1)
            grids.append(np.moveaxis(values, -1, 0))
        return np.ascontiguousarray(np.concatenate(grids))[..., None], grid_shape(law, split, cells)[2], for_u


class _Noise:
    """What the emulator does not explain is part of the output, and so of every index's denominator."""

    def __init__(
        self, regressor: Regressor, shortfall: float, paths: int, declared: bool, rng: np.random.Generator
    ) -> None:
        self._variance, self._seed, runs = regressor.noise(), int(rng.integers(2**32)), len(regressor.y)
        # A poor emulator may have fitted chance patterns. Only its held-out errors then show what it misses.
        self._misfit = max(regressor.misfit(), shortfall) - declared * self._variance
        self._path_scales = np.append(1, np.sqrt(rng.chisquare(runs / 2, paths) / (runs / 2)))[:, None, None]
        # Unless the simulator is known to be random, the "noise" may be the inputs' own fine detail.
        self._claimed = np.append(0, rng.random(paths))[:, None, None]

    def values(self, copies: int, size: int) -> Array:
        return np.sqrt(self._variance) * self._scores(copies, size)

    def _scores(self, copies: int, size: int) -> Array:
        """With variance 1."""
        scores = np.broadcast_to(ndtri((np.arange(size) + 0.5) / size), (copies, size))
        return generator(self._seed, size).permuted(scores, axis=1)[..., None]

    def added(self, block: Block) -> Block:
        if not isinstance(block, SampleBlock):
            assert isinstance(block, SwapBlock)
            return replace(block, adjustment=np.array([[0], [0], [self._variance]]))
        noise = self._for(block)
        block = replace(block, output=block.output + noise)
        if block.role != "paths":
            return block
        share = (np.mean(block.total[0] ** 2) + self._misfit) / (np.mean(block.output[0] ** 2) or 1)
        claimed = np.sqrt(self._claimed * min(share, 1) * self._misfit)
        first, total = (af + claimed * self._scores(1, af.shape[1]) for af in (block.first, block.total))
        return replace(block, first=first, total=total)

    def alone(self, block: SampleBlock, split: int) -> SampleBlock:
        noise = self._for(block)
        return SampleBlock(
            split, block.role, noise, noise, block.output + noise, block.weights, block.weights
        )

    def _for(self, block: SampleBlock) -> Array:
        copies, size, _ = block.output.shape
        return (
            self._path_scales * self.values(1, size) if block.role == "paths" else self.values(copies, size)
        )
