"""How the numerical layers hand out independent tasks, without knowing who computes them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Report = Callable[[float], None]  # a long task says what share of it is done
# A task takes its number and returns plain data, which can go to another process or into an archive.
Task = Callable[[int, Report], Any]


def unreported(share: float) -> None:
    pass


class Workers:
    """Computes tasks one after another. A subclass in `kbsi.system.workers` uses every core."""

    def map(self, activity: str, task: Task, costs: Sequence[float]) -> list[Any]:
        """Returns each task's result. `activity` names them to the user, and `costs` are their times."""
        return [task(number, unreported) for number in range(len(costs))]

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Applies a function to each item, perhaps in threads. It suits short work on large arrays."""
        return list(map(function, items))
