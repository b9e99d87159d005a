"""A study's steps without files, for the library."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from kbsi.base.arrays import Array
from kbsi.base.errors import StudyError, counted
from kbsi.fields.output import Output
from kbsi.inputs.design import Design, listed_design
from kbsi.result import Result
from kbsi.simulators.base import Simulator
from kbsi.simulators.collecting import collect
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.runs import Runs, listed_runs
from kbsi.simulators.store import Store
from kbsi.stages import checking, sampling
from kbsi.stages.concluding import concluded
from kbsi.stages.estimating import half_width
from kbsi.stages.graph import Node, Step, rounds_of
from kbsi.stages.stopping import last_round
from kbsi.study.study import Study
from kbsi.system.display import Display
from kbsi.system.workers import Cores

_MOST_KEPT = 200_000  # runs; a model that makes more is cheap, and they would double the memory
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
            store = Store(Path(stack.enter_context(TemporaryDirectory(prefix="kbsi-")), "runs"))
        memory = _Memory(study, source, store, Cores(cores, display.show), display)
        try:
            return _analysed(memory, rounds)
        except BaseException as error:
            listed = getattr(error, "runs", None)  # the direct method lists only the runs that failed
            if memory.finished.count and (listed is None or not len(listed)):
                vars(error)["runs"] = memory.finished.table(study)
                error.add_note(
                    f"This exception's `runs` holds {counted(memory.finished.count, 'finished run')}."
                )
            raise


def _analysed(memory: _Memory, rounds: list[Node]) -> Result:
    study, last = memory.study, rounds[-1]
    if tolerance := study.settings.tolerance:
        last = last_round(rounds, lambda node: half_width(memory.result(node)), tolerance)
    return concluded([_InMemory(memory, last)], memory.workers)[0]


@dataclass
class _Finished:
    """The runs that have been paid for, as the simulator returned them."""

    chunks: dict[Design, list[ResultChunk]] = field(default_factory=dict)
    count: int = 0

    def add(self, design: Design, chunk: ResultChunk) -> None:
        if self.count < _MOST_KEPT:
            self.chunks.setdefault(design, []).append(chunk)
            self.count += len(chunk.rows)

    def table(self, study: Study) -> pd.DataFrame:
        """Returns all that the runs gave, whatever the study declares: the fault may lie there."""
        x: list[Array] = []
        renumbered = []
        for design, chunks in self.chunks.items():
            points = design.at(np.arange(1 + max(chunk.rows.max() for chunk in chunks)))
            for chunk in chunks:
                renumbered.append(replace(chunk, rows=len(x) + np.arange(len(chunk.rows))))
                x.extend(points[chunk.rows])
        # Otherwise an array would count only if the study lists it.
        returned = dict.fromkeys(part.name for chunk in renumbered for part in chunk.layout)
        names = [name for name in returned if name] or None
        collected, design = collect(len(x), renumbered, names, ()), listed_design(np.array(x))
        columns: dict[str, Any] = {}
        for name, output in collected.outputs.items():
            if not isinstance(output, Output):
                columns[name] = output
            elif steps := output.step_names(name):
                columns |= zip(steps, output.on_common_cells()[0].values.T, strict=True)
            else:  # each run keeps its own array
                arrays = {
                    row: run for rows, array in output.pieces for row, run in zip(rows, array, strict=True)
                }
                columns[name] = list(map(arrays.get, range(len(x))))
        reasons = {row: collected.reason(row) for row in collected.reasons}
        table = listed_runs(study.law, design, list(columns), np.zeros((len(x), len(columns))), reasons, None)
        return table.table(study.law).assign(**columns)


@dataclass
class _Memory:
    study: Study
    source: Simulator | Runs
    store: Store | None
    workers: Cores
    display: Display
    results: dict[Node, Any] = field(default_factory=dict)
    finished: _Finished = field(default_factory=_Finished)
    is_checked: bool = False

    def result(self, node: Node) -> Any:
        if node not in self.results:
            for needed in node.needs:
                self.result(needed)
            self.results[node] = _InMemory(self, node).compute(node.stage)
        return self.results[node]


def _check_against_a_run(study: Study, x: Array, chunk: ResultChunk) -> None:
    """Refuses a study whose keys do not fit what its first run gave, before the others are paid for."""
    first = np.arange(1)
    with suppress(StudyError):  # one run cannot tell what stands out among all
        runs = sampling.gather(study, listed_design(x), [chunk.take(first, first)])
        if not runs.simulator_failed.any():
            study.check_outputs(runs)


class _InMemory(Step):
    remedy = _REMEDY

    def __init__(self, memory: _Memory, node: Node) -> None:
        self._memory, self._node = memory, node
        self._needs = {needed.stage: needed for needed in node.needs}
        self.study, self.method, self.size = memory.study, node.method, node.size
        self.workers = memory.workers

    def result(self) -> Any:
        return self._memory.result(self._node)

    def need(self, stage: str) -> Any:
        return self._memory.result(self._needs[stage]) if stage in self._needs else None

    def results_of(self, design: Design) -> Iterable[ResultChunk]:
        simulator, store = self._memory.source, self._memory.store
        assert isinstance(simulator, Simulator)
        done = 0
        for chunk, is_new in sampling.simulate(self.study, simulator, design, slice(0, design.size), store):
            if is_new:
                self._memory.finished.add(design, chunk)
            if not (self._memory.is_checked or chunk.error):
                self._memory.is_checked = True
                _check_against_a_run(self.study, design.at(chunk.rows[:1]), chunk)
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
