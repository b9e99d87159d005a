"""A study's results as plain data: what the result files and the report are made from."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from kbsi.conditions.findings import RANGE_COLUMNS


@dataclass(frozen=True)
class StudyResults:
    indices: pd.DataFrame
    tests: pd.DataFrame
    runs: pd.DataFrame
    comparison: pd.DataFrame  # emulated against direct
    convergence: pd.DataFrame
    manifest: dict[str, Any]
    laws: pd.DataFrame  # each input's quantiles
    labels: dict[str, list[str]]  # of the categorical inputs
    effects: dict[str, Any]  # by method, output and input: the main effect, and the total AF's quantiles
    held_out: dict[str, Any]  # by method and output: observed and predicted values
    measures: dict[str, pd.DataFrame]  # by name; empty for one that no method gave
    joint_effects: dict[str, Any]  # by method and output, for each pair
    histograms: dict[str, Any]  # by method and output
    sets: dict[str, list[dict[str, Any]]]  # by method: sets of small inputs, with their own total indices
    tied: list[str]  # the inputs that depend on others
    maps: dict[str, dict[str, Any]] = field(default_factory=dict)  # by field, from the answer's method
    ranges: pd.DataFrame = field(
        default_factory=lambda: pd.DataFrame(columns=["method", "condition", *RANGE_COLUMNS])
    )
    findings: dict[str, dict[str, Any]] = field(default_factory=dict)  # by condition, from the first emulator
