"""Figures of the model itself: its effects, the emulator's predictions, and where it failed."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from kbsi.indices.definitions import TOTAL
from kbsi.indices.effects import spans_magnitudes
from kbsi.methods import METHODS
from kbsi.report.style import BLUE, GREY, RED, axis_label, new_figure, short, tick
from kbsi.report.view import View

_MOST_POINTS = 1000


def main_effects(view: View, output: str) -> Figure | None:
    effects = view.result.effects[view.method][output]
    names = [name for name in view.leading(6, output) if "effect" in effects.get(name, {})]
    if not names:
        return None
    # An event's main effect plus its probability is its probability given that input.
    level = view.measure("outputs", output)["estimate"].iloc[0] if output in view.events else 0.0
    columns = min(len(names), 2 if len(names) == 4 or max(map(len, names)) > 14 else 3)
    rows = -(-len(names) // columns)
    panel_height = 1.6 if any(view.noted(name, "description") for name in names) else 1.35
    figure = new_figure(0.5 + panel_height * max(rows, 1.3))
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        labels = view.result.labels.get(name)
        curve = effects[name]
        ends = (0, 1) if output in view.events else (-np.inf, np.inf)
        curve = curve | {
            key: np.clip(level + np.array(curve[key]), *ends) for key in ("effect", "low", "high")
        }
        axes.axhline(level, color=GREY, linewidth=0.5)
        axes.xaxis.set(major_locator=MaxNLocator(2), major_formatter="{x:g}")  # no offset under the label
        if not labels and spans_magnitudes(np.array(curve["at"])):
            axes.set_xscale("log")
            ticks = LogLocator(subs=(1, 3) if curve["at"][-1] < 100 * curve["at"][0] else (1,), numticks=4)
            axes.xaxis.set(major_locator=ticks, minor_locator=NullLocator(), major_formatter="{x:g}")
        if labels or len(curve["at"]) < 10:
            axes.plot(curve["at"], curve["effect"], "o", color=BLUE, markersize=4)
            axes.vlines(curve["at"], curve["low"], curve["high"], color=BLUE)
            axes.margins(x=0.15)
        else:
            axes.plot(curve["at"], curve["effect"], color=BLUE)
            axes.fill_between(curve["at"], curve["low"], curve["high"], color=BLUE, alpha=0.2, linewidth=0)
        if labels and len(labels) <= 8:
            axes.set_xticks(range(len(labels)), [short(label, 9) for label in labels], rotation=60)
        axes.set_xlabel(axis_label(view, name, 54 // columns), size=8)
        axes.tick_params(labelsize=7)
    for axes in panels[len(names) :]:
        axes.remove()
    what = "probability of" if output in view.events else "change in"
    figure.supylabel(f"{what} {view.with_unit(output, short(output, 8 + 8 * rows))}", size=9)
    return figure


def distributions(view: View, output: str) -> Figure | None:
    """Draws the quantiles of the leading inputs' total AFs, if the method has those."""
    effects = view.result.effects[view.method][output]
    names = view.leading(12, output)
    if view.leading_index is not TOTAL:
        return None
    low, lower, median, upper, high = np.array([effects[name]["total"] for name in names]).T
    figure = new_figure(0.8 + 0.3 * max(len(names), 4))
    axes = figure.subplots()
    places = np.arange(len(names))
    axes.axvline(0, color=GREY, linewidth=0.5)
    axes.hlines(places, low, high, color=BLUE, linewidth=1)
    axes.hlines(places, lower, upper, color=BLUE, linewidth=7)
    axes.plot(median, places, "|", color="black")
    axes.set_yticks(places, [tick(view, name) for name in names])
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"change in {view.with_unit(output, short(output))}")
    return figure


def held_out(view: View, method: str) -> Figure:
    pairs = view.result.held_out[method]
    columns = min(len(pairs), 2)
    rows = -(-len(pairs) // columns)
    figure = new_figure(3.2 if columns == 1 else 0.6 + 1.7 * rows)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, (name, (observed, predicted)) in zip(panels, pairs.items(), strict=False):
        ends = [min(observed, default=0), max(observed, default=0)]
        axes.plot(ends, ends, color=GREY, linewidth=1)
        axes.plot(observed, predicted, ".", color=BLUE, markersize=5 if len(observed) < 200 else 2)
        title = view.with_unit(name, short(name, 36 // columns))
        if name in view.events:
            title = f"quantity in {title}"
        q2 = view.result.manifest["emulators"][method][name]["q2"]
        axes.set_title(f"{title}\nQ² = 0.999+" if q2 > 0.999 else f"{title}\nQ² = {q2:.3f}")
        axes.locator_params(nbins=3 if columns > 1 else 5)
        axes.tick_params(labelsize=7)
    for axes in panels[len(pairs) :]:
        axes.remove()
    figure.supxlabel("simulated", size=9)
    figure.supylabel(f"predicted ({METHODS[method].label})", size=9)
    return figure


def failures(view: View) -> Figure:
    """Draws each input's values in the failed runs and, where they are listed, in the others."""
    runs = view.result.runs
    failed = (runs.iloc[:, -2] == "failed").to_numpy()
    values = {}
    for j, name in enumerate(view.inputs):
        column = runs.iloc[:, 1 + j]
        if labels := view.result.labels.get(name):
            column = column.map({label: k for k, label in enumerate(labels)})
        values[name] = column.astype(float)
    # The inputs along which the failures lie most to one side come first.
    mean_ranks = {name: np.nan_to_num(own.rank(pct=True)[failed].mean()) for name, own in values.items()}
    names = sorted(values, key=lambda name: -abs(mean_ranks[name] - 0.5))[:8]
    figure = new_figure(0.5 + 0.55 * len(names))
    panels = figure.subplots(len(names), 1, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=True):
        for chosen, height, marker, colour, label in (
            (~failed, 0, "|", GREY, "succeeded"),
            (failed, 1, "x", RED, "failed"),
        ):
            if len(own := values[name][chosen].to_numpy()[:_MOST_POINTS]):
                axes.plot(own, np.full(len(own), height), marker, color=colour, markersize=4, label=label)
        if labels := view.result.labels.get(name):
            axes.set_xticks(range(len(labels)), [short(label, 9) for label in labels])
        elif failed.all():  # only failures are listed, so the law gives the range to read them against
            quantiles = view.result.laws.set_index("input").loc[name]
            ends = quantiles.iloc[[0, -1]].replace({"False": "0", "True": "1"})
            axes.plot(ends.astype(float), [0, 0], color=GREY, label="range of the input")
        axes.set(yticks=[], ylim=(-0.8, 1.8))
        axes.set_ylabel(view.with_unit(name, short(name, 18)), rotation=0, ha="right", va="center")
        axes.spines["left"].set_visible(False)
        axes.tick_params(labelsize=7)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
