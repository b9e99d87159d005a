"""The default direct estimator.

About half of the budget goes to independent grids, which give whole AF samples. The other half goes to
pick-freeze runs, which give their covariances more precisely. The design is the same for all kernels, so a
new kernel costs no run, and a larger budget keeps every run of a smaller one.

The sizes, the blocks' names and the random streams here are part of the store's format. In those names,
"swap" stands for pick-freeze.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import chain

import numpy as np

from kbsi.anova.coalitions import COALITION_REPLICATES, Coalitions, coalition_count
from kbsi.anova.control import BINS, Surrogate, controlled, tabulated
from kbsi.anova.functionals import Functionals, GridValues, Need, OutputSample, PlainRuns, Sample
from kbsi.anova.grid import Grid, grid_sample, replicated_samples
from kbsi.anova.pairs import mixed_for_pair, pairs_among, replicated_pair_samples
from kbsi.anova.pick_freeze import SOURCES, pick_freeze_sample
from kbsi.base.arrays import Array, chunks, floor_power_of_two, generator, varies
from kbsi.base.errors import InputError, StudyError
from kbsi.inputs.design import BLOCK_SIZE, Design
from kbsi.inputs.law import InputLaw, InputSubset
from kbsi.inputs.sequences import sobol_pairs

REPLICATES = 8  # Student's 97.5% quantile is then 2.36, against 1.96 for infinitely many
_PICK_FREEZE_BLOCK = 2**16
_BALANCE = 1.4  # about √2: each part grows by doubling, so neither gets far ahead of the other
_MOST_CONTROLLED = 8  # outputs; each needs a surrogate of its own
_SURROGATE_POINTS = 4096  # that fit its one free parameter
_VALUES_AT_ONCE = 2**19
_MOST_PLAIN_VALUES = 2**22
MOST_PLAIN_RUNS = 2000


@dataclass(frozen=True)
class Sizes:
    pick_freeze: int = REPLICATES  # points
    cells: int = 4  # of one grid
    grids: int = REPLICATES  # for each subset


def block_name(subset: InputSubset) -> str:
    """Returns the part of a block's name that stands for the subset, such as "last-0-2"."""
    name = "-".join(map(str, subset.members))
    if subset.interaction:
        name = f"interaction-{name}"
    return f"last-{name}" if subset.last else name


def with_pairs(law: InputLaw, subsets: list[InputSubset], needs: Collection[Need]) -> list[InputSubset]:
    return subsets + (pairs_among(law, range(law.without_seed().d)) if "pairs" in needs else [])


def _coalition_cells(sizes: Sizes, law: InputLaw) -> int:
    """Returns the size of a coalition's grid at which the coalitions take about half of the budget."""
    share = 3 * REPLICATES * law.d / (COALITION_REPLICATES * coalition_count(law.without_seed().d))
    return max(4, floor_power_of_two(share * sizes.cells))


def coalition_cost(sizes: Sizes, law: InputLaw) -> int:
    return COALITION_REPLICATES * coalition_count(law.without_seed().d) * _coalition_cells(sizes, law)


def _distinct(subsets: list[InputSubset]) -> dict[str, InputSubset]:
    """Returns one subset for each block name. A group with another subset's members shares its runs."""
    return {block_name(subset): subset for subset in subsets}


def _costs(sizes: Sizes, law: InputLaw, subsets: list[InputSubset]) -> tuple[int, int]:
    """Returns the number of pick-freeze runs, and that of grid runs."""
    subsets = list(_distinct(subsets).values())
    # Subsets that are independent of the other inputs share the points A and B. Any other needs its own.
    shared = 2 if any(subset.independent_of_rest for subset in subsets) else 0
    own = sum(1 if subset.independent_of_rest else 3 for subset in subsets)
    cells = sum(math.prod(Grid(law, subset, sizes.cells).shape) for subset in subsets)
    return (shared + own) * sizes.pick_freeze, sizes.grids * cells


def _total_cost(sizes: Sizes, law: InputLaw, subsets: list[InputSubset], needs: Collection[Need]) -> int:
    cost = sum(_costs(sizes, law, subsets))
    return cost + coalition_cost(sizes, law) if "coalitions" in needs else cost


def _next_sizes(sizes: Sizes, law: InputLaw, subsets: list[InputSubset]) -> Sizes:
    """Returns the next larger design, in which the part that lags behind has grown."""
    more_points = replace(sizes, pick_freeze=sizes.pick_freeze + min(sizes.pick_freeze, _PICK_FREEZE_BLOCK))
    if sizes.cells >= BLOCK_SIZE // 2:
        more_cells = replace(sizes, grids=sizes.grids + 1)
    else:
        more_cells = replace(sizes, cells=2 * sizes.cells)
    pick_freeze_cost, _ = _costs(more_points, law, subsets)
    _, grid_cost = _costs(more_cells, law, subsets)
    return more_points if pick_freeze_cost <= _BALANCE * grid_cost else more_cells


def sample_size_schedule(
    law: InputLaw, subsets: list[InputSubset], budget: int, needs: Collection[Need] = ()
) -> list[tuple[Sizes, int]]:
    """Returns every design within the budget, with its cost. Each holds the runs of the one before."""
    subsets = with_pairs(law, subsets, needs)
    sizes = Sizes()
    schedule = []
    while (cost := _total_cost(sizes, law, subsets, needs)) <= budget:
        schedule.append((sizes, cost))
        sizes = _next_sizes(sizes, law, subsets)
    if not schedule:
        raise InputError(
            f"methods.direct.runs: {budget:,} is too few for these inputs. Allow at least {cost:,} runs, or "
            "use the gp method, which needs far fewer."
        )
    return schedule


def centre_and_reference(sample: Array) -> tuple[Array, Array]:
    """Returns the mean of the good runs in a plain sample (N, n), and those runs less that mean."""
    sample = sample[np.isfinite(sample).all(axis=1)]
    if len(sample) < 4:  # two pairs are the fewest that have a scatter
        raise StudyError("Too few runs succeeded to compute any index. Mend the model, or narrow the inputs.")
    centre = sample[0] + (sample - sample[0]).mean(axis=0)
    return centre, (sample - centre) * varies(sample)


def plain_samples(
    design: Design, rows: slice, y: Array, centre: Array, needs: Collection[Need]
) -> Iterator[Sample]:
    """Yields what the measures need of these rows, which are a sample of the input law."""
    count = min(rows.stop - rows.start, max(floor_power_of_two(_MOST_PLAIN_VALUES / len(centre)), 1024))
    copies = min(count // 2, 2 * REPLICATES)
    yield OutputSample(
        "replicates", (y[rows][: count // copies * copies] - centre).reshape(copies, -1, len(centre))
    )
    if "runs" in needs:
        some = np.arange(rows.start, rows.stop)[:MOST_PLAIN_RUNS]
        yield PlainRuns(design.at(some), y[some])


class GridEstimator:
    statistics = ("discrepancy",)

    def __init__(
        self, law: InputLaw, subsets: list[InputSubset], budget: int, seed: int, needs: Collection[Need] = ()
    ) -> None:
        self._sizes, _ = sample_size_schedule(law, subsets, budget, needs)[-1]
        self._study_count = len(subsets)  # the study's own subsets come first, and then any pairs
        subsets = with_pairs(law, subsets, needs)
        self._law, self._subsets, self._seed, self._needs = law, subsets, seed, needs
        self._grids = [Grid(law, subset, self._sizes.cells, seed) for subset in subsets]
        self._units = lru_cache(maxsize=1)(self._pick_freeze_units)
        self._base_points = lru_cache(maxsize=1)(lambda start: [law.sample(u) for u in self._units(start)])
        self.design = Design()
        self._added: dict[str, slice] = {}
        # For each block and subset, this holds the design's rows of A, of B and of the mix.
        self._pick_freeze_rows = [
            [self._add_pick_freeze(subset, rows) for subset in subsets]
            for rows in chunks(self._sizes.pick_freeze, _PICK_FREEZE_BLOCK)
        ]
        self._grid_rows = [self._add_grids(grid) for grid in self._grids]
        self._coalitions = [
            self._add_coalitions(Coalitions(law, _coalition_cells(self._sizes, law), seed, number))
            for number in range(COALITION_REPLICATES if "coalitions" in needs else 0)
        ]

    def runs_for(self, need: Need) -> int:
        """Returns how many of the design's runs serve only this need."""
        name = {"pairs": "-interaction-", "coalitions": "shapley-"}.get(need)
        return sum(b.rows.stop - b.rows.start for b in self.design.blocks if name and name in b.name)

    def functionals(self, y: Array) -> Functionals:
        """Returns the AFs, from the outputs (N, n) of the design's runs."""
        assert len(y) == self.design.size
        a, b, _ = self._pick_freeze_rows[0][0]
        centre, reference = centre_and_reference(np.concatenate([y[a], y[b]]))
        samples = chain(self._samples(y, centre), plain_samples(self.design, a, y, centre, self._needs))

        def grids(position: int, _: InputSubset) -> list[GridValues]:
            values, weights = self.grids(y, position) - centre, self._grids[position].row_weights
            return [
                GridValues(
                    "replicates", values, np.ones((1, values.shape[1])) if weights is None else weights[None]
                )
            ]

        return Functionals(
            reference,
            samples,
            grids=grids,
            statistics=self.statistics,
            subsets=self._subsets[self._study_count :],
            centre=centre,
        )

    def grids(self, y: Array, position: int) -> Array:
        """Returns the outputs on a subset's first grids, (c, K, N, n)."""
        return self._on_grids(y, position, range(REPLICATES))

    def _add(self, name: str, size: int, points: partial[Array]) -> slice:
        if name not in self._added:
            self._added[name] = self.design.add(name, size, points)
        return self._added[name]

    def _add_pick_freeze(self, subset: InputSubset, rows: slice) -> list[slice]:
        found = []
        for u_from, z_from in SOURCES:
            owner = "shared" if subset.independent_of_rest and u_from == z_from else block_name(subset)
            points = partial(self._pick_freeze_points, subset, rows.start, u_from, z_from)
            found.append(
                self._add(f"swap-{owner}-{u_from}{z_from}-{rows.start}", rows.stop - rows.start, points)
            )
        return found

    def _add_grids(self, grid: Grid) -> list[slice]:
        return [
            self._add(f"grid-{block_name(grid.subset)}-{k}", math.prod(grid.shape), partial(grid.points, k))
            for k in range(self._sizes.grids)
        ]

    def _add_coalitions(self, own: Coalitions) -> tuple[Coalitions, list[slice]]:
        return own, [
            self._add(f"shapley-{block_name(subset)}-{own.number}", own.cells, partial(own.points, subset))
            for subset in own.subsets
        ]

    def _pick_freeze_units(self, start: int) -> tuple[Array, Array]:
        count = min(self._sizes.pick_freeze, _PICK_FREEZE_BLOCK)
        return sobol_pairs(self._law.width, count, generator(self._seed, "swap"), start)

    def _pick_freeze_points(self, subset: InputSubset, start: int, u_from: int, z_from: int) -> Array:
        if subset.independent_of_rest:
            points = self._base_points(start)
            return np.where(self._law.mask(subset), points[u_from], points[z_from])
        return self._law.points(subset, self._units(start)[u_from], self._units(start)[z_from])

    def _on_grids(self, y: Array, position: int, numbers: range) -> Array:
        """Returns the outputs on the subset's grids with these numbers, (c, K, N, n)."""
        return np.stack(
            [y[self._grid_rows[position][k]].reshape(*self._grids[position].shape, -1) for k in numbers]
        )

    def _surrogates(self, y: Array) -> list[Surrogate]:
        """Returns one surrogate for each output, or none if inputs are dependent or runs have failed.

        A surrogate's exact variances would not hold then. There are also none for many outputs.
        """
        law, outputs = self._law, range(y.shape[1])
        if law.tied or len(outputs) > _MOST_CONTROLLED or not np.isfinite(y).all():
            return []
        main_effects = np.zeros((len(outputs), law.d, BINS))
        for position, (j, grid) in enumerate(zip(law.varying, self._grids, strict=False)):
            first = grid_sample(position, "replicates", self.grids(y, position), grid.row_weights).first
            at = grid.positions(range(REPLICATES))
            assert at is not None
            main_effects[:, j] = [tabulated(law.marginals[j], at, first[..., k]) for k in outputs]
        rows_of_a, _, _ = self._pick_freeze_rows[0][0]
        unit = self._units(0)[0][:_SURROGATE_POINTS]
        at_a = y[rows_of_a][:_SURROGATE_POINTS]
        return [Surrogate(main_effects[k], unit, at_a[:, k]) for k in outputs]

    def _samples(self, y: Array, centre: Array) -> Iterator[Sample]:
        copies = min(self._sizes.pick_freeze, 2 * REPLICATES)
        surrogates = self._surrogates(y)
        members = [subset.members for subset in self._subsets[: self._study_count]]
        surrogate_errors = [  # by block: (subsets, copies, 3, n)
            np.stack([each.errors(self._units(rows.start), members, copies) for each in surrogates], axis=-1)
            for rows in (chunks(self._sizes.pick_freeze, _PICK_FREEZE_BLOCK) if surrogates else ())
        ]
        for position, grid in enumerate(self._grids):
            for block, by_subset in enumerate(self._pick_freeze_rows):
                a, b, mixed = by_subset[position]
                if grid.subset.interaction:
                    singles = (by_subset[self._law.varying.index(j)][2] for j in grid.subset.members)
                    mix = mixed_for_pair(y[a], y[mixed], *(y[rows] for rows in singles))
                    yield pick_freeze_sample(position, y[a], y[b], mix, centre, copies)
                    continue
                sample = pick_freeze_sample(position, y[a], y[b], y[mixed], centre, copies)
                yield controlled(sample, surrogate_errors[block][position]) if surrogates else sample
            for some in chunks(self._sizes.grids, _VALUES_AT_ONCE // (grid.cells * len(centre))):
                numbers = range(some.start, some.stop)
                values, at = self._on_grids(y, position, numbers), grid.positions(numbers)
                if grid.subset.interaction:
                    yield from replicated_pair_samples(position, values, at)
                else:
                    yield from replicated_samples(position, values, grid.row_weights, at)
        for own, blocks in self._coalitions:
            yield from own.replicate(np.stack([y[rows].reshape(*own.shape, -1) for rows in blocks]))
