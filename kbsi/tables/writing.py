"""CSV files in which users' text stays text when a spreadsheet opens them."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from kbsi.system.archive import write_text

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def escaped(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA) else cell


def unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA) else cell


def write_csv(path: Path, table: pd.DataFrame) -> None:
    safe = (
        table.apply(lambda column: column if column.dtype.kind in "fib" else column.map(escaped))
        if len(table)
        else table
    )
    write_text(path, safe.rename(columns=escaped).to_csv(index=False, lineterminator="\n"))
