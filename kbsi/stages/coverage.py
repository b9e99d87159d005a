"""How much of the input law lies beyond runs that were made for another."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from kbsi.base.arrays import Array, generator
from kbsi.base.doubts import Doubt
from kbsi.base.errors import listing
from kbsi.emulators.spanning import spanning
from kbsi.inputs.estimation import Estimated
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of
from kbsi.inputs.sequences import sobol_points
from kbsi.simulators.runs import Runs
from kbsi.study.inference.coverage import shares_beyond
from kbsi.study.inference.independence import connected, links
from kbsi.study.study import Study

_CHANCE = 0.02  # that random draws from the law itself would seem to leave a part out
_DRAWS, _LONELY = 512, 0.05  # the share of the runs that count as far from the others
_MOST_UNVISITED = 0.5


@dataclass(frozen=True)
class Coverage:
    estimated: Estimated  # the study's, with the share that is unvisited
    doubts: list[Doubt] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def coverage(study: Study, runs: Runs) -> Coverage:
    """Finds the share beyond the runs: along single inputs, and across those that the runs tie together."""
    estimated, law = study.estimated, study.law.without_seed()
    if not runs.reused:
        return Coverage(estimated)
    x = runs.x[np.isfinite(runs.x).all(axis=1), : law.d]
    spanned = replace(spanning(law, x, range(law.d)), blocks=())
    shares = shares_beyond(law, x, len(x), _CHANCE, spanned)
    by_inputs: dict[tuple[int, ...], float] = {
        (j,): share for j, share in enumerate(shares.tolist()) if share
    }
    labelled = [j for j, marginal in enumerate(law.marginals) if labels_of(marginal)]
    varying = [j for j in law.varying if np.ptp(x[:, j])]
    blocks = connected(links(x, labelled, len(x), _CHANCE), varying)
    draws = law.sample(sobol_points(law.width, _DRAWS, generator(0, "coverage")))
    for members in blocks:
        if share := _share_apart(spanned.of_only(members), x[:, members], draws[:, members]):
            by_inputs[tuple(members)] = share
    share = float(1 - np.prod([1 - own for own in by_inputs.values()]))
    if share <= estimated.unvisited:
        return Coverage(estimated)
    names = list(
        dict.fromkeys([*(law.names[j] for own in by_inputs for j in own), *estimated.unvisited_inputs])
    )
    estimated = replace(estimated, unvisited=share, unvisited_inputs=names)
    reason = f"Along {listing(names, 15)}, {share:.0%} of this law lies beyond the runs."
    remedy = f"Run a study of this law, with runs raised to about {len(runs.y) * (1 + share):.0f}."
    if share > _MOST_UNVISITED:
        return Coverage(estimated, doubts=[Doubt(reason, remedy)])
    return Coverage(estimated, warnings=[f"{reason} The intervals are wider for that. {remedy}"])


def _share_apart(scale: InputLaw, x: Array, draws: Array) -> float:
    """Returns the share of the draws that lie further from all runs than these do from one another.

    Distances are in units of the runs' own spread in each direction, which is small across a tie.
    """
    x, draws = np.unique(scale.unit(x), axis=0), scale.unit(draws)
    variances, directions = np.linalg.eigh(np.cov(x.T))
    whitening = directions / np.sqrt(np.maximum(variances, 1e-6))
    tree = KDTree(x @ whitening)
    usual = np.quantile(tree.query(x @ whitening, 2)[0][:, 1], 1 - _LONELY)
    share = float(np.mean(tree.query(draws @ whitening)[0] > usual))
    return share if share > 3 * _LONELY else 0.0
