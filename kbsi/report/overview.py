"""One page and one table for several studies, or for a sweep."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.figure import Figure

from kbsi.base.workers import Workers
from kbsi.indices.definitions import TOTAL
from kbsi.report.answer import answer
from kbsi.report.index_figures import banded_lines, legend_below
from kbsi.report.notation import number
from kbsi.report.page import render
from kbsi.report.page_tables import HtmlTable
from kbsi.report.style import LINES, Captioned, new_figure, saved_figures, short, styled
from kbsi.report.view import View
from kbsi.system import archive
from kbsi.tables.writing import write_csv

if TYPE_CHECKING:
    from kbsi.result import Result


@dataclass(frozen=True)
class Member:
    """One study of an overview, with the value of the swept parameter if it is part of a sweep."""

    folder: str  # relative to the overview
    swept: dict[str, Any]
    result: Result

    @property
    def name(self) -> str:
        return str(self.result.manifest["study"]["name"])

    @property
    def title(self) -> str:
        return ", ".join([self.name, *(f"{key} = {value}" for key, value in self.swept.items())])


def write_overview(members: list[Member], folder: Path) -> None:
    tables = []
    for member in members:
        parameter, value = next(iter(member.swept.items()), ("", ""))
        keys = {"study": member.name, "parameter": parameter, "value": value}
        tables.append(member.result.indices.assign(**keys)[[*keys, *member.result.indices.columns]])
    write_csv(folder / "overview.csv", pd.concat(tables, ignore_index=True))
    views = [View(member.result) for member in members]
    figures: list[Captioned] = []
    for name in dict.fromkeys(member.name for member in members if member.swept):
        sweep = [
            (member, view)
            for member, view in zip(members, views, strict=True)
            if member.name == name and not view.known.empty
        ]
        for kernel in sweep[0][1].kernels if sweep else []:
            with styled():
                caption = f"{name}: the {kernel} kernel's indices, with their intervals."
                figures.append((_sweep_figure(sweep, kernel), caption))
    with styled():
        pictures = saved_figures({"sweep": figures}, folder, Workers())["sweep"]
    studies = [(member, answer(view)) for member, view in zip(members, views, strict=True)]
    archive.write_text(
        folder / "overview.html",
        render("overview.html", studies=studies, pictures=pictures, totals=_totals(members, views)),
    )


def _totals(members: list[Member], views: list[View]) -> HtmlTable:
    totals: list[dict[str, float]] = [
        {} if view.known.empty else view.table()[TOTAL.name, "estimate"].to_dict() for view in views
    ]
    names = list(dict.fromkeys(name for view in views if not view.known.empty for name in view.leading(6)))
    rows = [
        [
            (member.title, f"{view.kernel}, {view.method}"),
            *(number(own[name]) if name in own else "" for name in names),
        ]
        for member, view, own in zip(members, views, totals, strict=True)
    ]
    return HtmlTable(["Study", *names], rows)


def _sweep_figure(sweep: list[tuple[Member, View]], kernel: str) -> Figure:
    first_member, first_view = sweep[0]
    parameter = next(iter(first_member.swept))
    values = [next(iter(member.swept.values())) for member, _ in sweep]
    numeric = all(isinstance(value, int | float) for value in values)
    rows = pd.concat(
        view.known[(view.known["method"] == view.method) & (view.known["output"] == view.output)].assign(
            place=values[k] if numeric else k
        )
        for k, (_, view) in enumerate(sweep)
    )
    leading = first_view.leading(len(LINES))
    names = [name for name in first_view.inputs if name in leading]
    shown = first_view.main_indices
    figure = new_figure(3.1)
    panels = figure.subplots(1, len(shown), sharey=True)
    for axes, index in zip(panels, shown, strict=True):
        banded_lines(
            axes, rows[(rows["kernel"] == kernel) & (rows["order"] == index.name)], "place", names, marker="."
        )
        axes.set(xlabel=short(parameter), title=index.label)
        if not numeric:
            axes.set_xticks(range(len(values)), [short(str(value), 12) for value in values], rotation=60)
    panels[0].set(ylabel=f"{short(kernel)} index", ylim=(0, None))
    legend_below(figure, panels[0], names)
    return figure
