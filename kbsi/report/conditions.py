"""What the answer and the report say of the conditions: which values bring an event about, or fit."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from kbsi.base.errors import listing
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.report.view import View

_MOST_NAMED = 6


def rule_in_words(view: View, event: str) -> list[str]:
    """Returns what is said of the rule on the inputs that best predicts an event, if it has one."""
    if not (rule := view.conditions.get(event, {}).get("rule")):
        return []
    terms = listing((_term(view, each) for each in rule["terms"]), 10)
    return [
        f"When {terms}, {event} occurs in {_percent(rule['precision'])} of the cases. That covers "
        f"{_percent(rule['coverage'])} of the times that it occurs."
    ]


def _percent(share: float) -> str:
    if share > 0.995:
        return "over 99%"
    return f"{share:.0%}" if share >= 0.1 else f"{100 * share:.2g}%"


def _term(view: View, term: Mapping[str, Any]) -> str:
    name = term["input"]
    if "labels" in term:
        return f"{name} is {listing(term['labels'], 10, ' or ')}"
    relation = f"> {term['above']:.12g}" if "above" in term else f"≤ {term['at_most']:.12g}"
    return f"{name} {relation} {view.noted(name, 'unit')}".rstrip()


def on_the_observations(view: View) -> list[str]:
    if not (found := view.conditions.get(OBSERVATIONS)):
        return []
    if "implausible" in found:
        return [f"No inputs give the observations, and {found['implausible']} fits worst: read the warning."]
    sample = view.result.findings[OBSERVATIONS].sample
    assert sample is not None
    sentences = []
    if found["constrained"]:
        ranges = (f"{name} ({values_in_words(view, name, sample[name])})" for name in found["constrained"])
        sentences.append(
            f"The observations constrain {listing(ranges, _MOST_NAMED)}, each with 90% probability."
        )
    if edge := found.get("at_the_edge"):
        sentences.append(f"They push {listing(edge)} to the very edge of the input law.")
    if found["combined"]:
        sentences.append(
            f"They constrain {listing(found['combined'], 12)} only in combination with other inputs."
        )
    if found["pairs"]:
        sentences.append(f"They tie {listing(f'{one} to {other}' for one, other in found['pairs'])}.")
    if not sentences:
        sentences.append("The observations constrain no input: all values fit them about equally well.")
    elif found["free"]:
        sentences.append(f"They leave {listing(found['free'], 12)} free.")
    for name, errors in found.get("errors", {}).items():
        if name in found["best_fit"]:
            sentences.append(
                f"The simulator cannot follow the readings of {name}, so this is only a best fit."
            )
        if errors["correlated"] > 1 / 2:
            sentences.append(f"The errors of {name} seem to be correlated, which the ranges allow for.")
        if "std" in errors:
            sentences.append(f"The errors of {name} have a standard deviation of about {errors['std']:.2g}.")
    return [" ".join(sentences)]


def values_in_words(view: View, name: str, values: pd.Series, with_unit: bool = True) -> str:
    """Returns the range, or the labels, that hold nine tenths of an input's values."""
    if name in view.result.labels or values.dtype == bool:
        shares = values.value_counts(normalize=True)
        return listing(map(str, shares.index[shares.cumsum() - shares < 0.9]), 5, " or ")
    low, high = values.quantile([0.05, 0.95], interpolation="nearest")
    return f"{range_in_words(low, high)} {view.noted(name, 'unit') if with_unit else ''}".rstrip()


def range_in_words(low: float, high: float) -> str:
    """Returns the range, with enough digits to resolve a tenth of its width."""
    size = max(abs(low), abs(high))
    digits = next((k for k in range(3, 15) if size * 10.0 ** (2 - k) <= high - low), 6)
    return f"{low:.{digits}g}" if low == high else f"{low:.{digits}g} to {high:.{digits}g}"
