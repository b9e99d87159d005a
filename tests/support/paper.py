"""Writes paper.csv: the true indices of the two models in Lamboni (2023), its simulation study.

The AFs are in closed form, and each discrepancy is a mean over two million pairs of scrambled Sobol' points.
Nothing here uses kbsi. Run it with `python -m tests.support.paper`.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

LOG2_PAIRS = 21
A = np.array([0, 0] + [6.52] * 8)


def excesses(gaussian, laplacian):
    """k(r, s) - k(0, 0), for arrays (pairs, outputs)."""
    return {
        "l1": lambda r, s: abs(r).sum(axis=1) * abs(s).sum(axis=1),
        "l2": lambda r, s: (r**2).sum(axis=1) * (s**2).sum(axis=1),
        "quadratic": lambda r, s: (r * s).sum(axis=1) ** 2,
        "gaussian": lambda r, s: np.expm1(-gaussian * ((r - s) ** 2).sum(axis=1)),
        "laplacian": lambda r, s: np.expm1(-laplacian * abs(r - s).sum(axis=1)),
    }


def sobol_g(u, j):
    """The first-order AF, the total AF and the centred output. Every factor has mean 1."""
    factors = (abs(4 * u - 2) + A) / (1 + A)
    own, others = factors[:, [j]], np.delete(factors, j, axis=1).prod(axis=1, keepdims=True)
    return own - 1, (own - 1) * others, own * others - 1


def vector(u, j, rho):
    """Y = (x1 + x2 + 2 x1 x2, x1² + √2 x2).

    Input j is x, and the other is ρ x + w, with w independent of x.
    """
    x, z = stats.norm.ppf(u).T
    w = np.sqrt(1 - rho**2) * z
    square = x**2 - 1
    first = [(1 + rho) * x + 2 * rho * square, square + 2**0.5 * rho * x]
    interaction, of_w = [2 * x * w, 0 * w], [w, 2**0.5 * w]
    if j == 1:
        first[1] = rho**2 * square + 2**0.5 * x
        interaction[1], of_w[1] = 2 * rho * x * w, w**2 - (1 - rho**2)
    first, interaction, of_w = map(np.column_stack, (first, interaction, of_w))
    return first, first + interaction, first + interaction + of_w


def rows(model, rho, functionals, d, kernels):
    pairs = np.split(stats.qmc.Sobol(2 * d, rng=0).random_base2(LOG2_PAIRS), 2, axis=1)
    for j in range(d):
        left, right = (functionals(u, j) for u in pairs)
        for kernel, excess in kernels.items():
            first, total, output = (abs(excess(r, s).mean()) for r, s in zip(left, right, strict=True))
            for order, discrepancy in (("first", first), ("total", total)):
                yield model, rho, kernel, f"x{j + 1}", order, round(np.sqrt(discrepancy / output), 4)


def main():
    table = list(rows("sobol_g", None, sobol_g, 10, excesses(1 / 8, 1 / 4)))
    for rho in np.arange(-9, 10, 3) / 10:
        table += rows("vector", rho, lambda u, j, rho=rho: vector(u, j, rho), 2, excesses(1 / 40, 40**-0.5))
    columns = ["model", "rho", "kernel", "input", "order", "index"]
    pd.DataFrame(table, columns=columns).to_csv(Path(__file__).with_suffix(".csv"), index=False)


if __name__ == "__main__":
    main()
