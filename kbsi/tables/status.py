"""The columns that say how each run ended. A run that failed may have numbers, such as its last iterate."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.tables.input_columns import inputs_option
from kbsi.tables.numbers import FAILURE_WORD
from kbsi.tables.table import Column, Table
from kbsi.tables.text import folded, to_add

_STATUS = re.compile(
    r"(is|has)?(status|ok|success(ful)?|succeeded|converged|failed|crashed|diverged|ierr|retcode)"
    r"|(run|job|sim|solver|exit|return|err|error|status|convergence|termination)(status|state|code|flag)"
)
_SUCCESS = {"ok", "success", "successful", "succeeded", "converged", "complete", "completed", "optimal"}


def status_columns(free: Iterable[Column], ok: Sequence[str]) -> list[Column]:
    """Returns those that are declared or named as a status, or that speak of success."""
    return [
        column
        for column in free
        if _good_values(column, ok)
        or _is_named_so(column)
        or not _SUCCESS.isdisjoint(map(str.lower, column.texts or []))
    ]


def _is_named_so(column: Column) -> bool:
    return bool(_STATUS.fullmatch(re.sub(r"[\W_]", "", folded(column.name)))) and column.is_whole


def _good_values(status: Column, ok: Sequence[str]) -> set[str]:
    pairs = (text.partition("=") for text in ok)
    return {folded(value) for name, _, value in pairs if name and folded(name) == folded(status.name)}


def failed_by_status(
    table: Table, status: Column, order: Array, y: Array, ok: Sequence[str], inputs: Sequence[str] = ()
) -> dict[int, str]:
    """Blanks the runs in y that failed, and returns the reasons. Stops if it is unclear which status is good.

    With `inputs`, the stop offers to make the column one of them.
    """
    texts = {row: status.text(order[row]) for row in np.flatnonzero(np.isfinite(y).any(axis=1)).tolist()}
    counts = Counter(texts.values())
    declared, found = _good_values(status, ok), set(map(folded, counts))
    # Under another name, "failed" may be a result, as that of a weld is.
    bad = set(filter(FAILURE_WORD.search, found)) if _is_named_so(status) else set()
    good = declared & found if declared else found - bad
    if (declared and found and not good) or (not declared and len(good) > 1):
        shown = listing(f"'{text:.30}' in {count:,}" for text, count in counts.most_common())
        usual = to_add("ok", f"{status.name}={counts.most_common()[0][0]}")
        raise InputError(
            f"{table.source}: {status.name} may say how each run ended, and is {shown} of them. Name the "
            f"value that a good run has, as in {usual}. For several, repeat the option, or give a list."
            + f" If it is an input, add {inputs_option([*inputs, status.name])} (in Python, ok or inputs)."
            * bool(inputs)
        )
    failed = [row for row, text in texts.items() if folded(text) not in good]
    y[failed] = np.nan
    return {row: f"its {status.name} is '{texts[row]:.60}' in {table.place(order[row])}" for row in failed}
