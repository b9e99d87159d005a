"""Choosing the pairs and sets of inputs that are worth their AFs, by rough indices of single inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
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
_MOST_PAIRS, _MOST_ASKED = 12, 190
_MANY_OUTPUTS, _MOST_FOR_MANY = 48, 3  # each pair or set then costs as much time as an input does


@dataclass(frozen=True)
class RoughShares:
    """Rough Sobol' indices of the single inputs, each (d, n)."""

    total: Array  # with dependence, the larger of an input's two
    interactions: Array  # the total less the first-order index


def rough_shares(
    integrand: Integrand,
    subsets: Sequence[InputSubset],
    loadings: Array,
    parts: list[list[int]],
    workers: Workers,
) -> RoughShares:
    """Estimates each input's indices from one grid of the emulator's mean."""
    d = integrand.points.law.d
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
    shares = RoughShares(*np.zeros((2, d, loadings.shape[1])))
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


def interacting_pairs(law: InputLaw, shares: RoughShares, asked: bool) -> list[InputSubset]:
    """Returns the pairs that may interact most.

    A pair's index is part of the total less the first-order index of each of its inputs. The smaller of those
    two differences therefore bounds it, and ranks the pairs.
    """
    leading = np.argsort(-shares.interactions.max(axis=1), kind="stable")[:_MOST_ASKED]
    pairs = pairs_among(law, leading.tolist())
    most = np.array([shares.interactions[list(pair.members)].min(axis=0).max() for pair in pairs])
    ranked = [pairs[k] for k in np.argsort(-most, kind="stable") if asked or most[k] > _INTERACTING]
    usual = _MOST_PAIRS if shares.total.shape[1] <= _MANY_OUTPUTS else _MOST_FOR_MANY
    return sorted(ranked[: _MOST_ASKED if asked else usual], key=attrgetter("members"))
