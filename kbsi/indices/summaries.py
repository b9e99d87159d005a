"""What is kept of an input subset's AF samples as they stream past, so that memory stays small."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace

import numpy as np

from kbsi.anova.functionals import Af, AfSample, PickFreezeSample
from kbsi.base.arrays import Array, chunks
from kbsi.indices.discrepancy import AfValues, LogScaled, covariance, from_covariances
from kbsi.indices.independence import disjoint_pair_sums
from kbsi.indices.intervals import Ratio
from kbsi.indices.targets import Targets
from kbsi.inputs.estimation import Estimated
from kbsi.kernels.base import Kernel, VarianceKernel

_VALUES_AT_ONCE = 2**17  # few enough to stay in the processor's cache
PairSums = list[tuple[LogScaled, LogScaled]]


@dataclass(frozen=True)
class IndexSettings:
    """What a study asks of every method's AFs."""

    kernels: dict[str, Kernel]  # by label
    q: float
    level: float
    standardise: bool
    estimated: Estimated = field(default_factory=Estimated)
    integration_error: bool = True  # a learning curve's intervals leave it out

    def power(self, label: str) -> float:
        """A small index grows as its effect's share of the variance, to this power."""
        return self.kernels[label].growth * self.q / 2

    @property
    def variances_only(self) -> bool:
        return all(isinstance(kernel, VarianceKernel) for kernel in self.kernels.values())

    @property
    def needs_covariances(self) -> bool:
        return any(isinstance(kernel, VarianceKernel) for kernel in self.kernels.values())


class Covariances:
    """Of the three AFs, for each copy. They are all that the variance kernels need, for any target."""

    def __init__(self, pool: bool) -> None:
        self._pool = pool
        self.matrices: list[Array] = []  # each (c, 3, k, k)

    def add(self, sample: AfSample | PickFreezeSample) -> None:
        if isinstance(sample, AfSample):
            matrices = np.stack([covariance(v, v, weights) for v, weights in map(sample.of, Af)], axis=1)
        else:
            matrices = np.stack([covariance(left, right) for left, right in sample.factors()], axis=1)
            if sample.adjustment is not None:
                matrices += sample.adjustment[..., None] * np.eye(matrices.shape[-1])
        self.matrices.append(matrices)

    def ratio(self, af: Af, kernel: VarianceKernel, targets: Targets, q: float) -> Ratio:
        def root_of_discrepancy(which: Af) -> LogScaled:
            matrices = np.concatenate([each[:, which] for each in self.matrices])
            return from_covariances(kernel, matrices, targets.projection, targets.scale, self._pool)

        return Ratio(root_of_discrepancy(af), root_of_discrepancy(Af.OUTPUT), q / kernel.root)


@dataclass
class _AfSummary:
    """Each list grows by some copies at a time."""

    discrepancies: dict[str, list[LogScaled]] = field(default_factory=lambda: defaultdict(list))  # by kernel
    mean_squares: list[Array] = field(default_factory=list)
    from_first_copy: list[Array] = field(default_factory=list)  # mean square distances; for paths only


class Discrepancies:
    """Of the samples of one role, for one set of targets and every kernel that needs the AFs' values."""

    def __init__(
        self, targets: Targets, settings: IndexSettings, groups: int, for_test: bool = False
    ) -> None:
        self._targets, self._settings, self._groups, self._for_test = targets, settings, groups, for_test
        self._of = {af: _AfSummary() for af in Af}
        self.pair_sums: dict[str, PairSums] = defaultdict(list)  # by kernel, of the total AF

    def __bool__(self) -> bool:
        return bool(self._of[Af.TOTAL].mean_squares)

    def add(self, sample: AfSample) -> None:
        targets, are_paths = self._targets, sample.role == "paths"
        for af, summary in self._of.items():
            values, weights = sample.of(af)
            for copies in chunks(
                len(values), _VALUES_AT_ONCE // (values.shape[1] * targets.scale.variance.size)
            ):
                own_weights = None if weights is None else weights[copies]
                own = AfValues(
                    targets.view(values[copies]),
                    own_weights,
                    targets.scale,
                    sample.role in ("paths", "laws"),
                    self._groups,
                )
                if af is not Af.OUTPUT:
                    summary.mean_squares.append(own.mean_square())
                if af is not Af.OUTPUT and are_paths:
                    difference = replace(own, values=own.values - targets.view(values[:1]))
                    summary.from_first_copy.append(difference.mean_square())
                for label, kernel in self._settings.kernels.items():
                    if not isinstance(kernel, VarianceKernel):
                        summary.discrepancies[label].append(own.discrepancy(kernel))
                    if af is Af.TOTAL and self._for_test:
                        self.pair_sums[label].append(disjoint_pair_sums(own, kernel))

    def ratio(self, af: Af, label: str) -> Ratio:
        numerator, denominator = (
            LogScaled.joined(self._of[each].discrepancies[label]) for each in (af, Af.OUTPUT)
        )
        return Ratio(numerator, denominator, self._settings.q / self._settings.kernels[label].root)

    def mean_squares(self, af: Af) -> Array:
        """(c, T)."""
        return np.concatenate(self._of[af].mean_squares)

    def distances_from_mean(self, af: Af) -> Array:
        """(paths, T): the mean square by which each path's AF differs from that of the emulator's mean."""
        return np.concatenate(self._of[af].from_first_copy)[1:]
