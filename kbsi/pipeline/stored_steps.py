"""The stages of a round, each of which keeps its result in a file."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.inputs.design import Design, listed_design
from kbsi.methods.fitted import Fit
from kbsi.pipeline.plan import NOTICES, Plan, Round
from kbsi.pipeline.progress import Notes
from kbsi.result import Result
from kbsi.simulators.base import Simulator
from kbsi.simulators.outcomes import ResultChunk
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store
from kbsi.stages import reusing, sampling
from kbsi.stages.graph import Step
from kbsi.study.models import simulator_of
from kbsi.study.study import Study
from kbsi.system import archive
from kbsi.system.workers import Cores

_KINDS = {"design": Any, "runs": Runs, "fit": Fit, "indices": Result}


class StoredStep(Step):
    remedy = (
        "All are listed in runs.csv, and the good runs are kept. Set on_failure: drop to go on without the "
        "failed ones, or pass --retry-failed to try them again."
    )

    def __init__(self, plan: Plan, round_: Round, stage: str, threads: int = 1) -> None:
        self._plan, self._round, self._stage = plan, round_, stage
        self.study, self.store = Study.from_state(plan.study), Store(plan.identity.store)
        self.method = self.study.methods[round_.method]
        self.size = round_.runs if stage in ("design", "runs") else round_.size
        self.workers: Cores = Cores(threads, Notes(round_.folder).show, round_.file(stage).parent)

    @cached_property
    def simulator(self) -> Simulator:
        return simulator_of(self.study, self._plan.source, self._plan.identity)

    def result(self) -> Any:
        """Returns the stage's result, which is computed if its file is missing or damaged."""
        path = self._round.file(self._stage)
        try:
            result = archive.load(path, _KINDS[self._stage])
        except (FileNotFoundError, archive.DamagedError):
            path.unlink(missing_ok=True)
            result = self.compute(self._stage)
            if self._stage == "runs":
                archive.write_text(path.with_name(NOTICES), "\n".join(self.notices(result)))
            elif self._stage == "design":
                result = _state_of(result)
            archive.save(path, result)
            self.workers.forget()
        if self._stage != "design":
            return result
        # One that lists no points is too large to store, and is made again.
        return self.method.design(self.size) if result["listed"] is None else listed_design(**result)

    def stored(self) -> Array:
        """Returns a mask of a design's runs that need not be made. Until they are chosen, no new one is."""
        round_ = self._round
        if round_.has("runs"):
            return np.ones(self.size, bool)
        is_chosen = round_.known and self.method.emulated()
        design = self._recorded(self.size) if is_chosen else self.method.design(self.size)
        if not design:
            return np.arange(self.size) < round_.known
        return reusing.stored_mask(self.study, self.simulator, self.store, design)

    def need(self, stage: str) -> Any:
        round_ = self._round
        if self._stage == "design":  # it learns from the round before
            if not round_.known:
                return None
            round_ = self._plan.round(round_.method, round_.number - 1)
        if stage not in round_.nodes:
            return None
        return StoredStep(self._plan, round_, stage, self.workers.count).result()

    def results_of(self, design: Design) -> Iterable[ResultChunk]:
        return sampling.looked_up(self.study, self.simulator, design, self.store)

    def reused(self, x: Array) -> list[tuple[str, ResultChunk]]:
        return reusing.reused_runs(self.study, self.simulator, self.store, x)

    def compute_design(self) -> Design:
        """Returns the round's design. Runs that were chosen once stay, whatever a new fit would choose."""
        if design := self._recorded(self.size):
            return design
        design = super().compute_design()
        if self._round.known and self.method.emulated():
            path = reusing.chosen_design(self.study, self.store, self.method.name, self.size)
            archive.save(path, _state_of(design))
        return design

    def is_followed(self) -> bool:
        """Tells whether the store holds a run of the next round, so that a tolerance need not stop here."""
        later = [size for size in self.method.rounds if size > self.size]
        if not (design := self._recorded(later[0]) if later else None):
            return False
        return bool(reusing.stored_mask(self.study, self.simulator, self.store, design)[self.size :].any())

    def _recorded(self, size: int) -> Design | None:
        with suppress(FileNotFoundError, archive.DamagedError):
            path = reusing.chosen_design(self.study, self.store, self.method.name, size)
            return listed_design(**archive.load(path))
        return None


def _state_of(design: Design) -> dict[str, Any]:
    return {"listed": design.listed, "chosen": design.chosen, "reused": design.reused}
