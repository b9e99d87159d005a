"""Computing independent tasks on several cores, showing their progress, and keeping those that are done."""

from __future__ import annotations

import multiprocessing
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, ProcessPoolExecutor, ThreadPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.errors import StudyError
from kbsi.base.workers import Item, Result, Task, Workers
from kbsi.system import archive
from kbsi.system.machine import available_cores

_SECONDS_BETWEEN_LOOKS = 0.2
_FEW_TURNS = 4  # with more, an idle core in the last is not worth the memory of a further process
_inherited: Callable[[int], Any]  # in a forked worker: computes the task of that number


@dataclass
class Cores(Workers):
    """Workers that use several cores.

    A task's result depends on nothing but its number, so every number of cores gives the same results.
    """

    count: int
    show: Callable[[str, float], None]  # takes the activity, and the share of it that is done
    folder: Path | None = None  # keeps each finished task, so that a stopped study goes on from there

    def map(self, activity: str, task: Task, costs: Sequence[float], only: int | None = None) -> list[Any]:
        """Returns each task's result. With `only`, it computes that one task, for a later call to find."""
        numbers = range(len(costs)) if only is None else [only]
        results = dict(self._kept(activity, numbers))
        left = sorted(set(numbers) - set(results), key=lambda number: (-costs[number], number))
        weights = np.array([cost if number in left else 0 for number, cost in enumerate(costs)])
        shares = np.frombuffer(multiprocessing.RawArray("d", max(len(costs), 1)))[: len(costs)]
        alone = min(self.count, len(left)) < 2

        def show() -> None:
            self.show(activity, float(weights @ shares / (weights.sum() or 1)))

        def report(number: int, share: float) -> None:
            shares[number] = share
            if alone:
                show()

        def compute(number: int) -> Any:
            result = task(number, partial(report, number))
            if path := self._file(activity, number):
                archive.save(path, result)
            report(number, 1)
            return result

        if left:
            show()
        computed = map(compute, left) if alone else _side_by_side(compute, left, self.count, show)
        results.update(zip(left, computed, strict=True))
        return [results[number] for number in numbers]

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        with ThreadPoolExecutor(self.count) as pool:
            return list((pool.map if self.count > 1 else map)(function, items))

    def forget(self) -> None:
        """Removes the kept tasks, once their step has saved its own result."""
        if self.folder:
            for path in self.folder.glob("task-*.zip"):
                path.unlink()

    def _file(self, activity: str, number: int) -> Path | None:
        if self.folder is None:
            return None
        return self.folder / f"task-{re.sub('[^a-z]+', '-', activity)}-{number}.zip"

    def _kept(self, activity: str, numbers: Sequence[int]) -> Iterator[tuple[int, Any]]:
        """Yields the number and result of each of these tasks that an earlier call has saved."""
        for number in numbers:
            if path := self._file(activity, number):
                with suppress(FileNotFoundError, archive.DamagedError):  # it is then computed
                    yield number, archive.load(path)


def _side_by_side(
    compute: Callable[[int], Any], numbers: list[int], cores: int, show: Callable[[], None]
) -> list[Any]:
    first = first_tasks(len(numbers), cores)
    with _pool(compute, first) as (pool, function):
        # Python warns of a fork beside threads.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            futures = [pool.submit(function, number) for number in numbers[:first]]
        try:
            pending = set(futures)
            while pending:
                done, pending = wait(pending, _SECONDS_BETWEEN_LOOKS, FIRST_COMPLETED)
                for future in done:
                    future.result()  # the first error ends the others
                for number in numbers[len(futures) :][: max(cores - len(pending), 0)]:
                    futures.append(pool.submit(function, number))
                    pending.add(futures[-1])
                show()
        except BrokenProcessPool:
            raise StudyError(
                "A process of the analysis was killed, most likely for lack of memory. Use fewer cores."
            ) from None
        return [future.result() for future in futures]


def first_tasks(tasks: int, cores: int) -> int:
    """Returns how many tasks start at once.

    Five like tasks on two cores take three turns, with a core idle in the last. If the first three share the
    two cores, they take two and a half. That keeps to the cores asked for only where there are no others.
    """
    one_left_over = tasks % cores == 1 and tasks < _FEW_TURNS * cores
    return min(tasks, cores + 1 if one_left_over and cores >= available_cores() else cores)


def can_fork() -> bool:
    """Returns whether it is safe to fork workers.

    macOS's libraries break in a forked process, and so do torch's gradients where it sees a GPU.
    """
    torch = sys.modules.get("torch")
    has_gpu = torch is not None and torch.cuda.device_count() > 0
    return sys.platform == "linux" and not multiprocessing.current_process().daemon and not has_gpu


@contextmanager
def _pool(compute: Callable[[int], Any], count: int) -> Iterator[tuple[Executor, Callable[[int], Any]]]:
    """Yields a pool, and the function to submit to it.

    It forks where it can, since a forked process has all the data and does not share the interpreter's lock.
    """
    if not can_fork():
        pool: Executor = ThreadPoolExecutor(count)
        try:
            yield pool, compute
        finally:
            pool.shutdown(cancel_futures=True)
        return
    reading, writing = os.pipe()
    pool = ProcessPoolExecutor(
        count, multiprocessing.get_context("fork"), _start, (compute, reading, writing)
    )
    try:
        yield pool, _compute_inherited
        pool.shutdown()
    finally:
        os.close(writing)
        os.close(reading)
        pool.shutdown(cancel_futures=True)


def _start(compute: Callable[[int], Any], reading: int, writing: int) -> None:
    """Sets up a forked worker. It ends as soon as the pipe closes, which happens however its parent ends."""
    global _inherited
    _inherited = compute
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.close(writing)

    def end_with_parent() -> None:
        os.read(reading, 1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


def _compute_inherited(number: int) -> Any:
    return _inherited(number)
