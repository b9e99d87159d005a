"""What an index describes: one output, or the joint vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbsi.base.arrays import Array, chunks
from kbsi.kernels.base import OutputScale

JOINT = "joint"
_OUTPUTS_AT_ONCE = 16


@dataclass(frozen=True)
class Targets:
    """T targets of w components, computed together."""

    names: list[str]
    scale: OutputScale
    projection: Array  # (k, T, w), from the values in a sample to the targets' components
    selects: bool  # the projection only picks columns, which is faster done by indexing

    def view(self, values: Array) -> Array:
        """(..., N, k) to (..., T, N, w)."""
        k, count, width = self.projection.shape
        if self.selects:
            flat = values[..., self.scale.columns.ravel()]
        elif width == 1:
            return np.asarray(self.projection[..., 0].T @ values.mT)[..., None]
        else:
            flat = values @ self.projection.reshape(k, -1)
        return np.ascontiguousarray(np.moveaxis(flat.reshape(*flat.shape[:-1], count, width), -2, -3))


def make_targets(
    outputs: Sequence[str],
    variance: Array,
    loadings: Array | None,
    standardise: bool,
    parts: Sequence[Sequence[int]] | None = None,
) -> list[Targets]:
    """Constant outputs are left out: they have no index, and must not change the joint one.

    With `parts`, only their outputs are targets, and no set has those of two.
    """
    own = [
        np.array(part)[variance[part] > 0]
        for part in map(list, [range(len(outputs))] if parts is None else parts)
    ]
    varying = np.sort(np.concatenate([np.zeros(0, int), *own]))
    basis = np.eye(len(outputs)) if loadings is None else loadings

    def targets(names: list[str], columns: Array, scaled: bool) -> Targets:
        unit = variance[columns] if scaled else 1.0
        scale = OutputScale(variance[columns] / unit, columns)
        return Targets(names, scale, basis[:, columns] / np.sqrt(unit), loadings is None and not scaled)

    found = [
        targets([outputs[j] for j in part[some]], part[some, None], False)
        for part in own
        for some in chunks(len(part), _OUTPUTS_AT_ONCE)
    ]
    if len(outputs) > 1 and len(varying):
        found.append(targets([JOINT], varying[None], standardise))
    return found
