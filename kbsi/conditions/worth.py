"""The spread that each output would keep after a measurement: √E Var[Y | reading]. It needs no run or fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster.vq import vq

from kbsi.base.arrays import Array, chunks, generator
from kbsi.conditions.observations import Layout, Place
from kbsi.conditions.sensors import INNER, Regression, Sensor
from kbsi.conditions.weights import PATHS
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.outcomes import Outcomes
from kbsi.fields.geometry import Geometry
from kbsi.fields.places import name_of_cell
from kbsi.fields.vectors import outputs_of
from kbsi.indices.intervals import from_replicates_and_paths
from kbsi.inputs.law import InputLaw
from kbsi.inputs.sequences import sobol_points

WORTH_COLUMNS = ["method", "measurement", "output", "quantity", "estimate", "low", "high"]
REPLICATES, _POINTS, _NESTED_POINTS = 4, 2**12, 2**14
_WHOLE, _ON_PATHS = REPLICATES, REPLICATES + 1  # the numbers of two further sets of points
_MOST_CELLS = 1000  # that are tried; each of the others is worth as much as the one most like it
_POOL = 16  # times as many, from which those are taken
_FEWEST_OCCURRENCES = 20  # among a replicate's points, for an event to have a spread


@dataclass(frozen=True, eq=False)
class WorthMap:
    geometry: Geometry
    outputs: list[str]
    std: Array  # (outputs, cells): what is left of each after a reading in that cell; NaN where there is none


class Draw(NamedTuple):
    """Points of the law, one function's components there, and the regression on a sensor's readings."""

    x: Array
    components: Array
    regression: Regression
    path: int | None = None  # its number among the paths, which the mean precedes; None for the mean alone


@dataclass(frozen=True, eq=False)
class Worth:
    emulator: Emulator
    layout: Layout
    law: InputLaw  # with a seed
    sample: Array | None  # of the law itself, if that law was only fitted to it
    seed: int
    level: float
    placed: Callable[[Array], Array] = np.asarray  # sets any chosen inputs to their design

    def of(self, sensor: Sensor, quantity: Callable[[Draw], Array]) -> Array:
        """Returns a quantity's estimates and limits, (n, 3)."""
        replicates = np.array([quantity(self._draw(sensor, number)) for number in range(REPLICATES)])
        on_paths = np.array([quantity(self._draw(sensor, _ON_PATHS, path)) for path in range(1 + PATHS)])
        interval = from_replicates_and_paths(replicates, on_paths[1:] - on_paths[0], self.level)
        return np.column_stack([interval.estimate, interval.low, interval.high]).clip(0)

    def spreads(self, sensor: Sensor) -> Iterator[tuple[Any, ...]]:
        """Yields a row for each output, with the standard deviation that the sensor would leave."""
        limits = self.of(sensor, self._left)
        for name, row in zip(self._targets, limits, strict=True):
            yield self.emulator.method, sensor.name, name, "std", *row

    @cached_property
    def before(self) -> dict[str, float]:
        """Returns each output's standard deviation with no measurement."""
        draws = (self._values(None, number) for number in range(REPLICATES))
        left = [self._left(Draw(x, own[0], Regression(np.ones((len(x), 1))))) for x, own in draws]
        return dict(zip(self._targets, np.mean(left, axis=0).tolist(), strict=True))

    def map(self, sensor: Sensor) -> tuple[WorthMap, list[Sensor]]:
        """Returns the worth of a reading in each cell, and a sensor in each output's best cell."""
        geometry = self.layout.geometry(sensor.name)
        assert geometry
        columns, offsets, weights, missed = self.layout.cells(sensor.name)
        cells = np.flatnonzero(np.isfinite(offsets))

        def placed(cell: int) -> Sensor:
            label = (
                columns[cell]
                if sensor.name in self.layout.series
                else name_of_cell(sensor.name, geometry.cells, cell)
            )
            place = Place(
                label, dict(zip(columns, weights[:, cell], strict=True)), offsets[cell], missed[cell]
            )
            return Sensor(label, sensor.error, place=place)

        of_columns = self._outcomes(0).loadings[:, list(map(self.layout.columns.index, columns))]
        spreads = self._values(None, 0)[1][0].std(axis=0)[:, None] * of_columns

        def signals(some: Array) -> Array:
            """Returns how each component moves these cells, as a share of their readings' spread."""
            own = (spreads @ weights[:, some]).T
            noise = missed[some] + (sensor.error.read(offsets[some], np.ones(1)) - offsets[some]) ** 2
            return np.asarray(own / np.sqrt(np.sum(own**2, axis=1) + noise + 1e-300)[:, None])

        pool = generator(self.seed, "cells").permutation(cells)[: _POOL * _MOST_CELLS]
        tried = pool[_most_unlike(signals(pool))]
        steps = {step for series in self.layout.series.values() for step in series["outputs"]}
        is_whole = [name not in steps for name in self._targets]
        left = np.array([self._left(self._draw(placed(cell), _WHOLE))[is_whole] for cell in tried])
        std = np.full((left.shape[1], geometry.size), np.nan)
        # A cell may be most like one that tells nothing.
        known = np.vstack([signals(tried), np.zeros(len(spreads))])
        of_known = np.vstack([left, np.array(list(self.before.values()))[is_whole]])
        for some in chunks(len(cells), _POOL * _MOST_CELLS):
            std[:, cells[some]] = of_known[vq(signals(cells[some]), known)[0]].T
        std[:, tried] = left.T
        outputs = np.array(list(self._targets))[is_whole].tolist()
        return WorthMap(geometry, outputs, std), list(map(placed, np.unique(tried[left.argmin(axis=0)])))

    def _draw(self, sensor: Sensor, replicate: int, path: int | None = None) -> Draw:
        members = list(sensor.members)
        x, components = self._values(tuple(members) if sensor.is_nested else None, replicate)
        if sensor.is_nested:
            return Draw(x, components[path or 0], Regression(), path)
        normal_scores = generator(self.seed, "readings", replicate).standard_normal(
            (2, len(x), len(members) or 1)
        )
        values = x[:, members]
        if place := sensor.place:
            columns, weights = (
                list(map(self.layout.columns.index, place.weights)),
                np.array([*place.weights.values()]),
            )
            missed = place.missed + self.emulator.truncation[columns] ** 2 @ weights**2
            values = components[path or 0] @ (self._outcomes(0).loadings[:, columns] @ weights[:, None])
            values += place.offset + self.emulator.centre[columns] @ weights + missed**0.5 * normal_scores[1]
        return Draw(
            x, components[path or 0], Regression.on(sensor.error.read(values, normal_scores[0])), path
        )

    @cached_property
    def _outcomes(self) -> Callable[[int], Outcomes]:
        wanted = np.ones(len(self.emulator.outputs), bool)
        return cache(lambda paths: Outcomes(self.emulator, self.law, wanted, paths, self.seed))

    @cached_property
    def _values(self) -> Callable[[tuple[int, ...] | None, int], tuple[Array, Array]]:
        """Returns a cached function of a nested group and a replicate, which gives points and components."""

        @cache
        def values(members: tuple[int, ...] | None, replicate: int) -> tuple[Array, Array]:
            x = self.placed(self._points(members, replicate))
            return x, self._outcomes(PATHS * (replicate == _ON_PATHS)).components(x)

        return values

    def _points(self, members: Sequence[int] | None, replicate: int) -> Array:
        law, rng = self.law, generator(self.seed, "worth", replicate)
        fewer = 4 if replicate == _ON_PATHS else 1
        if members:
            for_u = np.repeat(sobol_points(law.width, _NESTED_POINTS // fewer // INNER, rng), INNER, axis=0)
            return law.points(law.subset("", members, False), for_u, sobol_points(law.width, len(for_u), rng))
        own = self.sample
        if own is not None and replicate != _WHOLE:
            own = np.array_split(own, REPLICATES)[replicate % REPLICATES]
        x = law.sample(sobol_points(law.width, _POINTS // fewer if own is None else len(own), rng))
        if own is not None:
            x[:, : own.shape[1]] = own  # which leaves a seed
        return x

    def _columns(self, components: Array) -> Array:
        """Returns the components, and after them each event's 0 or 1."""
        return np.column_stack(
            [components, *(self._outcomes(0).occurs(name, components) for name in self.emulator.events)]
        )

    @cached_property
    def _targets(self) -> dict[str, tuple[Array, float]]:
        """Returns, for each output, the F and the v for which its variance is trace(F' C F) + v.

        C is the covariance of `_columns`. That of a series or a field is the mean over its cells.
        """
        emulator, layout, events = self.emulator, self.layout, list(self.emulator.events)
        loadings = np.pad(self._outcomes(0).loadings, [(0, len(events)), (0, 0)])
        counts = self._columns(self._values(None, 0)[1][0]).sum(axis=0)
        targets: dict[str, tuple[Array, float]] = {}
        for name in [*outputs_of(emulator.outputs, layout.vectors), *layout.series]:
            if name in events:
                row = len(loadings) - len(events) + events.index(name)
                if min(counts[row], len(self._values(None, 0)[0]) - counts[row]) >= _FEWEST_OCCURRENCES:
                    targets[name] = np.eye(len(loadings))[:, [row]], 0.0
            elif (vector := layout.vectors.get(name)) and vector.geometry:
                size = vector.basis.weights.sum()
                own = loadings[:, vector.positions(emulator.outputs)] @ vector.basis.root
                targets[name] = own / size**0.5, vector.missed / size
            elif not vector:
                own = np.isin(
                    emulator.outputs, layout.series[name]["outputs"] if name in layout.series else name
                )
                targets[name] = loadings[:, own] / own.sum() ** 0.5, np.mean(emulator.truncation[own] ** 2)
        return {name: target for name, target in targets.items() if target[0].any()}

    def _left(self, draw: Draw) -> Array:
        covariance = draw.regression.covariance_left(self._columns(draw.components))
        return np.sqrt([np.vdot(own, covariance @ own) + missed for own, missed in self._targets.values()])


def _most_unlike(points: Array) -> list[int]:
    """Returns some of the points, each the farthest from those before it."""
    chosen, distances = list[int](), np.full(len(points), np.inf)
    while len(chosen) < _MOST_CELLS and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
    return chosen
