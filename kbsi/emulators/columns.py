"""The columns of an emulator's AF samples: each regressor's components, and one for each event."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cache, lru_cache, partial
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtri

from kbsi.anova.functionals import Role, Sample
from kbsi.base.arrays import Array, generator, hashed
from kbsi.emulators.base import Members, Varying
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.events import probability
from kbsi.emulators.integration import UNUSUAL, Points
from kbsi.emulators.unexplained import Residual, Unexplained
from kbsi.inputs.marginals import SEEDS

Joined = TypeVar("Joined", bound=Sample)
_POINTS_IN_A_BIN = 2048
_KEPT_FOR_PAIRS = 12  # arrays: those of the mean and of the paths, for six inputs


def normal_scores_of_seeds(components: Sequence[int], seeds: Array) -> Array:
    """Returns each component's noise, (N, m). The first rises with the seed, and is as even as the seeds."""
    bits = hashed([seeds.astype(np.uint64)[:, None], np.array(components, np.uint64), np.zeros(1, np.uint64)])
    return np.asarray(ndtri(np.where(components, (bits >> np.uint64(33)) + 0.5, seeds[:, None]) / SEEDS))


class Source:
    """A regressor's mean and paths, with a cache of values that an output and its events share."""

    def __init__(self, emulator: Emulator, number: int, paths: int, points: Points) -> None:
        """If the law of the points has a seed, the values include the noise."""
        components = emulator.components[number]
        self.regressor = regressor = emulator.regressors[number]
        self.inflation = inflation = emulator.inflation[components]
        self.errors = emulator.errors[components]
        self.points = points
        self.rng = generator(points.seed, "paths", number)
        if points.law.seeded:
            scores = partial(normal_scores_of_seeds, components)
            self.mean = regressor.random_paths(0, np.ones(len(components)), self.rng, scores)
            self.paths = regressor.random_paths(paths, inflation, self.rng, scores)
        else:
            self.mean = regressor.mean_path()
            self.paths = regressor.sample_paths(paths, inflation, self.rng)
        self.unmixed = cache(self.mixed)  # for no input and for all, which every subset needs
        self.for_pairs = lru_cache(_KEPT_FOR_PAIRS)(self.mixed)  # for one input, which its pairs share
        self._varying = cache(self._varying_at)

    def screens_out(self, members: Members) -> bool:
        return len(members) == 1 and members[0] in self.regressor.screened_out

    def with_rows(self, role: Role, sample: str, j: int, rows: Array) -> Array:
        """Returns the values at a sample's points, with each of the rows (R, N) for a screened-out input."""
        return self._varying(role, sample, rows.shape[1])(j, rows)

    def _varying_at(self, role: Role, sample: str, count: int) -> Varying:
        return (self.paths if role == "paths" else self.mean).varying(self.points.sample(sample, count))

    def at(self, role: Role, x: Array) -> Array:
        """Returns the values of the paths or of the mean, as the role requires, (c, N, m)."""
        return (self.paths if role == "paths" else self.mean)(x)

    def mixed(self, role: Role, members: Members, count: int) -> Array:
        """Returns the values at the points A, with those inputs' values from B."""
        if self.screens_out(members):
            return self.with_rows(role, "a", members[0], self.points.sample("b", count).T[list(members)])
        x = self.points.sample("a", count).copy(order="F")
        if members:
            x[:, members] = self.points.sample("b", count)[:, members]
        return self.at(role, x)


class BinnedEffects:
    """The main effect of each unit coordinate, estimated by a plain sample's mean in equal bins."""

    def __init__(self, points: Points, plain: Array) -> None:
        self._points = points
        self._bins = max(len(plain) // _POINTS_IN_A_BIN, 4)
        sums = [
            [np.bincount(own, values, self._bins) for values in plain.T]
            for own in self._bins_of("a", len(plain))
        ]
        self._effects = np.array(sums) * self._bins / len(plain)  # (d, m, bins)
        self._of_all = cache(self._sum)

    def of_others(self, members: Members, count: int) -> Array:
        """Returns the sum of the other inputs' effects at the points B, (N, m)."""
        return np.asarray(self._of_all(tuple(range(self._points.law.d)), count) - self._sum(members, count))

    def _sum(self, members: Members, count: int) -> Array:
        bins = self._bins_of("b", count, members)
        return np.asarray(
            sum(self._effects[j].take(own, axis=1) for j, own in zip(members, bins, strict=True))
        ).T

    def _bins_of(self, name: str, count: int, members: Members = ()) -> Array:
        units = self._points.units(name, count).T[list(members or range(self._points.law.d))]
        return (units * self._bins).astype(int)


@dataclass(frozen=True, eq=False)
class Columns:
    """The sample columns of a regressor's components or, with `limits`, the one column of an event."""

    source: Source
    limits: Sequence[float] | None
    plain: Array  # (N, m): the mean's values at a sample of the law, less their centre
    centre: Array
    noise: Unexplained
    effects: BinnedEffects

    @staticmethod
    def of(source: Source, limits: Sequence[float] | None, size: int, paths: int, declared: bool) -> Columns:
        """`declared` says that the simulator is known to be random."""
        values = source.unmixed("replicates", (), size)[0]
        residual = Residual.of(source.regressor, declared, source.errors, source.inflation)
        if limits:
            residual = residual.of_event(values, limits, source.regressor.y)
            values = probability(values, limits)
        if source.points.law.seeded:  # the values hold it already
            residual = replace(residual, noise=0 * residual.noise)
        centre = values.mean(axis=0)
        noise = Unexplained(residual, values.var(axis=0), paths, source.inflation, source.rng)
        return Columns(
            source=source,
            limits=limits,
            plain=values - centre,
            centre=centre,
            noise=noise,
            effects=BinnedEffects(source.points, values - centre),
        )

    @property
    def is_unusual(self) -> bool:
        return self.limits is not None and not UNUSUAL < self.centre.item() < 1 - UNUSUAL

    def centred(self, values: Array) -> Array:
        """Turns the source's values, (..., m), into these columns' values less their centre."""
        if self.limits:
            values = probability(values, self.limits)
        return np.asarray(values - self.centre)

    @property
    def beyond_the_runs(self) -> Array:
        """Returns the variance that would go if the emulator stayed within the range of the runs."""
        if self.limits:
            return np.zeros(1)
        y = self.source.regressor.y - self.centre
        return np.asarray(self.plain.var(axis=0) - self.plain.clip(y.min(axis=0), y.max(axis=0)).var(axis=0))


def side_by_side(streams: Sequence[Sequence[Joined]]) -> list[Joined]:
    """Joins the same samples of several `Columns`."""
    shared = ("subset", "role", "first_weights", "weights", "at", "gains")

    def joined(samples: tuple[Any, ...]) -> Any:
        names = [each.name for each in fields(samples[0]) if each.name not in shared]
        arrays = {name: [vars(each)[name] for each in samples] for name in names}
        # The points stay along the fastest axis, where sorting and summing are quickest.
        whole = {
            name: np.concatenate([v.mT for v in own], axis=-2).mT
            for name, own in arrays.items()
            if own[0] is not None
        }
        return replace(samples[0], **whole)

    return list(map(joined, zip(*streams, strict=True))) if streams[1:] else list(streams[0])
