"""The statistics and the quadratic index of each cell of a field, with their intervals.

With the cell's loadings φ, and the covariances D of the components' AF and C of the components, the index is
φᵀDφ / φᵀCφ (Perrin et al. 2021). So a map needs no integral beyond those of the components, unless some runs
lack the cell.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from kbsi.anova.functionals import INDEXED, Af, GridValues, OutputSample
from kbsi.base.arrays import Array, chunks
from kbsi.base.workers import Report
from kbsi.fields.basis import sampled_rows
from kbsi.fields.fronts import unreached_variance
from kbsi.fields.vectors import Vector
from kbsi.indices import intervals
from kbsi.indices.definitions import indices_for, reported
from kbsi.indices.discrepancy import LogScaled, covariance
from kbsi.indices.intervals import ErrorComponent, Interval, Ratio, weighted_sum
from kbsi.indices.measures.base import Evidence
from kbsi.indices.measures.distribution import on_outputs
from kbsi.indices.where_present import Moments, WherePresent
from kbsi.inputs.law import InputSubset

LIMITS = ("estimate", "low", "high")
STATISTICS = [name + limit for name in ("present", "mean", "std") for limit in ("", "_low", "_high")]
_CELLS_IN_A_TASK, _CELLS_AT_ONCE, _PARTIAL_CELLS_AT_ONCE = 2**14, 2**11, 2**5
_PLAIN_POINTS = 2**10  # of each copy, for the statistics of cells that some runs lack
# For each role, the covariances of one subset's three AFs, (c, 3, k, k), of components @ basis.root.
AfCovariances = Mapping[str, Array]
_Indices = dict[tuple[InputSubset, Af], Interval]


class Maps:
    """Computes the maps of one field."""

    def __init__(
        self,
        vector: Vector,
        covariances: Mapping[InputSubset, AfCovariances],
        subsets: list[InputSubset],
        evidence: Evidence,
    ) -> None:
        self._vector, self._basis, self._covariances = vector, vector.basis, covariances
        self._subsets, self._evidence, self._settings = subsets, evidence, evidence.settings
        functionals, columns = evidence.functionals, vector.positions(evidence.outputs)
        self._centre, self._noise, self._fine_detail = (
            np.broadcast_to(values, len(evidence.outputs))[columns]
            for values in (functionals.centre, functionals.noise, functionals.fine_detail)
        )
        self._columns, self._where_present = columns, WherePresent(vector, self._centre, self._noise)
        assert vector.geometry
        self._unreached = unreached_variance(vector.basis, vector.geometry, self._settings.has_chosen_runs)
        self._runs = len(sampled_rows(np.flatnonzero(np.isfinite(vector.scores[:, 0]))))
        # By role: each copy's mean, and its covariance of components @ basis.root. A constant has no sample.
        self._plain = {"replicates": (np.zeros((2, len(columns))), np.zeros((2, len(columns), len(columns))))}
        self._samples: dict[str, Array] = {}  # the scores of each role's plain sample, (c, n, k)
        for sample in (sample for sample in evidence.others if isinstance(sample, OutputSample)):
            scores = on_outputs(functionals, sample.output, columns)
            self._samples[sample.role], means = scores[:, :_PLAIN_POINTS], np.nanmean(scores, axis=1)
            deviations = np.nan_to_num(scores - means[:, None]) @ self._basis.root
            succeeded = np.isfinite(scores[..., :1]).mean(axis=1, keepdims=True)
            self._plain[sample.role] = means, covariance(deviations, deviations) / succeeded

    def compute(self) -> dict[str, Any]:
        """Returns the maps, by their names in `FieldMaps`."""
        basis, presence = self._basis, self._vector.presence
        complete = np.flatnonzero(basis.gaps == 0)
        gappy = presence.cells if presence else complete[:0]
        tasks = [complete[some] for some in chunks(len(complete), _CELLS_IN_A_TASK)]
        tasks += [gappy[some] for some in chunks(len(gappy), 8 * _PARTIAL_CELLS_AT_ONCE)]
        grids = self._grids if presence else {}

        def task(number: int, report: Report) -> list[Array]:
            cells = tasks[number]
            if basis.gaps[cells[0]]:
                parts = [
                    self._of_partial(cells[some], grids)
                    for some in chunks(len(cells), _PARTIAL_CELLS_AT_ONCE)
                ]
            else:
                parts = [self._of_complete(cells[some]) for some in chunks(len(cells), _CELLS_AT_ONCE)]
            return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]

        orders = [index.name for index in indices_for(self._evidence.law)]
        inputs = [subset.name for subset in reported(self._subsets)]
        indices = np.full((3, len(orders), len(inputs), len(basis.centre)), np.nan, np.float32)
        statistics = np.full((3, 3, len(basis.centre)), np.nan)
        statistics[0] = np.array([0, 0, self._unmet])[:, None]
        deciding = np.zeros(len(inputs) + 1)
        activity = f"computing the maps of {self._vector.name}"
        for cells, result in zip(
            tasks, self._evidence.workers.map(activity, task, [1] * len(tasks)), strict=True
        ):
            indices[..., cells], statistics[..., cells] = result[:2]
            deciding += result[2].sum(axis=-1)
        indices[..., ~basis.varying] = np.nan
        named = dict(zip(STATISTICS, statistics.reshape(len(STATISTICS), -1), strict=True))
        return {
            "orders": orders,
            "inputs": inputs,
            **dict(zip(LIMITS, indices, strict=True)),
            "mean": named.pop("mean"),
            "std": named.pop("std"),
            "further": named,
            "deciding": dict(zip(inputs, (deciding[:-1] / (deciding[-1] or 1)).tolist(), strict=True)),
        }

    @property
    def _unmet(self) -> float:
        """Returns how likely an outcome can be that no run has shown."""
        return float(1 - (1 - self._settings.level) ** (1 / self._runs))

    @cached_property
    def _grids(self) -> dict[InputSubset, list[GridValues]]:
        """Returns each subset's grids, and their halves, which show the first-order AF's bias."""
        grids_of = self._evidence.functionals.grids
        assert grids_of
        by_subset = {subset: grids_of(number, subset) for number, subset in enumerate(self._subsets)}
        for grids in filter(None, by_subset.values()):
            grids.append(
                replace(grids[0], role="half_grids", y=np.concatenate(np.split(grids[0].y, 2, axis=2)))
            )
        return by_subset

    def _of_complete(self, cells: Array) -> list[Array]:
        """Returns the indices and the statistics of cells that every run has."""
        basis = self._basis
        loadings = basis.loadings[:, cells].astype(float)
        forms = _QuadraticForms(np.linalg.solve(basis.root, loadings))
        variances = {role: forms.of(matrices) for role, (_, matrices) in self._plain.items()}
        variance = variances["replicates"].values.mean(axis=0)
        missed = partial(intervals.truncation_error, share=_share(basis.missed[cells], variance))
        unreached = partial(
            intervals.unknown_share, share=_share(self._unreached[cells], variance), is_open=True
        )
        indices: _Indices = {}
        for subset, by_role in self._covariances.items():
            values = {role: [forms.of(matrices[:, af]) for af in Af] for role, matrices in by_role.items()}
            for af in INDEXED:
                ratios = {role: self._ratio(sides[af], sides[Af.OUTPUT]) for role, sides in values.items()}
                if "paths" in ratios:  # an emulator has a plain sample that is far larger than a subset's
                    ratios["replicates"] = ratios["replicates"].controlled(variances["replicates"])
                indices[subset, af] = self._interval(ratios, subset, missed, unreached)
        copies = {
            role: np.stack(
                np.broadcast_arrays(1, (self._centre + means) @ loadings, variances[role].values), 1
            )
            for role, (means, _) in self._plain.items()
        }
        statistics = self._statistics(copies, cells, np.zeros(len(cells)))
        return [self._table(indices, len(cells)), statistics, np.zeros((len(reported(self._subsets)) + 1, 1))]

    def _of_partial(self, cells: Array, grids: Mapping[InputSubset, list[GridValues]]) -> list[Array]:
        """Returns those of cells that some runs lack, and each input's part in whether they have a value."""
        basis, presence = self._basis, self._vector.presence
        assert presence
        some = np.searchsorted(presence.cells, cells)
        moments: dict[InputSubset, dict[str, Moments]] = {
            subset: {
                grid.role: self._where_present.moments(grid.y[..., self._columns], grid.row_weights, some)
                for grid in by_role
            }
            for subset, by_role in grids.items()
        }
        plain = {
            role: self._where_present.moments(scores[:, :, None], np.ones(scores.shape[:2]), some)
            for role, scores in self._samples.items()
        }
        noise, fine_detail = [self._noise, self._fine_detail] @ basis.loadings[:, cells].astype(float) ** 2
        present = plain["replicates"].present.mean(axis=0)
        variance = plain["replicates"].variance.mean(axis=0) / present
        unexplained = _share(basis.missed[cells] + fine_detail, variance)
        share = 1 - (1 - unexplained) * np.maximum(1 - presence.error[some] / present, 0)
        undecided = plain["replicates"].undecided.mean(axis=0)
        indices: _Indices = {}
        deciding = {}
        for subset, by_role in moments.items():
            own = (by_role or plain)["replicates"]
            decided = own.deciding.mean(axis=0) * bool(by_role)
            deciding[subset] = self._lower_limit(decided, by_role)
            # Few of a grid's points have a rare cell, so it misses some of the variance. That comes from the
            # inputs that decide whether there is a value, since they are the ones with few points left.
            seen = own.variance.sum(axis=0) / np.maximum(own.present.sum(axis=0), 1e-20)
            hidden = np.maximum(variance - seen, 0)
            its_part = hidden * np.clip(decided / np.maximum(undecided, 1e-20), 0, 1)
            # Near the edge of the values, other inputs may act than elsewhere.
            doubt = 1 - (1 - share) * (1 - _share(hidden, seen))
            unknown = partial(intervals.unknown_share, share=doubt, is_open=True)
            for af in INDEXED:
                ratios = {}
                for role, sums in (by_role or plain).items():
                    explained = (sums.first, sums.total)[af] if by_role else noise * sums.present
                    sides = (
                        explained + its_part * sums.present,
                        sums.variance + (noise + hidden) * sums.present,
                    )
                    ratios[role] = self._ratio(*(LogScaled(side, np.zeros((1, 1))) for side in sides))
                interval = self._interval(ratios, subset, unknown)
                # A misjudged edge alone can give an idle input an index of that size.
                is_doubtful = interval.estimate < doubt ** (2 * self._settings.q)
                indices[subset, af] = interval.down_to_zero(is_doubtful)
        copies = {
            role: np.stack(
                [sums.present, sums.mean, sums.variance / np.maximum(sums.present, 1e-20) + noise], 1
            )
            for role, sums in plain.items()
        }
        # An edge may lie anywhere between two points, and all replicates may then agree by chance.
        count, points = self._samples["replicates"].shape[:2]
        misjudged = np.hypot(presence.error[some], 0.5 / points / np.sqrt(count))
        statistics = self._statistics(copies, cells, misjudged)
        return [
            self._table(indices, len(cells)),
            statistics,
            np.array([*map(deciding.get, reported(self._subsets)), undecided]),
        ]

    def _lower_limit(self, decided: Array, by_role: Mapping[str, Moments]) -> Array:
        """Returns how much of the variance of having a value an input is shown to take part in, by cell."""
        interval = intervals.with_errors_of_copies(
            Interval(decided, decided, decided),
            lambda role: by_role[role].deciding if role in by_role else None,
            self._settings.level,
        )
        return interval.low

    def _ratio(self, numerator: LogScaled, denominator: LogScaled) -> Ratio:
        return Ratio(numerator, denominator, 2 * self._settings.q)

    def _interval(
        self, ratios: Mapping[str, Ratio], subset: InputSubset, *unexplained: Callable[..., ErrorComponent]
    ) -> Interval:
        """Returns an index's interval, with the error of what the cells' components leave `unexplained`."""
        level, power = self._settings.level, 2 * self._settings.q
        interval = intervals.with_sampling_error(ratios["replicates"], level)
        if "half_grids" in ratios:
            on_halves = intervals.with_sampling_error(ratios["half_grids"], level)
            interval = interval.plus(intervals.grid_bias(interval.estimate, on_halves.estimate))
        for role, error_of in intervals.ERROR_OF_ROLE.items():
            if role in ratios:
                changes = intervals.changes(ratios[role])
                # Noise alone lifts an index above zero, by about as much as the paths differ.
                within_noise = interval.estimate < 2 * abs(changes).mean(axis=0)
                interval = interval.plus(error_of(changes, level)).down_to_zero(within_noise)
        for error_of_a_share in unexplained:
            interval = interval.plus(error_of_a_share(interval, power=power))
        return self._settings.with_the_unseen(interval, [self._vector.name], subset.members, power).at_most(
            1.0
        )

    def _table(self, indices: _Indices, count: int) -> Array:
        """Returns the estimates, the lower limits and the upper limits, (3, orders, inputs, cells)."""
        law, undefined = self._evidence.law, Interval(*np.full((3, count), np.nan))
        sums = [
            weighted_sum(
                [
                    (term.weight, indices.get((part, term.af), undefined))
                    for term, part in index.subsets_for(law, subset)
                ],
                count,
            )
            for index in indices_for(law)
            for subset in reported(self._subsets)
        ]
        limits = [[getattr(interval, key) for interval in sums] for key in LIMITS]
        return np.array(limits, np.float32).reshape(3, len(indices_for(law)), -1, count)

    def _statistics(self, copies: Mapping[str, Array], cells: Array, misjudged: Array) -> Array:
        """Returns the `STATISTICS` with their limits, (3, 3, cells), from each copy's, which has a variance.

        `misjudged` is the standard error of each cell's probability of a value.
        """
        basis, level = self._basis, self._settings.level
        missed = basis.missed[cells]

        def on_copies(role: str) -> Array | None:
            if role not in copies:
                return None
            present, mean, variance = copies[role].swapaxes(0, 1)
            return np.stack(
                [present, basis.centre[cells] + mean, np.sqrt(np.maximum(variance, 0) + missed)], 1
            )

        replicates = on_copies("replicates")
        assert replicates is not None
        estimate, count = replicates.mean(axis=0), len(replicates)
        present, _, std = estimate
        # What the components miss is known from the runs alone. A misjudged point lies at the edge of the
        # values, about two standard deviations out.
        of_the_runs = np.sqrt(missed / (self._runs * (1 - basis.gaps[cells])))
        shift = np.hypot(of_the_runs, 2 * std * misjudged / present)
        error = np.hypot(replicates.std(axis=0, ddof=1) / np.sqrt(count), [misjudged, shift, shift])
        margin = intervals.student_margin(error, count - 1, level)
        interval = Interval(estimate, estimate - margin, estimate + margin, lowest=-np.inf)
        interval = intervals.with_errors_of_copies(interval, on_copies, level)
        unvisited = self._settings.estimated.unvisited * np.array([1 + 0 * std, std, std])
        interval = interval.plus(ErrorComponent(unvisited, unvisited, in_quadrature=True))
        table = np.stack([estimate, interval.low, interval.high], axis=1)
        table[0, 1] = np.minimum(table[0, 1], 1 - self._unmet)
        table[0], table[2] = table[0].clip(0, 1), table[2].clip(0)
        table[1:, :, np.isnan(basis.centre[cells])] = np.nan
        return table


def _share(part: Array, rest: Array) -> Array:
    return np.asarray(part / np.where(part > 0, part + rest, 1))


class _QuadraticForms:
    """φᵀMφ for many φ and many M, as one product of matrices."""

    def __init__(self, loadings: Array) -> None:
        self._rows, self._columns = np.triu_indices(len(loadings))
        twice = np.where(self._rows == self._columns, 1, 2)[:, None]
        self._products = loadings[self._rows] * loadings[self._columns] * twice

    def of(self, matrices: Array) -> LogScaled:
        """Returns φᵀMφ for each of the matrices (c, k, k) and each cell, (c, cells)."""
        return LogScaled(matrices[:, self._rows, self._columns] @ self._products, np.zeros((1, 1)))
