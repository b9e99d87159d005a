"""The report page."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import jinja2

from kbsi.methods import METHODS
from kbsi.report import index_figures, model_figures, page_tables
from kbsi.report.answer import answer, kernel_disagreements
from kbsi.report.results import StudyResults
from kbsi.report.style import EmbeddedFigure, FigureFiles, styled
from kbsi.report.view import View

_MOST_IN_HEAT_MAP = 60
_MOST_SERIES = 6


def render(template: str, **content: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.get_template(template).render(**content)


def report_page(results: StudyResults, folder: Path) -> str:
    """Also saves the figures, in `folder`."""
    view = View(results)
    with styled():
        pictures = _pictures(view, FigureFiles(folder))
    return render(
        "report.html",
        view=view,
        manifest=results.manifest,
        answer=answer(view),
        pictures=pictures,
        tables=page_tables,
        disagreements=[] if view.known.empty else kernel_disagreements(view),
        methods=METHODS,
    )


def _pictures(view: View, figure_files: FigureFiles) -> dict[str, list[EmbeddedFigure]]:
    """By section."""
    results, manifest = view.results, view.results.manifest
    pictures: dict[str, list[EmbeddedFigure]] = {}

    def add(section: str, figure: Any, caption: str) -> None:
        if figure is not None:
            own = pictures.setdefault(section, [])
            own.append(figure_files.add(f"{section}-{len(own) + 1}", figure, caption))

    if any(count["failed"] for count in manifest["runs"].values()):
        add("failures", model_figures.failures(view), "Where the failed runs lie along each input.")
    if view.known.empty:
        return pictures
    level = f"{view.study['level']:.0%}"
    add(
        "ranking",
        index_figures.ranking(view),
        f"{METHODS[view.method].label}. Black lines are {level} intervals.",
    )
    for method in results.comparison["method"].unique():
        add(
            "comparison",
            index_figures.comparison(view, method),
            f"Each point is one index, by {METHODS[method].label}.",
        )
    in_series = {name for series in manifest["series"].values() for name in series["outputs"]}
    alone = [name for name in view.outputs if name not in in_series]
    drawn = [name for name in results.effects[view.method] if name in view.outputs]
    for output in drawn:
        add(
            "effects",
            model_figures.main_effects(view, output),
            f"Main effects on {output}, with {level} bands.",
        )
        add(
            "distributions",
            model_figures.distributions(view, output),
            f"Total effects on {output}: the middle half, and 95%.",
        )
    if len(view.outputs) > 1:
        stepped = [name for name in view.outputs if name in in_series]
        shown = (alone + stepped[:: -(-len(stepped) // 8) or 1])[:_MOST_IN_HEAT_MAP]
        part = (
            f" for {len(shown)} of the {len(view.outputs)} outputs; indices.csv has all"
            if len(shown) < len(view.outputs)
            else ""
        )
        add("outputs", index_figures.heat_map(view, shown), f"Total indices{part}.")
        for output in alone if len(alone) <= 4 else []:
            add("outputs", index_figures.ranking(view, output), f"The ranking for {output} alone.")
    for name in list(manifest["series"])[:_MOST_SERIES]:
        for index in (
            view.main_indices if set(manifest["series"][name]["outputs"]) & set(view.outputs) else ()
        ):
            add(
                "series",
                index_figures.series(view, name, index),
                f"The leading inputs along {name}, with {level} bands.",
            )
    for method, scores in manifest["emulators"].items():
        if scores:
            add(
                "held-out",
                model_figures.held_out(view, method),
                "Runs that the emulator was neither tuned on nor given.",
            )
            add(
                "convergence",
                index_figures.convergence(view, method),
                f"The leading inputs, with {level} bands.",
            )
    return pictures
