"""The tables of indices and tests of one method."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby, product
from typing import Any

import numpy as np
import pandas as pd

from kbsi.anova.functionals import Functionals
from kbsi.errors import listing
from kbsi.indices import tails
from kbsi.indices.independence import Outcome, holm
from kbsi.indices.tally import FIRST, TOTAL, Request, Tally
from kbsi.indices.targets import JOINT, make_targets
from kbsi.inputs.law import Split

INDEX_COLUMNS = ["output", "kernel", "input", "order", "estimate", "low", "high"]
TEST_COLUMNS = ["output", "kernel", "input", "test", "statistic", "critical_value", "p_value"]
INDEPENDENT = "_independent"


@dataclass(frozen=True)
class Estimates:
    indices: pd.DataFrame
    tests: pd.DataFrame
    parameters: dict[str, Any]  # by kernel: its settings, and those derived for each output
    warnings: list[str]

    def with_outputs_of(self, other: Estimates) -> Estimates:
        """With the rows of the single outputs that the other has indices for."""
        own = set(other.indices.dropna(subset="estimate")["output"]) - {JOINT}
        indices = self.indices.mask(self.indices["output"].isin(own), other.indices, axis=0)
        tests = pd.concat(
            [self.tests[~self.tests["output"].isin(own)], other.tests[other.tests["output"].isin(own)]]
        )
        return replace(self, indices=indices, tests=_by_output(tests, indices["output"].unique().tolist()))


def _by_output(tests: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    position = {name: k for k, name in enumerate(names)}
    return tests.sort_values(
        "output", key=lambda column: column.map(position), kind="stable", ignore_index=True
    )


def suffixes(split: Split, dependent: bool) -> list[str]:
    """For an input that no dependence touches, the full and the independent index are the same."""
    if split.closed and dependent:
        return ["", INDEPENDENT]
    return [INDEPENDENT if split.last else ""]


def outcome_rows(
    names: Sequence[str], kernel: str, split: Split, tests: list[str], outcome: Outcome
) -> list[Any]:
    columns = (outcome.statistic, outcome.critical_value, outcome.p_value)
    return [
        (name, kernel, split.name, test, *row)
        for test in tests
        for name, *row in zip(names, *columns, strict=True)
    ]


def decided(tests: pd.DataFrame, level: float) -> pd.DataFrame:
    """With the decision, and the p-value adjusted for the number of inputs and groups."""
    families = tests.groupby(["output", "kernel", "test"], sort=False)["p_value"]
    adjusted = families.transform(lambda p: holm(p.to_numpy(float)))
    return tests.assign(dependent=tests["p_value"] <= 1 - level + 1e-12, p_adjusted=adjusted)


def estimate_indices(
    functionals: Functionals,
    splits: list[Split],
    outputs: Sequence[str],
    request: Request,
    *,
    dependent: bool,
    statistics: Sequence[str] = (),
    holdout: pd.DataFrame | None = None,
    only_joint: bool = False,
) -> Estimates:
    """`statistics` names the forms of the paper's test to report. An emulator brings its `holdout` tests."""
    reference = functionals.reference
    on_outputs = (
        reference
        if functionals.loadings is None
        else reference[: 2**23 // len(outputs)] @ functionals.loadings
    )
    tail = tails.tail_index(on_outputs)
    variance, robust = tails.output_scale(on_outputs, tail)
    targets = make_targets(outputs, variance, functionals.loadings, request.standardise)
    names = [*outputs, JOINT] if len(outputs) > 1 else list(outputs)
    if only_joint:
        targets, names = targets[-1:], names[-1:]
    tests = None if holdout is None else decided(holdout, request.level)
    undetected = set()
    if tests is not None:
        quiet = tests[tests["p_adjusted"] > 1 - request.level]
        undetected = set(
            zip(quiet["output"], quiet["input"], quiet["test"].str.endswith(INDEPENDENT), strict=True)
        )

    found: dict[tuple[str, ...], list[float]] = {}
    test_rows = []
    for index, blocks in groupby(functionals.blocks, key=lambda block: block.split):
        split, tally = splits[index], Tally(targets, request, test=bool(statistics))
        for block in blocks:
            tally.add(block)
        endings = suffixes(split, dependent)
        for (number, some), label in product(enumerate(targets), request.kernels):
            doubtful = np.array([(name, split.name, split.last) in undetected for name in some.names])
            for part, order in ((FIRST, "first"), (TOTAL, "total")):
                interval = tally.interval(number, label, part, doubtful)
                for name, *row in zip(
                    some.names, interval.estimate, interval.low, interval.high, strict=True
                ):
                    found |= {(name, label, split.name, order + ending): row for ending in endings}
            if statistics:
                kinds = [statistic + ending for statistic in statistics for ending in endings]
                test_rows += outcome_rows(some.names, label, split, kinds, tally.outcome(number, label))

    orders = [order + ending for ending in ["", INDEPENDENT][: 1 + dependent] for order in ("first", "total")]
    keys = product(names, request.kernels, dict.fromkeys(split.name for split in splits), orders)
    indices = pd.DataFrame([(*key, *found.get(key, [np.nan] * 3)) for key in keys], columns=INDEX_COLUMNS)
    if tests is None:
        tests = decided(pd.DataFrame(test_rows, columns=TEST_COLUMNS), request.level)
    tests = _by_output(tests, names)

    # The index of an effect with a tenth of the output's size, and so 1% of its variance.
    parameters: dict[str, dict[str, Any]] = {
        label: kernel.settings() | {"negligible_below": float(f"{0.1 ** (kernel.growth * request.q):.2g}")}
        for label, kernel in request.kernels.items()
    }
    for some, (label, kernel) in product(targets, request.kernels.items()):
        for key, values in kernel.derived(some.spread).items():
            used = parameters[label].setdefault(f"{key}_used", {})
            used.update(zip(some.names, values.tolist(), strict=True))

    warnings = tails.kernel_warnings(reference, tail, targets, request.kernels) + _order_warnings(indices)
    if robust.any():
        warnings.append(
            f"The variance of {listing(np.array(outputs)[robust])} is ruled by heavy tails, in which a few "
            "runs dominate, so the kernels' default parameters use a robust scale, from the interquartile "
            "range. Set alpha to choose another."
        )
    if not request.standardise:
        warnings += tails.unit_warnings(outputs, variance)
    return Estimates(indices, tests, parameters, warnings)


def _order_warnings(indices: pd.DataFrame) -> list[str]:
    first, total = (indices[indices["order"] == order].reset_index(drop=True) for order in ("first", "total"))
    broken = total[(first["low"] > total["high"]) | (total["low"] > 1) | (first["low"] > 1)]
    if broken.empty:
        return []
    kernels = broken["kernel"].unique()
    subject = f"The {listing(kernels)} {'kernels break' if len(kernels) > 1 else 'kernel breaks'}"
    return [
        f"{subject} the order first ≤ total ≤ 1 for {listing(broken['input'].unique())}, by more than the "
        "sampling error. Not every kernel keeps that order: compare inputs with one another, and do not read "
        "the gap as interaction."
    ]
