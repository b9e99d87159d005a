"""A reason not to write some numbers. Any stage may find one, and `stages/withholding.py` acts on it."""

from __future__ import annotations

from dataclasses import dataclass

WITHHELD = "withheld"  # the column that gives the reason beside a blank


@dataclass(frozen=True)
class Doubt:
    """What was seen, what would settle it, and the numbers that it concerns.

    Each list narrows it down to the rows with those values. Where one is None, any value will do.
    """

    reason: str  # in whole sentences, as the remedy is
    remedy: str
    outputs: list[str] | None = None  # a series stands for its steps, and an event for its condition too
    inputs: list[str] | None = None
    kernels: list[str] | None = None
    tables: list[str] | None = None  # by the name of their file, as in "indices" or "tests"
    orders: list[str] | None = None
    statistics: list[str] | None = None
    methods: list[str] | None = None
    joint: bool = True  # whether the joint output's numbers rest on those of its `outputs`
    maps: bool = True  # whether a field's maps do

    def __str__(self) -> str:
        return f"{self.reason} {self.remedy}".strip()


# The tables that say how much an input does, as opposed to how large an output is.
SENSITIVITIES = ["indices", "convergence", "comparison", "interactions", "shapley"]
