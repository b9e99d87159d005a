"""A result in a notebook."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from kbsi.report import index_figures, page_tables
from kbsi.report.answer import answer
from kbsi.report.page import render
from kbsi.report.style import styled
from kbsi.report.view import View

if TYPE_CHECKING:
    from kbsi.result import Result


def html_summary(result: Result) -> str:
    view = View(result)
    return render(
        "notebook.html", view=view, answer=answer(view), tables=page_tables, manifest=result.manifest
    )


def ranking_figure(result: Result, output: str | None, kernel: str | None) -> Figure:
    with styled():
        figure = index_figures.ranking(View(result), output, kernel)

    def as_png() -> bytes:
        drawing = io.BytesIO()
        figure.savefig(drawing, format="png", dpi=130)
        return drawing.getvalue()

    # A notebook shows a figure that pyplot did not make only through this hook.
    figure._repr_png_ = as_png  # type: ignore[attr-defined]
    return figure
