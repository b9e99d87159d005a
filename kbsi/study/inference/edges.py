"""Straight edges of a sample, such as lower < upper, past which a fitted copula would reach."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import combinations

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from kbsi.base.arrays import Array, generator
from kbsi.inputs.constraints import Edge
from kbsi.inputs.law import InputLaw
from kbsi.inputs.mixture import MixtureCopula

_POINTS = 8000
_MOST_ROWS = 1000
_MOST_WHOLE = 4  # inputs, in a block whose whole convex hull is taken
_MOST_EDGES = 8
# An edge is real if the law passes it, on average, by as much as this many times √n rows lie from it. Samples
# of a Gaussian copula give about half that, since they thin out towards their hull. A mixture has already
# bent towards the edge.
_CROWDED, _CROWDED_FOR_A_MIXTURE = 1.4, 0.5
_LEAST_LEAK = 1  # in rows' shares of the law
_SHARES = 1 - 0.25 * np.linspace(1, 0, 9) ** 2  # the quarter of the law that lies nearest to the edge


def edges_of(law: InputLaw, x: Array, blocks: Sequence[Sequence[int]]) -> list[Edge]:
    """Returns the facets of the rows' convex hull that the law leaks past, the worst first."""
    scales = np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    rows = min(len(x), _MOST_ROWS)
    points = law.sample(generator(0, "edges").random((_POINTS, law.width)))
    copulas = getattr(law.dependence, "blocks", [])
    mixed = [j for each in copulas if isinstance(each, MixtureCopula) for j in each.members]

    def leak(normal: Array) -> float:
        heights = x @ normal
        excess = points @ normal - heights.max()
        depths = np.sort(heights.max() - heights[:rows])
        crowded = _CROWDED_FOR_A_MIXTURE if normal[mixed].any() else _CROWDED
        is_real = (excess > 0).any() and excess[excess > 0].mean() > depths[int(crowded * rows**0.5)]
        return float(np.mean(excess > 0) * rows) if is_real else 0.0

    found: list[Edge] = []
    normals = [normal / scales for normal in _facets(x[:rows] / scales, blocks)]
    while (normals := [each for each in normals if leak(each) > _LEAST_LEAK]) and len(found) < _MOST_EDGES:
        normal = max(normals, key=lambda each: leak(each) / np.count_nonzero(each) ** 2)  # the simplest first
        fitted, observed = (np.quantile(each @ normal, _SHARES) for each in (points, x))
        median = min(np.median(points @ normal), observed[0])  # from here inwards, nothing moves
        found.append(Edge(normal, np.append(median, fitted), np.append(median, observed), scales))
        points = found[-1].applied(points, range(law.d))
    return found


def _facets(x: Array, blocks: Sequence[Sequence[int]]) -> Iterator[Array]:
    """Yields the outward normals of the convex hull of each pair in a block, and of a small block itself."""
    for block in blocks:
        for members in (*combinations(block, 2), *([block] if 2 < len(block) <= _MOST_WHOLE else [])):
            with suppress(QhullError):  # rows in a plane, which an exact relation covers
                for equation in ConvexHull(x[:, list(members)]).equations:
                    yield equation[:-1] @ np.eye(x.shape[1])[list(members)]
