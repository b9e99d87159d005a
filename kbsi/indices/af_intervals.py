"""The Kb-SI of every subset's AFs, for each kernel and target, from a stream of samples or from a sampler."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import groupby, product
from typing import Any

import numpy as np

from kbsi.anova.functionals import INDEXED, Af, CoalitionSample, Functionals, Sample, SubsetSample
from kbsi.base.arrays import Array
from kbsi.base.workers import Report, Workers
from kbsi.indices.effects import MainEffects
from kbsi.indices.independence import rows_of_test
from kbsi.indices.intervals import Interval, truncation_error
from kbsi.indices.maps import AfCovariances
from kbsi.indices.refinement import Part, parts_of
from kbsi.indices.subset import FromReplicates, estimator_for
from kbsi.indices.summaries import IndexSettings
from kbsi.indices.targets import Targets
from kbsi.inputs.law import InputLaw, InputSubset
from kbsi.kernels.base import VarianceKernel


class AfIntervals:
    """Computes the interval of each AF's index, and keeps what else the tests, maps and measures need."""

    def __init__(
        self,
        functionals: Functionals,
        law: InputLaw,
        subsets: list[InputSubset],
        target_sets: list[Targets],
        settings: IndexSettings,
        fields: Collection[str],
    ) -> None:
        self._functionals = functionals
        self._law = law
        self._target_sets = target_sets
        self._settings = settings
        self._subsets = [*subsets, *functionals.subsets]
        self._study_count = len(subsets)  # the study's own subsets come first
        self.intervals: dict[tuple[InputSubset, Af, str, int], Interval] = {}  # by kernel and set of targets
        self.test_rows: list[Any] = []  # of the paper's test
        self.others: list[Sample] = []  # the samples that belong to no one subset
        self._fields = {t: each.names[0] for t, each in enumerate(target_sets) if each.names[0] in fields}
        self.covariances: dict[str, dict[InputSubset, AfCovariances]] = {name: {} for name in fields}

    def compute(self, effects: MainEffects | None, workers: Workers) -> None:
        """Fills in the intervals. It also shows the samples to `effects`, for the figures."""
        functionals = self._functionals
        stream = effects.watch(functionals.samples) if effects else functionals.samples
        for number, samples in groupby(self._of_subsets(stream), key=lambda sample: sample.subset):
            self._from_stream(number, samples)
        if functionals.sampler and self._target_sets:
            parts = parts_of(functionals, self._target_sets, self._settings, workers)
            self._from_sampler(parts, effects, workers)

    def _of_subsets(self, samples: Iterable[Sample]) -> Iterator[SubsetSample]:
        """Yields the samples that belong to one subset, and keeps the rest in `others`."""
        for sample in samples:
            if isinstance(sample, SubsetSample):
                yield sample
            else:
                self.others.append(sample)

    def _from_stream(self, number: int, samples: Iterable[SubsetSample]) -> None:
        subset = self._subsets[number]
        statistics = self._functionals.statistics if subset.name else ()
        estimator = estimator_for(samples, self._target_sets, self._settings, test=bool(statistics))
        if number < self._study_count:
            for t, name in self._fields.items():
                assert isinstance(estimator, FromReplicates)
                self.covariances[name][subset] = estimator.covariances(t)
        for (target_set, targets), label in product(enumerate(self._target_sets), self._settings.kernels):
            for af in INDEXED:
                self._keep(number, af, label, target_set, estimator.interval(af, label, target_set))
            for statistic in statistics:
                result = estimator.test(label, target_set)
                self.test_rows += rows_of_test(self._law, subset, statistic, label, targets.names, result)

    def _afs(self, number: int) -> Sequence[Af]:
        """Returns the AFs to compute. A pair needs only its interaction, and a further set only its total."""
        if number < self._study_count:
            return INDEXED
        return [Af.FIRST_ORDER if self._subsets[number].interaction else Af.TOTAL]

    def _from_sampler(self, parts: list[Part], effects: MainEffects | None, workers: Workers) -> None:
        functionals = self._functionals
        labels = list(self._settings.kernels)
        count = len(self._subsets)
        ends = np.cumsum([0, *(len(targets.names) for targets in self._target_sets)])

        def task(number: int, report: Report) -> Any:
            if number >= count:  # the coalitions' tasks follow those of the subsets
                return [vars(each) for each in functionals.coalitions[number - count]()]
            assert functionals.sampler
            sampler = functionals.sampler(number, self._subsets[number])
            afs = self._afs(number)
            table = np.empty((len(afs), len(labels), 3, ends[-1]))
            covariances = {}
            for done, part in enumerate(parts, 1):
                estimator, samples = part.estimator(sampler, afs, self._settings)
                for (a, af), (k, label), (own, t) in product(
                    enumerate(afs), enumerate(labels), enumerate(part.numbers)
                ):
                    found = estimator.interval(af, label, own)
                    table[a, k, :, ends[t] : ends[t + 1]] = found.estimate, found.low, found.high
                for own, t in enumerate(part.numbers):
                    if t in self._fields and number < self._study_count:
                        covariances[self._fields[t]] = estimator.covariances(own)
                report(done / len(parts))
            drawn = effects and effects.of_samples(samples, parts[-1].columns)
            return {"table": table, "covariances": covariances, "effects": drawn}

        costs = [len(self._afs(number)) for number in range(count)] + [1] * len(functionals.coalitions)
        results = workers.map("computing the indices", task, costs)
        for number, result in enumerate(results[:count]):
            for (a, af), (k, label), t in product(
                enumerate(self._afs(number)), enumerate(labels), range(len(ends) - 1)
            ):
                self._keep(number, af, label, t, Interval(*result["table"][a, k, :, ends[t] : ends[t + 1]]))
            for name, matrices in result["covariances"].items():
                self.covariances[name][self._subsets[number]] = matrices
            if effects:
                effects.add(result["effects"])
        self.others += [CoalitionSample(**each) for result in results[count:] for each in result]

    def _keep(self, number: int, af: Af, label: str, target_set: int, found: Interval) -> None:
        """Stores an interval, widened for what a field's components or the runs leave out."""
        settings = self._settings
        subset = self._subsets[number]
        bounds = self._functionals.interaction_bounds
        if af is Af.TOTAL and bounds is not None:
            first = self.intervals[subset, Af.FIRST_ORDER, label, target_set]
            found = _bounded(first, bounds[number], self._target_sets[target_set], settings, label)
        if missed := self._target_sets[target_set].missed:
            found = found.plus(truncation_error(found, missed, settings.power(label)))
        names = self._target_sets[target_set].names
        found = settings.with_the_unseen(found, names, subset.members, settings.power(label))
        if isinstance(settings.kernels[label], VarianceKernel) and not np.isnan(found.estimate).all():
            found = found.at_most(1.0)  # an AF never has more variance than the output
        self.intervals[subset, af, label, target_set] = found


def _bounded(
    first: Interval, bounds: Array, targets: Targets, settings: IndexSettings, label: str
) -> Interval:
    """Returns a total index that has no estimate. It has limits only if it is a share of variance."""
    kernel = settings.kernels[label]
    unknown = np.full(len(targets.names), np.nan)
    if not isinstance(kernel, VarianceKernel):
        return Interval(unknown, unknown, unknown)
    variances = targets.scale.variance * kernel.stretch(targets.scale)[:, 0] ** 2
    # The interactions' covariance has at most this trace, and so at most this Frobenius norm.
    size = variances.sum(axis=1) if kernel.uses_trace else np.linalg.norm(variances, axis=1)
    interactions = (bounds[targets.scale.columns] * variances).sum(axis=1) / size
    high = np.minimum(first.high ** (0.5 / settings.q) + interactions, 1) ** (2 * settings.q)
    return Interval(unknown, np.minimum(first.low, high), high)
