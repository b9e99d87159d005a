"""The largest set of inputs that is shown to be safe to fix together."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from kbsi.indices.definitions import TOTAL, TOTAL_INDEPENDENT
from kbsi.report.view import View


@dataclass(frozen=True)
class InputSet:
    inputs: list[str]
    share: float  # the upper limit of its total index, for the output for which that is largest


def largest_totals(view: View, value: str) -> pd.DataFrame:
    """Returns the total indices' `value` (estimate, low or high), as a table of inputs by outputs.

    With dependence it takes the larger of an input's two totals, since the input matters if either is large.
    """
    orders = [TOTAL, TOTAL_INDEPENDENT] if view.dependent else [TOTAL]
    tables = [view.by_output(order.name, value).reindex(view.inputs) for order in orders]
    return tables[0].where(tables[0] >= tables[-1], tables[-1])


def measured_sets(view: View) -> pd.DataFrame:
    """Returns the estimate and limits of each set of inputs that an emulator gave a total index of its own.

    Each of the three is the largest over the outputs.
    """
    rows = [
        (tuple(each["inputs"]), *each["total"])
        for each in view.result.sets[view.method]
        if each["kernel"] == view.kernel and each["output"] in view.outputs
    ]
    return pd.DataFrame(rows, columns=["inputs", "estimate", "low", "high"]).groupby("inputs").max()


def _bounded_sets(view: View) -> Iterator[InputSet]:
    """Yields ever larger sets of the smallest inputs, each with a bound that follows from its members.

    For shares of variance, a set's total is at most their sum (Efron and Stein 1981). For other kernels the
    effects' sizes add. Both need independent members, so at most one may depend on other inputs.
    """
    highs = largest_totals(view, "high").dropna()
    # An index is this power of what adds up. At the limit, that is 1% of the variance or 10% of the size.
    variances_add = view.parameters(view.kernel)["name"] in ("quadratic", "l2")
    power = np.log(view.limit) / np.log(0.01 if variances_add else 0.1)
    largest = highs.max(axis=1).drop(
        [*view.result.manifest["withheld"]["inputs"], *view.local_inputs], errors="ignore"
    )
    order = largest.sort_values(kind="stable").index
    tied = [name for name in order if name in view.result.tied]
    order = [name for name in order if name not in tied[1:]]
    for size, share in enumerate(((highs.loc[order] ** (1 / power)).cumsum() ** power).max(axis=1), 1):
        yield InputSet([name for name in view.inputs if name in order[:size]], float(share))


def upper_limit(view: View, names: list[str]) -> float:
    """Returns a bound on these inputs' joint total index that holds for every output, or NaN if none does."""
    if (
        view.result.tied
        or view.study["q"] != 0.5
        or view.parameters(view.kernel)["name"] not in ("quadratic", "l2")
    ):
        return np.nan
    highs = largest_totals(view, "high").loc[names]
    sets = {(): 0.0, **measured_sets(view)["high"]}
    limits = (
        high + highs.drop(list(own), errors="ignore").sum(skipna=False).max() for own, high in sets.items()
    )
    return float(np.min([*limits, 1]))


def fixable(view: View) -> InputSet:
    """Returns the largest set of inputs whose joint total index is shown to be below the limit."""
    withheld = view.result.manifest["withheld"]
    if view.known.empty or view.result.manifest["unvisited"]["share"] or withheld["outputs"]:
        return InputSet([], 0.0)
    found = [InputSet(list(inputs), float(high)) for inputs, high in measured_sets(view)["high"].items()]
    small = set(largest_totals(view, "low").max(axis=1).loc[lambda low: ~(low >= view.limit)].index)
    small -= {*withheld["inputs"], *view.local_inputs}
    # Among many inputs near the limit, a few intervals fall below it by chance.
    undecided = np.sum(largest_totals(view, "high").loc[sorted(small)].max(axis=1) >= view.limit)
    by_chance = (1 - view.study["level"]) * undecided
    safe = [
        each
        for each in (*found, *_bounded_sets(view))
        if each.share < view.limit and small >= set(each.inputs) and len(each.inputs) > by_chance
    ]
    return min(safe, key=lambda each: (-len(each.inputs), each.share), default=InputSet([], 0.0))
