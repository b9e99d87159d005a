"""A result in a notebook."""

from __future__ import annotations

import io

from matplotlib.figure import Figure

from kbsi.findings import Findings
from kbsi.report import index_figures, page_tables
from kbsi.report.answer import answer
from kbsi.report.canvas import styled
from kbsi.report.page import render
from kbsi.report.view import View


def html_summary(findings: Findings) -> str:
    view = View(findings)
    return render(
        "notebook.html", view=view, answer=answer(view), tables=page_tables, manifest=findings.manifest
    )


def ranking_figure(findings: Findings, output: str | None, kernel: str | None) -> Figure:
    with styled():
        figure = index_figures.ranking(View(findings), output, kernel)

    def as_png() -> bytes:
        drawing = io.BytesIO()
        figure.savefig(drawing, format="png", dpi=130)
        return drawing.getvalue()

    # A notebook shows a figure that pyplot did not make only through this hook.
    figure._repr_png_ = as_png  # type: ignore[attr-defined]
    return figure
