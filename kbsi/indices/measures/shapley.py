"""Shapley effects: an input's mean gain in v(u), the first-order Kb-SI of u, over all orders of the inputs.

The quadratic kernel gives those of Owen (2014). v(all inputs) is 1, so the effects add up to 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Any, ClassVar

import numpy as np

from kbsi.anova.functionals import CoalitionSample
from kbsi.base.arrays import Array, chunks
from kbsi.base.workers import Report
from kbsi.indices import intervals
from kbsi.indices.discrepancy import AfValues, LogScaled, covariance, from_covariances
from kbsi.indices.intervals import Interval
from kbsi.indices.measures.base import INTERVAL_COLUMNS, Evidence, Measure
from kbsi.indices.targets import Targets
from kbsi.inputs.law import InputLaw
from kbsi.kernels.base import Kernel, VarianceKernel

_VALUES_AT_ONCE = 2**15


class Shapley(Measure):
    name, need = "shapley", "coalitions"
    sentence = "Shapley effects [owen2014] took the first-order index of each subset as its value."
    columns: ClassVar[list[str]] = ["output", "kernel", "input", *INTERVAL_COLUMNS]

    def is_default(self, law: InputLaw, emulated: bool) -> bool:
        return emulated and bool(law.tied)

    def rows(self, evidence: Evidence) -> Iterator[tuple[Any, ...]]:
        if not evidence.samples(CoalitionSample, "replicates"):
            return
        cases = list(product(evidence.target_sets, evidence.settings.kernels))

        def task(number: int, _: Report) -> Array:
            found = _interval(evidence, *cases[number])
            return np.stack([found.estimate, found.low, found.high], axis=-1)

        costs = [targets.scale.variance.size for targets, _ in cases]
        results = evidence.workers.map("computing Shapley effects", task, costs)
        for (targets, label), found in zip(cases, results, strict=True):
            for (t, output), j in product(enumerate(targets.names), evidence.law.without_seed().varying):
                yield output, label, evidence.law.names[j], *found[j, t]


def _discrepancies(values: Array, kernel: Kernel, targets: Targets) -> LogScaled:
    """Returns D ** kernel.root for each copy of an AF (c, K, k) and each target, (c, T)."""
    if isinstance(kernel, VarianceKernel):
        matrices = covariance(values, values)
        return from_covariances(kernel, matrices, targets.projection, targets.scale, pool=False)
    parts = []
    for copies in chunks(len(values), _VALUES_AT_ONCE // (values.shape[1] * targets.size)):
        sample = AfValues(targets.under(kernel.norm).view(values[copies]), None, targets.scale, coarse=True)
        parts.append(sample.discrepancy(kernel))
    return LogScaled.joined(parts)


def _gains(samples: list[CoalitionSample], kernel: Kernel, targets: Targets, q: float) -> Array:
    """Returns each input's mean gain in D ** q, up to a common factor, (replicates, c, d, T)."""
    found = [
        _discrepancies(each.first.reshape(-1, *each.first.shape[2:]), kernel, targets) for each in samples
    ]
    values = abs(LogScaled.joined(found).values).reshape(len(samples), *samples[0].first.shape[:2], -1)
    return np.asarray(
        np.einsum("rsd,rcst->rcdt", [each.gains for each in samples], values ** (q / kernel.root))
    )


def _shares(gains: Array) -> Array:
    """Returns each input's share of the gains, pooled over the replicates, (c, d, T)."""
    total = gains.sum(axis=(0, 2))[:, None]
    return np.asarray(gains.sum(axis=0) / np.where(total > 0, total, np.nan))


def _interval(evidence: Evidence, targets: Targets, label: str) -> Interval:
    """Returns the interval of the Shapley effects, whose arrays are (d, T)."""
    settings, kernel = evidence.settings, evidence.settings.kernels[label]

    def gains(role: str) -> Array | None:
        samples = evidence.samples(CoalitionSample, role)
        return _gains(samples, kernel, targets, settings.q) if samples else None

    def on_copies(role: str) -> Array | None:
        copies = gains(role)
        return None if copies is None else _shares(copies)

    replicates, half_grids = gains("replicates"), gains("half_grids")
    assert replicates is not None and half_grids is not None
    estimate = _shares(replicates)[0]
    count = len(replicates)
    totals = replicates[:, 0].sum(axis=1, keepdims=True)
    # An effect is a ratio of two means, like any index, so its error follows by the delta method.
    denominator = np.where(totals.any(axis=0), totals.mean(axis=0), np.nan)
    error = (replicates[:, 0] - estimate * totals).std(axis=0, ddof=1) / denominator
    margin = intervals.student_margin(error / np.sqrt(count), count - 1, settings.level)
    found = Interval(estimate, estimate - margin, estimate + margin, lowest=-np.inf)
    found = found.plus(intervals.grid_bias(estimate, _shares(half_grids).mean(axis=0)))
    found = intervals.with_errors_of_copies(found, on_copies, settings.level)
    return settings.with_the_unseen(found, targets.names, range(evidence.law.d), settings.power(label))
