"""The normalised Hilbert-Schmidt independence criterion (Gretton et al. 2005; Da Veiga 2015), from the runs.

With K and L the centred kernel matrices of an input and an output, it is tr(K L) / √(tr(K K) tr(L L)).
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from scipy import linalg
from scipy.spatial.distance import pdist, squareform

from kbsi.anova.functionals import PlainRuns
from kbsi.base.arrays import Array, chunks, generator, varies
from kbsi.fields.vectors import outputs_of
from kbsi.indices.independence import holm, randomisation_draws
from kbsi.indices.measures.base import Evidence, Measure
from kbsi.inputs.marginals import labels_of

if TYPE_CHECKING:
    import pandas as pd

_TOLERANCE = 1e-10  # of the low-rank form of a kernel matrix
_DRAWS_AT_ONCE = 32


def _factor(values: Array, labelled: bool) -> Array:
    """Returns F with K = F F' and tr(K K) = 1. The Gaussian kernel's length is the standard deviation."""
    points = values.reshape(len(values), -1)
    squares = squareform(pdist(points, "sqeuclidean")) / (points.var(axis=0, ddof=1).sum() or 1)
    matrix = (squares == 0).astype(float) if labelled else np.exp(-squares / 2)
    root, pivots, rank, _ = linalg.lapack.dpstrf(matrix, tol=_TOLERANCE, lower=1)
    factor = np.tril(root[:, :rank])[np.argsort(pivots)]
    factor -= factor.mean(axis=0)
    return np.asarray(factor / (np.sqrt(np.linalg.norm(factor.T @ factor)) or 1))


def _under_permutations(of_inputs: list[Array], of_output: Array, draws: int) -> Array:
    """Returns each input's HSIC, (1 + draws, inputs): first as observed, then with the output permuted."""
    rng = generator(0, "hsic")
    starts = np.cumsum([0, *(each.shape[1] for each in of_inputs[:-1])])
    stacked = np.hstack(of_inputs).T
    values = []
    for some in chunks(1 + draws, _DRAWS_AT_ONCE):
        orders = [rng.permutation(len(of_output)) if k else slice(None) for k in range(some.start, some.stop)]
        squares = ((stacked @ np.stack([of_output[order] for order in orders])) ** 2).sum(axis=2)
        values.append(np.add.reduceat(squares, starts, axis=1))
    return np.concatenate(values)


class Hsic(Measure):
    name, need = "hsic", "runs"
    sentence = (
        "Normalised HSIC indices [gretton2005, daveiga2015] used Gaussian kernels and a permutation test."
    )
    columns: ClassVar[list[str]] = ["output", "input", "estimate", "p_value", "p_adjusted"]

    def rows(self, evidence: Evidence) -> Iterator[tuple[Any, ...]]:
        law = evidence.law.without_seed()
        (runs,) = evidence.samples(PlainRuns)
        draws = randomisation_draws(law.d, evidence.settings.level)
        inputs = np.array(law.names)[law.varying].tolist()
        of_inputs: dict[bytes, list[Array]] = {}  # by the runs that have an output
        for name in outputs_of(evidence.outputs, evidence.vectors):
            vector = evidence.vectors.get(name)
            y = runs.y[:, vector.positions(evidence.outputs) if vector else [evidence.outputs.index(name)]]
            if not varies(y).any():
                continue
            known = np.isfinite(y[:, 0])
            if vector:
                y = y @ vector.basis.root
            if known.tobytes() not in of_inputs:
                own = (_factor(runs.x[known, j], bool(labels_of(law.marginals[j]))) for j in law.varying)
                of_inputs = {known.tobytes(): list(own)}
            found = _under_permutations(of_inputs[known.tobytes()], _factor(y[known], labelled=False), draws)
            p_values = (found >= found[0] * (1 - 1e-12)).mean(axis=0)
            for row in zip(inputs, found[0], p_values, holm(p_values), strict=True):
                yield name, *row

    def combined(self, tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """Returns the table of the last method, which has the most runs. HSIC depends on the runs alone."""
        return list(tables.values())[-1] if tables else super().combined({})[self.columns]
