"""A mesh of VTK's elements: their sizes, and the faces that can be seen."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from kbsi.base.arrays import Array

# Each kind of element is cut into simplices of its corners, which come first in a curved element too.
_SIMPLICES = {
    "line": [[0, 1]],
    "triangle": [[0, 1, 2]],
    "quad": [[0, 1, 2], [0, 2, 3]],
    "tetra": [[0, 1, 2, 3]],
    "pyramid": [[0, 1, 2, 4], [0, 2, 3, 4]],
    "wedge": [[0, 1, 2, 3], [1, 2, 3, 4], [2, 3, 4, 5]],
    "hexahedron": [[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]],
}
# A triangle repeats a corner, so that every face has four.
_FACES = {
    "tetra": [[0, 1, 2, 2], [0, 1, 3, 3], [0, 2, 3, 3], [1, 2, 3, 3]],
    "pyramid": [[0, 1, 2, 3], [0, 1, 4, 4], [1, 2, 4, 4], [2, 3, 4, 4], [0, 3, 4, 4]],
    "wedge": [[0, 1, 2, 2], [3, 4, 5, 5], [0, 1, 4, 3], [1, 2, 5, 4], [0, 2, 5, 3]],
    "hexahedron": [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 3, 7, 4]],
}


@dataclass(frozen=True, eq=False)
class Mesh:
    points: Array  # (P, 3)
    kinds: list[str]  # of each block of elements, as meshio names them
    blocks: list[Array]  # each (elements, nodes)

    @property
    def centres(self) -> Array:
        return np.vstack([self.points[block].mean(axis=1) for block in self.blocks])

    def has_the_elements_of(self, other: Mesh) -> bool:
        return self.kinds == other.kinds and all(map(np.array_equal, self.blocks, other.blocks))

    def sizes(self, of_points: bool) -> Array | None:
        """Returns each element's area or volume, or each point's share of those around it.

        Elements of a lower dimension, such as a boundary's, have none.
        """
        simplices = [np.array(_simplices(*each)) for each in zip(self.kinds, self.blocks, strict=True)]
        dimension = max((each.shape[-1] - 1 for each in simplices), default=0)
        if dimension < 1:
            return None
        sizes = []
        for block, own in zip(self.blocks, simplices, strict=True):
            sizes.append(np.zeros(len(block)))
            for corners in own if own.shape[-1] - 1 == dimension else ():
                edges = self.points[block[:, corners[1:]]] - self.points[block[:, corners[:1]]]
                sizes[-1] += np.sqrt(abs(np.linalg.det(edges @ edges.mT))) / math.factorial(dimension)
        if not of_points:
            return np.concatenate(sizes)
        shares = np.zeros(len(self.points))
        for block, own in zip(self.blocks, sizes, strict=True):
            np.add.at(shares, block, own[:, None] / block.shape[1])
        return shares

    def faces(self) -> tuple[Array, Array]:
        """Returns the corners of each triangle or quadrilateral of its surface, (F, 4), and its element."""
        faces = [np.zeros((0, 4), int)]
        owners = [np.zeros(0, int)]
        start = 0
        for kind, block in zip(self.kinds, self.blocks, strict=True):
            flat = [[*corners, corners[-1]] for corners in _simplices(kind, block) if len(corners) == 3]
            for corners in _FACES.get(_family(kind), flat):
                faces.append(block[:, corners])
                owners.append(start + np.arange(len(block)))
            start += len(block)
        corners_of, element_of = np.vstack(faces), np.concatenate(owners)
        # A face between two elements is inside. Sorting makes the two alike, whichever corner is repeated.
        ordered = np.sort(np.where(np.diff(corners_of, prepend=-1) == 0, -1, corners_of), axis=1)
        _, first, counts = np.unique(ordered, axis=0, return_index=True, return_counts=True)
        outer = first[counts == 1] if (counts == 1).any() else first
        return corners_of[outer], element_of[outer]


def _family(kind: str) -> str:
    return kind.rstrip("0123456789")


def _simplices(kind: str, block: Array) -> list[list[int]]:
    if _family(kind) == "polygon":
        return [[0, k, k + 1] for k in range(1, block.shape[1] - 1)]
    return _SIMPLICES.get(_family(kind), [])
