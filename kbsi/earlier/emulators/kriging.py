"""What every kind of saved process needs to find its weights."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy import linalg

from kbsi.base.arrays import Array

State = dict[str, Any]


def cholesky(matrix: Array) -> Array:
    """Returns the lower factor, with the least jitter that makes the matrix definite."""
    for jitter in (0, *np.logspace(-14, -4, 11)):
        with suppress(linalg.LinAlgError):
            return linalg.cholesky(matrix + jitter * np.diag(matrix.diagonal()), lower=True)
    return linalg.cholesky(matrix, lower=True)


def solve(matrix: Array, values: Array) -> Array:
    return linalg.cho_solve((cholesky(matrix), True), values)
