"""The factorisation that both kinds of process use."""

import numpy as np
from scipy import linalg

from kbsi.base.arrays import Array


def stable_cholesky(matrix: Array) -> Array:
    """The noise was tuned on fewer runs, and more of them can need a little more to stay definite."""
    for jitter in (0, *np.logspace(-14, -4, 11)):
        try:
            return linalg.cholesky(
                matrix + jitter * np.diag(matrix.diagonal()), lower=True, check_finite=False
            )
        except linalg.LinAlgError:
            continue
    return linalg.cholesky(matrix, lower=True)
