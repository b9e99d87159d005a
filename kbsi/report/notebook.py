"""A result in a notebook."""

from __future__ import annotations

import io

from matplotlib.figure import Figure

from kbsi.report import index_figures, page_tables
from kbsi.report.answer import answer
from kbsi.report.page import render
from kbsi.report.results import StudyResults
from kbsi.report.style import styled
from kbsi.report.view import View


def html_summary(results: StudyResults) -> str:
    view = View(results)
    return render(
        "notebook.html", view=view, answer=answer(view), tables=page_tables, manifest=results.manifest
    )


def ranking_figure(results: StudyResults, output: str | None, kernel: str | None) -> Figure:
    with styled():
        figure = index_figures.ranking(View(results), output, kernel)

    def as_png() -> bytes:
        drawing = io.BytesIO()
        figure.savefig(drawing, format="png", dpi=130)
        return drawing.getvalue()

    # A notebook shows a figure that pyplot did not make only through this hook.
    figure._repr_png_ = as_png  # type: ignore[attr-defined]
    return figure
