"""The answer in plain sentences."""

from __future__ import annotations

import textwrap
from itertools import combinations

import numpy as np
import pandas as pd

from kbsi.base.errors import counted, listing
from kbsi.indices.definitions import FIRST, TOTAL, TOTAL_INDEPENDENT
from kbsi.methods import METHODS
from kbsi.report.results import StudyResults
from kbsi.report.view import View

_ROWS_IN_A_TERMINAL = 15
_INTERACTING = 0.15  # the share of an input's total index from which its interactions are mentioned


def number(value: float) -> str:
    return (
        "" if np.isnan(value) else "0" if value == 0 else "<0.001" if abs(value) < 0.0005 else f"{value:.3f}"
    )


def span(low: float, high: float) -> str:
    return "±<0.001" if 0 < high - low < 0.001 else f"{number(low)} to {number(high)}"


def answer(view: View) -> list[str]:
    if view.known.empty:
        return ["No output varies, so no input can be said to matter and all indices are undefined."]
    table = view.table()
    table = table[table.index.isin(view.inputs)]
    small = view.parameters(view.kernel)["negligible_below"]
    own = (TOTAL_INDEPENDENT if view.dependent else TOTAL).name
    # An input can be fixed only if that holds for every output.
    somewhere = view.by_output(TOTAL.name, "low").max(axis=1)[table.index] >= small
    fixable = view.by_output(own, "high").max(axis=1)[table.index] < small
    overall = table[TOTAL.name, "low"] >= small
    matter = table.index[overall & ~fixable]
    sentences = [_leader(view, table)]
    if len(matter) > 1:
        sentences.append(f"These matter, in falling order: {listing(matter, 12)}.")
    if len(local := table.index[somewhere & ~overall & ~fixable]):
        sentences.append(f"These matter for some outputs only: {listing(local, 12)}.")
    gap = table[TOTAL.name, "estimate"] - table[FIRST.name, "estimate"]
    joint = (table[TOTAL.name, "low"] > table[FIRST.name, "high"]) & (
        gap > np.maximum(2 * small, _INTERACTING * table[TOTAL.name, "estimate"])
    )
    if view.parameters(view.kernel)["name"] in ("quadratic", "l2") and len(table) > 1:
        if (joint & overall).any():
            names = table.index[joint & overall]
            verb = "act" if len(names) > 1 else "acts"
            sentences.append(
                f"{listing(names, 12)} {verb} through interactions, in part or wholly: the effect depends on "
                "the values of other inputs."
            )
        elif (table[TOTAL.name, "high"] - table[FIRST.name, "low"]).max() < 5 * small:
            sentences.append("Interactions are small: the inputs act mostly on their own.")
    if len(borrowed := table.index[fixable & (overall | somewhere)]):
        sentences.append(
            f"Once the other inputs are known, little is added by {listing(borrowed, 12)}: the effect is "
            "shared with correlated inputs. Any one of these can be derived from the others, "
            "but not all at once."
        )
    if len(idle := table.index[fixable & ~overall & ~somewhere]):
        sentences.append(
            f"{listing(idle, 12)} can be fixed at a typical value: {'each' if len(idle) > 1 else 'its'} "
            f"total index is below {small:g}."
        )
    elif not len(borrowed):
        sentences.append("No input is shown to be small enough to fix.")
    if len(undecided := table.index[~fixable & ~overall & ~somewhere]):
        where = "For some output, the" if view.output == "joint" else "The"
        sentences.append(
            f"Undecided: {listing(undecided, 12)}. {where} interval spans {small:g}, the limit for fixing an "
            "input; more runs would narrow it."
        )
    return [*sentences, _trust(view, float((table[TOTAL.name, "high"] - table[TOTAL.name, "low"]).max() / 2))]


def _leader(view: View, table: pd.DataFrame) -> str:
    name, (estimate, low, high) = (
        table.index[0],
        (table[TOTAL.name, part].iloc[0] for part in ("estimate", "low", "high")),
    )
    subject = "the outputs taken together" if view.output == "joint" else view.output
    if low == 0:
        # Something makes the output vary, so the runs can only fail to show what.
        return (
            f"These runs do not settle which input matters most for {subject}; the estimates favour {name}."
        )
    size = f"its total index is {number(estimate)} ({span(low, high)})"
    if view.variance_shares:
        size = f"it takes part in {estimate:.0%} of the variance" + f" ({low:.0%} to {high:.0%})" * bool(
            high - low > 0.01
        )
    rivals = [other for other in table.index[1:] if table.loc[other, (TOTAL.name, "high")] >= low]
    close = f" {listing(rivals)} cannot be told apart from it." if rivals else ""
    return f"{name} matters most for {subject}: {size}.{close}"


def _trust(view: View, half_width: float) -> str:
    manifest = view.results.manifest
    count = manifest["runs"][view.method]
    source = f"{METHODS[view.method].source()} on {counted(count['total'], 'run')}"
    source += f" ({count['failed']:,} failed)" if count["failed"] else ""
    precision = f"the total indices are known to ±{max(half_width, 0.001):.2g} or better"
    if half_width >= 0.5:
        precision = "some total indices are hardly known, and lie in a range wider than 1"
    text = f"How far to trust this: {precision}, with {view.study['level']:.0%} confidence."
    text += f" They come from {source}"
    if scores := [score["q2"] for score in manifest["emulators"].get(view.method, {}).values()]:
        share = max(np.floor(1000 * np.nanmin([*scores, 1])) / 10, 0)
        text += f", which predicts {share:g}% of the variance of unseen runs"
        text += " for its hardest output" if len(scores) > 1 else ""
    text += "."
    text += "".join(f" {stop['summary']}" for stop in manifest["tolerance"].values() if stop["reached"])
    if len(comparison := view.results.comparison):
        text += f" Emulated and direct intervals overlap for {comparison['agree'].mean():.0%} of the indices."
    return text + (
        f" Read the {'warnings' if len(manifest['warnings']) > 1 else 'warning'} below first."
        if manifest["warnings"]
        else ""
    )


def kernel_disagreements(view: View) -> list[str]:
    """Pairs of inputs that two kernels put in opposite orders, each beyond its intervals."""
    names, found = view.leading(10), []
    tables = {kernel: view.table(kernel=kernel)[TOTAL.name] for kernel in view.kernels}
    for pair in combinations(names, 2):
        ahead = [
            [kernel for kernel, table in tables.items() if table.loc[a, "low"] > table.loc[b, "high"]]
            for a, b in (pair, pair[::-1])
        ]
        if all(ahead):
            found.append(
                f"{pair[0]} ranks above {pair[1]} for {listing(ahead[0])}, but below it for "
                f"{listing(ahead[1])}."
            )
    return found


def plain_summary(results: StudyResults) -> str:
    """For a terminal. Its first line names the leading input."""
    view = View(results)
    first, *rest = answer(view)
    lines = [first, *(textwrap.fill(sentence, 100) for sentence in rest)]
    if not view.known.empty:
        table = view.table()
        labels = [view.label(name) for name in table.index[:_ROWS_IN_A_TERMINAL]]
        width = max(map(len, [*labels, "input"]))
        columns = {index.name: max(6, len(index.name)) for index in view.main_indices}
        heads = "  ".join(f"{name:>{size}}" for name, size in columns.items())
        remark = f"interval{' of the total' * (len(columns) > 2)}  ({view.kernel} kernel, {view.method})"
        lines += ["", f"{'input':{width}}  {heads}  {remark}"]
        for label, (_, row) in zip(labels, table.iterrows(), strict=False):
            cells = "  ".join(f"{number(row[name, 'estimate']):>{size}}" for name, size in columns.items())
            lines.append(f"{label:{width}}  {cells}  {span(row[TOTAL.name, 'low'], row[TOTAL.name, 'high'])}")
        if len(table) > len(labels):
            lines.append(f"and {len(table) - len(labels)} more")
    for warning in results.manifest["warnings"]:
        lines += ["", textwrap.fill(f"Warning: {warning}", 100)]
    return "\n".join(lines)
