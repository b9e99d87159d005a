"""The answer in plain sentences."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from kbsi.base.errors import counted, listing
from kbsi.indices.definitions import FIRST, TOTAL, TOTAL_INDEPENDENT
from kbsi.methods import METHODS
from kbsi.report.conditions import on_the_observations, rule_in_words
from kbsi.report.fixable import largest_totals, measured_sets, upper_limit
from kbsi.report.levels import on_the_levels
from kbsi.report.notation import number, quantity, span, upper_bound
from kbsi.report.view import SHAPLEY, View

if TYPE_CHECKING:
    from kbsi.result import Result

_ROWS_IN_A_TERMINAL = 15
_MOST_EVENTS, _MOST_LINES, _MOST_COLUMNS = 4, 8, 6
_MANY_INPUTS = 20  # from which those that are not shown to matter are bounded together
_SPARSE = 0.25  # the most that they may hold, if a few inputs are to be said to dominate
_AT_THE_LIMIT = 0.2  # of the limit: a narrower interval around it leaves nothing worth a run
_INTERACTING = 0.15  # the share of an input's total index from which its interactions are mentioned


def answer(view: View) -> list[str]:
    if view.known.empty:
        return ["No output varies, so no input can be said to matter and all indices are undefined."]
    if not (doubted := view.result.manifest["withheld"]["outputs"]):
        return _verdict(view)
    caution = f"These runs give no verdict on {listing(doubted)}: read the warning before you use any index."
    return [caution] if set(view.outputs) - set(view.events) <= set(doubted) else [caution, *_verdict(view)]


def _verdict(view: View) -> list[str]:
    table = view.table()
    table = table[table.index.isin(view.inputs)]
    # An input is small only if that holds for every output and, with dependence, for both of its totals.
    lows, highs = (largest_totals(view, value).reindex(table.index) for value in ("low", "high"))
    totals = [each for each in (TOTAL, TOTAL_INDEPENDENT, view.leading_index) if each in view.definitions]
    overall = pd.concat([table[each.name, "low"] for each in totals], axis=1).max(axis=1) >= view.limit
    somewhere = ((lows.max(axis=1) >= view.limit) | table.index.isin(view.local_inputs)) & ~overall
    small, withheld = (
        (highs.max(axis=1) < view.limit) & ~overall & ~somewhere,
        view.result.manifest["withheld"]["inputs"],
    )
    sentences = (
        _apart(view, table.index[overall | somewhere])
        if view.apart
        else _together(view, table, overall, somewhere)
    )
    if view.dependent:
        sentences += _on_dependence(view, table.index[overall | somewhere])
    sentences += [
        " ".join([_on_an_event(view, name), *rule_in_words(view, name)])
        for name in view.events[:_MOST_EVENTS]
        if len(view.measure("outputs", name))
    ]
    sentences += on_the_observations(view)
    if len(table) >= _MANY_INPUTS:
        sentences += _on_the_others(view, list(table.index[~(overall | somewhere)]))
    sentences += _on_fixing(view, [name for name in table.index[small] if name not in withheld])
    if len(undecided := table.index[~(overall | somewhere | small)]):
        sentences += _on_the_undecided(view, (highs - lows).max(axis=1)[undecided])
    tables = [view.table(name).loc[view.inputs, view.leading_index.name] for name in view.answered]
    return [
        *sentences,
        *on_the_levels(view),
        _trust(view, max(float((each["high"] - each["low"]).max()) for each in tables) / 2),
    ]


def _together(view: View, table: pd.DataFrame, overall: pd.Series, somewhere: pd.Series) -> list[str]:
    sentences = [_leader(view, table, view.output)]
    if overall.sum() > 1:
        sentences.append(f"These matter, in falling order: {listing(table.index[overall], 12)}.")
    if somewhere.any():
        where = "in some places" if view.wholes == list(view.maps) else "for some outputs"
        sentences.append(f"These matter {where} only: {listing(table.index[somewhere], 12)}.")
    return sentences + _where_they_lead(view) + _on_interactions(view, table, overall)


def _apart(view: View, matter: pd.Index) -> list[str]:
    sentences = [_on_one_output(view, name) for name in view.wholes[:_MOST_LINES]]
    if len(view.wholes) > _MOST_LINES:
        sentences.append(f"indices.csv has the other {len(view.wholes) - _MOST_LINES} outputs too.")
    if len(matter) > 1:
        sentences.append(f"These matter for at least one output: {listing(matter, 12)}.")
    return sentences + _where_they_lead(view)


def _on_one_output(view: View, name: str) -> str:
    if name in view.outputs:
        table = view.table(name)
        return _leader(view, table[table.index.isin(view.inputs)], name)
    steps = [step for step in view.result.manifest["series"][name]["outputs"] if step in view.outputs]
    counts = view.by_output(view.leading_index.name).loc[view.inputs, steps].idxmax().value_counts()
    first, *rest = (f"{each} at {count}" for each, count in counts.items())
    return f"Along {name}, the leading input is {listing([f'{first} of its {len(steps)} steps', *rest], 4)}."


def _where_they_lead(view: View) -> list[str]:
    sentences = []
    for name, about in list(view.result.manifest["fields"].items())[:_MOST_LINES]:
        leading = sorted(about["inputs"].items(), key=lambda item: -item[1]["leads"])
        parts = [
            f"{each} leads on {_share(own['leads'])}"
            + (f" (mostly where {own['region']})" if own["region"] else "")
            for each, own in leading
            if own["leads"] and own["matters"]
        ]
        sentences += [f"Of the cells of {name}, {listing(parts, 4)}."] if parts else []
    return sentences


def _share(share: float) -> str:
    return "less than 1%" if share < 0.01 else "nearly all" if 0.99 < share < 1 - 1e-9 else f"{share:.0%}"


def where_each_matters(view: View, field: str) -> list[str]:
    """Returns a sentence for each input that matters in some cell."""
    about, sentences = view.result.manifest["fields"][field]["inputs"], []
    for name, own in sorted(about.items(), key=lambda item: (-item[1]["leads"], -item[1]["peak"])):
        if own["matters"]:
            role = (
                f"leads on {_share(own['leads'])} of the field"
                if own["leads"]
                else "leads nowhere, and is strongest"
            )
            region = (
                f"{', mostly' if own['leads'] else ''} where {own['region']}"
                if own["region"]
                else ""
                if own["leads"]
                else " in scattered places"
            )
            sentences.append(
                f"{name} {role}{region}. Its total index reaches {number(own['peak'])}, at {own['peak_at']}."
            )
    return sentences


def _leader(view: View, table: pd.DataFrame, output: str) -> str:
    key = SHAPLEY if SHAPLEY in table else view.leading_index.name
    name, (estimate, low, high) = table.index[0], table[key].iloc[0]
    subject = _subject(output)
    if low <= 0:
        # Something makes the output vary, so the runs can only fail to show what.
        return (
            f"These runs do not settle which input matters most for {subject}; the estimates favour {name}."
        )
    what = "Shapley effect" if key == SHAPLEY else f"{view.leading_index.label} index"
    size = f"its {what} is {number(estimate)} ({span(low, high)})"
    if view.has_variance_shares(output):
        verb = {
            SHAPLEY: "its fair share is",
            TOTAL.name: "it takes part in",
            FIRST.name: "alone it explains",
        }[key]
        size = f"{verb} {estimate:.0%} of the variance" + f" ({low:.0%} to {high:.0%})" * bool(
            high - low > 0.01
        )
    rivals = [other for other in table.index[1:] if table.loc[other, (key, "high")] >= low]
    close = f" {listing(rivals)} cannot be told apart from it." if rivals else ""
    return f"{name} matters most for {subject}: {size}.{close}"


def _subject(output: str) -> str:
    return "the outputs taken together" if output == "joint" else output


def _scope(view: View) -> str:
    """For a sentence that need not hold for each of several outputs."""
    if view.answered != [view.output]:
        return f" for {listing(view.answered, 3)}"
    return f" for {_subject(view.output)}" if len(view.outputs) > 1 else ""


def _on_pairs(view: View, output: str) -> list[str]:
    pairs = view.measure("interactions", output).sort_values("estimate", ascending=False)
    named = [
        f"{row.input} with {row.other} ({number(row.estimate)})"
        for row in pairs.itertuples()
        if row.low >= view.limit
    ]
    return [
        f"The {'pairs that interact are' if named[1:] else 'pair that interacts is'} {listing(named, 4)}."
    ] * bool(named)


def _on_interactions(view: View, table: pd.DataFrame, matters: pd.Series) -> list[str]:
    sentences = _on_pairs(view, view.output)
    if view.parameters(view.kernel)["name"] not in ("quadratic", "l2") or len(table) == 1:
        return sentences  # for other kernels, the gap between the two indices is no measure of interaction
    first, total = table[FIRST.name], table[TOTAL.name]
    gap = total["estimate"] - first["estimate"]
    joint = (total["low"] > first["high"]) & (
        gap > np.maximum(2 * view.limit, _INTERACTING * total["estimate"])
    )
    if len(names := table.index[joint & matters]):
        verb = "act" if len(names) > 1 else "acts"
        return [
            " ".join(
                [
                    f"{listing(names, 12)} {verb} through interactions, in part or wholly: the effect "
                    f"depends on the values of other inputs.",
                    *sentences,
                ]
            )
        ]
    if not sentences and (total["high"] - first["low"]).max() < 5 * view.limit:
        return [f"Interactions are small{_scope(view)}: the inputs act mostly on their own."]
    return sentences


def _on_dependence(view: View, matter: pd.Index) -> list[str]:
    full, own = (
        view.by_output(each.name, "high").max(axis=1)[matter] < view.limit
        for each in (TOTAL, TOTAL_INDEPENDENT)
    )
    return [
        f"Once the other inputs are known, little is added by {listing(matter[own], 12)}: the effect is "
        f"shared "
        "with dependent inputs. That holds for any one of these, but not for all at once."
    ] * bool(own.any()) + [
        f"What counts of {listing(matter[full], 12)} is the departure from what the other inputs "
        f"predict: the "
        "independent total is large, although the total is small."
    ] * bool(full.any())


def _on_an_event(view: View, name: str) -> str:
    row = view.measure("outputs", name).iloc[0]
    estimate, interval = quantity(row["estimate"], row["low"], row["high"])
    text = f"The event {name} has a probability of {estimate} ({interval})."
    if name not in view.outputs or name == view.output:
        return text
    table = view.table(name)
    return " ".join([text, _leader(view, table[table.index.isin(view.inputs)], name), *_on_pairs(view, name)])


def _on_the_others(view: View, others: list[str]) -> list[str]:
    if set(others) == set(view.result.manifest["fixable"]["inputs"]):
        return []  # the sentence on fixing bounds them
    if len(others) < len(view.inputs) / 2 or np.isnan(limit := upper_limit(view, others)):
        return []
    if limit < _SPARSE:
        return [
            f"The other {len(others)} inputs together have a total index of at most {upper_bound(limit)}."
        ]
    return [
        f"The runs do not show that a few inputs dominate: the {len(others)} inputs that are not shown to "
        f"matter may together have a total index of up to {limit:.2g}. Many may each matter a little, so "
        "add runs before you leave any out."
    ]


def _on_fixing(view: View, small: list[str]) -> list[str]:
    """`small` are the inputs that could each be fixed alone."""
    safe, limit = view.result.manifest["fixable"], view.limit
    if not safe["inputs"]:
        return ["No input is shown to be small enough to fix."]
    together = "together their" if safe["inputs"][1:] else "its"
    named = listing(safe["inputs"], 12)
    if (
        0
        < len(rest := [name for name in view.inputs if name not in safe["inputs"]])
        <= 12
        < len(safe["inputs"])
    ):
        named = f"All {len(safe['inputs'])} inputs other than {listing(rest, 12)}"
    sentences = [
        f"{named} can be fixed at a typical value: {together} total index is at "
        f"most {upper_bound(safe['share'])}."
    ]
    if others := [name for name in small if name not in safe["inputs"]]:
        sets, estimates = measured_sets(view), largest_totals(view, "estimate").loc[small].sum().max()
        whole = [estimate for inputs, estimate in sets["estimate"].items() if set(inputs) == set(small)]
        held = f"hold {whole[0]:.2g} together" if whole else f"add up to {estimates:.2g}"
        if not (whole[0] if whole else estimates) >= limit:
            held = "are not shown to stay below it together"
        sentences.append(
            f"{listing(others, 12)} {'are each' if others[1:] else 'is'} below the limit of {limit:g} "
            f"too, but "
            f"the {len(small)} small inputs {held}, so do not fix them all."
        )
    return sentences


def _on_the_undecided(view: View, widths: pd.Series) -> list[str]:
    """More runs are advised only where they would decide."""
    limit, at_the_limit = view.limit, widths < _AT_THE_LIMIT * view.limit
    remedy = "more runs would narrow it"
    if view.result.manifest["unvisited"]["share"]:
        remedy = "that needs runs of another kind, as the warning says"
    elif view.leading_index is not TOTAL:
        remedy = "gradients only bound a total index, so use the gp method to estimate it"
    where = "For some output, the" if len(view.outputs) > 1 else "The"
    return [
        f"Undecided: {listing(widths.index[~at_the_limit], 12)}. {where} interval spans {limit:g}, the "
        f"limit for fixing an input; {remedy}."
    ] * bool((~at_the_limit).any()) + [
        f"Right at {limit:g}, the limit for fixing an input: {listing(widths.index[at_the_limit], 12)}."
    ] * bool(at_the_limit.any())


def _trust(view: View, half_width: float) -> str:
    manifest = view.result.manifest
    count = manifest["runs"][view.method]
    source = f"{METHODS[view.method].source()} on {counted(count['total'], 'run')}"
    if levels := view.study.get("fidelity", {}).get("levels", [])[1:]:
        source += f", {levels[-1]['runs']:,} of them at the last level"
    source += f" ({count['failed']:,} failed)" if count["failed"] else ""
    kind = view.leading_index.label
    precision = f"the {kind} indices{_scope(view)} are known to ±{max(half_width, 0.001):.2g} or better"
    precision += f", with {view.study['level']:.0%} confidence"
    if half_width >= 0.4:
        precision = f"some {kind} indices are hardly known at all"
    text = f"How far to trust this: {precision}."
    text += f" They come from {source}"
    if scores := [score["q2"] for score in manifest["emulators"].get(view.method, {}).values()]:
        share = max(np.floor(1000 * np.nanmin([*scores, 1])) / 10, 0)
        text += f", which predicts {share:g}% of the variance of unseen runs"
        text += " for its hardest output" if len(scores) > 1 else ""
        text += ", if they are like these" * bool(manifest["unvisited"]["share"])
    text += "." + " The total indices are only bounded." * (view.leading_index is not TOTAL)
    text += "".join(f" {stop['summary']}" for stop in manifest["tolerance"].values() if stop["reached"])
    if len(comparison := view.result.comparison):
        text += f" Emulated and direct intervals overlap for {comparison['agree'].mean():.0%} of the indices."
    return text + (
        f" Read the {'warnings' if len(manifest['warnings']) > 1 else 'warning'} below first."
        if manifest["warnings"]
        else ""
    )


def kernel_disagreements(view: View) -> list[str]:
    """Pairs of inputs that two kernels put in opposite orders, each beyond its intervals."""
    names, found = view.leading(10), []
    tables = {kernel: view.table(kernel=kernel)[view.leading_index.name] for kernel in view.kernels}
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


def _table_lines(view: View) -> list[str]:
    table, source = view.table(view.answered[0]), f"({view.kernel} kernel, {view.method})"
    if view.answered == [view.output]:
        names = [SHAPLEY] * (SHAPLEY in table) + [each.name for each in view.definitions if each.drawn]
        columns, remark = (
            {name: table[name, "estimate"] for name in names},
            f"interval of the total  {source}",
        )
        remarks = [span(low, high) for _, low, high in table[TOTAL.name].to_numpy()]
    else:
        columns = dict(view.by_output(view.leading_index.name)[view.answered[:_MOST_COLUMNS]].items())
        remark, remarks = f"{view.leading_index.label} indices  {source}", [""] * len(table)
    shown = table.index[:_ROWS_IN_A_TERMINAL]
    width, sizes = (
        max(len("input"), *(len(view.label(name)) for name in shown)),
        [max(6, len(name)) for name in columns],
    )

    def line(label: str, cells: Iterable[str], last: str) -> str:
        return "  ".join([f"{label:{width}}", *map(str.rjust, cells, sizes), last]).rstrip()

    rows = [
        line(view.label(name), (number(own[name]) for own in columns.values()), last)
        for name, last in zip(shown, remarks, strict=False)
    ]
    more = [f"and {len(table) - len(shown)} more"] if len(table) > len(shown) else []
    return [line("input", columns, remark), *rows, *more]


def terminal_summary(result: Result) -> str:
    """For a terminal. Its first line names the leading input."""
    view = View(result)
    first, *rest = answer(view)
    lines = [first, *(textwrap.fill(sentence, 100) for sentence in rest)]
    if not view.known.empty:
        lines += ["", *_table_lines(view)]
    for warning in result.manifest["warnings"]:
        lines += ["", textwrap.fill(f"Warning: {warning}", 100)]
    return "\n".join(lines)
