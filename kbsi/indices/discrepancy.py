"""The signed discrepancy E k(G, G') - k(0, 0) of an AF, from all pairs of a sample.

D(G) of Lamboni (2023, section 4.1) is its absolute value, which is taken after replicates are averaged.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.kernels.base import Kernel, NormKernel, OutputScale, VarianceKernel, inner

GROUPS, GROUPS_FOR_MANY = 48, 16  # into which `compress` cuts a sample; many outputs would take minutes
_MOST_PAIR_VALUES = 2**17  # beyond this, a vector's values meet a few random partners instead of all
_MOST_PARTNERS = 8


def compression_error(groups: int) -> float:
    """Returns the relative error that `compress` can leave in an index.

    It is largest for a kernel with a kink at r = r', which the rule gets wrong within each group. Those pairs
    are a share 1 / groups of all, and their distances are 1 / groups of the usual one.
    """
    return 0.5 / groups**2


@dataclass(frozen=True)
class LogScaled:
    """The numbers values * exp(log_factor), both (c, T), on which the exponential kernel cannot overflow."""

    values: Array
    log_factor: Array

    @staticmethod
    def joined(parts: list[LogScaled]) -> LogScaled:
        """Returns the copies of all the parts together, with one factor that they share."""
        logs = np.concatenate([np.broadcast_to(part.log_factor, part.values.shape) for part in parts])
        top = logs.max(axis=0, keepdims=True)
        return LogScaled(np.concatenate([part.values for part in parts]) * np.exp(logs - top), top)


@lru_cache(maxsize=32)
def shuffle(size: int, number: int) -> Array:
    """Returns a fixed permutation for pairing, as neighbours in a Sobol' sample or grid are dependent."""
    return generator(number, "pairs").permutation(size)


def compress(values: Array, weights: Array | None, groups: int) -> tuple[Array, Array]:
    """Returns at most 2 * groups points, and their weights, that stand for a scalar sample (c, T, N).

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
    # Chebyshev spacing makes the groups smaller towards the tails.
    edges = np.unique(np.round(size * (1 - np.cos(np.linspace(0, np.pi, groups + 1))) / 2).astype(int))
    share = np.add.reduceat(mass, edges[:-1], axis=-1)

    def mean(terms: Array) -> Array:
        if weights is None:
            return np.add.reduceat(terms, edges[:-1], axis=-1) / np.diff(edges)
        return np.add.reduceat(mass * terms, edges[:-1], axis=-1) / np.where(share > 0, share, 1)

    centre = mean(values)
    deviation = values - np.repeat(centre, np.diff(edges), axis=-1)
    powers = deviation * deviation
    variance = mean(powers)
    third_moment = mean(np.multiply(powers, deviation, out=powers))
    # The nodes are the roots of t² - (third moment / variance) t - variance, from the group's mean.
    midpoint = third_moment / np.where(variance > 0, 2 * variance, 1)
    half_distance = np.sqrt(variance + midpoint**2)
    upper_share = 0.5 - midpoint / np.where(half_distance > 0, 2 * half_distance, 1)
    nodes = np.concatenate([centre + midpoint - half_distance, centre + midpoint + half_distance], axis=-1)
    return nodes, np.concatenate([share * (1 - upper_share), share * upper_share], axis=-1)


@dataclass
class AfValues:
    """AF values (c, T, N, w) with weights (c, N). A `coarse` one serves only to compare copies."""

    values: Array
    weights: Array | None
    scale: OutputScale
    coarse: bool = False
    groups: int = GROUPS  # for `compress`

    def mean(self, terms: Array) -> Array:
        return terms.mean(axis=-1) if self.weights is None else (terms * self.weights[:, None]).sum(axis=-1)

    def mean_square(self) -> Array:
        return self.mean(inner(self.values, self.values))

    def discrepancy(self, kernel: Kernel) -> LogScaled:
        """Returns D ** kernel.root for each copy and target, with its sign."""
        if isinstance(kernel, NormKernel):
            mean = self.mean(kernel.size(self.values, self.scale))
            return LogScaled(mean, np.zeros_like(mean))
        size, width = self.values.shape[-2:]
        if width > 1 and size * size * width > _MOST_PAIR_VALUES:
            return self._over_shuffles(kernel)
        first, second, weights = self._all_pairs
        terms, log_factor = kernel.terms(first, second, self.scale)
        return LogScaled((terms * weights).sum(axis=-1), log_factor)

    @cached_property
    def _all_pairs(self) -> tuple[Array, Array, Array]:
        if self.values.shape[-1] == 1:
            groups = max(8, self.groups // 4) if self.coarse else self.groups
            nodes, mass = compress(self.values[..., 0], self.weights, groups)
            nodes = nodes[..., None]
        else:
            nodes, size = self.values, self.values.shape[-2]
            mass = np.full(size, 1 / size) if self.weights is None else self.weights[:, None]
        i, j = np.triu_indices(nodes.shape[-2])
        weights = np.take(mass, i, -1) * np.take(mass, j, -1) * np.where(i == j, 1, 2)
        return np.take(nodes, i, -2), np.take(nodes, j, -2), weights

    def _over_shuffles(self, kernel: Kernel) -> LogScaled:
        """Returns the discrepancy from a few random partners for each point.

        Every point is used equally often, so only the interaction within the pairs adds noise.
        """
        size, width = self.values.shape[-2:]
        count = int(np.clip(_MOST_PAIR_VALUES // (2 * size * width), 1 if self.coarse else 2, _MOST_PARTNERS))
        orders = [shuffle(size, number) for number in range(count)]
        first = np.tile(self.values, (1, 1, count, 1))
        second = np.take(self.values, np.concatenate(orders), -2)
        weights = np.ones((1, 1, count * size))
        if self.weights is not None:
            weights = (np.tile(self.weights, count) * self.weights[:, np.concatenate(orders)])[:, None]
        weights = weights / np.maximum(weights.sum(axis=-1, keepdims=True), 1e-300)
        terms, log_factor = kernel.terms(first, second, self.scale)
        # Over all pairs of a centred sample <r, r'> averages zero, which makes it a control variate.
        control = inner(first, second) / self.scale.trace
        mean = (terms * weights).sum(axis=-1)
        control_mean = (control * weights).sum(axis=-1)
        control_square = (control * control * weights).sum(axis=-1)
        cross = ((terms - mean[..., None]) * control * weights).sum(axis=-1)
        slope = cross / np.where(control_square > 0, control_square, 1)
        return LogScaled(mean - slope * control_mean, log_factor)


def covariance(left: Array, right: Array, weights: Array | None = None) -> Array:
    """Returns the symmetric part of the mean product of two (c, N, k) arrays, (c, k, k)."""
    product = left.mT @ right / right.shape[1] if weights is None else left.mT @ (right * weights[..., None])
    return (product + product.swapaxes(1, 2)) / 2


def from_covariances(
    kernel: VarianceKernel, matrices: Array, projection: Array, scale: OutputScale, pool: bool
) -> LogScaled:
    """Returns the root of D from an AF's covariances (c, k, k): their trace, or their Frobenius norm.

    A norm is not linear, so with `pool` each copy is projected on the direction of the copies' mean instead.
    The mean of those terms is the norm of the mean, which is free of the bias that noise gives a norm.
    """
    stretched = projection * kernel.stretch(scale)[:, 0]
    if scale.width == 1:
        values = np.einsum("cit,it->ct", matrices @ stretched[..., 0], stretched[..., 0])
        return LogScaled(values, np.zeros_like(values))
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
    return LogScaled(values[:, None], np.zeros((len(values), 1)))
