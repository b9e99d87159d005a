"""The report page."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2

from kbsi.base.workers import Workers
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.indices.definitions import TOTAL
from kbsi.indices.measures import MEASURES
from kbsi.methods import METHODS
from kbsi.report import (
    condition_figures,
    field_figures,
    index_figures,
    measure_figures,
    model_figures,
    page_tables,
)
from kbsi.report.answer import answer, kernel_disagreements, where_each_matters
from kbsi.report.conditions import on_the_observations, rule_in_words
from kbsi.report.paragraph import methods_paragraph
from kbsi.report.style import Captioned, saved_figures, styled
from kbsi.report.view import SHAPLEY, View

if TYPE_CHECKING:
    from kbsi.result import Result

_MOST_IN_HEAT_MAP, _MOST_CONDITIONS = 60, 5
_MOST_SERIES, _MOST_FIELDS, _MOST_SUMMARISED = 6, 4, 12


def render(template: str, **content: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.get_template(template).render(**content)


def report_page(result: Result, folder: Path, workers: Workers) -> str:
    """Also saves the figures, in `folder`."""
    view = View(result)
    with styled():
        pictures = saved_figures(_figures(view), folder, workers)
    return render(
        "report.html",
        view=view,
        manifest=result.manifest,
        answer=answer(view),
        pictures=pictures,
        tables=page_tables,
        disagreements=[] if view.known.empty else kernel_disagreements(view),
        methods=METHODS,
        measures=MEASURES,
        paragraph=methods_paragraph(view),
        summarised=_summarised(view),
        conditions={
            name: on_the_observations(view) if name == OBSERVATIONS else rule_in_words(view, name)
            for name in _conditions(view)
        },
        fields={name: where_each_matters(view, name) for name in list(view.maps)[:_MOST_FIELDS]},
    )


def _conditions(view: View) -> list[str]:
    """Those that have a section. The observations come first."""
    names = sorted(
        (name for name, found in view.conditions.items() if found), key=lambda name: name != OBSERVATIONS
    )
    return names[:_MOST_CONDITIONS]


def _summarised(view: View) -> list[str]:
    """The outputs whose distribution is given: the single ones, or else a few steps."""
    steps = {name for series in view.result.manifest["series"].values() for name in series["outputs"]}
    single = [
        name
        for name in view.outputs
        if name not in steps and name not in view.events and len(view.measure("outputs", name))
    ]
    drawn = [
        name for name in view.result.histograms.get(view.method, {}) if name in steps and name in view.outputs
    ]
    return single[:_MOST_SUMMARISED] or drawn


def _figures(view: View) -> dict[str, list[Captioned]]:
    """By section."""
    result, manifest = view.result, view.result.manifest
    pictures: dict[str, list[Captioned]] = {}

    def add(section: str, figure: Any, caption: str) -> None:
        if figure is not None:
            pictures.setdefault(section, []).append((figure, caption))

    if any(count["failed"] for count in manifest["runs"].values()):
        add("failures", model_figures.failures(view), "Where the failed runs lie along each input.")
    for number, name in enumerate(list(view.maps)[:_MOST_FIELDS], 1):
        pictures[f"field{number}"] = list(field_figures.figures_of(view, name))
    if view.known.empty:
        return pictures
    for number, name in enumerate(_conditions(view), 1):
        pictures[f"condition{number}"] = list(condition_figures.figures_of(view, name))
    level = f"{view.study['level']:.0%}"
    for output in view.answered:
        add(
            "ranking",
            index_figures.ranking(view, output),
            f"{METHODS[view.method].label}. Black lines are {level} intervals.",
        )
    for method in result.comparison["method"].unique():
        add(
            "comparison",
            index_figures.comparison(view, method),
            f"Each point is one index, by {METHODS[method].label}.",
        )
    in_series = {name for series in manifest["series"].values() for name in series["outputs"]}
    alone = [name for name in view.outputs if name not in in_series]
    drawn = [name for name in result.effects[view.method] if name in view.outputs]
    for output in [name for name in _summarised(view) if name in result.histograms[view.method]][:2]:
        add(
            "histograms",
            measure_figures.histogram(view, output),
            "The lines mark the 5% quantile, the median and the 95% quantile.",
        )
    add(
        "interactions",
        measure_figures.interaction_matrix(view, view.output),
        "An empty cell is a pair that was not computed.",
    )
    for output in [view.output] if view.output != "joint" else drawn[:2]:
        for figure, (first, second) in measure_figures.joint_effects(view, output):
            add(
                "pairs",
                figure,
                f"The joint effect of {first} and {second} on {output}, averaged over the other inputs.",
            )
    if SHAPLEY not in view.table():  # otherwise the ranking shows them
        add("shapley", measure_figures.shapley(view), f"Black lines are {level} intervals.")
    for output in (name for name in drawn if name in view.events):
        add("events", index_figures.ranking(view, output), f"What drives {output}.")
        add(
            "events",
            model_figures.main_effects(view, output),
            f"The probability of {output} given one input, with {level} bands. The grey line is its "
            f"overall probability.",
        )
    for output in (name for name in drawn if name not in view.events):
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
    if view.output == "joint":
        stepped = [name for name in view.outputs if name in in_series]
        shown = (alone + stepped[:: -(-len(stepped) // 8) or 1])[:_MOST_IN_HEAT_MAP]
        part = (
            f" for {len(shown)} of the {len(view.outputs)} outputs; indices.csv has all"
            if len(shown) < len(view.outputs)
            else ""
        )
        add(
            "outputs",
            index_figures.heat_map(view, shown),
            f"{view.leading_index.label.capitalize()} indices{part}.",
        )
        for output in (
            [name for name in alone if name not in view.events] if len(alone) <= 4 and not view.apart else []
        ):
            add("outputs", index_figures.ranking(view, output), f"The ranking for {output} alone.")
    for name in list(manifest["series"])[:_MOST_SERIES]:
        estimated = view.main_indices if view.leading_index is TOTAL else [view.leading_index]
        for index in estimated if set(manifest["series"][name]["outputs"]) & set(view.outputs) else ():
            add(
                "series",
                index_figures.series(view, name, index),
                f"The leading inputs along {name}, with {level} bands.",
            )
    for method, scores in manifest["emulators"].items():
        if result.held_out[method]:
            add(
                "held-out",
                model_figures.held_out(view, method),
                "Runs that the emulator was neither tuned on nor given.",
            )
        if scores and method in set(result.convergence["method"]):
            add(
                "convergence",
                index_figures.convergence(view, method),
                f"The leading inputs, with {level} bands.",
            )
    return pictures
