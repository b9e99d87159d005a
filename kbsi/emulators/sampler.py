"""One input subset's AF samples from an emulator, at any level and for any of its columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any, TypeVar

import numpy as np

from kbsi.anova.functionals import (
    AfSample,
    GridValues,
    Kind,
    PickFreezeSample,
    Role,
    SubsetSample,
    SubsetSampler,
)
from kbsi.anova.pairs import mixed_for_pair
from kbsi.anova.pick_freeze import SOURCES
from kbsi.base.arrays import Array
from kbsi.emulators.columns import Columns, Source, side_by_side
from kbsi.emulators.grids import Grids
from kbsi.emulators.integration import REPLICATES, Effort, Points, pick_freeze_points
from kbsi.inputs.law import InputSubset

Result = TypeVar("Result")


@dataclass(frozen=True)
class Integrand:
    """The emulator's columns, the points and the effort, which all subsets share."""

    columns: list[Columns]
    points: Points
    resampled: list[Points]  # the points of laws that are estimated from halves of a table
    effort: Effort

    @property
    def cost(self) -> float:
        return _cost(self.columns)

    def at(self, role: Role, x: Array) -> Array:
        """Returns the centred values of every column, (c, N, k)."""
        found = {each: each.at(role, x) for each in dict.fromkeys(each.source for each in self.columns)}
        return np.concatenate([each.centred(found[each.source]).mT for each in self.columns], axis=1).mT

    def having(self, wanted: Sequence[int]) -> list[Columns]:
        """Returns the `Columns` that hold the samples' columns with these numbers."""
        owners = np.repeat(np.arange(len(self.columns)), [len(each.centre) for each in self.columns])
        return [self.columns[k] for k in np.unique(owners[list(wanted)])]

    def grid_values(self, subset: InputSubset, loadings: Array) -> list[GridValues]:
        """Returns the outputs on a subset's grids: for the mean, the paths, and any resampled laws."""

        def values(role: Role, laws: list[Points], level: int, count: int) -> GridValues:
            all_grids = [Grids(points, subset.under(points.law), level, count) for points in laws]
            y = np.concatenate([self.at(role, x) for grids in all_grids for x in grids.batches()], axis=1)
            y = y.reshape(-1, *all_grids[0].shape, len(loadings)) @ loadings
            return GridValues(role, y, np.array([grids.row_weights for grids in all_grids]))

        under_laws = [values("laws", [self.points, *self.resampled], 0, 1)] if self.resampled else []
        return [
            values("replicates", [self.points], 1, REPLICATES),
            values("paths", [self.points], 0, 1),
            *under_laws,
        ]

    def sampler(self, number: int, subset: InputSubset) -> SubsetSampler:
        if self.columns[0].source.regressor.additive and not any(each.limits for each in self.columns):
            return _Exact(self, number, subset)
        return OnGrids(self, number, subset)


def _remembered(method: Callable[..., Result]) -> Callable[..., Result]:
    """Caches a method's results in its sampler.

    They are large, and `functools.cache` would not free them when the sampler goes.
    """

    @wraps(method)
    def remembering(self: OnGrids, *arguments: Any) -> Result:
        if (key := (method, *arguments)) not in self.results:
            self.results[key] = method(self, *arguments)
        return self.results[key]

    return remembering


class OnGrids(SubsetSampler):
    """The direct estimators on an emulator: pick-freeze samples for variances, and grids for the rest."""

    def __init__(self, integrand: Integrand, number: int, subset: InputSubset) -> None:
        self._integrand, self._number, self._subset = integrand, number, subset
        # A joint index reuses the single outputs' samples, and an event reuses its quantity's values.
        self.results: dict[Any, Any] = {}

    def copies(self, columns: Sequence[int]) -> list[SubsetSample]:
        own = self._integrand.having(columns)
        effort = self._integrand.effort
        kinds: tuple[Kind, ...] = ("pick-freeze", "grids")
        levels = [effort.path_level(self._subset, kind) + self._rare(own) for kind in kinds]
        found = [self._joined(own, kind, "paths", level) for kind, level in zip(kinds, levels, strict=True)]
        return [*found[0], *found[1], *self._under_laws(own)]

    def levels(self, columns: Sequence[int], kind: Kind) -> range:
        own = self._integrand.having(columns)
        levels = self._integrand.effort.levels(self._subset, kind, _cost(own))
        return levels[self._rare(own) :] or levels

    def replicates(self, columns: Sequence[int], kind: Kind, level: int) -> list[SubsetSample]:
        return self._joined(self._integrand.having(columns), kind, "replicates", level)

    @staticmethod
    def _rare(columns: list[Columns]) -> int:
        """Returns the levels to add to a sample: 1 for a rare event on its own, and otherwise 0."""
        return int(len(columns) == 1 and columns[0].is_unusual)

    def _joined(self, columns: list[Columns], kind: Kind, role: Role, level: int) -> list[SubsetSample]:
        return side_by_side([self._samples(each, kind, role, level) for each in columns])

    def _under_laws(self, columns: list[Columns]) -> list[SubsetSample]:
        if not self._integrand.resampled:
            return []
        return self._joined(columns, "grids", "laws", self._rare(columns))

    @_remembered
    def _samples(self, columns: Columns, kind: Kind, role: Role, level: int) -> list[SubsetSample]:
        values = [columns.centred(each) for each in self._values(columns.source, kind, role, level)]
        out = columns.source.regressor.screened_out
        added = partial(columns.noise.added, screened=len(out & set(self._subset.members)) / (len(out) or 1))
        if kind == "grids":
            return list(map(added, self._on_grids(values, role, level)))
        split, subset, others = _splitter(role), self._subset, None
        a, b, mixed, *singles = map(split, values)
        if subset.interaction:
            mixed = mixed_for_pair(a, mixed, *singles)
        if subset.independent_of_rest:
            others = split(columns.effects.of_others(subset.members, pick_freeze_points(level))[None])
        return [added(PickFreezeSample(self._number, a, b, mixed, role=role, of_others=others))]

    def _on_grids(self, values: list[Array], role: Role, level: int) -> list[AfSample]:
        """Returns the AF samples, given the values (c, N, m) at each batch of the grids' points."""
        grids, *others = self._grids(role, level)
        by_grid = [each.mT.reshape(len(each), each.shape[-1], -1, *grids.shape) for each in values]
        y = np.concatenate(by_grid, axis=2).swapaxes(1, 2).reshape(-1, values[0].shape[-1], *grids.shape)
        if role == "laws":  # each law may weigh a discrete input's levels differently
            by_law = [next(own.samples(self._number, role, y[[k]])) for k, own in enumerate([grids, *others])]
            names = [name for name, value in vars(by_law[0]).items() if isinstance(value, np.ndarray)]
            arrays: dict[str, Any] = {
                name: np.concatenate([vars(each)[name] for each in by_law]) for name in names
            }
            return [replace(by_law[0], **arrays)]
        whole, *halves = grids.samples(self._number, role, y)
        is_drawn = role == ("replicates" if self._subset.interaction else "paths")
        return [replace(whole, at=grids.positions()) if is_drawn else whole, *halves]

    def _grids(self, role: Role, level: int) -> list[Grids]:
        laws = [self._integrand.points, *(self._integrand.resampled if role == "laws" else [])]
        count = REPLICATES if role == "replicates" else 1
        return [Grids(points, self._subset.under(points.law), level, count) for points in laws]

    @_remembered
    def _values(self, source: Source, kind: Kind, role: Role, level: int) -> list[Array]:
        """Returns the source's values at each set of points that the sample needs, each (c, N, m)."""
        subset = self._subset
        if kind == "pick-freeze" and subset.independent_of_rest:
            count = pick_freeze_points(level)
            return [
                source.unmixed(role, (), count),
                source.unmixed(role, tuple(range(source.points.law.d)), count),
                source.mixed(role, subset.members, count),
                *(source.for_pairs(role, (j,), count) for j in subset.members if subset.interaction),
            ]
        if (
            kind == "grids"
            and role != "laws"
            and subset.independent_of_rest
            and source.screens_out(subset.members)
        ):
            (grids,) = self._grids(role, level)
            y = source.with_rows(role, "z", subset.members[0], grids.rows_at_columns())
            y = y.reshape(len(y), grids.shape[0], grids.count, grids.shape[1], -1)
            return [y.swapaxes(1, 2).reshape(len(y), -1, y.shape[-1])]
        if kind == "grids" and level > 1:  # too many points to keep
            return [source.at(role, x) for grids in self._grids(role, level) for x in grids.batches()]
        return [source.at(role, x) for x in self._points(kind, role, level)]

    @_remembered
    def _points(self, kind: Kind, role: Role, level: int) -> list[Array]:
        if kind == "grids":
            return [np.hstack([x.T for grids in self._grids(role, level) for x in grids.batches()]).T]
        points = self._integrand.points
        units = [points.units(name, pick_freeze_points(level)) for name in "ab"]
        return [points.law.points(self._subset, units[u], units[z]) for u, z in SOURCES]


class _Exact(OnGrids):
    """The sampler of an additive emulator, whose AFs are known at any point."""

    def copies(self, columns: Sequence[int]) -> list[SubsetSample]:
        own = self._integrand.having(columns)
        return [*self._sampled(own, "paths", pick_freeze_points(1)), *self._under_laws(own)]

    def levels(self, columns: Sequence[int], kind: Kind) -> range:
        return range(3, 5) if kind == "grids" and not self._integrand.effort.rough else range(0)

    def replicates(self, columns: Sequence[int], kind: Kind, level: int) -> list[SubsetSample]:
        return self._sampled(self._integrand.having(columns), "replicates", pick_freeze_points(level))

    def _sampled(self, columns: list[Columns], role: Role, size: int) -> list[SubsetSample]:
        x = self._integrand.points.sample("a", size)
        split = _splitter(role)
        return side_by_side([[self._sample(each, role, x, split)] for each in columns])

    def _sample(
        self, columns: Columns, role: Role, x: Array, split: Callable[[Array], Array]
    ) -> SubsetSample:
        paths = columns.source.paths if role == "paths" else columns.source.mean
        members = self._subset.members
        output, (first,), (total,) = paths.exact_functionals([members], x)
        at = x[None, :, members[0]] if role == "paths" and len(members) == 1 else None
        return columns.noise.added(
            AfSample(self._number, role, split(first), split(total), split(output), at=at)
        )


def _cost(columns: list[Columns]) -> float:
    return sum(source.mean.cost for source in dict.fromkeys(each.source for each in columns))


def _splitter(role: Role) -> Callable[[Array], Array]:
    """Returns a function that splits values (c, N, m) into the copies of a sample.

    Each path is a copy already. The mean's values are cut into `REPLICATES` blocks.
    """
    return lambda values: values if role == "paths" else values.reshape(REPLICATES, -1, values.shape[-1])
