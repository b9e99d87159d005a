"""Clock times and dates as the steps of a series."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, datetime
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, ReadingError
from kbsi.tables.table import Table, heading
from kbsi.tables.text import to_add

_DAY = 86_400
_DATE = r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|[a-z]{3}[-/]\d\d?[-/]\d{4}|\d\d? [a-z]{3} \d{4}"
_CLOCK = (
    r"(?:(?P<days>\d{1,6})(?: days?,? |-))?(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-6]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?(?:z|([+-])(\d\d):?(\d\d))?"
)
_TIME = re.compile(rf"(?P<date>{_DATE})?(?:(?:^|[t_]| +){_CLOCK})?", re.IGNORECASE | re.ASCII)
_DATE_FORMATS = {
    "%Y-%m-%d": None,
    "%b-%d-%Y": None,
    "%d-%b-%Y": None,
    "%d-%b-%y": None,
    "%d-%m-%Y": "day-first",
    "%d-%m-%y": "day-first",
    "%m-%d-%Y": "month-first",
    "%m-%d-%y": "month-first",
    "%y-%m-%d": "year-first",
}


def is_time(text: str) -> bool:
    return bool(text and _TIME.fullmatch(text))


def clock_seconds(text: str) -> float | None:
    """Returns the seconds of a clock time such as 00:15:00, or None for any other text."""
    match = _TIME.fullmatch(text)
    return _seconds(match) if match and match["hours"] and not match["date"] else None


def _seconds(match: re.Match[str]) -> float:
    _, days, hours, minutes, seconds, half, sign, zone_hours, zone_minutes = match.groups("0")
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half.lower() == "pm")
    hour += 24 * int(days) - int(sign + zone_hours)
    return 60 * (60 * hour + int(minutes) - int(sign + zone_minutes)) + float(seconds)


def holds_times(table: Table, column: str) -> bool:
    return is_time(str(table.cells[column].iloc[0]))


def axis_in(table: Table, column: str, one_run: bool, dates: str | None) -> tuple[str, Array]:
    """Returns the name and the steps (rows,) of the axis in a column of numbers or of times.

    Times count seconds from the first midnight, or days where there are only dates. In the rows of
    `one_run`, a clock without a date that falls back has passed midnight. `dates` is the declared order of
    day, month and year.
    """
    if not holds_times(table, column):
        table.refuse(table.numbers[column].isna(), column, "Each row needs a number there.")
        return heading(column), table.numbers[column].values
    texts = table.text(column)
    for pair in pairwise(table.cells):  # a date and its clock time may stand in two columns
        if column in pair and is_time(" ".join(map(str, table.cells.iloc[0][list(pair)]))):
            texts = table.text(pair[0]) + " " + table.text(pair[1])
    matches: list[Any] = list(map(_TIME.fullmatch, texts))
    forms = np.array([str(match and match[0] and bool(match["date"])) for match in matches])
    table.refuse(forms != forms[0], column, "That is no time like the first.")
    seconds = np.array(list(map(_seconds, matches)))
    name = heading(column).strip("[]")
    if not matches[0]["date"]:
        if one_run and seconds.max() <= _DAY:
            seconds[1:] += _DAY * np.cumsum(np.diff(seconds) < 0)
        return f"{name} (s)", seconds
    days, start = _days([match["date"] for match in matches], dates, f"{table.source}: the dates in {name}")
    if not seconds.any():
        return f"{name} (days since {start})", days
    return f"{name} (s since {start})", _DAY * days + seconds


def _days(texts: list[str], declared: str | None, subject: str) -> tuple[Array, str]:
    """Returns the days since the first date, and that date. All orders that fit must give the same days."""
    readings = {}
    for form, order in _DATE_FORMATS.items():
        if not (order and declared) or order == declared:
            with suppress(ValueError):
                readings[str(order)] = np.array([_ordinal(text, form) for text in texts], float)
    if not readings:
        raise InputError(
            f"{subject} follow no one {declared or 'known'} format. Write them as in 2024-01-31."
        )
    ordinals, *others = readings.values()
    if any(np.ptp(ordinals - other) for other in others):
        raise ReadingError(
            f"{subject}, such as {texts[-1]}, can be read in more than one order. Add "
            f"{to_add('dates', *readings)}."
        )
    start = texts[ordinals.argmin()] if others else date.fromordinal(int(ordinals.min())).isoformat()
    return ordinals - ordinals.min(), start


@cache
def _ordinal(text: str, form: str) -> int:
    return datetime.strptime(re.sub("[/. ]", "-", text), form).toordinal()
