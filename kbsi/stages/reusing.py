"""What a study takes over from the store, whatever law, design or budget brought those runs about.

That is settled once for each study, and written down in the store with the runs that its rounds choose:

    store/VERSION/designs/KEY.zip                the runs that the study found, and its plain sequence
    store/VERSION/designs/KEY-METHOD-SIZE.zip    the design of a later round

A study that is started again thus goes on as it would have, and gives the same numbers.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kbsi.base.arrays import Array, without_markers
from kbsi.base.errors import StudyError
from kbsi.inputs.design import Design, Inherited
from kbsi.methods import sequential
from kbsi.methods.emulated import EmulatedMethod
from kbsi.simulators.base import Simulator
from kbsi.simulators.collecting import selected
from kbsi.simulators.outcomes import Outcome, ResultChunk
from kbsi.simulators.store import Store, digest, row_keys, run_id
from kbsi.study.study import Study
from kbsi.system import archive

MOST_REUSED = 2000  # unless the budget is larger; a direct design can hold millions
_DESIGNS = "designs"


@dataclass
class _Start:
    inherited: Inherited
    found: Array  # the keys of all the runs that it could have taken
    sequence: Array  # its first points, if their inputs are independent


class _Found(NamedTuple):
    """Stored runs, in the order of their keys, which is random."""

    x: Array
    keys: Array

    def take(self, rows: Array) -> _Found:
        return _Found(self.x[rows], self.keys[rows])


def stored_mask(study: Study, simulator: Simulator, store: Store, design: Design) -> Array:
    """Returns whether the store holds each of the design's runs, (N,)."""
    blocks = design.between(0, design.size)
    own = (simulator.is_stored(study.law, block, points, store) for block, _, points in blocks)
    return np.concatenate([np.ones(design.reused, bool), *own])


def reused_runs(study: Study, simulator: Simulator, store: Store, x: Array) -> list[tuple[str, ResultChunk]]:
    """Returns the id and the result of the stored run at each of the points, with rows that count from 0."""
    runs, found = _stored(study, simulator, store) if len(x) else ([], _Found(x, np.zeros(0)))
    if not np.isin(keys := row_keys(study.law, x), found.keys).all():
        raise StudyError("The store has lost a run since the study began. Run the same command again.")
    wanted = (runs[k] for k in np.searchsorted(found.keys, keys))
    return [
        (run or run_id(study.law, point), outcome.chunk(row))
        for row, (point, (run, outcome)) in enumerate(zip(x, wanted, strict=True))
    ]


def chosen_design(study: Study, store: Store, method: str, size: int) -> Path:
    return store.folder / _DESIGNS / f"{study.inherited.record}-{method}-{size}.zip"


def with_stored_runs(study: Study, simulator: Simulator, store: Store) -> Study:
    """Returns the study with the runs that it inherits.

    They are those that it found at an earlier start, if it has made all the others since.
    """
    law, found = study.law, _usable(study, simulator, store)
    methods = {name: [method.options, method.rounds] for name, method in study.methods.items()}
    record = digest([study.scrambling, study.settings.seed, law.names, law.level and law.level.runs, methods])
    folder = store.folder / _DESIGNS
    path = folder / f"{record}.zip"
    with suppress(FileNotFoundError, archive.DamagedError):
        start = archive.load(path, _Start)
        resumed = replace(study, inherited=start.inherited)
        known = np.concatenate([start.found, *(row_keys(law, x) for x in _designed(resumed, folder))])
        reused = row_keys(law, start.inherited.x.reshape(-1, law.d))
        if np.isin(found.keys, known).all() and np.isin(reused, found.keys).all():
            return resumed
    study = replace(study, inherited=replace(_inheritance(study, found, folder), record=record))
    for outdated in folder.glob(f"{record}-*.zip"):
        outdated.unlink()
    sequence = sequential.sequence(study.problem, 0 if law.tied else MOST_REUSED)
    archive.save(path, _Start(study.inherited, found.keys, sequence[: 2 * _budget(study)]))
    return study


def _designed(study: Study, folder: Path) -> Iterator[Array]:
    for method in _emulators(study):
        design = method.design(method.rounds[0])
        yield design.at(np.arange(design.size))
    yield from (archive.load(path)["listed"] for path in folder.glob(f"{study.inherited.record}-*.zip"))


def _emulators(study: Study) -> list[EmulatedMethod]:
    return [method for method in study.methods.values() if isinstance(method, EmulatedMethod)]


def _budget(study: Study) -> int:
    return max(method.rounds[-1] for method in _emulators(study))


def _stored(study: Study, simulator: Simulator, store: Store) -> tuple[list[tuple[str, Outcome]], _Found]:
    runs = list(simulator.stored_runs(study.law, store))
    x = np.array([point for _, point, _ in runs]).reshape(-1, study.law.d)
    keys, first = np.unique(row_keys(study.law, x), return_index=True)
    return [(runs[k][0], runs[k][2]) for k in first], _Found(x[first], keys)


def _usable(study: Study, simulator: Simulator, store: Store) -> _Found:
    """Returns the stored runs that tell an emulator something. A failure outside the law does not.

    The direct method keeps the runs of its own design, so that the two can be compared.
    """
    runs, found = _stored(study, simulator, store)
    usable = study.law.contains(found.x)
    for k in np.flatnonzero(~usable):
        chunk = selected(runs[k][1].chunk(0), study.settings.outputs)
        usable[k] = not chunk.error and np.isfinite(without_markers(chunk.values, study.failed_value)).all()
    for method in study.methods.values() if runs else ():
        if not method.emulated():
            design = method.design(method.rounds[-1])
            for _, _, points in design.between(0, design.size):
                usable &= ~np.isin(found.keys, row_keys(study.law, points))
    return found.take(usable)


def _inheritance(study: Study, found: _Found, records: Path) -> Inherited:
    """Splits the runs into the start of a plain sequence of this law, and the others.

    The usual sequence of a slightly changed law nearly repeats the old one, point for point, and a held-out
    run with such a neighbour is not unseen. So a law that meets other runs gets a scrambling of its own.
    """
    law = study.law
    is_alone = not any(method.reuses for method in _emulators(study))
    usual, own = (_split(study, found, name) for name in ("", study.scrambling))
    if usual and usual[1].any() and not is_alone and sum(usual[0].own) <= 1:  # one is only a trial run
        usual = None
    unused = Inherited(digest([study.scrambling, found.keys.tolist()])), np.ones(len(found.x), bool)
    inherited, is_other = min(filter(None, [usual, own, unused]), key=lambda split: split[1].sum())
    others = found.take(is_other)
    is_within = law.contains(others.x)
    # Those within the law come first, for a method that cannot take them all.
    rows = np.argsort(~is_within, kind="stable")[: max(MOST_REUSED, _budget(study))]
    samples = (is_within[rows] & np.isin(others.keys[rows], keys) for keys in _sequences(study, records))
    drawn = max([np.zeros(len(rows), bool), *samples], key=np.count_nonzero)
    return replace(inherited, x=others.x[rows], drawn=np.flatnonzero(drawn).tolist())


def _split(study: Study, found: _Found, scrambling: str) -> tuple[Inherited, Array] | None:
    """Returns how far the runs reach in a sequence, and a mask of those that are not in it.

    It returns None if they are too scattered to be its start, and so may be no sample of the law.
    """
    law, problem = study.law, replace(study.problem, inherited=Inherited(scrambling))
    budgets = law.level.runs[::-1] if law.level else [_budget(study)]
    own, is_other, has_gaps = [], np.ones(len(found.x), bool), False
    for rank, budget in enumerate(budgets):
        most = max(budget, int(np.sum(law.ranks(found.x) == rank)))
        keys = row_keys(law, sequential.sequence(problem, most, rank))
        distinct, first = np.unique(keys, return_index=True)
        own.append(int(first[np.isin(distinct, found.keys)].max(initial=-1)) + 1)
        has_gaps |= not np.isin(keys[: own[-1]], found.keys).all()
        is_other &= ~np.isin(found.keys, keys)
    return None if has_gaps and is_other.any() else (Inherited(scrambling, own), is_other)


def _sequences(study: Study, records: Path) -> Iterator[Array]:
    """Yields the keys of each earlier study's plain sequence, if it and this law have independent inputs."""
    for path in [] if study.law.tied else sorted(records.glob(f"{'?' * len(digest(0))}.zip")):
        with suppress(archive.DamagedError):
            if (sequence := archive.load(path)["sequence"]).shape[1] == study.law.d:
                yield row_keys(study.law, sequence)
