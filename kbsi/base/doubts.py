"""A reason not to write some numbers. Any stage may find one, and `stages/withholding.py` acts on it."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Doubt:
    """What was seen, what would settle it, and the numbers that it concerns.

    Each list narrows it down. Where one is None, the doubt concerns all of that kind.
    """

    reason: str  # in whole sentences, as the remedy is
    remedy: str
    outputs: list[str] | None = None
    inputs: list[str] | None = None
    kernels: list[str] | None = None
    tables: list[str] | None = None  # by the name of their file, as in "indices" or "tests"

    def __str__(self) -> str:
        return f"{self.reason} {self.remedy}"
