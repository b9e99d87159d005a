"""What a simulator provides, and the loop for those that make one run at a time."""

from __future__ import annotations

import signal
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.inputs.design import SEQUENCE
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import Value
from kbsi.simulators.outcomes import Outcome, ResultChunk
from kbsi.simulators.repeating import differs, random_simulator
from kbsi.simulators.run_folder import StaleRunError
from kbsi.simulators.store import KILLED, Entry, Store, run_id

# A run that took longer is flushed to disk. For a shorter one that would cost more than it protects.
WORTH_A_FLUSH = 1.0
_MOST_REPEATED = 20  # runs that fail or give whole numbers, which a random simulator may repeat by chance
# Noise may lie in a part of the input space, and a model may remember earlier runs. So the direct method
# repeats one run in so many, after the others. A prime meets all the columns of a grid.
_REPEATED_ONE_IN = 97
_STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGKILL)


def describe_exit(status: int) -> str:
    """Returns the words for how a run's process ended, from its exit status."""
    if -status in _STOP_SIGNALS or status - 128 in _STOP_SIGNALS:
        time.sleep(2)  # if the whole job is being cancelled, this process ends now and stores no failure
    if signal.SIGKILL in (-status, status - 128):  # a shell reports its child's signal as 128 more
        return f"{KILLED}, most likely for lack of memory (it is tried again at the next start)"
    return f"it was killed by signal {-status}" if status < 0 else f"it exited with status {status}"


def describe_timeout(seconds: float) -> str:
    return f"it was stopped at the timeout of {seconds:g} s"


class Simulator(ABC):
    """A model that gives results at the points of a design, and keeps them in a store."""

    outputs: Sequence[str] | None = None  # those that count, where it returns more

    @abstractmethod
    def run_block(
        self, law: InputLaw, block: str, first: int, x: Array, store: Store | None, wait: bool = True
    ) -> Iterator[tuple[ResultChunk, bool]]:
        """Yields the results at x (runs, inputs), each with a flag that says whether it is newly made.

        The rows of x are those of the design from `first` on. Without `wait`, it may leave out runs that
        another process has claimed.
        """

    @abstractmethod
    def look_up(self, law: InputLaw, block: str, x: Array, store: Store) -> Iterator[ResultChunk]:
        """Yields the results at x that need no run, with `rows` as positions in x."""

    def is_stored(self, law: InputLaw, block: str, x: Array, store: Store) -> Array:
        """Returns a mask (runs,) of the points in x that need no run."""
        found = np.zeros(len(x), bool)
        for chunk in self.look_up(law, block, x, store):
            found[chunk.rows] = True
        return found

    def stored_runs(self, law: InputLaw, store: Store) -> Iterator[tuple[Array, Outcome]]:
        """Yields the point and the outcome of every stored run that has this law's inputs.

        The inputs may have any values. The outcome is read as the study now asks.
        """
        return iter(())

    def repeats(self, store: Store) -> list[str]:
        """Returns a reason for each stored run that would have to be made again."""
        return []

    def check_installed(self) -> None:  # noqa: B027 (most start no program)
        """Refuses a simulator that cannot start here. That matters only if there are runs to make."""

    def close(self) -> None:  # noqa: B027 (most have nothing to release)
        pass


class OneAtATime(Simulator):
    """A simulator that makes and stores each run on its own."""

    @abstractmethod
    def run(self, values: dict[str, Value], run: str, store: Store | None) -> Outcome: ...

    def refreshed(self, entry: Entry, store: Store) -> Outcome:
        """Returns a stored outcome as the study now asks for it.

        Raises StaleRunError if the run must be made again.
        """
        return entry.outcome

    def save(self, run: str, values: dict[str, Value], outcome: Outcome, store: Store, durable: bool) -> None:
        store.put(run, values, outcome, durable)

    def look_up(self, law: InputLaw, block: str, x: Array, store: Store) -> Iterator[ResultChunk]:
        for row, point in enumerate(x):
            if outcome := self._current(run_id(law, point), store):
                yield outcome.chunk(row)

    def _current(self, run: str, store: Store) -> Outcome | None:
        """Returns the run's stored outcome, or None if the run must be made."""
        with suppress(StaleRunError):
            return self.refreshed(stored, store) if (stored := store.entry(run)) else None
        return None

    def stored_runs(self, law: InputLaw, store: Store) -> Iterator[tuple[Array, Outcome]]:
        for _, entry in store.entries():
            if entry and (point := law.point(entry.inputs)) is not None:
                with suppress(StaleRunError):
                    yield point, self.refreshed(entry, store)

    def repeats(self, store: Store) -> list[str]:
        reasons = []
        for run, entry in store.entries():
            if entry is None:
                reasons.append("its entry in the store is damaged")
                continue
            try:
                # Saved, so that the jobs need not read the folder once more.
                if (outcome := self.refreshed(entry, store)) is not entry.outcome:
                    self.save(run, entry.inputs, outcome, store, False)
            except StaleRunError as error:
                reasons.append(str(error))
        return reasons

    def run_block(
        self, law: InputLaw, block: str, first: int, x: Array, store: Store | None, wait: bool = True
    ) -> Iterator[tuple[ResultChunk, bool]]:
        pending = list(range(len(x)))
        must_repeat_itself = not (law.seeded or block.startswith(SEQUENCE))
        to_repeat = _MOST_REPEATED if must_repeat_itself else 0
        recent: list[tuple[Array, Outcome]] = []
        # A run that another job has claimed is left for last, and by then it is usually stored.
        for patient in (False, True) if wait else (False,):
            waiting = pending
            pending = []
            for row in waiting:
                is_due = (first + row) % _REPEATED_ONE_IN == 0
                earlier = recent if is_due else []
                recent = [] if is_due else recent
                if found := self._obtain(law, x[row], store, patient, first + row < to_repeat, earlier):
                    outcome, made = found
                    if outcome.complete and (
                        outcome.fields or not all(v == round(v) for v in outcome.values)
                    ):
                        to_repeat = 0
                    if must_repeat_itself and not outcome.error:
                        recent.append((x[row], outcome))
                    yield outcome.chunk(first + row), made
                else:
                    pending.append(row)

    def _repeat_the_first(
        self, law: InputLaw, runs: list[tuple[Array, Outcome]], store: Store | None
    ) -> None:
        """Refuses a simulator that gives the first of these runs another result. All set the scale."""
        point, outcome = runs[0]
        values = np.array([each.values for _, each in runs if each.layout == outcome.layout])
        chunk = replace(outcome.chunk(0), rows=np.arange(len(values)), values=values)
        again = self.run(law.values(point), run_id(law, point), store)
        if not again.error and differs(chunk, [0], again.chunk(0), self.outputs):
            raise random_simulator()

    def _obtain(
        self,
        law: InputLaw,
        point: Array,
        store: Store | None,
        wait: bool,
        twice: bool,
        earlier: list[tuple[Array, Outcome]],
    ) -> tuple[Outcome, bool] | None:
        """Returns the outcome and whether it is newly made, or None if another job has claimed the run.

        The job that makes the run first repeats one of any `earlier` ones, so that the next start stops too.
        """
        values, run = law.values(point), run_id(law, point) if store else ""
        with store.claim_run(run, wait) if store else nullcontext(True) as claimed:
            if not claimed:
                return None
            if store and (known := self._current(run, store)):
                return known, False
            if earlier:
                self._repeat_the_first(law, earlier, store)
            started = time.monotonic()
            outcome = self._made(values, run, store, twice)
            if store:
                self.save(run, values, outcome, store, time.monotonic() - started > WORTH_A_FLUSH)
            return outcome, True

    def _made(self, values: dict[str, Value], run: str, store: Store | None, twice: bool) -> Outcome:
        """Makes a run, perhaps `twice`. A random one is not stored, so that the next start stops too."""
        outcome = self.run(values, run, store)
        if twice and not outcome.error:
            again = self.run(values, run, store)
            if not again.error and differs(outcome.chunk(0), [0], again.chunk(0), self.outputs):
                raise random_simulator()
        return outcome
