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
        else:
            flat = values @ self.projection.reshape(k, -1)
        return np.ascontiguousarray(np.moveaxis(flat.reshape(*flat.shape[:-1], count, width), -2, -3))


def make_targets(
    outputs: Sequence[str], variance: Array, loadings: Array | None, standardise: bool
) -> list[Targets]:
    """Constant outputs are left out: they have no index, and must not change the joint one."""
    varying = np.flatnonzero(variance > 0)
    basis = np.eye(len(outputs)) if loadings is None else loadings

    def targets(names: list[str], columns: Array, scaled: bool) -> Targets:
        unit = variance[columns] if scaled else 1.0
        scale = OutputScale(variance[columns] / unit, columns)
        return Targets(names, scale, basis[:, columns] / np.sqrt(unit), loadings is None and not scaled)

    found = [
        targets([outputs[j] for j in varying[some]], varying[some, None], False)
        for some in chunks(len(varying), _OUTPUTS_AT_ONCE)
    ]
    if len(outputs) > 1 and len(varying):
        found.append(targets([JOINT], varying[None], standardise))
    return found
