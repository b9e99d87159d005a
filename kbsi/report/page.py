"""The report page."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
from matplotlib.figure import Figure

from kbsi.base.workers import Workers
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.decisions.declared import DECISION
from kbsi.indices.definitions import TOTAL
from kbsi.indices.measures import MEASURES
from kbsi.methods import METHODS
from kbsi.report import (
    condition_figures,
    decision_figures,
    field_figures,
    index_figures,
    measure_figures,
    model_figures,
    page_tables,
)
from kbsi.report.answer import answer, forecasts
from kbsi.report.conditions import on_the_observations, rule_in_words
from kbsi.report.field_sentences import where_each_matters
from kbsi.report.paragraph import methods_paragraph
from kbsi.report.style import Captioned, saved_figures, styled
from kbsi.report.verdict import kernel_disagreements
from kbsi.report.view import SHAPLEY, View

if TYPE_CHECKING:
    from kbsi.result import Result

_MOST_IN_HEAT_MAP, _MOST_CONDITIONS = 60, 5
_MOST_SERIES, _MOST_FIELDS, _MOST_SUMMARISED = 6, 4, 12
_STEPS_IN_HEAT_MAP = 8
_MOST_RANKED_ALONE = 4  # outputs, beside the joint ranking

# Each item is a section of the page, a figure for it (or None if there is nothing to draw) and a caption.
_Placed = Iterator[tuple[str, Figure | None, str]]


def render(template: str, **content: Any) -> str:
    loader = jinja2.FileSystemLoader(Path(__file__).parent / "templates")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    return environment.get_template(template).render(**content)


def report_page(result: Result, folder: Path, workers: Workers) -> str:
    """Returns the page's HTML, and saves its figures under `folder`."""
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
        forecasts=forecasts(view),
        summarised=_summarised(view),
        conditions={
            name: on_the_observations(view) if name == OBSERVATIONS else rule_in_words(view, name)
            for name in _conditions(view)
        },
        fields={name: where_each_matters(view, name) for name in list(view.maps)[:_MOST_FIELDS]},
    )


def _conditions(view: View) -> list[str]:
    """Returns the conditions that get a section. The observations come first."""
    names = [name for name, found in view.conditions.items() if found]
    return sorted(names, key=lambda name: name != OBSERVATIONS)[:_MOST_CONDITIONS]


def _summarised(view: View) -> list[str]:
    """Returns the outputs whose distribution the page gives: the single ones, or else a few steps."""
    steps = _steps(view)
    single = [
        name
        for name in view.outputs
        if name not in steps and name not in view.events and len(view.measure("outputs", name))
    ]
    drawn = [
        name for name in view.result.histograms.get(view.method, {}) if name in steps and name in view.outputs
    ]
    return single[:_MOST_SUMMARISED] or drawn


def _steps(view: View) -> set[str]:
    """Returns the outputs that are steps of a series."""
    return {name for series in view.result.manifest["series"].values() for name in series["outputs"]}


def _with_effects(view: View) -> list[str]:
    """Returns the outputs that vary, and whose main effects the result holds."""
    return [name for name in view.result.effects[view.method] if name in view.outputs]


def _level(view: View) -> str:
    return f"{view.study['level']:.0%}"


def _figures(view: View) -> dict[str, list[Captioned]]:
    """Returns the captioned figures of each section that has any."""
    pictures: dict[str, list[Captioned]] = {}
    if any(count["failed"] for count in view.result.manifest["runs"].values()):
        pictures["failures"] = [(model_figures.failures(view), "Where the failed runs lie along each input.")]
    for number, name in enumerate(list(view.maps)[:_MOST_FIELDS], 1):
        drawn = [] if view.maps[name].withheld else field_figures.figures_of(view, name)
        pictures[f"field{number}"] = list(drawn)
    if of_the_decision := list(decision_figures.figures_of(view)):
        pictures[DECISION] = of_the_decision
    if view.known.empty:
        return pictures
    for number, name in enumerate(_conditions(view), 1):
        pictures[f"condition{number}"] = list(condition_figures.figures_of(view, name))
    for part in (
        _after_calibration,
        _worth,
        _rankings,
        _measures,
        _effects,
        _output_by_output,
        _along_the_series,
        _emulators,
    ):
        for section, figure, caption in part(view):
            if figure is not None:
                pictures.setdefault(section, []).append((figure, caption))
    return pictures


def _rankings(view: View) -> _Placed:
    caption = f"{METHODS[view.method].label}. Black lines are {_level(view)} intervals."
    for output in view.answered:
        yield "ranking", index_figures.ranking(view, output), caption


def _after_calibration(view: View) -> _Placed:
    if after := view.calibrated:
        for output in [name for name in forecasts(view) if name in after.outputs]:
            caption = f"What still matters for {output}. Black lines are {_level(view)} intervals."
            yield "after", index_figures.ranking(after, output), caption


def _worth(view: View) -> _Placed:
    for name in list(view.result.worth_maps)[:_MOST_FIELDS]:
        yield from (
            ("worth", *picture) for picture in field_figures.worth_figures(view, name, forecasts(view))
        )


def _measures(view: View) -> _Placed:
    caption = "The lines mark the 5% quantile, the median and the 95% quantile."
    for output in [name for name in _summarised(view) if name in view.result.histograms[view.method]][:2]:
        yield "histograms", measure_figures.histogram(view, output), caption
    caption = "An empty cell is a pair that was not computed."
    yield "interactions", measure_figures.interaction_matrix(view, view.output), caption
    outputs = _with_effects(view)[:2] if view.output == "joint" else [view.output]
    for output in outputs:
        for figure, (first, second) in measure_figures.joint_effects(view, output):
            caption = f"The joint effect of {first} and {second} on {output}, averaged over the other inputs."
            yield "pairs", figure, caption
    if SHAPLEY not in view.table():  # otherwise the ranking shows the Shapley effects
        yield "shapley", measure_figures.shapley(view), f"Black lines are {_level(view)} intervals."


def _effects(view: View) -> _Placed:
    for output in _with_effects(view):
        if output in view.events:
            yield "events", index_figures.ranking(view, output), f"What drives {output}."
            caption = (
                f"The probability of {output} given one input, with {_level(view)} bands. The grey line is "
                "its overall probability."
            )
            yield "events", model_figures.main_effects(view, output), caption
        else:
            caption = f"Main effects on {output}, with {_level(view)} bands."
            yield "effects", model_figures.main_effects(view, output), caption
            caption = f"Total effects on {output}: the middle half, and 95%."
            yield "distributions", model_figures.distributions(view, output), caption


def _output_by_output(view: View) -> _Placed:
    if view.output != "joint" and not view.apart:
        return
    steps = _steps(view)
    single = [name for name in view.outputs if name not in steps]
    stepped = [name for name in view.outputs if name in steps]
    stride = max(math.ceil(len(stepped) / _STEPS_IN_HEAT_MAP), 1)
    shown = (single + stepped[::stride])[:_MOST_IN_HEAT_MAP]
    caption = f"{view.leading_index.label.capitalize()} indices"
    if len(shown) < len(view.outputs):
        caption += f" for {len(shown)} of the {len(view.outputs)} outputs; indices.csv has all"
    yield "outputs", index_figures.heat_map(view, shown), f"{caption}."
    if len(single) <= _MOST_RANKED_ALONE and not view.apart:
        for output in single:
            if output not in view.events:
                yield "outputs", index_figures.ranking(view, output), f"The ranking for {output} alone."


def _along_the_series(view: View) -> _Placed:
    estimated = view.main_indices if view.leading_index is TOTAL else [view.leading_index]
    for name, series in list(view.result.manifest["series"].items())[:_MOST_SERIES]:
        if set(series["outputs"]) & set(view.outputs):
            caption = f"The leading inputs along {name}, with {_level(view)} bands."
            for index in estimated:
                yield "series", index_figures.series(view, name, index), caption


def _emulators(view: View) -> _Placed:
    result = view.result
    for method in filter(view.ranks, result.comparison["method"].unique()):
        caption = f"Each point is one index, by {METHODS[method].label}."
        yield "comparison", index_figures.comparison(view, method), caption
    for method, validation_scores in result.manifest["emulators"].items():
        if result.held_out[method]:
            caption = "Runs that the emulator was neither tuned on nor given."
            yield "held-out", model_figures.held_out(view, method), caption
        if validation_scores and method in set(result.convergence["method"]) and view.ranks(method):
            caption = f"The leading inputs, with {_level(view)} bands."
            yield "convergence", index_figures.convergence(view, method), caption
