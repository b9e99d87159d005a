"""The look that all figures share, and their way into pages and files."""

from __future__ import annotations

import base64
import io
import textwrap
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from kbsi.base.workers import Report, Workers
from kbsi.report.view import View

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
SKY = "#56B4E9"
PINK = "#CC79A7"
GREY = "#888888"
LINES: list[dict[str, Any]] = [
    {"color": BLUE, "linestyle": "-"},
    {"color": ORANGE, "linestyle": "--"},
    {"color": GREEN, "linestyle": "-."},
    {"color": RED, "linestyle": ":"},
    {"color": SKY, "linestyle": "-"},
    {"color": PINK, "linestyle": "--"},
]
_DRAWING = threading.Lock()  # Matplotlib is not safe in threads, and a forked process has a lock of its own
WIDTH = 4.4  # inches: one column of a paper, and legible on a phone

_STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 8,
    "text.parse_math": False,  # a $ in a name is text
    "savefig.dpi": 300,  # of the few parts that are images
    "svg.hashsalt": "kbsi",
    "pdf.fonttype": 42,  # many journals refuse the default Type 3 fonts
}


@contextmanager
def styled() -> Iterator[None]:
    with mpl.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables show such names in full
        yield


def new_figure(height: float, width: float = WIDTH) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def short(name: str, most: int = 24) -> str:
    """Returns the name, cut in the middle if it is too long, since long names tend to differ at an end."""
    return name if len(name) <= most else f"{name[: most // 2]}…{name[len(name) - (most - 1) // 2 :]}"


def axis_label(view: View, name: str, width: int) -> str:
    """Returns a name and its unit, over its description if it has one, as in the tables."""
    lines = textwrap.wrap(view.noted(name, "description"), width, max_lines=2, placeholder="…")
    return "\n".join([view.with_unit(name, short(name, width)), *lines])


def tick(view: View, name: str) -> str:
    """Returns an input's tick label: its name and unit, over its description if it has one."""
    texts = view.with_unit(name, view.label(name)), view.noted(name, "description")
    return "\n".join(line for text in texts for line in textwrap.wrap(text, 26, max_lines=3, placeholder="…"))


@dataclass(frozen=True)
class EmbeddedFigure:
    source: str  # a data URI
    caption: str
    wide: bool  # too wide to shrink, so it scrolls


Captioned = tuple[Figure, str]


def saved_figures(
    figures: dict[str, list[Captioned]], folder: Path, workers: Workers
) -> dict[str, list[EmbeddedFigure]]:
    """Saves each section's figures as SVG and PDF, and returns them ready for the page."""
    folder = folder / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    places = [(section, k) for section, own in figures.items() for k in range(len(own))]

    def save(number: int, _: Report) -> str:
        section, k = places[number]
        figure, _caption = figures[section][k]
        drawing = io.BytesIO()
        with _DRAWING:
            figure.savefig(drawing, format="svg", metadata={"Date": None})
            figure.set_layout_engine("none")  # the layout is slow, and is now done
            figure.savefig(folder / f"kbsi-{section}-{k + 1}.pdf", metadata={"CreationDate": None})
        (folder / f"kbsi-{section}-{k + 1}.svg").write_bytes(drawing.getvalue())
        return f"data:image/svg+xml;base64,{base64.b64encode(drawing.getvalue()).decode()}"

    found: dict[str, list[EmbeddedFigure]] = {section: [] for section in figures}
    sources = workers.map("writing the report", save, [1] * len(places))
    for (section, k), source in zip(places, sources, strict=True):
        figure, caption = figures[section][k]
        found[section].append(EmbeddedFigure(source, caption, figure.get_figwidth() > 1.2 * WIDTH))
    return found
