"""A GP's mean and paths, tabulated along each input so that AFs need no further kernel evaluation."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from kbsi.base.arrays import Array, chunks
from kbsi.emulators.base import Cost, GridFunction, Members, SamplePaths
from kbsi.emulators.gp.anova.basis import Basis
from kbsi.emulators.gp.anova.posterior import Expansion
from kbsi.emulators.gp.anova.warp import Warp
from kbsi.inputs.law import InputLaw


class AnovaPaths(SamplePaths):
    """Each input is moved to its nearest node, which changes an integral by about 1 / nodes².

    Dependent inputs are interpolated instead, since an output can follow the small difference of two.
    """

    cost = Cost.LOW

    def __init__(
        self, expansion: Expansion, bases: list[Basis], warp: Warp, law: InputLaw, nodes: int
    ) -> None:
        self._constant, self._weights, self._warp = expansion.constant, expansion.weights, warp
        self._edges, self._factors, self._main, self._mean_factors, self._mean_main = [], [], [], [], []
        self._slopes: dict[int, tuple[Array, Array, Array]] = {}  # the nodes, and both changes from each
        for j, (basis, marginal) in enumerate(zip(bases, law.marginals, strict=True)):
            values, mass = marginal.quadrature(nodes)
            features = basis(values)
            self._edges.append((values[1:] + values[:-1]) / 2)
            factors = features @ expansion.factors[j]
            # Never quite zero, so that a product without some inputs is one division away.
            self._factors.append(np.where(abs(factors) < 1e-18, 1e-18, factors))
            self._main.append(features @ expansion.main[j])
            # These are the one-dimensional integrals of the kernel, one for each input and training run.
            self._mean_factors.append(mass @ self._factors[-1])
            self._mean_main.append(mass @ self._main[-1])
            if marginal.continuous and any(j in block for block in law.blocks):
                self._slopes[j] = (
                    values,
                    np.gradient(self._factors[j], axis=0),
                    np.gradient(self._main[j], axis=0),
                )
        self._inputs = range(len(bases))

    def __call__(self, x: Array) -> Array:
        values = []
        for nodes in self._chunks(self._nodes(x)):
            product, additive = self._part(self._inputs, nodes)
            values.append(self._constant + additive + product @ self._weights)
        return self._warp.inverse(np.concatenate(values))

    def on_grids(self, for_z: Array) -> GridFunction:
        nodes = self._nodes(for_z)
        product, additive = self._part(self._inputs, nodes)

        def crossed(members: Members, for_u: Array) -> Array:
            old_product, old_additive = self._part(members, nodes)
            new_nodes = self._nodes(for_u)
            new_product, new_additive = self._part(members, new_nodes)
            left = (new_product[:, None, :] * self._weights.T).reshape(-1, len(self._weights))
            grid = (left @ (product / old_product).T).reshape(len(for_u), -1, len(for_z))
            grid += (self._constant + new_additive)[..., None]
            grid += (additive - old_additive).T
            return self._warp.inverse(grid).swapaxes(1, 2)

        return crossed

    def pick_freeze(self, subsets: Sequence[Members], a: Array, b: Array) -> Array:
        values = []
        for own, other in self._chunks(np.stack([self._nodes(a), self._nodes(b)])):
            product, additive = self._part(self._inputs, own)
            chunk = []
            for members in subsets:
                (old_product, old_additive), (new_product, new_additive) = (
                    self._part(members, nodes) for nodes in (own, other)
                )
                new_product /= old_product
                new_product *= product
                chunk.append(additive + (new_additive - old_additive) + new_product @ self._weights)
            values.append(chunk)
        return self._warp.inverse(self._constant + np.concatenate(values, axis=1))

    def exact_functionals(self, subsets: Sequence[Members], x: Array) -> tuple[Array, Array, Array]:
        means = np.array(self._mean_factors)
        inside = [means[list(members)].prod(axis=0) for members in subsets]
        outside = [
            np.delete(means, members, axis=0).prod(axis=0)[:, None] * self._weights for members in subsets
        ]
        outputs, firsts, totals = [], [], []
        for nodes in self._chunks(self._nodes(x)):
            whole, additive = self._part(self._inputs, nodes)
            outputs.append(additive - sum(self._mean_main) + (whole - means.prod(axis=0)) @ self._weights)
            first, total = [], []
            for k, members in enumerate(subsets):
                product, additive = self._part(members, nodes)
                rest = whole / product
                product -= inside[k]
                rest *= product
                additive -= sum(self._mean_main[j] for j in members)
                first.append(additive + product @ outside[k])
                total.append(additive + rest @ self._weights)
            firsts.append(first)
            totals.append(total)
        unit = self._warp.std * self._warp.span
        return (
            unit * np.concatenate(outputs),
            unit * np.concatenate(firsts, 1),
            unit * np.concatenate(totals, 1),
        )

    def _nodes(self, x: Array) -> Array:
        """(d, N): each value's place among its input's nodes."""
        return np.stack(
            [
                np.interp(x[:, j], self._slopes[j][0], np.arange(len(edges) + 1))
                if j in self._slopes
                else np.searchsorted(edges, x[:, j])
                for j, edges in enumerate(self._edges)
            ]
        )

    def _chunks(self, nodes: Array) -> Iterator[Array]:
        """Few enough points at a time for their products to stay in the processor's cache."""
        size = max(32, 2**15 // len(self._weights), 4 * len(self._constant))
        return (nodes[..., rows] for rows in chunks(nodes.shape[-1], size))

    def _part(self, inputs: Sequence[int], nodes: Array) -> tuple[Array, Array]:
        """The product of these inputs' factors, and the sum of their main effects."""
        first, *others = inputs
        product, additive = self._one(first, nodes[first])
        for j in others:
            factors, main = self._one(j, nodes[j])
            product *= factors
            additive += main
        return product, additive

    def _one(self, j: int, places: Array) -> tuple[Array, Array]:
        nearest = places if places.dtype.kind == "i" else np.rint(places).astype(int)
        factors, main = self._factors[j][nearest], self._main[j][nearest]
        for values, slopes in zip((factors, main), self._slopes.get(j, ())[1:], strict=False):
            values += slopes[nearest] * (places - nearest)[:, None]
        return factors, main
