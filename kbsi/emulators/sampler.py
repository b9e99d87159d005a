"""One emulated scalar's AF samples: from kernel integrals where it allows them, or else on grids."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from kbsi.anova.coalitions import COALITION_REPLICATES, Coalitions, coalition_count
from kbsi.anova.direct import REPLICATES
from kbsi.anova.functionals import AfSample, OutputSample, PickFreezeSample, Role, Sample
from kbsi.anova.grid import Grid, grid_sample, replicated_samples, subsampled
from kbsi.anova.pairs import mixed_for_pair, pair_sample, replicated_pair_samples
from kbsi.anova.pick_freeze import SOURCES, pick_freeze_sample
from kbsi.base.arrays import Array, generator
from kbsi.emulators.base import Cost, GridFunction, SamplePaths
from kbsi.emulators.extrapolation import Tails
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
    tails: Tails | None = None  # on the mean's scale, if they matter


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

    def of_subsets(self, scalar: Scalar, subsets: Mapping[int, InputSubset], integrals: bool) -> list[Sample]:
        if not subsets:
            return []
        found = list(self._by_integrals(scalar, subsets) if integrals else self._by_sampling(scalar, subsets))
        on_laws = [_OnGrids(scalar.mean, law) for law in (self.law, *self.resampled)]
        found += [self._under_laws(on_laws, *each) for each in subsets.items() if self.resampled]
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

    def _by_integrals(self, scalar: Scalar, subsets: Mapping[int, InputSubset]) -> Iterator[Sample]:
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
        law, sizes = self.law, self.sizes
        on_mean, on_paths = _OnGrids(scalar.mean, law), _OnGrids(scalar.paths, law)
        for (index, subset), values in zip(
            subsets.items(), self._pick_freeze(scalar.mean, [*subsets.values()]), strict=True
        ):
            cost = self.cost if subset.independent_of_rest else Cost.HIGH
            grid, numbers = Grid(law, subset, sizes.cells(cost), self.seed), range(sizes.replicates)
            y = on_mean(grid, numbers)
            yield from self._replicates(index, grid, y, values, scalar.centre)
            if (tails := scalar.tails) and not subset.interaction:  # a pair's mix is no value of the output
                stretched = tails.stretched(y), [*map(tails.stretched, values)]
                for sample in self._replicates(index, grid, *stretched, scalar.centre):
                    if sample.role == "replicates":
                        yield replace(sample, role="tails")

            grid = Grid(
                law,
                subset,
                min(sizes.path_cells(cost), 2048 * sizes.rarity)
                if subset.interaction
                else sizes.path_cells(cost),
                self.seed,
            )
            sample = _one_grid(index, "paths", on_paths, grid)
            if not subset.interaction:
                sample = replace(
                    subsampled(sample, grid.shape[0], sizes.path_points), at=grid.positions(range(1))
                )
            yield sample

    def _replicates(
        self, index: int, grid: Grid, y: Array, values: list[Array], centre: Array
    ) -> Iterator[AfSample | PickFreezeSample]:
        """From the values y on grids, and those of a pick-freeze sample."""
        yield pick_freeze_sample(index, values[0], values[1], values[2], centre, 2 * REPLICATES)
        if grid.subset.interaction:
            yield from replicated_pair_samples(index, y, grid.positions(range(len(y))))
        else:
            most = self.sizes.points(Cost.LOW) // REPLICATES
            yield from replicated_samples(index, y, grid.row_weights, most=most)

    def _pick_freeze(self, mean: SamplePaths, subsets: list[InputSubset]) -> Iterator[list[Array]]:
        """For each subset, the values at A, at B and at their mix."""
        wanted = [subset.members for subset in subsets if subset.independent_of_rest]
        wanted = list(
            dict.fromkeys(wanted + [(j,) for each in subsets if each.interaction for j in each.members])
        )
        if wanted:
            a, b = (x[: self.sizes.points(self.cost)] for x in self._points)
            mixed, at_a, at_b = (
                dict(zip(wanted, mean.pick_freeze(wanted, a, b), strict=True)),
                mean(a),
                mean(b),
            )
        for subset in subsets:
            if subset.interaction:
                yield [
                    at_a,
                    at_b,
                    mixed_for_pair(at_a, mixed[subset.members], *(mixed[j,] for j in subset.members)),
                ]
            elif subset.independent_of_rest:
                yield [at_a, at_b, mixed[subset.members]]
            else:
                units = [unit[: self.sizes.points(Cost.HIGH)] for unit in self._units]
                yield [mean(self.law.points(subset, units[u], units[z])) for u, z in SOURCES]

    def _under_laws(self, on_laws: list[_OnGrids], index: int, subset: InputSubset) -> AfSample:
        cells = _LAW_CELLS * self.sizes.rarity
        samples = [
            _one_grid(index, "laws", each, Grid(each.law, subset, cells, self.seed)) for each in on_laws
        ]
        arrays = [name for name, values in vars(samples[0]).items() if isinstance(values, np.ndarray)]
        joined: dict[str, Any] = {
            name: np.concatenate([vars(each)[name] for each in samples]) for name in arrays
        }
        return replace(samples[0], **joined)


def _one_grid(index: int, role: Role, on_grids: _OnGrids, grid: Grid) -> AfSample:
    y = on_grids(grid, range(1))
    return (
        pair_sample(index, role, y)
        if grid.subset.interaction
        else grid_sample(index, role, y, grid.row_weights)
    )


def _on_coalitions(paths: SamplePaths, own: Coalitions) -> Array:
    """(c, S, K, N, 1)."""
    values = np.stack([paths(own.points(subset)).reshape(*own.shape, -1) for subset in own.subsets])
    return np.moveaxis(values, -1, 0)[..., None]


class _OnGrids:
    """The values of an emulator's mean or paths on grids.

    Subsets whose grids have one shape share the work.
    """

    def __init__(self, paths: SamplePaths, law: InputLaw) -> None:
        self._paths, self.law = paths, law
        self._given_z: dict[tuple[int, int], GridFunction] = {}
        self._rows: dict[bytes, Array] = {}

    def __call__(self, grid: Grid, numbers: range) -> Array:
        """(c, K, N, 1), with a copy for each grid and function."""
        values = [np.moveaxis(self._one(grid, number), -1, 0) for number in numbers]
        return np.ascontiguousarray(np.concatenate(values))[..., None]

    def _one(self, grid: Grid, number: int) -> Array:
        if not grid.subset.independent_of_rest:
            return self._paths(grid.points(number)).reshape(*grid.shape, -1)
        for_u, for_z = grid.units(number)
        if (number, len(for_z)) not in self._given_z:
            self._given_z[number, len(for_z)] = self._paths.on_grids(self.law.sample(for_z))
        if for_u.tobytes() not in self._rows:
            self._rows[for_u.tobytes()] = self.law.sample(for_u)
        return self._given_z[number, len(for_z)](grid.subset.members, self._rows[for_u.tobytes()])
