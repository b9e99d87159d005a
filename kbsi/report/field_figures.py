"""The figures of a field: its mean and spread, each input's map, the leading input, and their quality."""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from kbsi.base.arrays import Array
from kbsi.report.canvas import MASK, Canvas, Plane, canvas_for
from kbsi.report.index_figures import legend_below
from kbsi.report.style import BLUE, LINES, Captioned, new_figure, short
from kbsi.report.view import View

_WIDTH = 7.0  # inches: both columns of a paper
_MOST_PANELS = 12
_TALLEST = 3.0  # inches, of a panel
_OTHERS = "#444444"
Quantity = tuple[str, Array, dict[str, Any]]  # its label, its value in each cell, and its colour scale


def figures_of(view: View, name: str) -> Iterator[Captioned]:
    canvas = canvas_for(view.maps[name].geometry.cells)
    if isinstance(canvas, Plane):
        yield from _Maps(view, name, canvas).figures()
    else:
        yield from _along_a_line(view, name, canvas)


def worth_figures(view: View, name: str, outputs: Sequence[str]) -> Iterator[Captioned]:
    """Yields the standard deviation that a reading of `name` in each cell would leave in these outputs."""
    worth = view.result.worth_maps[name]
    canvas = canvas_for(worth.geometry.cells)
    for output, std in zip(worth.outputs, worth.std, strict=True):
        if output not in outputs or np.isnan(std).all():
            continue
        title = f"std left in {short(output)}"
        caption = f"Where to measure {name}: the lower the value, the better {output} would then be known."
        if isinstance(canvas, Plane):
            yield _Maps(view, name, canvas).with_own_scales([(title, std, {"cmap": "viridis"})]), caption
            continue
        figure, axis = new_figure(2.6), canvas.plane[0]
        axes = figure.subplots()
        for positions in canvas.slices:
            axes.plot(
                worth.geometry.cells[axis].values, canvas.cut(std, positions), label=canvas.title(positions)
            )
        axes.set(xlabel=axis, ylabel=title, ylim=(0, None))
        if canvas.slices[1:]:
            axes.legend()
        yield figure, caption


def _shown_inputs(view: View, name: str) -> list[str]:
    """Returns the inputs that matter in some cell, or else the top three. Those that lead most go first."""
    about = view.result.manifest["fields"][name]["inputs"]
    ranked = sorted(about, key=lambda each: (-about[each]["leads"], -about[each]["peak"]))
    return [each for each in ranked if about[each]["matters"]] or ranked[:3]


class _Maps:
    def __init__(self, view: View, name: str, canvas: Plane) -> None:
        self._view, self._name, self._canvas = view, name, canvas
        self._maps = view.maps[name]
        self._masked = np.where(np.isnan(self._maps.mean), 1.0, np.nan)
        self._columns = len(canvas.slices)

    def figures(self) -> Iterator[Captioned]:
        maps, name = self._maps, self._name
        inputs = _shown_inputs(self._view, name)
        label = self._view.with_unit(name, short(name))
        on_statistics, on_indices = self._remarks()
        statistics: list[Quantity] = [
            (f"mean of {label}", maps.mean, {"cmap": "cividis"}),
            ("standard deviation", maps.std, {"cmap": "magma_r", "vmin": 0}),
        ]
        where = "over the input law"
        if maps.is_partial:
            statistics.append(
                ("probability of a value", maps.further["present"], {"cmap": "Blues", "vmin": 0, "vmax": 1})
            )
            where = "where it has a value"
        yield (
            self.with_own_scales(statistics),
            f"The mean of {name} and its spread, {where}.{on_statistics}",
        )
        if not inputs:
            return
        shown = inputs[: max(_MOST_PANELS // self._columns, 4)]
        more = f" {len(inputs) - len(shown)} more matter somewhere." if len(inputs) > len(shown) else ""
        yield (
            self._totals(shown),
            f"Each input's total quadratic index for {name}, cell by cell.{more}{on_indices}",
        )
        caption = f"The input with the largest total index in each cell of {name}.{on_indices}"
        yield self._leaders(inputs), caption
        widths = np.max([maps.total(each, "high") - maps.total(each, "low") for each in inputs], axis=0) / 2
        widest = max(float(np.quantile(widths[maps.moving], 0.99)), 0.01)
        quality = [("largest half-width", widths, {"cmap": "viridis", "vmin": 0, "vmax": widest})]
        if np.isfinite(maps.q2).any():
            quality.insert(0, ("Q² of the emulator", maps.q2, {"cmap": "viridis_r", "vmin": 0.5, "vmax": 1}))
        caption = (
            f"The maps of {name} are least certain where these are yellow. "
            "The half-width is that of the total indices' intervals."
        )
        yield self.with_own_scales(quality), caption

    def _remarks(self) -> tuple[str, str]:
        """Returns what the captions add for the maps of the statistics, and for those of the indices."""
        common = ""
        if np.isfinite(self._masked).any():
            common += " Grey cells are masked."
        if not self._canvas.to_scale:
            common += " The axes have different scales."
        is_constant = np.isnan(self._maps.estimate[0, 0]) & np.isnan(self._masked)
        return common, f" White cells do not vary.{common}" if is_constant.any() else common

    def _panels(self, quantities: int, beside: float) -> tuple[Figure, list[list[Axes]]]:
        """Returns a figure and each quantity's panels, one for each slice.

        `beside` is the room, in inches, for each quantity's colour bar or legend. It is 0 if they share one.
        """
        height = self._canvas.height
        if self._columns > 1:  # a row for each quantity
            rows, columns = quantities, self._columns
            bars = beside or 0.9
        else:  # from one flat panel to four tall ones in a row, spread evenly over the rows
            across = 1 + bisect((0.25, 0.8, 1.5), height)
            columns = math.ceil(quantities / math.ceil(quantities / across))
            rows = math.ceil(quantities / columns)
            bars = beside * columns or 0.9
        width = min(
            (_WIDTH - 0.6 - bars) / columns - 0.1, _TALLEST / height, 4.2 if height > 0.25 else _WIDTH
        )
        figure = new_figure(
            rows * (width * height + 0.32) + 0.5, max(columns * (width + 0.1) + 0.6 + bars, 3.2)
        )
        figure.set_layout_engine("compressed")
        panels = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
        for axes in panels[quantities * self._columns :]:
            axes.remove()
        self._bottom = {*panels[: quantities * self._columns][-columns:]}
        return figure, panels[: quantities * self._columns].reshape(quantities, -1).tolist()

    def _draw(self, panels: Sequence[Axes], title: str, values: Array, **style: Any) -> ScalarMappable:
        canvas = self._canvas
        for axes, positions in zip(panels, canvas.slices, strict=True):
            if np.isfinite(self._masked).any():
                canvas.draw(axes, canvas.cut(self._masked, positions), cmap=ListedColormap([MASK]))
            image = canvas.draw(axes, canvas.cut(values, positions), **style)
            place: Any = axes.get_subplotspec()
            lines = [canvas.title(positions) if place.is_first_row() or self._columns == 1 else "", title]
            axes.set_title("\n".join(filter(None, lines)), size=8 if positions else 9)
            axes.tick_params(labelbottom=axes in self._bottom)
            if axes not in self._bottom:
                axes.set_xlabel("")
            if not place.is_first_col():
                axes.set_ylabel("")
        return image

    def with_own_scales(self, quantities: Sequence[Quantity]) -> Figure:
        figure, panels = self._panels(len(quantities), beside=0.8)
        for own, (label, values, style) in zip(panels, quantities, strict=True):
            shown = np.append([self._canvas.cut(values, each) for each in self._canvas.slices], [])
            known = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
            style = {"vmin": known.min(), "vmax": known.max()} | style
            image = self._draw(own, label if self._columns == 1 else "", values, **style)
            beyond = {(True, False): "min", (False, True): "max"}.get(
                (known.min() < style["vmin"], known.max() > style["vmax"]), "neither"
            )
            bar = figure.colorbar(
                image,
                ax=own,
                extend=beyond,
                aspect=self._bar_aspect(),
                label=label if self._columns > 1 else "",
            )
            bar.ax.tick_params(labelsize=7)
        return figure

    def _bar_aspect(self) -> float:
        return float(np.clip(20 * self._canvas.height, 8, 25))

    def _totals(self, inputs: list[str]) -> Figure:
        figure, panels = self._panels(len(inputs), beside=0)
        for own, name in zip(panels, inputs, strict=True):
            image = self._draw(own, short(name, 18), self._maps.total(name), cmap="viridis", vmin=0, vmax=1)
        bar = figure.colorbar(
            image, ax=[axes for own in panels for axes in own], label="total index", aspect=25
        )
        bar.ax.tick_params(labelsize=7)
        return figure

    def _leaders(self, ranked: list[str]) -> Figure:
        inputs = self._view.inputs
        leaders = self._maps.leaders(inputs)
        named = [name for name in ranked if (leaders == inputs.index(name)).any()][: len(LINES)]
        codes = np.array([named.index(name) if name in named else len(named) for name in inputs], float)
        colours = dict(zip(named, (line["color"] for line in LINES), strict=False))
        palette = ListedColormap([*colours.values(), _OTHERS], "categories")
        figure, (panels,) = self._panels(1, beside=1.4)
        values = np.where(leaders < 0, np.nan, codes[leaders])
        self._draw(panels, "", values, cmap=palette, vmin=-0.5, vmax=len(named) + 0.5)
        entries = list(colours.items())
        if (values == len(named)).any():
            entries.append(("others", _OTHERS))
        handles = [Patch(color=colour) for _, colour in entries]
        labels = [short(name, 16) for name, _ in entries]
        panels[-1].legend(
            handles,
            labels,
            loc="upper left",
            bbox_to_anchor=(1.02, 1),
            title="leading input",
            title_fontsize=8,
        )
        return figure


def _along_a_line(view: View, name: str, canvas: Canvas) -> Iterator[Captioned]:
    maps, axis = view.maps[name], canvas.plane[0]
    inputs = _shown_inputs(view, name)[: len(LINES)]
    cells = maps.geometry.cells
    numeric = [key for key, own in cells.coords.items() if own.dims == (axis,) and own.dtype.kind in "fiu"]
    along = next((str(key) for key in numeric if np.ptp(cells[key].values)), axis)
    places = cells[along].values
    order = (
        np.argsort(places, kind="stable")[:: -(-len(places) // 2000)]
        if places.dtype.kind != "U"
        else slice(None)
    )
    for positions in canvas.slices:

        def cut(values: Array, positions: dict[str, int] = positions) -> Array:
            return canvas.cut(values, positions)[order]

        x = places[order]
        figure = new_figure(5.2)
        statistics, indices, quality = figure.subplots(3, sharex=True, height_ratios=[2, 3, 1])
        statistics.plot(x, cut(maps.mean), color=BLUE)
        statistics.fill_between(
            x, cut(maps.mean - maps.std), cut(maps.mean + maps.std), color=BLUE, alpha=0.2, linewidth=0
        )
        statistics.set(ylabel=view.with_unit(name, short(name, 16)), title=canvas.title(positions))
        for each, line in zip(inputs, LINES, strict=False):
            indices.plot(x, cut(maps.total(each)), **line)
            indices.fill_between(
                x,
                cut(maps.total(each, "low")),
                cut(maps.total(each, "high")),
                color=line["color"],
                alpha=0.18,
                linewidth=0,
            )
        indices.set(ylabel="total index", ylim=(0, 1.02))
        quality.plot(x, cut(maps.q2), color=_OTHERS)
        quality.set(xlabel=canvas.label(along), ylabel="Q²", ylim=(0, 1.05))
        if is_partial := maps.is_partial:
            quality.fill_between(x, cut(maps.further["present"]), color=MASK, linewidth=0)
            quality.set(ylabel="Q², present")
        if inputs:
            legend_below(figure, indices, inputs)
        yield (
            figure,
            f"The mean of {name}, with a band of one standard deviation; the total quadratic indices, with "
            "their intervals; and an emulator's Q²."
            + " The grey area is the probability of a value, and all else describes the runs that have one."
            * is_partial,
        )
