"""The decision in a sentence, and what it costs to be safer."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from kbsi.base.errors import listing
from kbsi.decisions.declared import DECISION, Decision
from kbsi.report.notation import quantity
from kbsi.report.view import View


def declared(view: View) -> Decision:
    return Decision.model_validate(view.study[DECISION])


def objective_in_words(view: View) -> str:
    share = declared(view).objective.quantile
    statistic = f"{100 * share:g}% quantile" if share else "mean"
    return f"the {statistic} of {view.result.manifest[DECISION]['option']}"


def on_the_decision(view: View) -> list[str]:
    if DECISION not in view.result.manifest:
        return []
    found, decision = view.result.manifest[DECISION], declared(view)
    if "design" not in found:
        limits = f" that keeps the limit on {listing(found['in_the_way'])}" if found.get("in_the_way") else ""
        return [f"These runs give no design{limits}: the warning says why."]
    rows = view.result.decision.set_index("name")[["estimate", "low", "high"]]

    def value(name: str, unit: str = "") -> str:
        estimate, interval = quantity(*rows.loc[name])
        return f"{estimate} {unit}".rstrip() + (f" ({interval})" if interval else "")

    chosen = [
        f"{name} = {f'{own:.4g}' if isinstance(own, float) else own} {view.noted(name, 'unit')}".rstrip()
        for name, own in found["design"].items()
    ]
    option = found["option"]
    chances = (
        f"{name} has a probability of {value(name)} where {limit:g} is allowed"
        for name, limit in decision.at_most.items()
    )
    outcomes = [f"{objective_in_words(view)} is {value(decision.name, view.noted(option, 'unit'))}", *chances]
    sentence = (
        f"Choose {listing([option] * bool(decision.options[1:]) + chosen, 12)}: {listing(outcomes, 12)}."
    )
    if decision.options[1:]:
        sentence += f" It is the best option in {rows.loc[option, 'estimate']:.0%} of the cases."
    return [sentence, *_on_the_gain(view)]


def _on_the_gain(view: View) -> Iterator[str]:
    rows = view.result.worth.query("quantity == 'gain'").dropna(subset="estimate")
    if not len(rows):
        return
    singles = rows[~rows["measurement"].isin(view.study["groups"])]
    best = (singles if (singles["low"] > 0).any() else rows).sort_values("estimate").iloc[-1]
    if not best["low"] > 0:
        yield "No single measurement is shown to change this decision."
        return
    estimate, interval = quantity(*np.array(best[["estimate", "low", "high"]], float))
    size = f"{estimate} {view.noted(view.result.manifest[DECISION]['option'], 'unit')}".rstrip()
    yield (
        f"Learning {best['measurement']} first is worth most: it would improve the objective by {size} "
        f"({interval}), on average."
    )
