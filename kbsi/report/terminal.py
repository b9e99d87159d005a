"""A result in a terminal."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING

from kbsi.indices.definitions import TOTAL
from kbsi.report.answer import answer
from kbsi.report.notation import number, span
from kbsi.report.view import SHAPLEY, View

if TYPE_CHECKING:
    from kbsi.result import Result

_MOST_ROWS, _MOST_COLUMNS = 15, 6
_WIDTH = 100  # characters


def terminal_summary(result: Result) -> str:
    """Returns the answer, a table of indices and the warnings. The first line names the leading input."""
    view = View(result)
    first, *rest = answer(view)
    lines = [first, *(textwrap.fill(sentence, _WIDTH) for sentence in rest)]
    if view.calibrated and not view.calibrated.known.empty:
        lines += ["", "After calibration:", *_table_lines(view.calibrated)]
    if not view.known.empty:
        lines += ["", *["Before calibration:"] * bool(view.calibrated), *_table_lines(view)]
    for warning in result.manifest["warnings"]:
        lines += ["", textwrap.fill(f"Warning: {warning}", _WIDTH)]
    return "\n".join(lines)


def _table_lines(view: View) -> list[str]:
    """Returns a table with a column for each index or, where outputs are ranked apart, for each output."""
    table = view.table(view.answered[0])
    if view.answered == [view.output]:
        names = [each.name for each in view.definitions if each.drawn]
        if SHAPLEY in table:
            names.insert(0, SHAPLEY)
        columns = {name: table[name, "estimate"] for name in names}
        heading = (
            "interval of the total, for all outputs" if len(view.outputs) > 1 else "interval of the total"
        )
        remarks = [span(low, high) for _, low, high in table[TOTAL.name].to_numpy()]
    else:
        columns = dict(view.by_output(view.leading_index.name)[view.answered[:_MOST_COLUMNS]].items())
        heading = f"{view.leading_index.label} indices"
        remarks = [""] * len(table)
    shown = table.index[:_MOST_ROWS]
    label_width = max(len("input"), *(len(view.label(name)) for name in shown))
    widths = [max(6, len(name)) for name in columns]

    def line(label: str, cells: Iterable[str], remark: str) -> str:
        return "  ".join([label.ljust(label_width), *map(str.rjust, cells, widths), remark]).rstrip()

    lines = [line("input", columns, f"{heading}  ({view.kernel} kernel, {view.method})")]
    for name, remark in zip(shown, remarks, strict=False):
        lines.append(line(view.label(name), (number(own[name]) for own in columns.values()), remark))
    if len(table) > len(shown):
        lines.append(f"and {len(table) - len(shown)} more")
    return lines
