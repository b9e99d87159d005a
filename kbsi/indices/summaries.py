"""What is kept of an input subset's AF samples as they stream past, so that memory stays small."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from kbsi.anova.functionals import INDEXED, Af, AfSample, OutputSample, PickFreezeSample, Role
from kbsi.base.arrays import Array, chunks
from kbsi.indices.discrepancy import AfValues, LogScaled, covariance, from_covariances
from kbsi.indices.independence import disjoint_pair_sums
from kbsi.indices.intervals import Interval, Ratio, unknown_share
from kbsi.indices.targets import Targets
from kbsi.inputs.estimation import Estimated
from kbsi.kernels.base import Kernel, VarianceKernel

_VALUES_AT_ONCE = 2**17  # few enough to stay in the processor's cache
PairSums = list[tuple[LogScaled, LogScaled]]


class Unseen(NamedTuple):
    """A part of the law in which no run gave a value."""

    shares: Mapping[str, float]  # its probability, by output
    open_to: Collection[int]  # the inputs that may act there, although they do not elsewhere


@dataclass(frozen=True)
class IndexSettings:
    """What a study asks of every method's AFs."""

    kernels: dict[str, Kernel]  # by label
    q: float
    level: float
    standardise: bool
    estimated: Estimated = field(default_factory=Estimated)
    tolerance: float | None = None
    maps: bool = False  # whether there is a field
    series: Mapping[str, Any] = field(default_factory=dict)
    unseen: Sequence[Unseen] = ()
    has_chosen_runs: bool = False  # which have sought the outputs' extremes

    def with_the_unseen(
        self, interval: Interval, outputs: Sequence[str], members: Iterable[int], power: float
    ) -> Interval:
        """Returns the interval of these inputs' index for each output, widened for what no run has seen."""
        for shares, open_to in self.unseen:
            share = np.array([shares[name] for name in outputs])
            interval = interval.plus(
                unknown_share(interval, share, power, any(j in open_to for j in members))
            )
        return interval

    def power(self, label: str) -> float:
        """Returns the power of its effect's share of the variance with which a small index grows."""
        return self.kernels[label].growth * self.q / 2

    @property
    def variances_only(self) -> bool:
        return all(isinstance(kernel, VarianceKernel) for kernel in self.kernels.values())

    @property
    def needs_covariances(self) -> bool:
        return self.maps or any(isinstance(kernel, VarianceKernel) for kernel in self.kernels.values())


class Covariances:
    """The three AFs' covariances for each copy, which are all that a variance kernel needs for any target."""

    def __init__(self, pool: bool) -> None:
        self._pool = pool
        self.matrices: list[Array] = []  # each (c, 3, k, k)

    def add(self, sample: AfSample | PickFreezeSample) -> None:
        if isinstance(sample, AfSample):
            matrices = np.stack([covariance(v, v, weights) for v, weights in map(sample.of, Af)], axis=1)
        else:
            matrices = np.stack(
                [share * covariance(left, right) for left, right, share in sample.factors()], axis=1
            )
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
    """What is kept of one AF. Each list grows by some copies at a time."""

    discrepancies: dict[str, list[LogScaled]] = field(default_factory=lambda: defaultdict(list))  # by kernel
    mean_squares: list[Array] = field(default_factory=list)
    from_first_copy: list[Array] = field(default_factory=list)  # mean square distances; for paths only


class Discrepancies:
    """The discrepancies of one role's samples, for one set of targets and each kernel that needs values."""

    def __init__(
        self,
        targets: Targets,
        settings: IndexSettings,
        groups: int,
        for_test: bool = False,
        afs: Sequence[Af] = INDEXED,
    ) -> None:
        self._targets = targets
        self._settings = settings
        self._groups = groups
        self._for_test = for_test
        self._of = {af: _AfSummary() for af in (*afs, Af.OUTPUT)}
        self.pair_sums: dict[str, PairSums] = defaultdict(list)  # by kernel, of the total AF

    def add(self, sample: AfSample) -> None:
        for af in self._of:
            if af is not Af.OUTPUT or sample.output is not None:
                self.add_values(af, sample.role, *sample.of(af))

    def add_values(self, af: Af, role: Role, values: Array, weights: Array | None) -> None:
        if af is Af.OUTPUT and self._settings.variances_only:
            return
        targets = self._targets
        summary = self._of[af]
        first_copy = None
        for copies in chunks(len(values), _VALUES_AT_ONCE // (values.shape[1] * targets.size)):
            own_weights = None if weights is None else weights[copies]
            own = AfValues(
                targets.view(values[copies]),
                own_weights,
                targets.scale,
                coarse=role in ("paths", "laws"),
                groups=self._groups,
            )
            by_norm = {
                norm: replace(own, values=targets.under(norm).view(values[copies]))
                for norm in targets.by_power
            }
            if af is not Af.OUTPUT:
                summary.mean_squares.append(own.mean_square())
            if af is not Af.OUTPUT and role == "paths":
                first_copy = own.values[:1] if first_copy is None else first_copy
                summary.from_first_copy.append(replace(own, values=own.values - first_copy).mean_square())
            for label, kernel in self._settings.kernels.items():
                for_kernel = by_norm.get(kernel.norm, own)
                if not isinstance(kernel, VarianceKernel):
                    summary.discrepancies[label].append(for_kernel.discrepancy(kernel))
                if af is Af.TOTAL and self._for_test:
                    self.pair_sums[label].append(disjoint_pair_sums(for_kernel, kernel))

    def of(self, af: Af, label: str) -> LogScaled | None:
        """Returns an AF's discrepancies for one kernel, (c, T), or None if the samples lack that AF."""
        found = self._of[af].discrepancies[label]
        return LogScaled.joined(found) if found else None

    def mean_squares(self, af: Af) -> Array:
        """Returns an AF's mean square for each copy and target, (c, T)."""
        return np.concatenate(self._of[af].mean_squares)

    def distances_from_mean(self, af: Af) -> Array:
        """Returns the mean square by which each path's AF differs from that of the mean, (paths, T)."""
        return np.concatenate(self._of[af].from_first_copy)[1:]


class SharedOutput:
    """The denominators of an emulator's indices, from plain samples that are far larger than one grid."""

    def __init__(
        self,
        targets: Targets,
        columns: list[int],
        samples: Iterable[OutputSample],
        settings: IndexSettings,
        groups: int,
    ) -> None:
        """The attribute `targets` holds the targets as they follow from only these `columns`."""
        self.targets = targets.of_columns(columns)
        self.groups = groups
        self.denominators: dict[tuple[Role, str], LogScaled] = {}
        for sample in samples:
            summary = Discrepancies(targets, settings, groups, afs=())
            summary.add_values(Af.OUTPUT, sample.role, sample.output, None)
            for label, kernel in settings.kernels.items():
                found = summary.of(Af.OUTPUT, label)
                if isinstance(kernel, VarianceKernel) and sample.role == "replicates":
                    matrices = covariance(sample.output, sample.output)
                    found = from_covariances(kernel, matrices, targets.projection, targets.scale, pool=True)
                if found:
                    self.denominators[sample.role, label] = found
                if found and sample.role == "replicates":
                    pooled = found.values.mean(axis=0, keepdims=True)
                    self.denominators["half_grids", label] = LogScaled(pooled, found.log_factor)
