"""A study's steps without files, for the library."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from kbsi.emulators.with_vectors import public
from kbsi.inputs.design import Design
from kbsi.result import Result
from kbsi.simulators.base import Simulator
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store
from kbsi.stages import checking, conditioning, sampling
from kbsi.stages.aggregating import aggregate
from kbsi.stages.estimating import half_width
from kbsi.stages.graph import Node, Step, rounds_of
from kbsi.stages.stopping import last_round
from kbsi.study.study import Study
from kbsi.system.display import Display
from kbsi.system.workers import Cores

_REMEDY = (
    "Mend the model, or pass on_failure='drop' to go on without these runs. This error's `runs` holds them."
)


def result_of(study: Study, source: Simulator | Runs, cores: int, display: Display) -> Result:
    """Carries out a study of one method, on a simulator or on a table's runs."""
    (method,) = study.methods.values()
    rounds = rounds_of(study, method)
    with ExitStack() as stack:
        # Each round's design holds the one before, and a store keeps those runs from being made again.
        store = None
        if len(rounds) > 1:
            store = Store(Path(stack.enter_context(TemporaryDirectory(prefix="kbsi-"))), {})
        memory = _Memory(study, source, store, Cores(cores, display.show), display)
        last = rounds[-1]
        if tolerance := study.settings.tolerance:
            last = last_round(rounds, lambda node: half_width(memory.result(node)), tolerance)
        result = memory.result(last)
        fit = _InMemory(memory, last).need("fit")
    if not fit:
        return aggregate(study, [result], {})
    emulator = fit.curve.emulators[-1]
    runs = _InMemory(memory, last).need("runs")
    conditions = {method.name: conditioning.findings(study, emulator, runs, memory.workers)}
    return replace(aggregate(study, [result], conditions), emulator=public(emulator, runs.vectors))


@dataclass
class _Memory:
    study: Study
    source: Simulator | Runs
    store: Store | None
    workers: Cores
    display: Display
    results: dict[Node, Any] = field(default_factory=dict)

    def result(self, node: Node) -> Any:
        if node not in self.results:
            for needed in node.needs:
                self.result(needed)
            self.results[node] = _InMemory(self, node).compute(node.stage)
        return self.results[node]


class _InMemory(Step):
    remedy = _REMEDY

    def __init__(self, memory: _Memory, node: Node) -> None:
        self._memory = memory
        self._needs = {needed.stage: needed for needed in node.needs}
        self.study, self.method, self.size = memory.study, node.method, node.size
        self.workers = memory.workers

    def need(self, stage: str) -> Any:
        return self._memory.result(self._needs[stage]) if stage in self._needs else None

    def results_of(self, design: Design) -> Iterable[ResultChunk]:
        simulator, store = self._memory.source, self._memory.store
        assert isinstance(simulator, Simulator)
        done = 0
        for chunk, _ in sampling.simulate(self.study, simulator, design, slice(0, design.size), store):
            done += len(chunk.rows)
            self._memory.display.show("running the model", done / design.size)
            yield chunk

    def compute_runs(self) -> Runs:
        if isinstance(runs := self._memory.source, Runs):
            checking.stop_if_unusable(self.study, runs, self.remedy)
        else:
            runs = super().compute_runs()
        notices = self.notices(runs)
        if any(each.startswith(checking.WARNING) for each in notices):
            for notice in notices:
                self._memory.display.say(notice)
        return runs
