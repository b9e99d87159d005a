"""How much of the input law lies beyond runs that were made for another."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from kbsi.base.doubts import Doubt
from kbsi.base.errors import listing
from kbsi.emulators.spanning import spanning
from kbsi.inputs.estimation import Estimated
from kbsi.inputs.marginals import labels_of
from kbsi.simulators.runs import Runs
from kbsi.study.inference.coverage import share_apart, shares_beyond
from kbsi.study.inference.independence import connected, links
from kbsi.study.study import Study

_CHANCE = 0.02  # that random draws from the law itself would seem to leave a part out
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
    shares = shares_beyond(law, x, len(x), _CHANCE, spanning(law, x, range(law.d)))
    by_inputs: dict[tuple[int, ...], float] = {
        (j,): share for j, share in enumerate(shares.tolist()) if share
    }
    labelled = [j for j, marginal in enumerate(law.marginals) if labels_of(marginal)]
    varying = [j for j in law.varying if np.ptp(x[:, j])]
    for members in connected(links(x, labelled, len(x), _CHANCE), varying):
        if share := share_apart(law, members, x, x, fitted=False):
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
