"""Figures of the indices."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from kbsi.base.arrays import Array
from kbsi.indices.definitions import FIRST, TOTAL, Index
from kbsi.methods import METHODS
from kbsi.report.style import GREY, LINES, WIDTH, axis_label, new_figure, short, tick
from kbsi.report.view import SHAPLEY, View

_MOST_RANKED, _SMALL_SHOWN, _MOST_IN_ROWS = 20, 3, 50


def ranking(view: View, output: str | None = None, kernel: str | None = None) -> Figure:
    whole = view.table(output, kernel)
    # Rows of empty bars would only take room.
    is_visible = (whole.xs("high", axis=1, level=1) >= view.limit).any(axis=1).to_numpy()
    table = whole.head(min(np.flatnonzero(is_visible).max(initial=0) + 1 + _SMALL_SHOWN, _MOST_RANKED))
    orders = {SHAPLEY: "Shapley effect"} if SHAPLEY in table else {}
    orders |= {index.name: index.label for index in view.drawn}
    orders = {name: label for name, label in orders.items() if table[name, "high"].count()}
    label_lines = 2 + max(tick(view, name).count("\n") for name in table.index)
    figure = new_figure(1.2 + 0.14 * max(len(orders), label_lines) * len(table))
    axes = figure.subplots()
    thickness = 0.8 / len(orders)
    for k, (order, label) in enumerate(orders.items()):
        rows = table[order]
        places = np.arange(len(table)) + (k - (len(orders) - 1) / 2) * thickness
        colour = LINES[k % len(LINES)]["color"]
        if rows["estimate"].count():
            axes.barh(places, rows["estimate"], thickness, color=colour, label=label)
            axes.hlines(places, rows["low"], rows["high"], color="black", linewidth=1)
        else:
            axes.barh(
                places, rows["high"], thickness, fill=False, edgecolor=colour, label=f"{label}, at most"
            )
    axes.set_yticks(range(len(table)), [tick(view, name) for name in table.index])
    part = f" (top {len(table)} of {len(whole)})" if len(whole) > len(table) else ""
    is_sobol = kernel in (None, view.kernel) and view.has_variance_shares(output or view.output)
    kind = "Sobol'" if is_sobol else short(kernel or view.kernel, 30)
    axes.set(
        ylim=(len(table) - 0.5, -0.5),
        xlim=(min(0, *(table[order, "estimate"].fillna(0).min() for order in orders)), None),
        xlabel=f"{kind} index{part}",
    )
    name = output or view.output
    axes.set_title("all outputs together" if name == "joint" else axis_label(view, name, 44))
    figure.legend(
        loc="outside lower center",
        ncols=2 if len(orders) == 4 else min(len(orders), 3),
        columnspacing=1,
        handlelength=1,
    )
    return figure


def comparison(view: View, method: str) -> Figure:
    rows = view.result.comparison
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


def write_in_cells(axes: Axes, values: Array, darkest: float) -> None:
    for (i, j), value in np.ndenumerate(values):
        if not np.isnan(value):
            colour = "white" if value > 0.55 * darkest else "black"
            axes.text(
                j + 0.5,
                i + 0.5,
                f"{value:.2f}".removeprefix("0"),
                ha="center",
                va="center",
                size=7,
                color=colour,
            )


def heat_map(view: View, outputs: list[str]) -> Figure:
    cells = view.by_output(view.leading_index.name)[outputs].head(_MOST_IN_ROWS)
    rows, columns = cells.shape
    row_labels = [tick(view, name) for name in cells.index]
    column_labels = [view.with_unit(name, short(name)) for name in outputs]
    left, below = (0.07 * max(map(len, labels)) for labels in (row_labels, column_labels))  # inches
    figure = new_figure(0.7 + below + max(1.2, 0.24 * rows), max(WIDTH, 1.1 + left + 0.3 * columns))
    axes = figure.subplots()
    image = axes.pcolormesh(cells.to_numpy(), cmap="Blues", vmin=0, vmax=1)
    write_in_cells(axes, cells.where(cells >= 0.05).to_numpy(), 1)
    axes.set_yticks(np.arange(rows) + 0.5, row_labels)
    axes.set_xticks(np.arange(columns) + 0.5, column_labels, rotation=90)
    axes.invert_yaxis()
    figure.colorbar(image, label=f"{view.leading_index.label} index", aspect=max(10, rows))
    return figure


def banded_lines(axes: Axes, rows: pd.DataFrame, along: str, names: list[str], **style: Any) -> None:
    """Draws each named input's index against the column `along`, with its interval as a band."""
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
    described = view.result.manifest["series"][name]
    rows = view.known
    rows = rows[
        (rows["method"] == view.method) & (rows["kernel"] == view.kernel) & (rows["order"] == index.name)
    ]
    rows = rows.assign(
        step=rows["output"].map(dict(zip(described["outputs"], described["steps"], strict=True)))
    ).dropna(subset="step")
    totals = view.by_output(view.leading_index.name).reindex(index=view.inputs, columns=described["outputs"])
    names = list(totals.max(axis=1).nlargest(len(LINES)).index)
    steps = np.array(described["steps"], float)
    figure = new_figure(3.3)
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
        title=axis_label(view, name, 44),
        ylim=(0, None),
    )
    legend_below(figure, axes, names)
    return figure


def convergence(view: View, method: str) -> Figure:
    names = view.leading(len(LINES))
    rows = view.result.convergence
    rows = rows[(rows["method"] == method) & (rows["kernel"] == view.kernel)]
    index = TOTAL if rows[rows["order"] == TOTAL.name]["estimate"].count() else FIRST
    figure = new_figure(3.3)
    axes = figure.subplots()
    banded_lines(axes, rows[rows["order"] == index.name], "runs", names, marker=".")
    axes.set(xlabel="runs", ylabel=f"{index.label} index", title=METHODS[method].label, ylim=(0, None))
    legend_below(figure, axes, names)
    return figure
