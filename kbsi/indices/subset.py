"""The Kb-SIs of one input subset's AFs, with their intervals and the paper's test."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain

import numpy as np

from kbsi.anova.functionals import Af, AfSample, PairedSample, PickFreezeSample, Role, Sample
from kbsi.base.arrays import Array
from kbsi.indices import intervals
from kbsi.indices.discrepancy import GROUPS, LogScaled, compression_error
from kbsi.indices.independence import TestResult, pair_sums, paper_test
from kbsi.indices.intervals import Interval, Ratio
from kbsi.indices.summaries import Covariances, Discrepancies, Request
from kbsi.indices.targets import Targets
from kbsi.kernels.base import VarianceKernel

_FEW_BATCHES, _GROUPS_FOR_MANY = 4, 16  # with all the groups, hundreds of outputs would take minutes
_ROUNDING_ERROR = 1e-9  # of a plain mean of a million terms, at worst
# No emulator resolves an effect below this share of the output's size, and a root would magnify its residue.
_RESOLUTION = 1e-5
# Noise in the row means at least doubles on half grids. So above this ratio, which is 1 + noise / mean
# square, noise can be a quarter or more of what the first-order AF shows.
_MOSTLY_NOISE = 1.25
_WITHOUT_THE_TEST = 10


def estimator_for(
    samples: Iterable[Sample], batches: list[Targets], request: Request, test: bool
) -> FromReplicates | FromPairs:
    """Reads all of one subset's samples. `test` says whether the paper's test is wanted."""
    rest = iter(samples)
    first = next(rest)
    if isinstance(first, PairedSample):
        return FromPairs(first, batches, request)
    return FromReplicates(chain([first], rest), batches, request, test)


class FromReplicates:
    """For grids and pick-freeze samples, of the simulator or of an emulator."""

    def __init__(
        self, samples: Iterable[Sample], batches: list[Targets], request: Request, test: bool
    ) -> None:
        self._batches, self._request = batches, request
        self._groups = GROUPS if len(batches) <= _FEW_BATCHES else _GROUPS_FOR_MANY
        roles: tuple[Role, ...] = ("replicates", "half_grids", "paths")
        self._discrepancies = {
            role: [
                Discrepancies(each, request, self._groups, test and role == "replicates") for each in batches
            ]
            for role in roles
        }
        self._replicate_covariances, self._path_covariances = Covariances(pool=True), Covariances(pool=False)
        pick_freeze = False  # such samples come first, and then give the covariances in the replicates' place
        for sample in samples:
            assert not isinstance(sample, PairedSample)
            pick_freeze |= isinstance(sample, PickFreezeSample)
            if request.needs_covariances:
                self._add_covariances(sample, pick_freeze)
            if isinstance(sample, AfSample):
                for summary in self._discrepancies[sample.role]:
                    summary.add(sample)

    def _add_covariances(self, sample: AfSample | PickFreezeSample, pick_freeze: bool) -> None:
        if isinstance(sample, PickFreezeSample) or (sample.role == "replicates" and not pick_freeze):
            self._replicate_covariances.add(sample)
        elif sample.role == "paths":
            self._path_covariances.add(sample)

    def interval(self, af: Af, label: str, batch: int, undetected: Array) -> Interval:
        """For one kernel and batch of targets.

        `undetected` marks those for which a test found no dependence.
        """
        kernel, level = self._request.kernels[label], self._request.level
        replicates, half_grids, paths = (summaries[batch] for summaries in self._discrepancies.values())

        def ratio(values: Discrepancies, covariances: Covariances) -> Ratio:
            if isinstance(kernel, VarianceKernel):
                return covariances.ratio(af, kernel, self._batches[batch], self._request.q)
            return values.ratio(af, label)

        interval = intervals.with_sampling_error(ratio(replicates, self._replicate_covariances), level)
        if half_grids and not isinstance(kernel, VarianceKernel):  # pick-freeze samples have no such bias
            on_half_grids = intervals.with_sampling_error(half_grids.ratio(af, label), level).estimate
            interval = interval.plus(intervals.grid_bias(interval.estimate, on_half_grids))
        if paths:
            interval = interval.plus(intervals.emulator_error(ratio(paths, self._path_covariances), level))
            variance = self._batches[batch].scale.trace[:, 0]
            interval = interval.zeroed(replicates.mean_squares(af).mean(axis=0) < _RESOLUTION**2 * variance)
        relative = _ROUNDING_ERROR if kernel.root < 1 else compression_error(self._groups)
        interval = interval.plus(intervals.numerical_error(interval.estimate, relative))

        # An index measures a size, so noise alone lifts it above zero. Is the AF within that noise?
        within_noise = np.zeros(len(undetected), bool)
        if half_grids and af is Af.FIRST_ORDER:
            on_half, on_whole = (each.mean_squares(af).mean(axis=0) for each in (half_grids, replicates))
            within_noise |= on_half > _MOSTLY_NOISE * on_whole
        if paths:
            error = np.quantile(paths.distances_from_mean(af), level, axis=0)
            # An emulator can be sure of chance patterns, so without the test's support it must show more.
            within_noise |= paths.mean_squares(af)[0] <= error * np.where(undetected, _WITHOUT_THE_TEST, 1)
        return interval.down_to_zero(within_noise)

    def test(self, label: str, batch: int) -> TestResult:
        sums = self._discrepancies["replicates"][batch].pair_sums[label]
        return paper_test(sums, self._request.q, self._request.level)


class FromPairs:
    """For the paper's estimator."""

    def __init__(self, sample: PairedSample, batches: list[Targets], request: Request) -> None:
        self._sample, self._batches, self._request = sample, batches, request

    def _terms(self, af: Af, label: str, batch: int) -> LogScaled:
        """k(G, G') - k(0, 0) for each pair: (c, T, m)."""
        targets = self._batches[batch]
        pairs = targets.view(self._sample.of(af))
        return LogScaled(*self._request.kernels[label].terms(pairs[:, 0], pairs[:, 1], targets.scale))

    def interval(self, af: Af, label: str, batch: int, undetected: Array) -> Interval:
        terms = Ratio(self._terms(af, label, batch), self._terms(Af.OUTPUT, label, batch), self._request.q)
        return intervals.with_paired_sampling_error(terms, self._request.level)

    def test(self, label: str, batch: int) -> TestResult:
        terms = self._terms(Af.TOTAL, label, batch)
        sums = pair_sums(terms.values[:1], terms.log_factor[:1])
        return paper_test([sums], self._request.q, self._request.level)
