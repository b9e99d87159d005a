"""How far a study has come, from the notes that its jobs leave."""

from __future__ import annotations

import json
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from kbsi.pipeline.plan import NOTICES, REPORT, STAMP, SUMMARY, Plan, read_record
from kbsi.system import archive
from kbsi.system.display import Pace, duration

_SECONDS_BETWEEN_NOTES = 0.5
_SECONDS_FOR_A_PACE = 5  # a simulator's first runs include its start, and a vectorised one's are few


class Notes:
    """The file in which a job keeps its progress."""

    def __init__(self, folder: Path, name: str = "step") -> None:
        self.path, self._pace, self._written = folder / f"{name}.progress", Pace(), 0.0

    def write(self, record: dict[str, Any], at_once: bool) -> None:
        if at_once or time.monotonic() - self._written > _SECONDS_BETWEEN_NOTES:
            self._written = time.monotonic()
            archive.write_text(self.path, json.dumps(record))

    def show(self, activity: str, share: float) -> None:
        how_far = self._pace.how_far(activity, share)
        self.write({"activity": activity, "how_far": how_far}, not how_far)


class Progress(NamedTuple):
    activity: str
    how_far: str  # with the time that is left, if that is known
    done: int
    total: int  # runs, as far as the present round
    failed: int


def is_finished(plan: Plan) -> bool:
    with suppress(OSError):
        return (plan.folder / REPORT).exists() and (plan.work / SUMMARY).stat().st_mtime >= (
            plan.work / STAMP
        ).stat().st_mtime
    return False


def notices_of(plan: Plan) -> list[str]:
    """Returns what the runs so far give the user to know."""
    paths = [round_.file("runs").with_name(NOTICES) for round_ in plan.present_rounds()]
    return [line for path in paths if path.exists() for line in path.read_text("utf-8").splitlines()]


def progress_of(plan: Plan) -> Progress:
    present = plan.present_rounds()
    done, total, tally = 0, 0, Counter[str]()
    for round_ in {round_.host: round_ for round_ in present if "design" in round_.nodes}.values():
        made = tally["made"]
        for path in (plan.work / round_.host).glob("worker-*.progress"):
            tally.update(read_record(path))
        total += round_.runs
        done += round_.runs if round_.has("runs") else min(round_.stored + tally["made"] - made, round_.runs)
    step = {"activity": "writing the report", "how_far": ""}
    if is_finished(plan):
        step["activity"] = "finished"
    elif open_rounds := [round_ for round_ in present if not round_.analysed.exists()]:
        round_ = min(open_rounds, key=lambda round_: round_.has("runs"))
        if round_.has("runs"):
            step |= {"activity": "analysing the runs"} | read_record(Notes(round_.folder).path)
        else:
            step["activity"] = (
                "choosing the next runs"
                if round_.known and not round_.has("design")
                else "running the simulator"
            )
            if done < total and tally["at_work"] and tally["seconds"] > _SECONDS_FOR_A_PACE:
                turns = max((total - done) / tally["at_work"], 1)
                step["how_far"] = f"about {duration(turns * tally['seconds'] / tally['made'])} left"
        if round_.number > 1 or not round_.is_last:
            step["activity"] += f" (round {round_.number})"
    return Progress(**step, done=done, total=total, failed=tally["failed"])
