"""A study's decision, on one method's emulator."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from kbsi.base.arrays import Array
from kbsi.base.doubts import Doubt
from kbsi.base.errors import listing
from kbsi.decisions.choice import DECISION_COLUMNS, Choice
from kbsi.decisions.declared import DECISION
from kbsi.decisions.designs import Designs
from kbsi.decisions.judging import Judge
from kbsi.decisions.search import Search
from kbsi.emulators.emulator import Emulator
from kbsi.simulators.failures import likely_to_fail
from kbsi.simulators.runs import Runs
from kbsi.study.study import Study

_RAREST_AFTER_CALIBRATION = 1e-3  # the law is then fitted to a sample, and has no tails beyond it
_FAILING = 0.01  # of the points at a design, from which the simulator counts as failing there


@dataclass(frozen=True)
class Decided:
    table: pd.DataFrame
    summary: dict[str, Any]  # for the manifest
    doubts: list[Doubt] = field(default_factory=list)
    choice: Choice | None = None  # if it stands


def decided(study: Study, designs: Designs, emulator: Emulator, runs: Runs, sample: Array | None) -> Decided:
    """`sample` is one of the true law, if the study's was only fitted to it."""
    decision = designs.decision
    needed = [*decision.options, *decision.at_most]

    def withheld(reason: str, **summary: Any) -> Decided:
        return Decided(blank(designs, emulator.method), summary, [Doubt(reason, "", tables=[DECISION])])

    if not np.isfinite(emulator.centre[np.isin(emulator.outputs, needed)]).all():
        return withheld("Too few runs gave the outputs on which the decision rests. Mend those that failed.")
    rare = [name for name, limit in decision.at_most.items() if limit < _RAREST_AFTER_CALIBRATION]
    if rare and sample is not None:
        return withheld(
            f"After calibration kbsi cannot show that {listing(rare)} keeps so low a limit. For a decision, "
            "declare the calibrated laws and remove the observations, which repeats no run."
        )
    search = Search(Judge(emulator, study.law.with_seed(), designs, study.settings.seed))
    choice = Choice(search, search.best(), study.settings.level)
    unit = choice.best.unit
    if choice.best.shortfall:
        return withheld(_why_none(choice), in_the_way=choice.in_the_way)
    columns = runs.in_columns()
    lacks_one = np.asarray(np.isnan(columns.y[:, np.isin(columns.outputs, needed)]).any(axis=1))
    x = designs.placed(search.mean.usual.x, unit)[:, : runs.x.shape[1]]
    if (failing := likely_to_fail(runs.x, lacks_one, x).mean()) > _FAILING:
        return withheld(
            f"At the design that seems best{_in_words(choice)} the simulator would give no value in about "
            f"{failing:.0%} of the cases. Narrow the ranges to where it runs, or mend it there."
        )
    table = pd.DataFrame([(emulator.method, *row) for row in choice.rows()], columns=DECISION_COLUMNS)
    summary = {"design": designs.named(unit), "option": designs.option(unit), "active": choice.active}
    return Decided(table, summary | choice.trade_off(), [], choice)


def _why_none(choice: Choice) -> str:
    if not (events := choice.in_the_way):
        return "No design was found that keeps the constraints. Narrow the chosen inputs' ranges."
    limits = choice.search.mean.limits
    chances = listing(
        f"{name} has a probability of {choice.chance(name)[0]:.2g} where {limits[name]:g} is allowed"
        for name in events
    )
    nearest = f"the limit on {listing(events)}. At the nearest{_in_words(choice)} {chances}."
    if choice.is_only_in_doubt:
        return f"No design is shown to keep {nearest} Add runs, which go to that design."
    return f"No design keeps {nearest} Widen the chosen inputs' ranges, or raise that limit."


def _in_words(choice: Choice) -> str:
    """Returns the design between commas, or only a comma if it is just an option."""
    design = choice.search.mean.designs.named(choice.best.unit)
    values = [f"{name} = {x:.4g}" if isinstance(x, float) else f"{name} = {x}" for name, x in design.items()]
    return f", {listing(values, 12)}," if values else ","


def blank(designs: Designs, method: str) -> pd.DataFrame:
    decision = designs.decision
    names = [
        *decision.choose,
        *(decision.options if decision.options[1:] else ()),
        decision.name,
        *decision.at_most,
    ]
    return pd.DataFrame({"method": method, "name": names}).reindex(columns=DECISION_COLUMNS)
