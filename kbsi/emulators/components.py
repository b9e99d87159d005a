"""The scalars to emulate: the outputs themselves or, where they are many, a basis that they share."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from kbsi.base.arrays import Array, varies

_FEW = 12  # up to here each output has an emulator, and with it a transform, of its own
_MANY = 40
_MOST_COMPONENTS = 24


@dataclass(frozen=True)
class Components:
    """outputs = centre + scores @ loadings."""

    scores: Array  # (N, k); NaN where a run lacks that component
    centre: Array  # (n,)
    loadings: Array  # (k, n)


def decompose(y: Array) -> Components:
    varying = varies(y)
    centre = np.where(varying, 0, np.fmin.reduce(y, axis=0))
    scores, loadings = [], []
    # Only outputs with the same gaps share a basis, so that a gap in one costs no other its runs.
    by_gaps: dict[bytes, list[int]] = {}
    for j in np.flatnonzero(varying).tolist():
        by_gaps.setdefault(np.isfinite(y[:, j]).tobytes(), []).append(j)
    for columns in by_gaps.values():
        rows, placement = np.isfinite(y[:, columns[0]]), np.eye(y.shape[1])[columns]
        block = y[rows][:, columns]
        shared = _principal_components(block) if len(columns) > _FEW else None
        if shared is None:
            scores.append(y[:, columns])
            loadings.append(placement)
        else:
            scores.append(np.full((len(y), len(shared.loadings)), np.nan))
            scores[-1][rows], centre[columns] = shared.scores, shared.centre
            loadings.append(shared.loadings @ placement)
    return Components(
        np.hstack([y[:, :0], *scores]), centre, np.vstack([np.zeros((0, y.shape[1])), *loadings])
    )


def _principal_components(y: Array) -> Components | None:
    """Of the standardised outputs, since a small output needs its indices as much as a large one."""
    mean, std = y.mean(axis=0), y.std(axis=0)
    left, sizes, right = np.linalg.svd((y - mean) / std, full_matrices=False)
    right, left = (
        side * np.sign(right[np.arange(len(right)), abs(right).argmax(axis=1)]) for side in (right.T, left)
    )
    unexplained = 1 - np.cumsum((right * sizes) ** 2, axis=1) / len(y)
    enough = (unexplained.max(axis=0) < 1e-3) & (unexplained.mean(axis=0) < 1e-4)
    count = 1 + int(enough.argmax())
    if y.shape[1] <= _MANY and count > y.shape[1] / 2:
        return None
    count = min(count, _MOST_COMPONENTS)
    return Components(left[:, :count] * sizes[:count], mean, right[:, :count].T * std)
