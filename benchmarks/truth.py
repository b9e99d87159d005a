"""True indices of the benchmark's models, by brute force that shares no code with kbsi."""

import numpy as np
import pandas as pd
from scipy import signal, stats

from benchmarks.common import cached
from benchmarks.models import MODELS


def pair_mean(values, weights, of_gap):
    """E of_gap(|G - G'|), from a fine histogram."""
    if np.ptp(values) == 0:
        return 0.0
    counts, edges = np.histogram(values, 2**17, weights=weights)
    lags = signal.fftconvolve(counts, counts[::-1])[len(counts) :]
    return float(2 * lags @ of_gap(np.arange(1, len(counts)) * (edges[1] - edges[0])))


def roots(values, weights, variance):
    """The square root of D for three kernels, with the default α."""
    return {
        "l1": weights @ abs(values),
        "gaussian": pair_mean(values, weights, lambda gap: -np.expm1(-(gap**2) / (4 * variance))) ** 0.5,
        "laplacian": pair_mean(values, weights, lambda gap: -np.expm1(-gap / np.sqrt(2 * variance))) ** 0.5,
    }


def quadrature(size):
    angle = (np.arange(size) + 0.5) * np.pi / size
    return (1 - np.cos(angle)) / 2, np.sin(angle) / np.sin(angle).sum()


def compute(model):
    d = len(model.laws)
    sobol = stats.sobol_indices(
        func=lambda x: model.function(x.T), n=2 ** (20 if d <= 12 else 17), dists=model.laws, rng=1
    )
    x = model.at(stats.qmc.Sobol(d, rng=2).random(2**19) + 2.0**-31)
    y = model.function(x)
    whole = roots(y - y.mean(), np.full(len(y), 1 / len(y)), y.var())
    rows = []
    for j, law in enumerate(model.laws):

        def grid(nodes, count, j=j, law=law):
            moved = np.array(x[:count], order="F")
            for value in law.ppf(nodes):
                moved[:, j] = value
                yield model.function(moved) - y[:count]

        idle = sobol.total_order[j] < 1e-25
        nodes, weights = quadrature(2 if idle else 500)
        first = np.array([change.mean() for change in grid(nodes, 2**14)])
        nodes, inner = quadrature(2 if idle else 250)
        total = -sum(w * change for w, change in zip(inner, grid(nodes, 2**16), strict=True))
        afs = {
            "first": (first - weights @ first, weights),
            "total": (total, np.full(len(total), 1 / len(total))),
        }
        for order, (values, mass) in afs.items():
            found = {kernel: root / whole[kernel] for kernel, root in roots(values, mass, y.var()).items()}
            # Pick-freeze is the more precise for large indices, and the AF itself for tiny ones.
            share = mass @ values**2 / y.var()
            found["quadratic"] = getattr(sobol, f"{order}_order")[j] if share > 1e-3 else share
            # An AF that is exactly zero comes out as integration noise, which a root would magnify.
            rows += [
                (kernel, f"x{j + 1}", order, float(v) if share > 1e-5 * sobol.total_order[j] else 0.0)
                for kernel, v in found.items()
            ]
    return rows


def true_indices(name):
    rows = cached(f"truth/{name}", lambda: compute(MODELS[name]))
    return pd.DataFrame(rows, columns=["kernel", "input", "order", "truth"])
