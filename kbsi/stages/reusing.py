"""Stored runs from outside a study's design, such as those made before an input's range was changed.

They are no sample of the present law, so they help to fit an emulator but never to test or score it. That
alone is not enough: a design for a slightly changed law nearly repeats the old one, point for point, and a
held-out run with such a neighbour among the training runs is not unseen. So the new design gets a scrambling
of its own. Where the usual one is already paid for, it stays, and only the final fit gets the reused runs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from kbsi.base.arrays import Array, without_markers
from kbsi.inputs.design import Design, listed_design
from kbsi.methods.sequential import sequence
from kbsi.simulators.base import Simulator
from kbsi.simulators.collecting import selected
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.store import Store, row_keys
from kbsi.study.study import Study

MOST_REUSED = 2000  # a direct design can hold millions, which no emulator needs
_WORTH_KEEPING = 12  # stored runs of the usual design; fewer are only the trial runs of `kbsi check`


@dataclass(frozen=True)
class Reusable:
    within: int  # the complete stored runs that are not in the design, but within the inputs' ranges
    x: Array  # (N, d), the first of those
    chunks: list[ResultChunk]  # their results, with rows that count from 0


def stored_mask(study: Study, simulator: Simulator, store: Store, design: Design) -> Array:
    """Returns whether the store holds each of the design's runs, (N,)."""
    blocks = design.between(0, design.size)
    return np.concatenate(
        [simulator.is_stored(study.law, block, points, store) for block, _, points in blocks]
    )


def with_sequence(study: Study, simulator: Simulator, store: Store) -> Study:
    """Chooses between the usual scrambling and the law's own, in a way that a restart does not change."""
    size = min(study.methods[name].rounds[0] for name in study.emulators)
    rescrambled = replace(study, rescrambled=True)
    usual_count, own_count = (
        stored_mask(study, simulator, store, listed_design(sequence(each.problem, size))).sum()
        for each in (study, rescrambled)
    )
    if usual_count > max(own_count, min(size / 2, _WORTH_KEEPING)):
        return study
    if own_count > 0 and own_count >= usual_count and study.law.combinations == np.inf:
        return rescrambled
    return rescrambled if study.reuses and reusable(study, simulator, store).within else study


def reusable(study: Study, simulator: Simulator, store: Store) -> Reusable:
    law = study.law
    found = list(simulator.stored_runs(law, store))
    x = np.array([point for point, _ in found]).reshape(-1, law.d)
    keys, first = np.unique(row_keys(law, x), return_index=True)  # in the keys' order, which is random
    outside = np.ones(len(keys), bool)
    if len(keys):
        for method in study.methods.values():
            for points in method.possible_runs():
                outside &= ~np.isin(keys, row_keys(law, points))
    chunks = {
        k: selected(found[k][1].chunk(0), study.settings.outputs)
        for k in first[outside & law.contains(x[first])].tolist()
    }
    good = [
        k
        for k, chunk in chunks.items()
        if not chunk.error and np.isfinite(without_markers(chunk.values, study.failed_value)).all()
    ]
    used = good[:MOST_REUSED]
    return Reusable(
        within=len(good),
        x=x[used],
        chunks=[replace(chunks[k], rows=np.array([row])) for row, k in enumerate(used)],
    )
