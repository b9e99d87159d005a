"""What a simulator provides, and the loop for those that make one run at a time."""

from __future__ import annotations

import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator

from kbsi.arrays import Array
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import Value
from kbsi.simulators.outcomes import Outcome, Piece
from kbsi.simulators.store import Store, run_id

# A run that took longer is flushed to disk. For a shorter one that would cost more than it protects.
WORTH_A_FLUSH = 1.0
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGKILL)


def describe_exit(status: int) -> str:
    """How a run's process ended before its time."""
    if -status in _STOP_SIGNALS or status - 128 in _STOP_SIGNALS:
        time.sleep(2)  # if the whole job is being cancelled, this process ends now and stores no failure
    return f"it was killed by signal {-status}" if status < 0 else f"it exited with status {status}"


def describe_timeout(seconds: float) -> str:
    return f"it was stopped at the timeout of {seconds:g} s"


class Simulator(ABC):
    @abstractmethod
    def run_lane(
        self, law: InputLaw, lane: str, first: int, x: Array, store: Store | None
    ) -> Iterator[tuple[Piece, bool]]:
        """The results at x, whose rows in the design start at `first`, and whether each is newly made."""

    def close(self) -> None:  # noqa: B027 (most have nothing to release)
        pass


class OneAtATime(Simulator):
    @abstractmethod
    def run(self, values: dict[str, Value], run: str, store: Store | None) -> Outcome: ...

    def refreshed(self, outcome: Outcome, store: Store) -> Outcome | None:
        """A stored outcome as the study now asks for it, or None if the run must be made again."""
        return outcome

    def run_lane(
        self, law: InputLaw, lane: str, first: int, x: Array, store: Store | None
    ) -> Iterator[tuple[Piece, bool]]:
        pending = list(range(len(x)))
        # A run that another job has claimed is left for last, and by then it is usually stored.
        for wait in (False, True):
            waiting, pending = pending, []
            for row in waiting:
                if found := self._obtain(law, x[row], store, wait):
                    yield found[0].piece(first + row), found[1]
                else:
                    pending.append(row)

    def _obtain(
        self, law: InputLaw, point: Array, store: Store | None, wait: bool
    ) -> tuple[Outcome, bool] | None:
        values = law.values(point)
        if store is None:
            return self.run(values, "", None), True
        run = run_id(law, point)
        with store.claim_run(run, wait) as claimed:
            if not claimed:
                return None
            started, stored = time.monotonic(), store.get(run)
            known = self.refreshed(stored, store) if stored else None
            outcome = known or self.run(values, run, store)
            if outcome is not stored:
                store.put(run, values, outcome, durable=time.monotonic() - started > WORTH_A_FLUSH)
            return outcome, known is None
