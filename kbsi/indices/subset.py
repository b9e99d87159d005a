"""The Kb-SIs of one input subset's AFs, with their intervals and the paper's test."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from kbsi.anova.functionals import INDEXED, Af, Kind, PairedSample, PickFreezeSample, Role, SubsetSample
from kbsi.base.arrays import Array
from kbsi.indices import intervals
from kbsi.indices.discrepancy import GROUPS, GROUPS_FOR_MANY, LogScaled, compression_error
from kbsi.indices.independence import TestResult, pair_sums, paper_test
from kbsi.indices.intervals import ErrorComponent, Interval, Ratio
from kbsi.indices.summaries import Covariances, Discrepancies, IndexSettings, SharedOutput
from kbsi.indices.targets import Targets
from kbsi.kernels.base import NormKernel, VarianceKernel

_FEW_TARGET_SETS = 4
_ROUNDING_ERROR = 1e-9  # of a mean of a million terms, at worst
# No emulator resolves an effect below this share of the output's size, and a root would magnify its residue.
_RESOLUTION = 1e-5
# Noise in the row means at least doubles on half grids. So above this ratio, which is 1 + noise / mean
# square, noise can be a quarter or more of what the first-order AF shows.
_MOSTLY_NOISE = 1.25


def estimator_for(
    samples: Iterable[SubsetSample], target_sets: list[Targets], settings: IndexSettings, test: bool
) -> FromReplicates | FromPairs:
    """Returns an estimator that has read all of one subset's samples. `test` asks for the paper's test."""
    rest = iter(samples)
    first = next(rest)
    if isinstance(first, PairedSample):
        return FromPairs(first, target_sets, settings)
    estimator = FromReplicates(target_sets, settings, test)
    estimator.read(chain([first], rest))
    return estimator


class FromReplicates:
    """The estimator for grids and pick-freeze samples, of the simulator or of an emulator."""

    def __init__(
        self,
        target_sets: list[Targets],
        settings: IndexSettings,
        test: bool = False,
        afs: Sequence[Af] = INDEXED,
        outputs: Sequence[SharedOutput] = (),
    ) -> None:
        """If the grids bring no denominators of their own, `outputs` has them for each set of targets."""
        self._target_sets, self._settings, self._test = target_sets, settings, test
        self._afs, self._outputs = afs, outputs
        self._groups = GROUPS if len(target_sets) <= _FEW_TARGET_SETS else GROUPS_FOR_MANY
        if outputs:
            self._groups = outputs[0].groups
        self._discrepancies: dict[Role, list[Discrepancies]] = {}
        self._covariances: dict[Role, Covariances] = {}
        self._with_pick_freeze: set[Role] = set()
        self._errors: dict[tuple[Af, str, int], list[ErrorComponent]] = {}

    def read(self, samples: Iterable[SubsetSample]) -> None:
        """Takes in samples, which replace any earlier ones of their role and kind."""
        discrepancies: dict[Role, list[Discrepancies]] = {}
        covariances: dict[Role, Covariances] = {}
        for sample in samples:
            assert not isinstance(sample, PairedSample)
            role = sample.role
            # Pick-freeze samples come first, and then give their role's covariances in the grids' place.
            if isinstance(sample, PickFreezeSample):
                self._with_pick_freeze.add(role)
            else:
                if role not in discrepancies:
                    for_test = self._test and role == "replicates"
                    discrepancies[role] = [
                        Discrepancies(each, self._settings, self._groups, for_test, self._afs)
                        for each in self._target_sets
                    ]
                for summary in discrepancies[role]:
                    summary.add(sample)
                if role == "half_grids" or role in self._with_pick_freeze or sample.output is None:
                    continue
            if self._settings.needs_covariances:
                covariances.setdefault(role, Covariances(pool=role == "replicates")).add(sample)
        self._discrepancies |= discrepancies
        self._covariances |= covariances

    def interval(self, af: Af, label: str, target_set: int) -> Interval:
        """Returns the interval of an AF's index, for one kernel and one set of targets."""
        kernel = self._settings.kernels[label]
        interval = self._integral(af, label, target_set)
        for error in self._other_errors(af, label, target_set):
            interval = interval.plus(error)
        if self._has("paths"):
            variance = self._target_sets[target_set].scale.trace[:, 0]
            size = self._discrepancies["paths"][target_set].mean_squares(af)[0]
            if self._has("replicates"):
                size = self._discrepancies["replicates"][target_set].mean_squares(af).mean(axis=0)
            interval = interval.zeroed(size < _RESOLUTION**2 * variance)
        from_a_mean = isinstance(kernel, NormKernel | VarianceKernel)  # no pairs, and so no compression
        relative_error = _ROUNDING_ERROR if from_a_mean else compression_error(self._groups)
        interval = interval.plus(intervals.numerical_error(interval.estimate, relative_error))
        return interval.down_to_zero(self._within_noise(af, label, target_set))

    def widths(self, kind: Kind) -> Iterator[tuple[Array, Array]]:
        """Yields how wide the samples of this kind make the intervals, and how wide all else does."""
        for label, kernel in self._settings.kernels.items():
            from_pick_freeze = isinstance(kernel, VarianceKernel) and bool(self._with_pick_freeze)
            if from_pick_freeze != (kind == "pick-freeze"):
                continue
            for number in range(len(self._target_sets)):
                integrals = [self._integral(af, label, number) for af in self._afs]
                others = [
                    np.linalg.norm(
                        [each.below + each.above for each in self._other_errors(af, label, number)], axis=0
                    )
                    for af in self._afs
                ]
                yield np.max([each.high - each.low for each in integrals], axis=0), np.max(others, axis=0)

    def covariances(self, target_set: int) -> dict[str, Array]:
        """Returns, by role, the covariances of the three AFs of one target's components, (c, 3, w, w)."""
        projection = self._target_sets[target_set].projection[:, 0]
        return {
            role: projection.T @ np.concatenate(each.matrices) @ projection
            for role, each in self._covariances.items()
        }

    def _has(self, role: Role) -> bool:
        return role in self._discrepancies

    def _ratio(self, role: Role, af: Af, label: str, target_set: int) -> Ratio:
        kernel, q = self._settings.kernels[label], self._settings.q
        if isinstance(kernel, VarianceKernel):
            ratio = self._covariances[role].ratio(af, kernel, self._target_sets[target_set], q)
            known = self._outputs[target_set].denominators.get((role, label)) if self._outputs else None
            return ratio.controlled(known) if known else ratio
        numerator, own = (self._discrepancies[role][target_set].of(each, label) for each in (af, Af.OUTPUT))
        assert numerator
        return Ratio(numerator, own or self._outputs[target_set].denominators[role, label], q / kernel.root)

    def _integral(self, af: Af, label: str, target_set: int) -> Interval:
        """Returns the estimate with the error of its integration, which a learning curve leaves out."""
        level = self._settings.level
        on_variances = isinstance(self._settings.kernels[label], VarianceKernel)
        if "replicates" not in (self._covariances if on_variances else self._discrepancies):
            estimate = intervals.of_copies(self._ratio("paths", af, label, target_set))[0]
            return Interval(estimate, estimate, estimate)
        interval = intervals.with_sampling_error(self._ratio("replicates", af, label, target_set), level)
        if self._has("half_grids") and not on_variances:  # pick-freeze samples have no such bias
            on_half_grids = intervals.with_sampling_error(
                self._ratio("half_grids", af, label, target_set), level
            )
            interval = interval.plus(intervals.grid_bias(interval.estimate, on_half_grids.estimate))
        return interval

    def _other_errors(self, af: Af, label: str, target_set: int) -> list[ErrorComponent]:
        if (key := (af, label, target_set)) not in self._errors:
            self._errors[key] = [
                error_of(intervals.changes(self._ratio(role, *key)), self._settings.level)
                for role, error_of in intervals.ERROR_OF_ROLE.items()
                if self._has(role)
            ]
        return self._errors[key]

    def _within_noise(self, af: Af, label: str, target_set: int) -> Array:
        """Returns whether each target's AF is within the noise, which alone lifts an index above zero."""
        summaries = {role: each[target_set] for role, each in self._discrepancies.items()}
        within = np.zeros(len(self._target_sets[target_set].names), bool)
        # An emulator's variances do not come from its grids, and its paths show their noise.
        from_grids = not (self._has("paths") and isinstance(self._settings.kernels[label], VarianceKernel))
        if self._has("half_grids") and af is Af.FIRST_ORDER and from_grids:
            on_half = summaries["half_grids"].mean_squares(af).mean(axis=0)
            within |= on_half > _MOSTLY_NOISE * summaries["replicates"].mean_squares(af).mean(axis=0)
        if self._has("paths"):
            error = np.quantile(summaries["paths"].distances_from_mean(af), self._settings.level, axis=0)
            within |= summaries["paths"].mean_squares(af)[0] <= error
        return within

    def test(self, label: str, target_set: int) -> TestResult:
        sums = self._discrepancies["replicates"][target_set].pair_sums[label]
        return paper_test(sums, self._settings.q, self._settings.level)


class FromPairs:
    """The paper's estimator, which takes independent pairs of AF values."""

    def __init__(self, sample: PairedSample, target_sets: list[Targets], settings: IndexSettings) -> None:
        self._sample, self._target_sets, self._settings = sample, target_sets, settings

    def _terms(self, af: Af, label: str, target_set: int) -> LogScaled:
        """Returns k(G, G') - k(0, 0) for each pair, (c, T, m)."""
        targets = self._target_sets[target_set]
        pairs = targets.under(self._settings.kernels[label].norm).view(self._sample.of(af))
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
