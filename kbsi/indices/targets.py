"""What an index describes: one output, or the joint vector of all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from kbsi.base.arrays import Array, chunks
from kbsi.fields.vectors import Vector, column_weights, outputs_of, owners_of
from kbsi.kernels.base import Kernel, OutputScale

JOINT = "joint"
_OUTPUTS_AT_ONCE = 16


@dataclass(frozen=True)
class Targets:
    """T targets of w components, computed together."""

    names: list[str]
    scale: OutputScale
    projection: Array  # (k, T, w), from the values in a sample to the targets' components
    selects: bool  # the projection only picks columns, which is faster done by indexing
    # With a field, `projection` is a rotation of its cells. A kernel that depends on the cells themselves
    # needs a projection to their stand-ins instead, which is kept here under the power of its norm.
    by_power: Mapping[float | None, Array] = field(default_factory=dict)
    missed: float = 0.0  # the share of the variance that the fields' components leave out

    @property
    def size(self) -> int:
        """Returns the most values that `view` makes of one point."""
        return max(each[0].size for each in (self.projection, *self.by_power.values()))

    def under(self, norm: float | None) -> Targets:
        """Returns the targets with the projection that a kernel with this `norm` needs."""
        return replace(self, projection=self.by_power[norm]) if norm in self.by_power else self

    def of_columns(self, columns: list[int]) -> Targets:
        """Returns the targets as they follow from only these columns of a sample."""
        by_power = {power: projection[columns] for power, projection in self.by_power.items()}
        return replace(self, projection=self.projection[columns], by_power=by_power)

    def view(self, values: Array) -> Array:
        """Returns the targets' components, (..., T, N, w), from a sample's values, (..., N, k)."""
        k, count, width = self.projection.shape
        if self.selects:
            flat = values[..., self.scale.columns.ravel()]
        elif width == 1:
            return np.asarray(self.projection[..., 0].T @ values.mT)[..., None]
        else:
            flat = values @ self.projection.reshape(k, -1)
        return np.ascontiguousarray(np.moveaxis(flat.reshape(*flat.shape[:-1], count, width), -2, -3))


@dataclass(frozen=True)
class TargetMaker:
    outputs: Sequence[str]  # the columns
    vectors: Mapping[str, Vector]
    variance: Array  # of each column
    loadings: Array | None
    kernels: Sequence[Kernel]

    def units(self, series: Mapping[str, Any]) -> Array:
        """Returns for each column the variance of its whole output, of which a series is one.

        Dividing by it gives distinct outputs the same weight, and keeps the sizes of one's steps or cells.
        """
        of_steps = {step: name for name, described in series.items() for step in described["outputs"]}
        owners = [of_steps.get(name, name) for name in owners_of(self.outputs, self.vectors)]
        wholes = np.unique(owners, return_inverse=True)[1]
        totals = np.bincount(wholes, self.variance * column_weights(self.outputs, self.vectors))
        return np.asarray(totals[wholes] if len(totals) > 1 else np.ones(len(wholes)))

    def all_targets(self, units: Array, parts: Sequence[Sequence[int]] | None = None) -> list[Targets]:
        """Returns the sets of targets: the scalars, then each vector, and then the joint output.

        Constant outputs are left out, since they have no index and must not change the joint one, in which
        each column's variance is divided by its `units`. With `parts`, only their outputs are targets, and no
        set mixes the scalars of two parts.
        """
        is_scalar = np.equal(owners_of(self.outputs, self.vectors), self.outputs)
        own = [
            np.array(part)[(self.variance[part] > 0) & is_scalar[part]]
            for part in map(list, [range(len(self.outputs))] if parts is None else parts)
        ]
        scalars = np.sort(np.concatenate([np.zeros(0, int), *own]))
        vectors = [each for each in self.vectors.values() if self.variance[each.parts(self.outputs)[0]].any()]
        ones = np.ones(len(units))
        found = [
            self._of_scalars([self.outputs[j] for j in part[some]], part[some, None], ones)
            for part in own
            for some in chunks(len(part), _OUTPUTS_AT_ONCE)
        ]
        found += [self._with_vectors(each.name, scalars[:0], [each], ones) for each in vectors]
        has_joint = len(outputs_of(self.outputs, self.vectors)) > 1
        if has_joint and vectors:
            found.append(self._with_vectors(JOINT, scalars, vectors, units))
        elif has_joint and len(scalars):
            found.append(self._of_scalars([JOINT], scalars[None], units))
        return found

    def _rows(self, columns: Array) -> Array:
        """Returns the projection from a sample's values to these columns."""
        return (np.eye(len(self.outputs)) if self.loadings is None else self.loadings)[:, columns]

    def _of_scalars(self, names: list[str], columns: Array, units: Array) -> Targets:
        unit = units[columns]
        scale = OutputScale(self.variance[columns] / unit, columns)
        projection = self._rows(columns) / np.sqrt(unit)
        return Targets(names, scale, projection, selects=self.loadings is None and (unit == 1).all())

    def _with_vectors(self, name: str, scalars: Array, vectors: list[Vector], units: Array) -> Targets:
        """Returns one target made of these scalars and vectors."""
        positions = [each.positions(self.outputs) for each in vectors]
        columns = np.concatenate([scalars, *positions])
        of_scalars, of_vectors = units[scalars], units[[first for first, *_ in positions]]

        def joined(blocks: list[Array]) -> Array:
            scaled_blocks = (block / unit**0.5 for block, unit in zip(blocks, of_vectors, strict=True))
            return np.asarray(block_diag(np.diag(of_scalars**-0.5), *scaled_blocks))

        rotation = joined([each.basis.root for each in vectors])
        variance = self.variance[columns] @ rotation**2
        cells = len(scalars) + sum(
            int(np.count_nonzero(each.basis.varying * each.basis.weights)) for each in vectors
        )
        missed = float(np.sum(np.array([each.missed for each in vectors]) / of_vectors))
        by_power: dict[float | None, Array] = {
            power: (self._rows(columns) @ joined([each.stand_ins(power) for each in vectors]))[:, None]
            for power in {kernel.norm for kernel in self.kernels if kernel.norm}
        }
        scale = OutputScale(variance[None], columns[None], cells)
        projection = (self._rows(columns) @ rotation)[:, None]
        missed_share = missed / (missed + variance.sum())
        return Targets([name], scale, projection, selects=False, by_power=by_power, missed=missed_share)
