"""What to measure next: in words, as a table and as a map."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from kbsi.report.notation import quantity
from kbsi.report.view import View

_LEAST_FALL = 0.02  # of the standard deviation, for a measurement to help


def ranked(view: View, output: str) -> pd.DataFrame:
    """Returns the rows of the standard deviation that is left in an output, from the least."""
    rows = view.result.worth.dropna(subset="estimate")
    rows = rows[(rows["output"] == output) & (rows["quantity"] == "std") & (rows["measurement"] != output)]
    return rows.sort_values("estimate", kind="stable")


def on_the_worth(view: View, outputs: Sequence[str]) -> list[str]:
    sentences = []
    for name in (name for name in outputs if len(ranked(view, name))):
        before, best = view.result.manifest["worth"]["std"][name], ranked(view, name).iloc[0]
        if best["high"] > (1 - _LEAST_FALL) * before:
            sentences.append(f"None of the listed measurements is shown to narrow {name}.")
            continue
        left, interval = quantity(best["estimate"], best["low"], best["high"])
        sentences.append(
            f"For {name}, measuring {best['measurement']} is worth most: its standard deviation would fall "
            f"from {before:.3g} to {left} ({interval})."
        )
    return [" ".join(sentences)] if sentences else []
