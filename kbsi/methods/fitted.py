"""A fitted emulator, with what its held-out runs show."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from kbsi.base.arrays import Array
from kbsi.emulators.training import LearningCurve

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Validation:
    """What the held-out runs show."""

    scores: dict[str, dict[str, Any]]  # by output: the validation scores, such as Q²
    held_out: dict[str, list[list[float]]]  # by output: observed and predicted values
    tests: pd.DataFrame
    warnings: list[str]
    errors: dict[str, Array]  # by field or angle: the mean products of its columns' errors, (k, k)
    is_a_sample: bool  # whether the held-out runs are independent draws within the law, as the tests need


@dataclass(frozen=True)
class Fit:
    curve: LearningCurve
    validation: Validation
    is_borrowed: bool = False  # from a finished study, for a question that someone is waiting on
