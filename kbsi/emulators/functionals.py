"""An emulator's AFs: from kernel integrals where it allows them, and by quasi-Monte Carlo elsewhere."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Any

import numpy as np

from kbsi.anova.direct import REPLICATES
from kbsi.anova.functionals import AfSample, Functionals, Sample
from kbsi.anova.grid import Grid, grid_sample, replicated_samples, subsampled
from kbsi.anova.pick_freeze import SOURCES, pick_freeze_sample
from kbsi.base.arrays import Array, generator
from kbsi.emulators.base import Cost, GridFunction, Regressor, SamplePaths
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.integration import IntegrationSizes, integration_sizes
from kbsi.emulators.unexplained import Unexplained
from kbsi.inputs.law import InputLaw, InputSubset
from kbsi.inputs.sequences import sobol_pairs


def emulated_functionals(
    emulator: Emulator,
    inflation: Array,
    held_out_errors: Array,
    law: InputLaw,
    subsets: list[InputSubset],
    seed: int,
    quick: bool,
    tolerance: float | None,
) -> Functionals:
    """`law` and `subsets` include a stochastic simulator's seed, whose AF is the emulator's noise."""
    if not emulator.regressors:
        return Functionals(np.zeros((2, len(emulator.outputs))), [])
    sizes = integration_sizes(emulator, law.without_seed(), len(subsets), quick, tolerance)
    # All components must use the same points, and so the same route.
    cost = max(
        each.sample_paths(law.without_seed(), 0, 1.0, generator(seed)).cost for each in emulator.regressors
    )
    sampler = _Sampler(law, subsets, sizes, cost, seed)
    integrals = law.dependence is None and all(regressor.integrable() for regressor in emulator.regressors)
    references, streams = zip(
        *(
            sampler.component(regressor, inflation[k], held_out_errors[k], k, integrals)
            for k, regressor in enumerate(emulator.regressors)
        ),
        strict=True,
    )
    return Functionals(
        np.hstack(references), map(_side_by_side, zip(*streams, strict=True)), emulator.loadings
    )


def _side_by_side(samples: tuple[Any, ...]) -> Sample:
    shared = ("subset", "role", "first_weights", "weights", "at")
    names = [field.name for field in fields(samples[0]) if field.name not in shared]
    return replace(
        samples[0], **{name: np.concatenate([getattr(b, name) for b in samples], axis=-1) for name in names}
    )


class _Sampler:
    def __init__(
        self, law: InputLaw, subsets: list[InputSubset], sizes: IntegrationSizes, cost: Cost, seed: int
    ) -> None:
        self._cost = cost
        self._law, self._seeded, self._sizes, self._seed = law.without_seed(), law.seeded, sizes, seed
        self._subsets = {k: subset for k, subset in enumerate(subsets) if max(subset.members) < self._law.d}
        self._noise_subsets = [k for k in range(len(subsets)) if k not in self._subsets]
        self._units = sobol_pairs(self._law.width, sizes.points(Cost.LOW), generator(seed, "emulated"))
        self._points = [self._law.sample(unit) for unit in self._units]

    def component(
        self, regressor: Regressor, inflation: float, held_out_error: float, number: int, integrals: bool
    ) -> tuple[Array, list[Sample]]:
        rng = generator(self._seed, "paths", number)
        mean = regressor.sample_paths(self._law, 0, 1.0, rng)
        paths = regressor.sample_paths(self._law, self._sizes.paths, inflation, rng)
        values = mean(self._points[0][: self._sizes.points(self._cost)])
        samples = list(
            self._by_integrals(mean, paths)
            if integrals
            else self._by_sampling(mean, paths, values.mean(axis=0))
        )
        noise = Unexplained(regressor, self._sizes.paths, held_out_error, self._seeded, rng)
        own = [
            sample
            for sample in samples
            if isinstance(sample, AfSample) and sample.subset == 0 and sample.role != "half_grids"
        ]
        samples = [each for sample in samples for each in noise.added(sample)]
        samples += [noise.alone(sample, subset) for subset in self._noise_subsets for sample in own]
        return values - values.mean() + noise.values(1, len(values))[0], samples

    def _by_integrals(self, mean: SamplePaths, paths: SamplePaths) -> Iterator[Sample]:
        subsets, x = [subset.members for subset in self._subsets.values()], self._points[0]
        output, firsts, totals = (
            v.reshape(*v.shape[:-2], REPLICATES, -1, 1) for v in mean.exact_functionals(subsets, x)
        )
        few = x[: self._sizes.path_points]
        path_output, path_firsts, path_totals = (
            np.swapaxes(v, -1, -2)[..., None] for v in paths.exact_functionals(subsets, few)
        )
        for k, (index, subset) in enumerate(self._subsets.items()):
            at = few[None, :, subset.members[0]] if len(subset.members) == 1 else None
            yield AfSample(index, "replicates", firsts[k], totals[k], output)
            yield AfSample(index, "paths", path_firsts[k], path_totals[k], path_output, at=at)

    def _by_sampling(self, mean: SamplePaths, paths: SamplePaths, centre: Array) -> Iterator[Sample]:
        """The direct estimator, run on the emulator."""
        law, sizes, cost = self._law, self._sizes, self._cost
        on_mean, on_paths = _OnGrids(mean, law), _OnGrids(paths, law)
        independent = {
            index: subset.members for index, subset in self._subsets.items() if subset.independent_of_rest
        }
        if independent:
            a, b = (x[: sizes.points(cost)] for x in self._points)
            mixed = dict(zip(independent, mean.pick_freeze(list(independent.values()), a, b), strict=True))
            at_a, at_b = mean(a), mean(b)
        for index, subset in self._subsets.items():
            if subset.independent_of_rest:
                values = [at_a, at_b, mixed[index]]
            else:
                units = [unit[: sizes.points(Cost.HIGH)] for unit in self._units]
                values = [
                    mean(law.points(subset, units[u_from], units[z_from])) for u_from, z_from in SOURCES
                ]
            yield pick_freeze_sample(index, values[0], values[1], values[2], centre, 2 * REPLICATES)

            own_cost = cost if subset.independent_of_rest else Cost.HIGH
            grid = Grid(law, subset, sizes.cells(own_cost), self._seed)
            y = on_mean(grid, range(sizes.replicates))
            yield from replicated_samples(
                index, y, grid.row_weights, most=sizes.points(Cost.LOW) // REPLICATES
            )

            grid = Grid(law, subset, sizes.path_cells(own_cost), self._seed)
            sample = grid_sample(index, "paths", on_paths(grid, range(1)), grid.row_weights)
            yield replace(subsampled(sample, grid.shape[0], sizes.path_points), at=grid.positions(range(1)))


class _OnGrids:
    """The values of an emulator's mean or paths on grids.

    Subsets whose grids have one shape share the work.
    """

    def __init__(self, paths: SamplePaths, law: InputLaw) -> None:
        self._paths, self._law = paths, law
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
            self._given_z[number, len(for_z)] = self._paths.on_grids(self._law.sample(for_z))
        if for_u.tobytes() not in self._rows:
            self._rows[for_u.tobytes()] = self._law.sample(for_u)
        return self._given_z[number, len(for_z)](grid.subset.members, self._rows[for_u.tobytes()])
