"""D(G) = E k(G, G') - k(0, 0), over all pairs of a sample."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kbsi.arrays import Array, generator
from kbsi.kernels.base import Kernel, NormKernel, Spread, VarianceKernel, inner


def condensing_error(groups: int) -> float:
    """The relative error that `condense` can leave in an index. Intervals allow for it."""
    return 0.5 / groups**2


@dataclass(frozen=True)
class Scaled:
    """values * exp(log_factor), both (c, T). The exponential kernel would overflow otherwise."""

    values: Array
    log_factor: Array

    @staticmethod
    def joined(parts: list[Scaled]) -> Scaled:
        """All copies, on a factor that they share."""
        logs = np.concatenate([part.log_factor for part in parts])
        top = logs.max(axis=0, keepdims=True)
        return Scaled(np.concatenate([part.values for part in parts]) * np.exp(logs - top), top)


@lru_cache(maxsize=32)
def shuffle(size: int, number: int) -> Array:
    """A fixed permutation. Neighbours in a Sobol' sample or a grid are not independent, so pairs need one."""
    return generator(number, "pairs").permutation(size)


def condense(values: Array, weights: Array | None, groups: int) -> tuple[Array, Array]:
    """A scalar sample (c, T, N) as at most 2 * groups weighted points.

    The sorted sample is cut into groups, smaller ones in the tails, and each is replaced by the two-point
    Gauss rule that keeps its first three moments. All pairs then cost a sort, for any kernel.
    """
    size = values.shape[-1]
    mass = np.full(size, 1 / size) if weights is None else np.broadcast_to(weights[:, None], values.shape)
    if size <= 2 * groups:
        return values, np.broadcast_to(mass, values.shape)
    if weights is None:
        values = np.sort(values, axis=-1)
    else:
        order = np.argsort(values, axis=-1)
        values, mass = np.take_along_axis(values, order, -1), np.take_along_axis(mass, order, -1)
    edges = np.unique(np.round(size * (1 - np.cos(np.linspace(0, np.pi, groups + 1))) / 2).astype(int))
    share = np.add.reduceat(mass, edges[:-1], axis=-1)

    def mean(weighted: Array) -> Array:
        return np.add.reduceat(weighted, edges[:-1], axis=-1) / np.where(share > 0, share, 1)

    centre = mean(mass * values)
    deviation = values - np.repeat(centre, np.diff(edges), axis=-1)
    squares = mass * deviation * deviation
    variance = mean(squares)
    shift = mean(squares * deviation) / np.where(variance > 0, 2 * variance, 1)
    reach = np.sqrt(variance + shift**2)
    upper = 0.5 - shift / np.where(reach > 0, 2 * reach, 1)
    nodes = np.concatenate([centre + shift - reach, centre + shift + reach], axis=-1)
    return nodes, np.concatenate([share * (1 - upper), share * upper], axis=-1)


@dataclass
class Sample:
    """AF values (c, T, N, w) with weights (c, N). A `rough` one serves only to compare copies."""

    values: Array
    weights: Array | None
    spread: Spread
    rough: bool = False
    groups: int = 48  # for `condense`

    def mean(self, terms: Array) -> Array:
        return terms.mean(axis=-1) if self.weights is None else (terms * self.weights[:, None]).sum(axis=-1)

    def mean_square(self) -> Array:
        return self.mean(inner(self.values, self.values))

    def discrepancy(self, kernel: Kernel) -> Scaled:
        """D ** kernel.root for each copy and target, with its sign."""
        if isinstance(kernel, NormKernel):
            mean = self.mean(kernel.size(self.values, self.spread))
            return Scaled(mean, np.zeros_like(mean))
        size, width = self.values.shape[-2:]
        if width > 1 and size * size * width > 2**17:
            return self._over_shuffles(kernel)
        first, second, weights = self._all_pairs
        terms, log_factor = kernel.terms(first, second, self.spread)
        return Scaled((terms * weights).sum(axis=-1), log_factor)

    @cached_property
    def _all_pairs(self) -> tuple[Array, Array, Array]:
        if self.values.shape[-1] == 1:
            nodes, mass = condense(
                self.values[..., 0], self.weights, max(8, self.groups // 4) if self.rough else self.groups
            )
            nodes = nodes[..., None]
        else:
            nodes, size = self.values, self.values.shape[-2]
            mass = np.full(size, 1 / size) if self.weights is None else self.weights[:, None]
        i, j = np.triu_indices(nodes.shape[-2])
        weights = np.take(mass, i, -1) * np.take(mass, j, -1) * np.where(i == j, 1, 2)
        return np.take(nodes, i, -2), np.take(nodes, j, -2), weights

    def _over_shuffles(self, kernel: Kernel) -> Scaled:
        """Each point meets a few random partners, so only the pairs' interaction adds noise."""
        size, width = self.values.shape[-2:]
        count = int(np.clip(2**16 // (size * width), 1 if self.rough else 2, 8))
        orders = [shuffle(size, number) for number in range(count)]
        first, second = (
            np.tile(self.values, (1, 1, count, 1)),
            np.take(self.values, np.concatenate(orders), -2),
        )
        weights = np.ones((1, 1, count * size))
        if self.weights is not None:
            weights = (np.tile(self.weights, count) * self.weights[:, np.concatenate(orders)])[:, None]
        weights = weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
        terms, log_factor = kernel.terms(first, second, self.spread)
        # Over all pairs of a centred sample <r, r'> averages zero, which makes it a control variate.
        control = inner(first, second) / self.spread.trace
        mean, offset = (terms * weights).sum(axis=-1), (control * weights).sum(axis=-1)
        scatter = (control * control * weights).sum(axis=-1)
        slope = ((terms - mean[..., None]) * control * weights).sum(axis=-1) / np.where(
            scatter > 0, scatter, 1
        )
        return Scaled(mean - slope * offset, log_factor)


def covariance(left: Array, right: Array, weights: Array | None = None) -> Array:
    """The symmetric mean product of two (c, N, k) arrays."""
    weighted = right / right.shape[1] if weights is None else right * weights[..., None]
    product = left.swapaxes(1, 2) @ weighted
    return (product + product.swapaxes(1, 2)) / 2


def from_covariances(
    kernel: VarianceKernel, matrices: Array, projection: Array, spread: Spread, pool: bool
) -> Scaled:
    """The root of D from covariances (c, k, k). With `pool`, terms whose mean is that of their mean."""
    stretched = projection * kernel.stretch(spread)[:, 0]
    if spread.width == 1:
        values = np.einsum("cit,it->ct", matrices @ stretched[..., 0], stretched[..., 0])
        return Scaled(values, np.zeros_like(values))
    basis = stretched[:, 0]
    if basis.shape[1] > basis.shape[0]:  # a rotation keeps both norms, and a long series then costs no more
        basis = np.linalg.qr(basis.T).R.T
    rotated = basis.T @ matrices @ basis
    if kernel.uses_trace:
        values = np.trace(rotated, axis1=1, axis2=2)
    else:
        direction = rotated.mean(axis=0, keepdims=True) if pool else rotated
        norm = np.sqrt((direction**2).sum(axis=(1, 2)))
        values = (rotated * direction).sum(axis=(1, 2)) / np.where(norm > 0, norm, 1)
    return Scaled(values[:, None], np.zeros((len(values), 1)))
