"""Which inputs matter, and which can be fixed, in words."""

from __future__ import annotations

from itertools import combinations

import numpy as np
import pandas as pd

from kbsi.base.errors import counted, listing
from kbsi.indices.definitions import FIRST, TOTAL, TOTAL_INDEPENDENT
from kbsi.report.conditions import rule_in_words
from kbsi.report.field_sentences import where_inputs_lead
from kbsi.report.fixable import largest_totals, measured_sets, upper_limit
from kbsi.report.levels import on_the_levels
from kbsi.report.notation import number, quantity, span, upper_bound
from kbsi.report.view import SHAPLEY, View

_MOST_EVENTS, _MOST_OUTPUTS = 4, 8  # that get a sentence each
_MANY_INPUTS = 20  # from this many on, the inputs that are not shown to matter get a joint bound
_SPARSE = 0.25  # if that bound is below this, a few inputs are said to dominate
_AT_THE_LIMIT = 0.2  # times the limit: if an interval around it is narrower, more runs are not worthwhile
_INTERACTING = 0.15  # the share of an input's total index from which its interactions are mentioned


def verdict(view: View) -> list[str]:
    """Returns paragraphs, most of which are one sentence."""
    sentences = []
    if withheld := view.result.manifest["withheld"]["outputs"]:
        sentences.append(f"These runs give no verdict on {listing(withheld)}: the warning says why.")
    if not view.known.empty:
        # An event is a side issue beside a quantity that has an answer.
        return (
            [*_on_the_inputs(view), *sentences]
            if set(withheld) <= set(view.events)
            else sentences + _on_the_inputs(view)
        )
    sentences = sentences or [
        "No output varies, so no input can be said to matter and all indices are undefined."
    ]
    return sentences + _on_the_events(view)


def _on_the_events(view: View) -> list[str]:
    events = [name for name in view.events[:_MOST_EVENTS] if len(view.measure("outputs", name))]
    return [" ".join([_on_an_event(view, name), *rule_in_words(view, name)]) for name in events]


def _on_the_inputs(view: View) -> list[str]:
    table = view.table()
    table = table[table.index.isin(view.inputs)]
    # An input is small only if that holds for every output and, with dependence, for both of its totals.
    lows, highs = (largest_totals(view, value).reindex(table.index) for value in ("low", "high"))
    totals = [each for each in (TOTAL, TOTAL_INDEPENDENT, view.leading_index) if each in view.definitions]
    overall = pd.concat([table[each.name, "low"] for each in totals], axis=1).max(axis=1) >= view.limit
    somewhere = ((lows.max(axis=1) >= view.limit) | table.index.isin(view.local_inputs)) & ~overall
    matters = overall | somewhere
    small = (highs.max(axis=1) < view.limit) & ~matters

    if view.apart:
        sentences = _apart(view, table.index[matters])
    else:
        sentences = _together(view, table, overall, lows[somewhere])
    if view.dependent:
        sentences += _on_dependence(view, table.index[matters])
    sentences += _on_the_events(view)
    if len(table) >= _MANY_INPUTS:
        sentences += _on_the_others(view, list(table.index[~matters]))
    withheld = view.result.manifest["withheld"]["inputs"]
    sentences += _on_fixing(view, [name for name in table.index[small] if name not in withheld])
    if len(undecided := table.index[~(matters | small)]):
        sentences += _on_the_undecided(view, lows.loc[undecided], highs.loc[undecided])
    return [*sentences, *_on_the_spreads(view), *on_the_levels(view)]


def _together(view: View, table: pd.DataFrame, overall: pd.Series, lows: pd.DataFrame) -> list[str]:
    """Returns the ranking of the inputs for one output, or for all the outputs taken together.

    `lows` has a row for each input that matters only somewhere, with its totals' lower limits by output.
    """
    sentences = [_leader(view, table, view.output)]
    if overall.sum() > 1:
        sentences.append(f"These matter, in falling order: {listing(table.index[overall], 12)}.")
    if len(lows):
        where = "in some places" if view.wholes == list(view.maps) else "for some outputs"
        named = [
            f"{name} (most clearly for {own.idxmax()})" if own.max() >= view.limit else str(name)
            for name, own in lows.iterrows()
        ]
        sentences.append(f"These matter {where} only: {listing(named, 12)}.")
    return sentences + where_inputs_lead(view) + _on_interactions(view, table, overall)


def _apart(view: View, matter: pd.Index) -> list[str]:
    """Returns the leading input of each output, for outputs that cannot be taken together."""
    sentences = [on_one_output(view, name) for name in view.wholes[:_MOST_OUTPUTS]]
    if len(view.wholes) > _MOST_OUTPUTS:
        sentences.append(f"indices.csv has {counted(len(view.wholes) - _MOST_OUTPUTS, 'further output')}.")
    if len(matter) > 1:
        sentences.append(f"These matter for at least one output: {listing(matter, 12)}.")
    return sentences + where_inputs_lead(view)


def on_one_output(view: View, name: str) -> str:
    if name in view.outputs:
        table = view.table(name)
        return _leader(view, table[table.index.isin(view.inputs)], name)
    steps = [step for step in view.result.manifest["series"][name]["outputs"] if step in view.outputs]
    counts = view.by_output(view.leading_index.name).loc[view.inputs, steps].idxmax().value_counts()
    first, *rest = (f"{each} at {count}" for each, count in counts.items())
    return f"Along {name}, the leading input is {listing([f'{first} of its {len(steps)} steps', *rest], 4)}."


def _leader(view: View, table: pd.DataFrame, output: str) -> str:
    """Returns what is said of the table's first input, and of any that cannot be told apart from it."""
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
        size = f"{verb} {estimate:.0%} of the variance"
        if high - low > 0.01:
            size += f" ({low:.0%} to {high:.0%})"
    rivals = [other for other in table.index[1:] if table.loc[other, (key, "high")] >= low]
    close = f" {listing(rivals)} cannot be told apart from it." if rivals else ""
    return f"{name} matters most for {subject}: {size}.{close}"


def _subject(output: str) -> str:
    return "the outputs taken together" if output == "joint" else output


def scope(view: View) -> str:
    """Returns a phrase such as " for y", for a sentence that need not hold for each of several outputs."""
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
    if not named:
        return []
    subject = "pairs that clearly interact are" if len(named) > 1 else "pair that clearly interacts is"
    return [f"The {subject} {listing(named, 4)}."]


def _on_interactions(view: View, table: pd.DataFrame, matters: pd.Series) -> list[str]:
    sentences = _on_pairs(view, view.output)
    if view.parameters(view.kernel)["name"] not in ("quadratic", "l2") or len(table) == 1:
        return sentences  # for other kernels, the gap between the two indices is no measure of interaction
    first, total = table[FIRST.name], table[TOTAL.name]
    gap = total["estimate"] - first["estimate"]
    large_gap = gap > np.maximum(2 * view.limit, _INTERACTING * total["estimate"])
    if len(names := table.index[(total["low"] > first["high"]) & large_gap & matters]):
        verb = "act" if len(names) > 1 else "acts"
        opening = (
            f"{listing(names, 12)} {verb} through interactions, in part or wholly: the effect depends on the "
            "values of other inputs."
        )
        return [" ".join([opening, *sentences])]
    if not sentences and (total["high"] - first["low"]).max() < 5 * view.limit:
        return [f"Interactions are small{scope(view)}: the inputs act mostly on their own."]
    return sentences


def _on_dependence(view: View, matter: pd.Index) -> list[str]:
    """Returns sentences on the inputs that matter by only one of their two total indices."""
    small_total = view.by_output(TOTAL.name, "high").max(axis=1)[matter] < view.limit
    small_independent = view.by_output(TOTAL_INDEPENDENT.name, "high").max(axis=1)[matter] < view.limit
    sentences = []
    if small_independent.any():
        sentences.append(
            f"Once the other inputs are known, little is added by {listing(matter[small_independent], 12)}: "
            "the effect is shared with dependent inputs. That holds for any one of these, but not for all at "
            "once."
        )
    if small_total.any():
        sentences.append(
            f"What counts of {listing(matter[small_total], 12)} is the departure from what the other inputs "
            "predict: the independent total is large, although the total is small."
        )
    return sentences


def _on_an_event(view: View, name: str) -> str:
    row = view.measure("outputs", name).iloc[0]
    estimate, interval = quantity(row["estimate"], row["low"], row["high"])
    text = f"The event {name} has a probability of {estimate} ({interval})."
    if row["estimate"] == 0 < row["high"]:
        text = f"The event {name} has a probability of at most {interval.split()[-1]}."
    if name not in view.outputs or name == view.output:
        return text
    table = view.table(name)
    return " ".join([text, _leader(view, table[table.index.isin(view.inputs)], name), *_on_pairs(view, name)])


def _on_the_others(view: View, others: list[str]) -> list[str]:
    """Returns a bound on the joint total index of the inputs that are not shown to matter."""
    manifest = view.result.manifest
    if set(others) == set(manifest["fixable"]["inputs"]) or manifest["withheld"]["outputs"]:
        return []  # the sentence on fixing speaks of them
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
    """Returns sentences on which inputs can be fixed together. A `small` input could be fixed alone."""
    fixable = view.result.manifest["fixable"]
    safe = fixable["inputs"]
    if view.result.manifest["withheld"]["outputs"]:
        return ["No input can be called fixable while an output has no verdict."]
    if not safe:
        return ["No input is shown to be small enough to fix."]
    rest = [name for name in view.inputs if name not in safe]
    named = listing(safe, 12)
    if 0 < len(rest) <= 12 < len(safe):
        named = f"All {len(safe)} inputs other than {listing(rest, 12)}"
    whose = "together their" if len(safe) > 1 else "its"
    bound = upper_bound(fixable["share"])
    sentences = [f"{named} can be fixed at a typical value: {whose} total index is at most {bound}."]
    if others := [name for name in small if name not in safe]:
        verb = "are each" if len(others) > 1 else "is"
        sentences.append(
            f"{listing(others, 12)} {verb} below the limit of {view.limit:g} too, but the {len(small)} small "
            f"inputs {_why_not_all(view, small)}, so do not fix them all."
        )
    return sentences


def _why_not_all(view: View, small: list[str]) -> str:
    """Returns why the small inputs cannot all be fixed, as a phrase that has them for its subject."""
    sets = measured_sets(view)["estimate"]
    if measured := [estimate for inputs, estimate in sets.items() if set(inputs) == set(small)]:
        total = measured[0]
        phrase = f"hold {total:.2g} together"
    else:
        total = largest_totals(view, "estimate").loc[small].sum().max()
        phrase = f"add up to {total:.2g}"
    return phrase if total >= view.limit else "are not shown to stay below it together"


def _on_the_undecided(view: View, lows: pd.DataFrame, highs: pd.DataFrame) -> list[str]:
    """Returns sentences on the inputs whose intervals, given for each output, span the limit for fixing.

    More runs are advised only where they would decide.
    """
    limit = view.limit
    widths = (highs - lows).max(axis=1)
    at_the_limit = widths < _AT_THE_LIMIT * limit
    remedy = "more runs would narrow it"
    if view.result.manifest["unvisited"]["share"]:
        remedy = "that needs runs in the part of the law that none has visited"
    elif view.result.manifest["withheld"]["inputs"]:
        remedy = "that needs results where the runs failed"
    elif view.leading_index is not TOTAL:
        remedy = "gradients only bound a total index, so use the gp method to estimate it"
    sentences = []
    if len(undecided := widths.index[~at_the_limit]):
        outputs = highs.columns[(highs.loc[undecided] >= limit).any()]
        where = f"For {listing(outputs)}, the" if len(view.outputs) > 1 and len(outputs) else "The"
        sentences.append(
            f"Undecided: {listing(undecided, 12)}. {where} interval spans {limit:g}, the limit for fixing an "
            f"input; {remedy}."
        )
    if len(borderline := widths.index[at_the_limit]):
        sentences.append(f"Right at {limit:g}, the limit for fixing an input: {listing(borderline, 12)}.")
    return sentences


def _on_the_spreads(view: View) -> list[str]:
    """Returns a sentence on the least change of a declared spread that gives an output another leader."""
    changes, robust = (view.result.manifest.get(key) for key in ("robustness", "robust"))
    if not changes:
        scope = f" for {listing(robust or [], 4)}" if len(view.outputs) > 1 else ""
        return [f"The leader{scope} stays the same even with a tenth of its spread."] * bool(robust)
    output, change = max(changes.items(), key=lambda item: item[1]["factor"])
    return [
        f"The ranking rests on the inputs' spreads: {change['leader']} would lead for {output} if that of "
        f"{change['input']} were {min(change['factor'], 0.99):.0%} of what it is, or less."
    ]


def kernel_disagreements(view: View) -> list[str]:
    """Returns a sentence for each pair of inputs that two kernels rank oppositely, beyond the intervals."""
    tables = {kernel: view.table(kernel=kernel)[view.leading_index.name] for kernel in view.kernels}

    def kernels_with(upper: str, lower: str) -> list[str]:
        return [kernel for kernel, own in tables.items() if own.loc[upper, "low"] > own.loc[lower, "high"]]

    sentences = []
    for a, b in combinations(view.leading(10), 2):
        above, below = kernels_with(a, b), kernels_with(b, a)
        if above and below:
            sentences.append(f"{a} ranks above {b} for {listing(above)}, but below it for {listing(below)}.")
    return sentences
