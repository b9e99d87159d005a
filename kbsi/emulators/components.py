"""The scalars to emulate: the outputs themselves or, where they are many, a basis that they share."""

from __future__ import annotations

from collections.abc import Sequence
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

    def truncation(self, y: Array) -> Array:
        """Returns the standard deviation of what the components leave out of each of the outputs y."""
        shared = self.loadings[np.count_nonzero(self.loadings, axis=1) > 1].any(axis=0)
        errors = (y - self.centre - np.nan_to_num(self.scores) @ self.loadings)[:, shared]
        truncation = np.zeros(y.shape[1])
        truncation[shared] = np.nanstd(errors, axis=0)
        return truncation


def decompose(y: Array, series: Sequence[Sequence[int]]) -> Components:
    """`series` gives the columns of each series."""
    varying = varies(y)
    centre = np.where(varying, 0, np.fmin.reduce(y, axis=0))
    scores, loadings = [], []
    # Only outputs with the same gaps share a basis, so that a gap in one costs no other its runs. A series
    # shares with nothing else, since its components can be much harder to emulate than a scalar beside it.
    owners = {j: number for number, columns in enumerate(series) for j in columns}
    alike: dict[tuple[int | None, bytes], list[int]] = {}
    for j in np.flatnonzero(varying).tolist():
        alike.setdefault((owners.get(j), np.isfinite(y[:, j]).tobytes()), []).append(j)
    for columns in alike.values():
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
    from sklearn.decomposition import PCA  # slow to import, and only fitting needs it

    mean, std, analysis = y.mean(axis=0), y.std(axis=0), PCA(svd_solver="full")
    scores = analysis.fit_transform((y - mean) / std)
    explained = (analysis.components_.T * analysis.singular_values_) ** 2 / len(y)  # (n, k), shares
    unexplained = 1 - np.cumsum(explained, axis=1)
    enough = (unexplained.max(axis=0) < 1e-3) & (unexplained.mean(axis=0) < 1e-4)
    count = 1 + int(enough.argmax())
    if y.shape[1] <= _MANY and count > y.shape[1] / 2:
        return None
    count = min(count, _MOST_COMPONENTS)
    return Components(scores[:, :count], mean, analysis.components_[:count] * std)
