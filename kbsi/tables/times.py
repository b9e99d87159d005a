"""Clock times and dates as the steps of a series."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, datetime
from functools import cache
from typing import NamedTuple

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.tables.table import Column, Table

_DAY = 86_400
_DATE = r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|[a-z]{3}[-/]\d\d?[-/]\d{4}|\d\d? [a-z]{3} \d{4}"
_CLOCK = (
    r"(?:(?P<days>\d{1,6})(?: days?,? |-))?(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-6]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?(?:z|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d))?"
)
_TIME = re.compile(rf"(?P<date>{_DATE})?(?:(?:^|[t_]| +){_CLOCK})?", re.IGNORECASE | re.ASCII)
_DATE_FORMATS = {
    "%Y-%m-%d": "year, month, day",
    "%m-%d-%Y": "month, day, year",
    "%d-%m-%Y": "day, month, year",
    "%m-%d-%y": "month, day, year",
    "%d-%m-%y": "day, month, year",
    "%b-%d-%Y": "month, day, year",
    "%d-%b-%Y": "day, month, year",
    "%d-%b-%y": "day, month, year",
}


class Axis(NamedTuple):
    name: str
    steps: Array
    remark: str = ""  # what was assumed


def is_time(text: str) -> bool:
    return bool(text and _TIME.fullmatch(text))


def clock_seconds(text: str) -> float | None:
    """Returns the seconds of a clock time such as 00:15:00, or None for any other text."""
    match = _TIME.fullmatch(text)
    return _seconds(match) if match and match["hours"] and not match["date"] else None


def _seconds(match: re.Match[str]) -> float:
    hours = int(match["hours"] or 0)
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"].lower() == "pm")
    minutes = 60 * (24 * int(match["days"] or 0) + hours) + int(match["minutes"] or 0)
    if match["zone"]:
        minutes -= 60 * int(match["zone"]) + int(match["zone"][0] + match["zone_minutes"])
    return 60 * minutes + float(match["seconds"] or 0)


def holds_times(column: Column) -> bool:
    return bool(column.texts) and is_time(column.text(0))


def time_axis(table: Table, column: Column, one_run: bool) -> Axis:
    """Counts seconds from the first midnight, or days where there are only dates.

    In the rows of `one_run`, a clock without a date that falls back has passed midnight.
    """
    matches: list[re.Match[str]] = []
    for row, text in enumerate(_dates_with_clocks(table, column)):
        match = _TIME.fullmatch(text) if text else None
        if not match or (matches and bool(match["date"]) != bool(matches[0]["date"])):
            raise InputError(
                f"{table.place(row)}: {column.name} is '{text:.40}', which is no time like the first."
            )
        matches.append(match)
    seconds = np.array(list(map(_seconds, matches)))
    name = column.name.strip("[]")
    if not matches[0]["date"]:
        if one_run and seconds.max() <= _DAY:
            seconds[1:] += _DAY * np.cumsum(np.diff(seconds) < 0)
        return Axis(f"{name} (s)", seconds)
    days, remark = _days([match["date"] for match in matches], f"{table.source}: the dates in {column.name}")
    start = date.fromordinal(int(days.min())).isoformat()
    if not seconds.any():
        return Axis(f"{name} (days since {start})", days - days.min(), remark)
    return Axis(f"{name} (s since {start})", _DAY * (days - days.min()) + seconds, remark)


def _dates_with_clocks(table: Table, column: Column) -> list[str]:
    """Returns the column's texts. A date and a clock time in adjacent columns are joined."""
    position = next(j for j, each in enumerate(table.columns) if each is column)
    start = position - (clock_seconds(column.text(0)) is not None)
    pair = table.columns[max(start, 0) : start + 2]
    firsts = [each.text(0) for each in pair]
    if (
        len(pair) == 2
        and re.fullmatch(_DATE, firsts[0], re.IGNORECASE)
        and clock_seconds(firsts[1]) is not None
    ):
        return [f"{pair[0].text(row)} {pair[1].text(row)}" for row in range(len(table))]
    return column.texts or []


def _days(texts: list[str], subject: str) -> tuple[Array, str]:
    """Returns each date's ordinal. Of two orders that both fit, the one with the shorter span is taken."""
    readings = {}
    for form, order in _DATE_FORMATS.items():
        with suppress(ValueError):
            readings[order] = np.array([_ordinal(text, form) for text in texts], float)
    if not readings:
        raise InputError(f"{subject} follow no one format. Write them as in 2024-01-31.")
    order = min(readings, key=lambda each: np.ptp(readings[each]))
    if len({np.ptp(days) for days in readings.values()}) == 1:
        return readings[order], ""
    return readings[order], f"{subject} can be read in two ways, and were read as {order}"


@cache
def _ordinal(text: str, form: str) -> int:
    return datetime.strptime(re.sub("[/. ]", "-", text), form).toordinal()
