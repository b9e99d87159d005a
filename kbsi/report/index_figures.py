"""Figures of the indices."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from kbsi.indices.definitions import TOTAL, Index
from kbsi.methods import METHODS
from kbsi.report.style import GREY, LINES, WIDTH, new_figure, short
from kbsi.report.view import View

_MOST_RANKED = 20


def ranking(view: View, output: str | None = None, kernel: str | None = None) -> Figure:
    whole = view.table(output, kernel)
    table, orders = whole.head(_MOST_RANKED), view.drawn
    figure = new_figure(1.2 + 0.14 * len(orders) * len(table))
    axes, thickness = figure.subplots(), 0.8 / len(orders)
    for k, index in enumerate(orders):
        rows, places = table[index.name], np.arange(len(table)) + (k - (len(orders) - 1) / 2) * thickness
        axes.barh(
            places, rows["estimate"], thickness, color=LINES[k % len(LINES)]["color"], label=index.label
        )
        axes.hlines(places, rows["low"], rows["high"], color="black", linewidth=1)
    axes.set_yticks(range(len(table)), [short(view.label(name)) for name in table.index])
    part = f" (top {len(table)} of {len(whole)})" if len(whole) > len(table) else ""
    axes.set(
        ylim=(len(table) - 0.5, -0.5),
        xlim=(min(0, *(table[index.name, "estimate"].min() for index in orders)), None),
        xlabel=f"{short(kernel or view.kernel, 30)} index{part}",
    )
    name = output or view.output
    axes.set_title("all outputs together" if name == "joint" else short(name, 36))
    figure.legend(loc="outside lower center", ncols=min(len(orders), 3), columnspacing=1, handlelength=1)
    return figure


def comparison(view: View, method: str) -> Figure:
    rows = view.results.comparison
    rows = rows[(rows["method"] == method) & (rows["output"] == view.output)]
    figure = new_figure(3.2)
    axes = figure.subplots()
    axes.axhline(0, color=GREY, linewidth=1)
    for k, (kernel, own) in enumerate(rows.groupby("kernel", sort=False)):
        axes.scatter(
            own["direct"],
            own["difference"],
            s=18,
            color=LINES[k % 6]["color"],
            marker="os^Dv<"[k % 6],
            alpha=0.8,
            label=short(str(kernel), 16),
        )
    reach = 1.15 * max(rows["difference"].abs().max(), 0.01)
    axes.set(
        xlabel="direct index",
        ylabel="emulated minus direct",
        title=METHODS[method].label,
        ylim=(-reach, reach),
    )
    figure.legend(loc="outside lower center", ncols=4, columnspacing=0.5, handletextpad=0.1)
    return figure


def heat_map(view: View, outputs: list[str]) -> Figure:
    cells = view.by_output(TOTAL.name)[outputs]
    rows, columns = cells.shape
    labels = [short(view.label(name)) for name in cells.index], [short(name) for name in outputs]
    margins = [0.07 * max(map(len, side)) for side in labels]
    figure = new_figure(
        0.7 + margins[1] + max(1.2, 0.24 * rows), max(WIDTH, 1.1 + margins[0] + 0.3 * columns)
    )
    axes = figure.subplots()
    image = axes.pcolormesh(cells.to_numpy(), cmap="Blues", vmin=0, vmax=1)
    for (i, j), value in np.ndenumerate(cells.to_numpy()):
        if value >= 0.05:
            axes.text(
                j + 0.5,
                i + 0.5,
                f"{value:.2f}".removeprefix("0"),
                ha="center",
                va="center",
                size=7,
                color="white" if value > 0.55 else "black",
            )
    axes.set_yticks(np.arange(rows) + 0.5, labels[0])
    axes.set_xticks(np.arange(columns) + 0.5, labels[1], rotation=90)
    axes.invert_yaxis()
    figure.colorbar(image, label="total index", aspect=max(10, rows))
    return figure


def banded_lines(axes: Axes, rows: pd.DataFrame, along: str, names: list[str], **style: Any) -> None:
    """Each named input's index against a column, with its interval."""
    for name, line in zip(names, LINES, strict=False):
        own = rows[rows["input"] == name].sort_values(along)
        place = own[along].to_numpy(float)
        axes.plot(place, own["estimate"], label=short(name, 18), **line, **style)
        axes.fill_between(
            place,
            own["low"].to_numpy(float),
            own["high"].to_numpy(float),
            color=line["color"],
            alpha=0.18,
            linewidth=0,
        )


def legend_below(figure: Figure, axes: Axes, names: list[str]) -> None:
    # Handles are passed on, since Matplotlib would drop a name that starts with an underscore.
    labels = [short(name, 18) for name in names]
    figure.legend(
        axes.lines[: len(names)],
        labels,
        loc="outside lower center",
        ncols=3 if max(map(len, labels)) < 13 else 2,
    )


def series(view: View, name: str, index: Index) -> Figure:
    described, rows = view.results.manifest["series"][name], view.known
    rows = rows[
        (rows["method"] == view.method) & (rows["kernel"] == view.kernel) & (rows["order"] == index.name)
    ]
    rows = rows.assign(
        step=rows["output"].map(dict(zip(described["outputs"], described["steps"], strict=True)))
    ).dropna(subset="step")
    totals = view.by_output(TOTAL.name).reindex(index=view.inputs, columns=described["outputs"])
    names = list(totals.max(axis=1).nlargest(len(LINES)).index)
    figure, steps = new_figure(3.3), np.array(described["steps"], float)
    axes = figure.subplots()
    banded_lines(axes, rows, "step", names)
    if steps.min() > 0 and steps.max() > 50 * steps.min() and np.median(steps) < 0.25 * steps.max():
        axes.set_xscale("log")
        axes.xaxis.set(
            major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter()
        )
    axes.set(
        xlabel=short(described["axis"]),
        ylabel=f"{index.label} index",
        title=short(name, 36),
        ylim=(0, None),
    )
    legend_below(figure, axes, names)
    return figure


def convergence(view: View, method: str) -> Figure:
    rows, names = view.results.convergence, view.leading(len(LINES))
    figure = new_figure(3.3)
    axes = figure.subplots()
    banded_lines(
        axes,
        rows[(rows["method"] == method) & (rows["kernel"] == view.kernel) & (rows["order"] == TOTAL.name)],
        "runs",
        names,
        marker=".",
    )
    axes.set(xlabel="runs", ylabel="total index", title=METHODS[method].label, ylim=(0, None))
    legend_below(figure, axes, names)
    return figure
