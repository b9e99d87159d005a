"""The figures of a decision."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from kbsi.decisions.declared import DECISION
from kbsi.report.decision import declared, objective_in_words
from kbsi.report.style import BLUE, GREY, ORANGE, Captioned, axis_label, new_figure, short
from kbsi.report.view import View

_MOST_BARS, _MOST_PROFILES = 8, 4


def figures_of(view: View) -> Iterator[Captioned]:
    found = view.result.manifest.get(DECISION, {})
    if "design" not in found:
        return
    label = view.with_unit(found["option"], objective_in_words(view).removeprefix("the "))
    rows = view.result.decision.set_index("name")
    objective = rows["estimate"][declared(view).name]
    if event := found.get("event"):
        figure = new_figure(2.9)
        axes = figure.subplots()
        axes.plot(found["chances"], found["objectives"], color=BLUE, marker=".", label="the best designs")
        axes.axvline(declared(view).at_most[event], color=GREY, linestyle="--", label="the limit")
        axes.plot(rows["estimate"][event], objective, "o", color=ORANGE, label="the choice")
        axes.set(xlabel=f"probability of {short(event)}", ylabel=label)
        axes.set_xscale("log", nonpositive="mask")
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter="", major_locator=LogLocator(numticks=5))
        axes.legend()
        yield figure, "What it costs to be safer. All the limits are tightened or loosened together."
    for name, (values, objectives) in list(found.get("profiles", {}).items())[:_MOST_PROFILES]:
        figure = new_figure(2.5)
        axes = figure.subplots()
        axes.plot(values, objectives, "o" if name in view.result.labels else ".-", color=BLUE)
        axes.plot([found["design"][name]], [objective], "o", color=ORANGE)
        axes.set(xlabel=axis_label(view, name, 40), ylabel=label)
        yield figure, f"The objective along {name}, whatever the limits. The choice is orange."
    gains = (
        view.result.worth.query("quantity == 'gain'")
        .dropna(subset="estimate")
        .nlargest(_MOST_BARS, "estimate")
    )
    if (gains["estimate"] > 0).any():
        yield (
            _bars(gains.set_index("measurement"), f"gain in the {label}"),
            "What it would be worth to learn each of these before you decide.",
        )


def _bars(rows: pd.DataFrame, label: str) -> Figure:
    figure = new_figure(0.9 + 0.27 * len(rows))
    axes = figure.subplots()
    errors = [rows["estimate"] - rows["low"], rows["high"] - rows["estimate"]]
    axes.barh(
        range(len(rows)), rows["estimate"], xerr=errors, color=BLUE, tick_label=list(map(short, rows.index))
    )
    axes.invert_yaxis()
    axes.set_xlabel(label)
    return figure
