"""Which further subsets of the inputs are worth their AFs, by rough Sobol' indices of the single ones."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from kbsi.anova.functionals import Af, AfSample, Sample
from kbsi.anova.pairs import pairs_among
from kbsi.base.arrays import Array
from kbsi.indices.discrepancy import covariance
from kbsi.inputs.law import InputLaw, InputSubset

# Shares of the variance. An interval's upper end decides, so sets with several margins are tried.
_FIXABLE, _SET_SHARES = 0.01, (0.003, 0.007, 0.0095)
_INTERACTING = 0.004
_MOST_PAIRS, _MOST_ASKED = 12, 190
_MANY_OUTPUTS, _MOST_FOR_MANY = 48, 3  # each pair or set then costs as much time as an input does


@dataclass(frozen=True)
class RoughShares:
    """Each (d, n)."""

    total: Array  # with dependence, the larger of an input's two
    interactions: Array  # the total less the first-order index


def rough_shares(
    samples: Iterable[Sample], subsets: Sequence[InputSubset], d: int, loadings: Array
) -> RoughShares:
    shares = RoughShares(*np.zeros((2, d, loadings.shape[1])))
    for sample in samples:
        if not (isinstance(sample, AfSample) and sample.role == "replicates"):
            continue
        j, *others = subsets[sample.subset].members
        if j < d and not others:
            matrices = (
                covariance(values, values, weights).mean(axis=0) for values, weights in map(sample.of, Af)
            )
            first, total, output = ((matrix @ loadings * loadings).sum(axis=0) for matrix in matrices)
            output = np.where(output > 0, output, 1)
            shares.total[j] = np.maximum(shares.total[j], total / output)
            shares.interactions[j] = (total - first) / output
    return shares


def fixable_sets(law: InputLaw, shares: RoughShares) -> list[InputSubset]:
    """Ever larger sets of the smallest inputs, up to all that are small on their own."""
    order = np.argsort(shares.total.max(axis=1), kind="stable")
    order = order[shares.total[order].max(axis=1) < _FIXABLE]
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
    """A pair's index is at most what either of its inputs does through interactions."""
    leading = np.argsort(-shares.interactions.max(axis=1), kind="stable")[:_MOST_ASKED]
    pairs = pairs_among(law, leading.tolist())
    most = np.array([shares.interactions[list(pair.members)].min(axis=0).max() for pair in pairs])
    ranked = [pairs[k] for k in np.argsort(-most, kind="stable") if asked or most[k] > _INTERACTING]
    usual = _MOST_PAIRS if shares.total.shape[1] <= _MANY_OUTPUTS else _MOST_FOR_MANY
    return sorted(ranked[: _MOST_ASKED if asked else usual], key=attrgetter("members"))


def coarsening(pairs: int, asked: bool) -> int:
    """The factor on the sample sizes that keeps the pairs from costing more than the single inputs."""
    return 1 if asked and pairs <= 15 else 2 if pairs <= 45 else 4
