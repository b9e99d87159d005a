"""Figures of the measures: an output's distribution, pair interactions and Shapley effects."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from kbsi.report.index_figures import write_in_cells
from kbsi.report.style import BLUE, SKY, axis_label, new_figure, short, tick
from kbsi.report.view import SHAPLEY, View

_MOST_IN_MATRIX, _MOST_PAIRS, _MOST_RANKED = 12, 3, 20


def histogram(view: View, output: str) -> Figure | None:
    found = view.result.histograms[view.method].get(output)
    rows = view.measure("outputs", output)
    if not found or rows.empty:
        return None
    figure = new_figure(2.3)
    axes = figure.subplots()
    estimates = rows.set_index("statistic")["estimate"]
    axes.stairs(found["shares"], found["edges"], fill=True, color=SKY)
    for statistic, dashes in (("q05", ":"), ("q50", "-"), ("q95", ":")):
        axes.axvline(estimates[statistic], color="black", linestyle=dashes, linewidth=1)
    axes.locator_params(axis="x", nbins=6)
    axes.set(xlabel=axis_label(view, output, 60), ylabel="probability")
    return figure


def interaction_matrix(view: View, output: str) -> Figure | None:
    rows = view.measure("interactions", output).sort_values("estimate", ascending=False)
    if len(rows) < 2:
        return None
    leading = list(dict.fromkeys(rows[["input", "other"]].to_numpy().ravel()))[:_MOST_IN_MATRIX]
    names = [name for name in view.inputs if name in leading]
    cells = rows.pivot(index="other", columns="input", values="estimate").reindex(
        index=names[1:], columns=names[:-1]
    )
    figure = new_figure(min(1.6 + 0.4 * len(names), 4))
    axes = figure.subplots()
    top = max(rows["estimate"].max(), 5 * view.limit)
    image = axes.pcolormesh(cells.to_numpy(float), cmap="Blues", vmin=0, vmax=top, edgecolors="white")
    write_in_cells(axes, cells.to_numpy(float), top)
    places = np.arange(len(names) - 1) + 0.5
    axes.set_yticks(places, [view.with_unit(name, short(name, 16)) for name in names[1:]])
    axes.set_xticks(places, [view.with_unit(name, short(name, 16)) for name in names[:-1]], rotation=90)
    axes.invert_yaxis()
    figure.colorbar(image, label="interaction index")
    return figure


def joint_effects(view: View, output: str) -> list[tuple[Figure, list[str]]]:
    """Returns a figure and the inputs' names for each of the strongest pairs that are shown to interact."""
    rows = view.measure("interactions", output)
    strongest = rows[rows["low"] >= view.limit].sort_values("estimate", ascending=False)[:_MOST_PAIRS]
    figures = []
    for row in strongest.itertuples():
        for pair in view.result.joint_effects[row.method].get(output, []):
            if pair["inputs"] != [row.input, row.other]:
                continue
            reach = abs(pair["effect"]).max()
            figure = new_figure(3.1)
            axes = figure.subplots()
            image = axes.pcolormesh(
                *pair["at"],
                pair["effect"].T,
                cmap="RdBu_r",
                vmin=-reach,
                vmax=reach,
                shading="nearest",
                rasterized=True,
            )
            for axis, name in zip((axes.xaxis, axes.yaxis), pair["inputs"], strict=True):
                axis.set_label_text(axis_label(view, name, 40))
                if labels := view.result.labels.get(name):
                    axis.set_ticks(range(len(labels)), [short(label, 9) for label in labels])
            figure.colorbar(image, label=f"change in {view.with_unit(output, short(output))}")
            figures.append((figure, pair["inputs"]))
    return figures


def shapley(view: View) -> Figure | None:
    rows = view.measure(SHAPLEY).sort_values("estimate", ascending=False)[:_MOST_RANKED]
    if rows.empty:
        return None
    figure = new_figure(0.9 + 0.3 * len(rows))
    axes = figure.subplots()
    places = np.arange(len(rows))
    axes.barh(places, rows["estimate"], 0.6, color=BLUE)
    axes.hlines(places, rows["low"], rows["high"], color="black", linewidth=1)
    axes.set_yticks(places, [tick(view, name) for name in rows["input"]])
    axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"Shapley effect, {short(view.kernel)} kernel")
    return figure
