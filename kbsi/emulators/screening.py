"""Choosing the pairs and sets of inputs that are worth their AFs, by rough indices of single inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from operator import attrgetter

import numpy as np

from kbsi.anova.functionals import INDEXED
from kbsi.anova.pairs import pairs_among
from kbsi.base.arrays import Array
from kbsi.base.workers import Workers
from kbsi.emulators.grids import Grids
from kbsi.emulators.sampler import Integrand
from kbsi.indices.discrepancy import covariance
from kbsi.inputs.law import InputLaw, InputSubset

# These are shares of the variance. An interval's upper end decides, so sets with several margins are tried.
_FIXABLE, _SET_SHARES = 0.01, (0.003, 0.007, 0.0095)
_INTERACTING = 0.004
_OF_EACH, _MOST_PAIRS, _MOST_ASKED = 3, 12, 190
_FOR_A_PAIR = 1024  # points
_MANY_OUTPUTS = 48  # each pair or set then costs as much time as an input does


@dataclass(frozen=True)
class RoughShares:
    """Rough Sobol' indices of the single inputs, each (d, n)."""

    total: Array  # with dependence, the larger of an input's two
    interactions: Array  # the total less the first-order index
    scaled: Array  # (k, n): the loadings that give each output the variance 1
    wholes: Array  # (n, W): each column's share in the variance of its scalar, series or field


def rough_shares(
    integrand: Integrand,
    subsets: Sequence[InputSubset],
    loadings: Array,
    parts: list[list[int]],
    wholes: Array,
    workers: Workers,
) -> RoughShares:
    """Estimates each input's indices from one grid of the emulator's mean.

    `wholes`, (n, W), has each column's weight in the scalar, series or field that it belongs to.
    """
    d = integrand.points.law.without_seed().d
    loadings = loadings[:, np.concatenate(parts)]
    plain = np.hstack([each.plain for each in integrand.columns])[None]
    variance = (covariance(plain, plain)[0] @ loadings * loadings).sum(axis=0)

    def first_and_total(subset: InputSubset) -> Array:
        grids = Grids(integrand.points, subset, level=1, count=1)
        y = integrand.at("replicates", next(grids.batches())).mT
        (sample,) = grids.samples(0, "paths", y.reshape(*y.shape[:2], *grids.shape))
        matrices = np.array([covariance(v, v, weights)[0] for v, weights in map(sample.of, INDEXED)])
        return np.asarray((matrices @ loadings * loadings).sum(axis=1) / np.where(variance > 0, variance, 1))

    singles = [subset for subset in subsets if len(subset.members) == 1 and subset.members[0] < d]
    wholes = wholes[np.concatenate(parts)] * variance[:, None]
    shares = RoughShares(
        total=np.zeros((d, len(variance))),
        interactions=np.zeros((d, len(variance))),
        scaled=loadings / np.sqrt(np.where(variance > 0, variance, 1)),
        wholes=wholes / np.where(wholes.any(axis=0), wholes.sum(axis=0), 1),
    )
    for subset, (first, total) in zip(singles, workers.each(first_and_total, singles), strict=True):
        (j,) = subset.members
        shares.total[j] = np.maximum(shares.total[j], total)
        shares.interactions[j] = total - first
    return shares


def fixable_sets(law: InputLaw, shares: RoughShares) -> list[InputSubset]:
    """Returns ever larger sets of the least important inputs, up to all that are small on their own."""
    order = np.argsort(shares.total.max(axis=1), kind="stable")
    order = order[(shares.total[order].max(axis=1) < _FIXABLE) & np.isin(order, law.varying)]
    together = shares.total[order].cumsum(axis=0).max(axis=1)
    sizes = {len(order), *(int(np.sum(together < share)) for share in _SET_SHARES)}
    if shares.total.shape[1] > _MANY_OUTPUTS:
        sizes = {int(np.sum(together < _SET_SHARES[1]))}
    sets = (
        law.subset("", order[:size].tolist(), last)
        for size in sorted(sizes)
        if size > 1
        for last in (False, True)
    )
    return list(dict.fromkeys(sets))


def interacting_pairs(
    integrand: Integrand, shares: RoughShares, asked: bool, workers: Workers
) -> list[InputSubset]:
    """Returns each output's largest pairs, and then the largest of the others.

    A pair's index is part of the total less the first-order index of each of its inputs, so the smaller of
    those bounds it. Where that leaves room, the pair's own mixed differences bound it far more tightly.
    """
    law = integrand.points.law
    leading = np.argsort(-shares.interactions.max(axis=1), kind="stable")[:_MOST_ASKED]
    pairs = pairs_among(law.without_seed(), leading.tolist())
    if not pairs:
        return []
    most = np.array([shares.interactions[list(pair.members)].min(axis=0) for pair in pairs])
    order = np.argsort(-most.max(axis=1), kind="stable")[:_MOST_ASKED]
    if asked:
        return sorted((pairs[k] for k in order), key=attrgetter("members"))
    possible = order[most[order].max(axis=1) > _INTERACTING]
    if not len(possible):
        return []
    a, b = (integrand.points.sample(name, _FOR_A_PAIR) for name in "ab")

    @cache
    def mixed(*members: int) -> Array:
        return np.asarray(integrand.at("replicates", np.where(np.isin(range(law.d), members), b, a))[0])

    def all_that_holds_both(pair: InputSubset) -> Array:
        """Returns the share of all the ANOVA terms that hold both inputs (Liu and Owen 2006)."""
        i, j = pair.members
        return np.asarray(
            np.mean(((mixed(i, j) - mixed(i) - mixed(j) + mixed()) @ shares.scaled) ** 2, axis=0) / 4
        )

    sizes = np.minimum(workers.each(all_that_holds_both, [pairs[k] for k in possible]), most[possible])
    by_whole = sizes @ shares.wholes
    chosen = {
        int(k)
        for own in by_whole.T
        for k in np.argsort(-own, kind="stable")[:_OF_EACH]
        if own[k] > _INTERACTING
    }
    largest = sizes.max(axis=1)
    for k in np.argsort(-largest, kind="stable").tolist():
        if (
            len(chosen) < (_MOST_PAIRS if sizes.shape[1] <= _MANY_OUTPUTS else _OF_EACH)
            and largest[k] > _INTERACTING
        ):
            chosen.add(k)
    return sorted((pairs[possible[k]] for k in chosen), key=attrgetter("members"))
