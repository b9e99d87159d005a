"""One emulated scalar's AF samples: exact for an additive emulator, and otherwise on grids."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kbsi.anova.coalitions import COALITION_REPLICATES, Coalitions, coalition_count
from kbsi.anova.direct import REPLICATES
from kbsi.anova.functionals import AfSample, OutputSample, PickFreezeSample, Role, Sample
from kbsi.anova.grid import Grid, grid_sample, replicated_samples
from kbsi.anova.pairs import mixed_for_pair, pair_sample, replicated_pair_samples
from kbsi.anova.pick_freeze import SOURCES, pick_freeze_sample
from kbsi.base.arrays import Array, generator
from kbsi.emulators.base import Cost, SamplePaths
from kbsi.emulators.integration import IntegrationSizes
from kbsi.inputs.law import InputLaw, InputSubset
from kbsi.inputs.sequences import sobol_pairs

_LAW_CELLS = 1024  # the laws share their points, so few show how an index changes between them
_COALITIONS_ON_PATHS = 2  # replicates


@dataclass(frozen=True)
class Scalar:
    """A regressor's mean and sample paths, or those of an event."""

    mean: SamplePaths
    paths: SamplePaths
    centre: Array  # of the mean's values


@dataclass(frozen=True)
class Sampler:
    """It gives every scalar the same points."""

    law: InputLaw
    resampled: Sequence[InputLaw]  # where the law came from a table
    sizes: IntegrationSizes
    cost: Cost
    seed: int

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        return sobol_pairs(self.law.width, self.sizes.points(Cost.LOW), generator(self.seed, "emulated"))

    @cached_property
    def _points(self) -> list[Array]:
        return [self.law.sample(unit) for unit in self._units]

    @property
    def plain(self) -> Array:
        """A sample of the input law."""
        return self._points[0][: self.sizes.points(self.cost)]

    def of_subsets(self, scalar: Scalar, subsets: Mapping[int, InputSubset], exact: bool) -> list[Sample]:
        if not subsets:
            return []
        found = list(self._exactly(scalar, subsets) if exact else self._by_sampling(scalar, subsets))
        if self.resampled:
            found += [self._under_laws(scalar.mean, *each) for each in subsets.items()]
        return sorted(found, key=lambda sample: getattr(sample, "subset", 0))

    def of_output(self, scalar: Scalar, values: Array) -> Iterator[OutputSample]:
        """`values` are the mean's at the plain sample."""
        few = slice(2 * self.sizes.path_points)
        yield OutputSample("replicates", (values - scalar.centre).reshape(2 * REPLICATES, -1, 1))
        yield OutputSample("paths", (scalar.paths(self._points[0][few]) - scalar.centre).T[..., None])
        if self.resampled:
            under = [scalar.mean(law.sample(self._units[0][few])) for law in (self.law, *self.resampled)]
            yield OutputSample("laws", np.stack(under) - scalar.centre)

    def of_coalitions(self, scalar: Scalar) -> Iterator[Sample]:
        cells = self.sizes.coalition_cells(self.cost, coalition_count(self.law.d))
        for number in range(COALITION_REPLICATES):
            own = Coalitions(self.law, cells, self.seed, number)
            yield from own.replicate(_on_coalitions(scalar.mean, own)[0])
        for number in range(_COALITIONS_ON_PATHS):
            own = Coalitions(self.law, _LAW_CELLS, self.seed, number)
            yield own.sample("paths", _on_coalitions(scalar.paths, own))
        if self.resampled:
            own = Coalitions(self.law, _LAW_CELLS // 2, self.seed, 0)
            under = [
                _on_coalitions(scalar.mean, replace(own, law=law)) for law in (self.law, *self.resampled)
            ]
            yield own.sample("laws", np.concatenate(under))

    def _exactly(self, scalar: Scalar, subsets: Mapping[int, InputSubset]) -> Iterator[Sample]:
        members, x = [subset.members for subset in subsets.values()], self._points[0]
        output, firsts, totals = (
            v.reshape(*v.shape[:-2], REPLICATES, -1, 1) for v in scalar.mean.exact_functionals(members, x)
        )
        few = x[: self.sizes.path_points]
        path_output, path_firsts, path_totals = (
            np.swapaxes(v, -1, -2)[..., None] for v in scalar.paths.exact_functionals(members, few)
        )
        for k, (index, subset) in enumerate(subsets.items()):
            at = few[None, :, subset.members[0]] if len(subset.members) == 1 else None
            yield AfSample(index, "replicates", firsts[k], totals[k], output)
            yield AfSample(index, "paths", path_firsts[k], path_totals[k], path_output, at=at)

    def _by_sampling(self, scalar: Scalar, subsets: Mapping[int, InputSubset]) -> Iterator[Sample]:
        """The direct estimator, run on the emulator."""
        law, sizes, listed = self.law, self.sizes, [*subsets.values()]
        of_mean = self._pick_freeze(scalar.mean, listed, sizes.points(self.cost))
        of_paths = self._pick_freeze(scalar.paths, listed, sizes.path_points)
        for (index, subset), on_mean, on_paths in zip(subsets.items(), of_mean, of_paths, strict=True):
            yield pick_freeze_sample(index, on_mean[0], on_mean[1], on_mean[2], scalar.centre, 2 * REPLICATES)
            a, b, mixed = ((values - scalar.centre).T[..., None] for values in on_paths)
            yield PickFreezeSample(index, a, b, mixed, role="paths")

            cost = self.cost if subset.independent_of_rest else Cost.HIGH
            grid = Grid(law, subset, sizes.cells(cost), self.seed)
            y = _on_grids(scalar.mean, grid, range(sizes.replicates))
            if subset.interaction:
                yield from replicated_pair_samples(index, y, grid.positions(range(len(y))))
            else:
                yield from replicated_samples(
                    index, y, grid.row_weights, most=sizes.points(Cost.LOW) // REPLICATES
                )

            grid = Grid(law, subset, sizes.path_points, self.seed)
            sample = _one_grid(index, "paths", scalar.paths, grid)
            yield sample if subset.interaction else replace(sample, at=grid.positions(range(1)))

    def _pick_freeze(
        self, paths: SamplePaths, subsets: list[InputSubset], size: int
    ) -> Iterator[list[Array]]:
        """For each subset, the values at A, at B and at their mix."""
        wanted = [subset.members for subset in subsets if subset.independent_of_rest]
        wanted = list(
            dict.fromkeys(wanted + [(j,) for each in subsets if each.interaction for j in each.members])
        )
        if wanted:
            a, b = (x[:size] for x in self._points)
            mixed = dict(zip(wanted, paths.pick_freeze(wanted, a, b), strict=True))
            at_a, at_b = paths(a), paths(b)
        for subset in subsets:
            if subset.interaction:
                singles = (mixed[j,] for j in subset.members)
                yield [at_a, at_b, mixed_for_pair(at_a, mixed[subset.members], *singles)]
            elif subset.independent_of_rest:
                yield [at_a, at_b, mixed[subset.members]]
            else:
                units = [unit[: min(size, self.sizes.points(Cost.HIGH))] for unit in self._units]
                yield [paths(self.law.points(subset, units[u], units[z])) for u, z in SOURCES]

    def _under_laws(self, mean: SamplePaths, index: int, subset: InputSubset) -> AfSample:
        grids = [
            Grid(law, subset, _LAW_CELLS * self.sizes.rarity, self.seed)
            for law in (self.law, *self.resampled)
        ]
        samples = [_one_grid(index, "laws", mean, grid) for grid in grids]
        arrays = [name for name, values in vars(samples[0]).items() if isinstance(values, np.ndarray)]
        joined: dict[str, Any] = {
            name: np.concatenate([vars(each)[name] for each in samples]) for name in arrays
        }
        return replace(samples[0], **joined)


def _on_grids(paths: SamplePaths, grid: Grid, numbers: range) -> Array:
    """Returns (c, K, N, 1), with a copy for each grid and function."""
    values = [paths(grid.points(number)).T.reshape(-1, *grid.shape) for number in numbers]
    return np.concatenate(values)[..., None]


def _one_grid(index: int, role: Role, paths: SamplePaths, grid: Grid) -> AfSample:
    y = _on_grids(paths, grid, range(1))
    if grid.subset.interaction:
        return pair_sample(index, role, y)
    return grid_sample(index, role, y, grid.row_weights)


def _on_coalitions(paths: SamplePaths, own: Coalitions) -> Array:
    """(c, S, K, N, 1)."""
    values = np.stack([paths(own.points(subset)).reshape(*own.shape, -1) for subset in own.subsets])
    return np.moveaxis(values, -1, 0)[..., None]
