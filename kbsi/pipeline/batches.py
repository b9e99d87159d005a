"""Dividing the runs that are still to be made among jobs."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from kbsi.base.arrays import Array, chunks
from kbsi.inputs.design import Design, listed_design
from kbsi.pipeline.plan import BATCHES, Batch, Plan
from kbsi.pipeline.resources import Simulation
from kbsi.simulators.base import Simulator
from kbsi.simulators.store import Store
from kbsi.study.models import simulator_of
from kbsi.study.study import Study
from kbsi.system import archive


@dataclass
class PlannedStudy:
    """The study behind a plan, with its simulator, store and designs."""

    plan: Plan

    @cached_property
    def study(self) -> Study:
        return Study.from_state(self.plan.content["study"])

    @cached_property
    def simulator(self) -> Simulator:
        return simulator_of(self.study, Path(self.plan.content["folder"]), self.plan.identity)

    @cached_property
    def store(self) -> Store:
        return Store(self.plan.identity.store)

    def design(self, name: str) -> Design:
        """Returns the design of that node.

        One that lists no points can be too large to store, and is made again.
        """
        node = self.plan.node(name)
        path = self.plan.file(name)
        saved = archive.load(path) if path.exists() else {}
        if saved.get("x") is None:
            return self.study.methods[node["method"]].design(node["size"])
        return listed_design(**saved)

    def save_design(self, name: str, design: Design) -> None:
        archive.save(self.plan.file(name), {"x": design.listed, "chosen": design.chosen})
        self.schedule(name, design)

    def schedule(self, name: str, design: Design, taken: Sequence[Batch] = ()) -> None:
        """Writes the list of batches for the runs that the store lacks.

        The batches that live jobs have `taken` stay as they are.
        """
        blocks = design.between(0, design.size)
        missing = ~np.concatenate(
            [self.simulator.is_stored(self.study.law, block, x, self.store) for block, _, x in blocks]
        )
        stored = design.size - int(missing.sum())
        batches: list[Batch] = []
        for start, stop in pairwise([*Simulation(self.plan).level_starts, design.size]):
            own = missing.copy()  # each level of fidelity has jobs of its own
            own[:start] = own[stop:] = False
            batches += split(own, Simulation(self.plan, start).batch_size(int(own.sum())), taken)
        for batch in batches:
            for ending in (".done", ".progress"):
                batch.file(self.plan.work / name).with_suffix(ending).unlink(missing_ok=True)
        # What a live job has made is both stored and in its own count.
        stored -= sum(batch.runs - int(missing[batch.start : batch.stop].sum()) for batch in taken)
        content = {"stored": stored, "batches": sorted([*batches, *taken])}
        archive.write_text(self.plan.work / name / BATCHES, json.dumps(content))

    def schedule_open_designs(self, taken: Sequence[tuple[str, Batch]] = ()) -> None:
        """Schedules each design whose runs are not collected yet, if it is made or is a method's first."""
        nodes = self.plan.content["nodes"]
        first = {
            nodes[nodes[rounds[0]]["needs"]["runs"]]["needs"].get("design") for rounds in self.plan.rounds
        }
        for runs, node in nodes.items():
            if not runs.startswith("runs") or not node["needs"] or self.plan.file(runs).exists():
                continue
            name = node["needs"]["design"]
            if self.plan.file(name).exists():
                self.schedule(name, self.design(name), [batch for design, batch in taken if design == name])
            elif name in first:
                self.save_design(name, self.design(name))


def split(missing: Array, size: int, taken: Sequence[Batch] = ()) -> Iterator[Batch]:
    """Yields batches of at most `size` missing runs each, none of which overlaps one that is `taken`."""
    begin = 0
    for end, after in [*sorted((batch.start, batch.stop) for batch in taken), (len(missing), 0)]:
        rows = np.zeros(0, int)
        for some in chunks(max(end - begin, 0), max(size, 2**20)):  # a direct design can be very large
            offset = begin + some.start
            rows = np.append(rows, offset + np.flatnonzero(missing[offset : begin + some.stop]))
            while len(rows) >= size or (len(rows) and begin + some.stop == end):
                own, rows = rows[:size], rows[size:]
                yield Batch(int(own[0]), int(own[-1]) + 1, len(own))
        begin = max(begin, after)
