"""CSV files in which users' text stays text when a spreadsheet opens them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kbsi.system.archive import write_text

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_COMPUTES = re.compile(r"[(|!\t\r]|\d *[-+*/^&] *\d")  # a function, a link to a program or a file, or a sum


def escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell


def unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA) else cell


def escaped_if_harmful(cell: Any) -> Any:
    """Escapes only text that a spreadsheet would compute, so that a program still reads a label like -x."""
    return escaped(cell) if isinstance(cell, str) and _COMPUTES.search(cell) else cell


def write_csv(path: Path, table: pd.DataFrame, escape: Callable[[Any], Any] = escaped) -> None:
    safe = (
        table.apply(lambda column: column if column.dtype.kind in "fib" else column.map(escape))
        if len(table)
        else table
    )
    write_text(path, safe.rename(columns=escape).to_csv(index=False, lineterminator="\n"))


def own_column(name: str, taken: Sequence[str]) -> str:
    """Returns the name of a column that kbsi adds to a table of runs, which gives way to the user's names."""
    return own_column(f"run {name}", taken) if name in taken else name
