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

    def withheld(reason: str, remedy: str, **summary: Any) -> Decided:
        return Decided(blank(designs, emulator.method), summary, [Doubt(reason, remedy, tables=[DECISION])])

    columns, needed = runs.in_columns(), [*decision.options, *decision.at_most]
    lacks_one = np.asarray(np.isnan(columns.y[:, np.isin(columns.outputs, needed)]).any(axis=1))
    if not np.isfinite(emulator.centre[np.isin(emulator.outputs, needed)]).all():
        return withheld(
            "Too few runs gave the outputs on which the decision rests.", "Mend those that failed."
        )
    if sample is not None and (
        rare := [name for name, limit in decision.at_most.items() if limit < _RAREST_AFTER_CALIBRATION]
    ):
        return withheld(
            f"After calibration kbsi cannot show that {listing(rare)} is as rare as its limit, so there is no decision.",
            "Declare the calibrated ranges as the inputs' laws and remove the observations, which repeats no run.",
        )
    search = Search(Judge(emulator, study.law.with_seed(), designs, study.settings.seed))
    choice = Choice(search, search.best(), study.settings.level)
    design = designs.named(choice.best.unit)
    in_words = listing(
        f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in design.items()
    )
    if choice.best.shortfall:
        margins = dict(zip(decision.at_most, choice.best.margins, strict=False))
        if not (events := [name for name in choice.active if margins[name] < 0]):
            return withheld(
                "No design was found that keeps the constraints.", "Narrow the chosen inputs' ranges."
            )
        chances = listing(
            f"{name} has a probability of {choice.chance(name)[0]:.2g}, where {decision.at_most[name]:g} is allowed"
            for name in events
        )
        is_in_doubt = choice.is_only_in_doubt
        return withheld(
            f"No design {'is shown to keep' if is_in_doubt else 'keeps'} the limit on {listing(events)}. At the nearest{f', {in_words},' if design else ''} {chances}.",
            "Add runs, which go to that design."
            if is_in_doubt
            else "Widen the chosen inputs' ranges, or raise that limit.",
            in_the_way=events,
        )
    x = designs.placed(search.mean.usual.x, choice.best.unit)[:, : runs.x.shape[1]]
    if (failing := likely_to_fail(runs.x, lacks_one, x).mean()) > _FAILING:
        return withheld(
            f"The simulator would give no value in about {failing:.0%} of the cases at the design that seems best, {in_words}.",
            "Narrow the chosen inputs' ranges to where it runs, or mend it there.",
        )
    table = pd.DataFrame([(emulator.method, *row) for row in choice.rows()], columns=DECISION_COLUMNS)
    summary = {
        "design": design,
        "option": designs.option(choice.best.unit),
        "active": choice.active,
        **choice.trade_off(),
    }
    return Decided(table, summary, [], choice)


def blank(designs: Designs, method: str) -> pd.DataFrame:
    decision = designs.decision
    names = [
        *decision.choose,
        *(decision.options if decision.options[1:] else ()),
        decision.name,
        *decision.at_most,
    ]
    return pd.DataFrame({"method": method, "name": names}).reindex(columns=DECISION_COLUMNS)
