"""Figures of a condition: each input's law before and after, the tied pairs, and the observations' fit."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from kbsi.conditions.findings import Finding
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.indices.effects import spans_magnitudes
from kbsi.report.style import BLUE, Captioned, axis_label, new_figure, short
from kbsi.report.view import View

_BEFORE = "#cccccc"
_MOST_INPUTS, _MOST_LEVELS, _MOST_OBSERVATIONS = 9, 12, 20
_BINS = 24


def figures_of(view: View, name: str) -> Iterator[Captioned]:
    found = view.result.findings[name]
    given = "the observations" if name == OBSERVATIONS else f"that {name} occurs"
    if found.sample is not None:
        yield (
            _laws(view, found),
            f"Each input's law before, and given {given}. Those that move most come first.",
        )
    for pair in view.conditions[name].get("pairs", []):
        yield (
            _pair(view, found, pair),
            f"The values of {pair[0]} and {pair[1]} that fit, among all their values.",
        )
    if found.bands:
        caption = "The observations, with two standard deviations either way, and the emulator's 90% bands."
        if len(found.bands["labels"]) > _MOST_OBSERVATIONS:
            caption += f" These are the {_MOST_OBSERVATIONS} that fit worst."
        yield _bands(found.bands, found.sample is not None), caption


def _is_logarithmic(values: pd.Series) -> bool:
    return values.dtype.kind == "f" and spans_magnitudes(np.quantile(values, np.linspace(0.02, 0.98, 49)))


def _laws(view: View, found: Finding) -> Figure:
    assert found.before is not None and found.sample is not None
    names = found.ranges.sort_values("shift", ascending=False, kind="stable")["input"].tolist()[:_MOST_INPUTS]
    columns = min(len(names), 2 if len(names) == 4 else 3)
    rows = -(-len(names) // columns)
    figure = new_figure(0.6 + 1.25 * rows)
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        _histograms(axes, found.before[name], found.sample[name])
        axes.set_xlabel(axis_label(view, name, 54 // columns), size=8)
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.tick_params(labelsize=7)
    for axes in panels[len(names) :]:
        axes.remove()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure


def _histograms(axes: Axes, before: pd.Series, after: pd.Series) -> None:
    if before.dtype.kind not in "fi" or before.nunique() <= _MOST_LEVELS:
        shares = before.value_counts(normalize=True)[:_MOST_LEVELS].sort_index()
        places = np.arange(len(shares))
        shares_after = after.value_counts(normalize=True).reindex(shares.index, fill_value=0)
        axes.bar(places, shares, 0.8, color=_BEFORE, label="before")
        axes.bar(places, shares_after, 0.4, color=BLUE, label="after")
        axes.set_xticks(places, [short(str(level), 9) for level in shares.index], rotation=60)
        return
    ends = np.array([np.quantile(each, [0.002, 0.998]) for each in (before, after)])
    edges = np.linspace(ends.min(), ends.max(), _BINS + 1)
    if _is_logarithmic(before) and edges[0] > 0:
        edges = np.geomspace(edges[0], edges[-1], _BINS + 1)
    axes.stairs(np.histogram(before, edges)[0] / len(before), edges, fill=True, color=_BEFORE, label="before")
    axes.stairs(np.histogram(after, edges)[0] / len(after), edges, color=BLUE, linewidth=1.5, label="after")
    if _is_logarithmic(before) and edges[0] > 0:
        axes.set_xscale("log")
        axes.minorticks_off()
        axes.set_xticks([float(f"{each:.2g}") for each in edges[[3, -4]]])
    else:
        axes.locator_params(axis="x", nbins=2)
    axes.xaxis.set_major_formatter("{x:g}")


def _pair(view: View, found: Finding, pair: list[str]) -> Figure:
    figure = new_figure(3.1)
    axes = figure.subplots()
    for points, colour in ((found.before, _BEFORE), (found.sample, BLUE)):
        assert points is not None
        axes.scatter(points[pair[0]], points[pair[1]], s=4, color=colour, linewidths=0, rasterized=True)
    axes.set(xlabel=axis_label(view, pair[0], 40), ylabel=axis_label(view, pair[1], 40))
    return figure


def _bands(bands: dict[str, Any], fits: bool) -> Figure:
    """Draws the emulator's bands in each observation's standard deviations, since the units may differ."""
    # A sharp limit has no std, so the width of its band stands in.
    unit = np.where(bands["std"] > 0, bands["std"], np.ptp(bands["before"], axis=0) / 4 + 1e-70)
    before, after = ((bands[key] - bands["values"]) / unit for key in ("before", "after"))
    signs = np.array(["=", ">", "<"])[bands.get("side", 0 * unit.astype(int))]
    rows = np.sort(np.argsort(-abs(after[1]), kind="stable")[:_MOST_OBSERVATIONS])
    places = np.arange(len(rows))
    figure = new_figure(1.2 + 0.24 * len(rows))
    axes = figure.subplots()
    axes.hlines(places, *before[::2, rows], color=_BEFORE, linewidth=8)
    axes.hlines(places, *after[::2, rows], color=BLUE, linewidth=4, capstyle="round")
    axes.errorbar(
        0 * places,
        places,
        xerr=2 * (bands["std"][rows] > 0),
        fmt="o",
        color="black",
        markersize=3,
        linewidth=0.8,
        capsize=3,
    )
    axes.set_xscale("symlog", linthresh=3, linscale=1.5)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(
        places, [short(f"{bands['labels'][k]} {signs[k]} {bands['values'][k]:.4g}", 28) for k in rows], size=8
    )
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="emulated less observed, in standard deviations")
    axes.xaxis.label.set_fontsize(8)
    figure.legend(
        axes.collections[:2],
        ["before", "after" if fits else "the closest"],
        loc="outside lower center",
        ncols=2,
    )
    return figure
