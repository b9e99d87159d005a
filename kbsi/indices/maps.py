"""The quadratic index of each cell of a field, with its interval.

With the cell's loadings φ, and the covariances D of the components' AF and C of the components, the index is
φᵀDφ / φᵀCφ (Perrin et al. 2021). So a map needs no integral beyond those of the components.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kbsi.anova.functionals import INDEXED, Af
from kbsi.base.arrays import Array, chunks
from kbsi.base.workers import Report, Workers
from kbsi.fields.vectors import Vector, cell_variances
from kbsi.indices import intervals
from kbsi.indices.definitions import Index, indices_for, reported
from kbsi.indices.discrepancy import LogScaled, covariance
from kbsi.indices.intervals import Interval, Ratio, weighted_sum
from kbsi.indices.summaries import IndexSettings
from kbsi.inputs.law import InputLaw, InputSubset

_LIMITS = ("estimate", "low", "high")
_CELLS_IN_A_TASK, _CELLS_AT_ONCE = 2**14, 2**11
# For each role, the covariances of one subset's three AFs, (c, 3, k, k), of components @ basis.root.
AfCovariances = Mapping[str, Array]


@dataclass(frozen=True)
class Maps:
    """Computes the maps of one field."""

    vector: Vector
    covariances: Mapping[InputSubset, AfCovariances]
    law: InputLaw
    subsets: list[InputSubset]
    settings: IndexSettings

    def compute(self, components: Array, centre: Array, workers: Workers) -> dict[str, Any]:
        """Returns each cell's indices, mean and standard deviation, by their names in `FieldMaps`.

        `components` are replicates of a plain sample of the field's components, (c, N, k), less `centre`.
        """
        basis = self.vector.basis
        mean = components.mean(axis=(0, 1))
        plain_covariance = covariance((components - mean) @ basis.root, (components - mean) @ basis.root)
        cells = np.flatnonzero(basis.varying)
        tasks = [cells[some] for some in chunks(len(cells), _CELLS_IN_A_TASK)]

        def task(number: int, report: Report) -> Array:
            parts = [
                self._of_cells(tasks[number][some], plain_covariance)
                for some in chunks(len(tasks[number]), _CELLS_AT_ONCE)
            ]
            return np.concatenate(parts, axis=-1, dtype=np.float32)

        orders = [each.name for each in indices_for(self.law)]
        inputs = [each.name for each in reported(self.subsets)]
        table = np.full((3, len(orders), len(inputs), len(basis.centre)), np.nan, np.float32)
        results = workers.map(f"computing the maps of {self.vector.name}", task, list(map(len, tasks)))
        for own, found in zip(tasks, results, strict=True):
            table[..., own] = found
        pooled_covariance = np.cov(components.reshape(-1, len(centre)).T)
        variance = cell_variances(pooled_covariance, basis.loadings) + basis.missed
        return {
            "orders": orders,
            "inputs": inputs,
            **dict(zip(_LIMITS, table, strict=True)),
            "mean": basis.centre + (centre + mean) @ basis.loadings,
            "std": np.where(np.isfinite(basis.centre), np.sqrt(variance), np.nan),
        }

    def _of_cells(self, cells: Array, plain_covariance: Array) -> Array:
        """Returns the estimates, the lower limits and the upper limits, (3, orders, inputs, cells)."""
        basis = self.vector.basis
        forms = _QuadraticForms(np.linalg.solve(basis.root, basis.loadings[:, cells]))
        variance = forms.of(plain_covariance)
        missed = basis.missed[cells] / (basis.missed[cells] + variance.values.mean(axis=0))
        # Where a cell has no value, nothing shows what drives it.
        unknown = 1 - (1 - missed) * (1 - basis.gaps[cells])
        found: dict[tuple[InputSubset, Af], Interval] = {}
        for subset, matrices in self.covariances.items():
            values = {role: [forms.of(own[:, af]) for af in Af] for role, own in matrices.items()}
            for af in INDEXED:
                interval = self._interval(values, af, variance)
                found[subset, af] = self._with_the_unknown(interval, subset, unknown)

        def interval_of(index: Index, own: InputSubset) -> Interval:
            terms = index.subsets_for(self.law, own)
            return weighted_sum([(term.weight, found[subset, term.af]) for term, subset in terms], len(cells))

        table = [
            [interval_of(index, own) for own in reported(self.subsets)] for index in indices_for(self.law)
        ]
        return np.array([[[getattr(each, key) for each in row] for row in table] for key in _LIMITS])

    def _interval(self, values: Mapping[str, list[LogScaled]], af: Af, variance: LogScaled) -> Interval:
        level = self.settings.level
        ratios = {role: Ratio(own[af], own[Af.OUTPUT], 2 * self.settings.q) for role, own in values.items()}
        # An emulator has a plain sample that is far larger than those of one subset.
        replicates = ratios["replicates"].controlled(variance) if "paths" in ratios else ratios["replicates"]
        found = intervals.with_sampling_error(replicates, level)
        for role, error_of in intervals.ERROR_OF_ROLE.items():
            if role in ratios:
                changes = intervals.changes(ratios[role])
                # Noise alone lifts an index above zero, by about as much as the paths differ.
                within_noise = found.estimate < 2 * abs(changes).mean(axis=0)
                found = found.plus(error_of(changes, level)).down_to_zero(within_noise)
        return found

    def _with_the_unknown(self, found: Interval, subset: InputSubset, share: Array) -> Interval:
        """Returns the interval, widened for that share of each cell's variance and for the unseen."""
        power = 2 * self.settings.q
        found = found.plus(intervals.truncation_error(found, share, power))
        return self.settings.with_the_unseen(found, [self.vector.name], subset.members, power).at_most(1.0)


class _QuadraticForms:
    """φᵀMφ for many φ and many M, as one product of matrices."""

    def __init__(self, loadings: Array) -> None:
        self._rows, self._columns = np.triu_indices(len(loadings))
        twice = np.where(self._rows == self._columns, 1, 2)[:, None]
        self._products = loadings[self._rows] * loadings[self._columns] * twice

    def of(self, matrices: Array) -> LogScaled:
        """Returns φᵀMφ for each of the matrices (c, k, k) and each cell, (c, cells)."""
        return LogScaled(matrices[:, self._rows, self._columns] @ self._products, np.zeros((1, 1)))
