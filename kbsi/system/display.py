"""How far an activity has come and how long it will still take, in words."""

from __future__ import annotations

import sys
import time

_QUIET_SECONDS = 3  # a shorter wait needs no comment
_SECONDS_BETWEEN_REDRAWS = 0.25
_MOST_SECONDS_BETWEEN_LINES = 30


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}" if seconds >= 10 * size else f"{seconds / size:.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def is_time_for_a_line(started: float, written: float) -> bool:
    """Returns whether a log is due another line of progress. The lines get ever rarer.

    `started` is the time at which the activity began, and `written` is that of the last line.
    """
    pause = min(max(2 * (written - started), _QUIET_SECONDS), _MOST_SECONDS_BETWEEN_LINES)
    return time.monotonic() - max(written, started) > pause


class Pace:
    """A clock for the present activity, from which its remaining time is estimated."""

    def __init__(self) -> None:
        self._activity, self._share, self.started = "", 0.0, 0.0

    def how_far(self, activity: str, share: float) -> str:
        """Returns words such as '40% done, about 12 s left', or "" while there is little to go by."""
        now = time.monotonic()
        if activity != self._activity or share < self._share:
            self._activity, self.started = activity, now
        self._share = share
        if not 0.01 < share < 1:
            return ""
        left = (now - self.started) * (1 - share) / share
        return f"{share:.0%} done, about {duration(max(round(left), 1))} left"


class Display:
    """A line on the standard error, which a terminal or a notebook redraws. A log gets one now and then."""

    def __init__(self, silent: bool) -> None:
        self._silent = silent or sys.stderr is None
        self._redraws = not self._silent and (sys.stderr.isatty() or "ipykernel" in sys.modules)
        self._pace = Pace()
        self._written = 0.0
        self._width = 0
        self._opened = time.monotonic()
        self._said: set[str] = set()

    def show(self, activity: str, share: float) -> None:
        text = self._pace.how_far(activity, share)
        now = time.monotonic()
        if self._silent or now - (self._opened if self._redraws else self._pace.started) < _QUIET_SECONDS:
            return
        line = f"kbsi: {activity}: {text}" if text else f"kbsi: {activity}"
        if self._redraws and now - self._written > _SECONDS_BETWEEN_REDRAWS:
            print(f"\r{line:{self._width}}", end="", file=sys.stderr, flush=True)
            self._written = now
            self._width = len(line)
        elif text and not self._redraws and is_time_for_a_line(self._pace.started, self._written):
            print(line, file=sys.stderr, flush=True)
            self._written = now

    def say(self, notice: str) -> None:
        """Prints a line of its own, once."""
        if not self._silent and notice not in self._said:
            self._said.add(notice)
            self.close()
            print(f"kbsi: {notice}", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._width:
            print(f"\r{'':{self._width}}\r", end="", file=sys.stderr, flush=True)
            self._width = 0
