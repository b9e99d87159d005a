"""A GP's mean and paths, tabulated along each input so that AFs need no further kernel evaluation."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from kbsi.arrays import Array, chunks
from kbsi.emulators.base import Members, Surface
from kbsi.emulators.gp.basis import Basis
from kbsi.emulators.gp.posterior import Expansion
from kbsi.emulators.gp.warp import Warp
from kbsi.inputs.law import InputLaw


class GpSurface(Surface):
    """Each input is moved to its nearest node, which changes an integral by about 1 / nodes²."""

    separable = True

    def __init__(
        self, expansion: Expansion, bases: list[Basis], warp: Warp, law: InputLaw, nodes: int
    ) -> None:
        self._constant, self._weights, self._warp = expansion.constant, expansion.weights, warp
        self._edges, self._factors, self._main, self._mean_factors, self._mean_main = [], [], [], [], []
        for j, basis in enumerate(bases):
            values, mass = law.marginals[j].lattice(nodes)
            features = basis(values)
            self._edges.append((values[1:] + values[:-1]) / 2)
            self._factors.append(features @ expansion.factors[j])
            self._main.append(features @ expansion.main[j])
            # These are the one-dimensional integrals of the kernel, one for each input and training run.
            self._mean_factors.append(mass @ self._factors[-1])
            self._mean_main.append(mass @ self._main[-1])
        self._inputs = range(len(bases))

    def __call__(self, x: Array) -> Array:
        values = []
        for nodes in self._pieces(self._nodes(x), 1):
            product, additive = self._part(self._inputs, nodes)
            values.append(self._constant + additive + product @ self._weights)
        return self._warp.inverse(np.concatenate(values))

    def crossed(self, members: Members, for_u: Array, for_z: Array) -> Array:
        product_u, additive_u = self._part(members, self._nodes(for_u))
        right = (product_u.T[:, :, None] * self._weights[:, None, :]).reshape(len(self._weights), -1)
        values = []
        for nodes in self._pieces(self._nodes(for_z), 1):
            product_z, additive_z = self._part([j for j in self._inputs if j not in members], nodes)
            grid = (product_z @ right).reshape(len(product_z), len(for_u), -1)
            values.append(self._warp.inverse(grid + (self._constant + additive_u) + additive_z[:, None]))
        return np.concatenate(values).swapaxes(0, 1)

    def swapped(self, subsets: Sequence[Members], a: Array, b: Array) -> Array:
        values = []
        for both in self._pieces(np.stack([self._nodes(a), self._nodes(b)]), 3):
            own, other = both
            additive = self._constant + self._additive(self._inputs, own)
            piece = []
            for members, rest in zip(subsets, self._products_without(subsets, own), strict=True):
                product, new = self._part(members, other)
                piece.append(additive - self._additive(members, own) + new + (rest * product) @ self._weights)
            values.append(piece)
        return self._warp.inverse(np.concatenate(values, axis=1))

    def conditional_means(self, subsets: Sequence[Members], x: Array) -> tuple[Array, Array, Array]:
        means = np.array(self._mean_factors)
        inside = [means[list(members)].prod(axis=0) for members in subsets]
        outside = [
            np.delete(means, members, axis=0).prod(axis=0)[:, None] * self._weights for members in subsets
        ]
        outputs, firsts, totals = [], [], []
        for nodes in self._pieces(self._nodes(x), 3):
            product, additive = self._part(self._inputs, nodes)
            outputs.append(additive - sum(self._mean_main) + (product - means.prod(axis=0)) @ self._weights)
            first, total = [], []
            for k, (members, rest) in enumerate(
                zip(subsets, self._products_without(subsets, nodes), strict=True)
            ):
                product, additive = self._part(members, nodes)
                product -= inside[k]
                additive -= sum(self._mean_main[j] for j in members)
                first.append(additive + product @ outside[k])
                total.append(additive + (product * rest) @ self._weights)
            firsts.append(first)
            totals.append(total)
        unit = self._warp.std * self._warp.span
        return (
            unit * np.concatenate(outputs),
            unit * np.concatenate(firsts, axis=1),
            unit * np.concatenate(totals, axis=1),
        )

    def _nodes(self, x: Array) -> Array:
        return np.stack([np.searchsorted(edges, x[:, j]) for j, edges in enumerate(self._edges)])

    def _pieces(self, nodes: Array, load: int) -> Iterator[Array]:
        """Few enough points at a time for their products to stay in the processor's cache."""
        size = max(32, 2**16 // (load * len(self._weights)), 8 * len(self._constant))
        return (nodes[..., rows] for rows in chunks(nodes.shape[-1], size))

    def _additive(self, inputs: Iterable[int], nodes: Array) -> Array:
        return sum((self._main[j][nodes[j]] for j in inputs), np.zeros((nodes.shape[1], len(self._constant))))

    def _part(self, inputs: Sequence[int], nodes: Array) -> tuple[Array, Array]:
        """The product of these inputs' factors, and the sum of their main effects."""
        if not len(inputs):
            return np.ones((nodes.shape[1], len(self._weights))), self._additive(inputs, nodes)
        product = self._factors[inputs[0]][nodes[inputs[0]]]
        for j in inputs[1:]:
            product *= self._factors[j][nodes[j]]
        return product, self._additive(inputs, nodes)

    def _products_without(self, subsets: Sequence[Members], nodes: Array) -> Iterator[Array]:
        """Running products from both ends leave out each single input in d steps, not d²."""
        factors = [self._factors[j][nodes[j]] for j in self._inputs]
        before, after = [np.ones_like(factors[0])], [np.ones_like(factors[0])]
        for j in self._inputs[:-1]:
            before.append(before[-1] * factors[j])
            after.append(after[-1] * factors[-1 - j])
        for members in subsets:
            rest = before[members[0]] * after[-1 - members[-1]]
            for j in range(members[0], members[-1]):
                if j not in members:
                    rest *= factors[j]
            yield rest
