"""An emulator's indices of one subset, from samples that are refined until their error hardly counts."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import get_args

import numpy as np

from kbsi.anova.functionals import Af, Functionals, Kind, OutputSample, SubsetSample, SubsetSampler
from kbsi.base.arrays import Array
from kbsi.base.workers import Workers
from kbsi.indices.discrepancy import GROUPS, GROUPS_FOR_MANY
from kbsi.indices.subset import FromReplicates
from kbsi.indices.summaries import IndexSettings, SharedOutput
from kbsi.indices.targets import JOINT, Targets

_SHARE = 1 / 3  # of the emulator's error. Added in quadrature, that widens an interval by 5%.
_NEGLIGIBLE = 2e-3  # the width of an interval, or a quarter of the tolerance if that is less
_GAIN = 3  # the factor by which a level's fourfold Sobol' points lower the error, roughly
_FEW_TARGETS = 4


@dataclass(frozen=True)
class Part:
    """Some sets of targets that need the same columns. One part's effort costs another nothing."""

    numbers: list[int]  # of the sets
    columns: list[int]
    outputs: list[SharedOutput]  # for each set

    def estimator(
        self, sampler: SubsetSampler, afs: Sequence[Af], settings: IndexSettings
    ) -> tuple[FromReplicates, list[SubsetSample]]:
        """Returns an estimator that is refined far enough, and the samples that it ended on."""
        samples = sampler.copies(self.columns)
        estimator = FromReplicates(
            [each.targets for each in self.outputs], settings, afs=afs, outputs=self.outputs
        )
        estimator.read(samples)
        negligible = min(_NEGLIGIBLE, (settings.tolerance or math.inf) / 4)
        for kind in get_args(Kind):
            levels = sampler.levels(self.columns, kind)
            replicates: list[SubsetSample] = []
            while levels:
                replicates = sampler.replicates(self.columns, kind, levels[0])
                estimator.read(replicates)
                excess = _excess(estimator.widths(kind), negligible) if len(levels) > 1 else 0
                if excess <= 1:
                    break
                levels = levels[min(math.ceil(math.log(excess, _GAIN)), len(levels) - 1) :]
            samples = [*samples, *replicates]
        return estimator, samples


def _excess(widths: Iterable[tuple[Array, Array]], negligible: float) -> float:
    """Returns the largest ratio of the integration's width to the one that it may have."""
    ratios = (own / np.fmax(_SHARE * others, negligible) for own, others in widths)
    return max((float(np.nanmax(each, initial=0)) for each in ratios), default=0)


def parts_of(
    functionals: Functionals, target_sets: list[Targets], settings: IndexSettings, workers: Workers
) -> list[Part]:
    """Groups the sets of targets by the columns that they need. The last part has every column."""
    assert functionals.loadings is not None
    owners = {j: tuple(part) for part in functionals.parts for j in part}
    numbers: dict[tuple[int, ...], list[int]] = {}
    for number, targets in enumerate(target_sets):
        needed = owners if targets.names == [JOINT] else targets.scale.columns[0]
        own_parts = (owners[j] for j in needed if j in owners)
        outputs = tuple(sorted({j for part in own_parts for j in part}))
        numbers.setdefault(outputs, []).append(number)
    samples = [each for each in functionals.samples if isinstance(each, OutputSample)]
    if functionals.purpose == "learning curve":  # a learning curve leaves the integration's error out
        samples = [each for each in samples if each.role == "paths"]
    parts = []
    for outputs, own in numbers.items():
        columns = np.flatnonzero(functionals.loadings[:, outputs].any(axis=1)).tolist()
        groups = GROUPS if sum(len(target_sets[k].names) for k in own) <= _FEW_TARGETS else GROUPS_FOR_MANY
        shared = partial(SharedOutput, columns=columns, samples=samples, settings=settings, groups=groups)
        parts.append(Part(own, columns, workers.each(shared, [target_sets[k] for k in own])))
    return parts
