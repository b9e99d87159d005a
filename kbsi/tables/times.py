"""Clock times and dates as the steps of a series."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, datetime
from functools import cache
from typing import NamedTuple

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, ReadingError
from kbsi.tables.table import Column, Table
from kbsi.tables.text import to_add

_DAY = 86_400
_DATE = r"\d{1,4}[-/.]\w{1,3}[-/.]\d{1,4}|[a-z]{3}[-/]\d\d?[-/]\d{4}|\d\d? [a-z]{3} \d{4}"
_CLOCK = (
    r"(?:(?P<days>\d{1,6})(?: days?,? |-))?(?P<hours>\d{1,6}):(?P<minutes>[0-5]\d)"
    r"(?::(?P<seconds>[0-6]\d(?:\.\d+)?))? ?(?P<half>[ap]m)?(?:z|(?P<zone>[+-]\d\d):?(?P<zone_minutes>\d\d))?"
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


class Axis(NamedTuple):
    name: str
    steps: Array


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
    return is_time(column.text(0))


def time_axis(table: Table, column: Column, one_run: bool, dates: str | None = None) -> Axis:
    """Counts seconds from the first midnight, or days where there are only dates.

    In the rows of `one_run`, a clock without a date that falls back has passed midnight. `dates` is the
    declared order of day, month and year.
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
    days, start = _days([match["date"] for match in matches], dates, f"{table.source}: the dates in {name}")
    if not seconds.any():
        return Axis(f"{name} (days since {start})", days)
    return Axis(f"{name} (s since {start})", _DAY * days + seconds)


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
