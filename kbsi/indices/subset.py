"""The Kb-SIs of one input subset's AFs, with their intervals and the paper's test."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from typing import get_args

import numpy as np

from kbsi.anova.functionals import Af, PairedSample, PickFreezeSample, Role, SubsetSample
from kbsi.indices import intervals
from kbsi.indices.discrepancy import GROUPS, LogScaled, compression_error
from kbsi.indices.independence import TestResult, pair_sums, paper_test
from kbsi.indices.intervals import Interval, Ratio
from kbsi.indices.summaries import Covariances, Discrepancies, IndexSettings
from kbsi.indices.targets import Targets
from kbsi.kernels.base import NormKernel, VarianceKernel

_FEW_TARGET_SETS, _GROUPS_FOR_MANY = 4, 16  # with all the groups, hundreds of outputs would take minutes
_ROUNDING_ERROR = 1e-9  # of a plain mean of a million terms, at worst
# No emulator resolves an effect below this share of the output's size, and a root would magnify its residue.
_RESOLUTION = 1e-5
# Noise in the row means at least doubles on half grids. So above this ratio, which is 1 + noise / mean
# square, noise can be a quarter or more of what the first-order AF shows.
_MOSTLY_NOISE = 1.25


def estimator_for(
    samples: Iterable[SubsetSample], target_sets: list[Targets], settings: IndexSettings, test: bool
) -> FromReplicates | FromPairs:
    """Reads all of one subset's samples. `test` says whether the paper's test is wanted."""
    rest = iter(samples)
    first = next(rest)
    if isinstance(first, PairedSample):
        return FromPairs(first, target_sets, settings)
    return FromReplicates(chain([first], rest), target_sets, settings, test)


class FromReplicates:
    """For grids and pick-freeze samples, of the simulator or of an emulator."""

    def __init__(
        self, samples: Iterable[SubsetSample], target_sets: list[Targets], settings: IndexSettings, test: bool
    ) -> None:
        self._target_sets, self._settings = target_sets, settings
        self._groups = GROUPS if len(target_sets) <= _FEW_TARGET_SETS else _GROUPS_FOR_MANY
        roles: tuple[Role, ...] = get_args(Role)
        self._discrepancies = {
            role: [
                Discrepancies(each, settings, self._groups, test and role == "replicates")
                for each in target_sets
            ]
            for role in roles
        }
        self._covariances = {role: Covariances(pool=role == "replicates") for role in roles}
        # Pick-freeze samples come first, and then give their role's covariances in the grids' place.
        without_covariances = {"half_grids"}
        for sample in samples:
            assert not isinstance(sample, PairedSample)
            if isinstance(sample, PickFreezeSample):
                without_covariances.add(sample.role)
            else:
                for summary in self._discrepancies[sample.role]:
                    summary.add(sample)
            gives = isinstance(sample, PickFreezeSample) or sample.role not in without_covariances
            if gives and settings.needs_covariances:
                self._covariances[sample.role].add(sample)

    def interval(self, af: Af, label: str, target_set: int) -> Interval:
        """For one kernel and set of targets."""
        kernel, level = self._settings.kernels[label], self._settings.level
        targets = self._target_sets[target_set]
        roles: tuple[Role, ...] = ("replicates", "half_grids", "paths", "laws")
        replicates, half_grids, paths, laws = (self._discrepancies[role][target_set] for role in roles)

        def ratio(role: Role) -> Ratio:
            if isinstance(kernel, VarianceKernel):
                return self._covariances[role].ratio(af, kernel, targets, self._settings.q)
            return self._discrepancies[role][target_set].ratio(af, label)

        interval = intervals.with_sampling_error(ratio("replicates"), level)
        if not self._settings.integration_error:
            interval = Interval(interval.estimate, interval.estimate, interval.estimate)
        elif half_grids and not isinstance(kernel, VarianceKernel):  # pick-freeze samples have no such bias
            on_half_grids = intervals.with_sampling_error(ratio("half_grids"), level).estimate
            interval = interval.plus(intervals.grid_bias(interval.estimate, on_half_grids))
        if laws:
            interval = interval.plus(intervals.law_error(intervals.changes(ratio("laws")), level))
        if paths:
            interval = interval.plus(intervals.emulator_error(intervals.changes(ratio("paths")), level))
            variance = targets.scale.trace[:, 0]
            interval = interval.zeroed(replicates.mean_squares(af).mean(axis=0) < _RESOLUTION**2 * variance)
        from_a_mean = isinstance(kernel, NormKernel | VarianceKernel)  # no pairs, and so no compression
        relative = _ROUNDING_ERROR if from_a_mean else compression_error(self._groups)
        interval = interval.plus(intervals.numerical_error(interval.estimate, relative))

        # An index measures a size, so noise alone lifts it above zero. Is the AF within that noise?
        within_noise = np.zeros(len(targets.names), bool)
        # An emulator's variances do not come from its grids, and its paths show their noise.
        if half_grids and af is Af.FIRST_ORDER and not (paths and isinstance(kernel, VarianceKernel)):
            on_half, on_whole = (each.mean_squares(af).mean(axis=0) for each in (half_grids, replicates))
            within_noise |= on_half > _MOSTLY_NOISE * on_whole
        if paths:
            error = np.quantile(paths.distances_from_mean(af), level, axis=0)
            within_noise |= paths.mean_squares(af)[0] <= error
        return interval.down_to_zero(within_noise)

    def test(self, label: str, target_set: int) -> TestResult:
        sums = self._discrepancies["replicates"][target_set].pair_sums[label]
        return paper_test(sums, self._settings.q, self._settings.level)


class FromPairs:
    """For the paper's estimator."""

    def __init__(self, sample: PairedSample, target_sets: list[Targets], settings: IndexSettings) -> None:
        self._sample, self._target_sets, self._settings = sample, target_sets, settings

    def _terms(self, af: Af, label: str, target_set: int) -> LogScaled:
        """k(G, G') - k(0, 0) for each pair: (c, T, m)."""
        targets = self._target_sets[target_set]
        pairs = targets.view(self._sample.of(af))
        return LogScaled(*self._settings.kernels[label].terms(pairs[:, 0], pairs[:, 1], targets.scale))

    def interval(self, af: Af, label: str, target_set: int) -> Interval:
        terms = Ratio(
            self._terms(af, label, target_set), self._terms(Af.OUTPUT, label, target_set), self._settings.q
        )
        return intervals.with_paired_sampling_error(terms, self._settings.level)

    def test(self, label: str, target_set: int) -> TestResult:
        terms = self._terms(Af.TOTAL, label, target_set)
        sums = pair_sums(terms.values[:1], terms.log_factor[:1])
        return paper_test([sums], self._settings.q, self._settings.level)
