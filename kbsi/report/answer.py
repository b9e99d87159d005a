"""The answer in words. A decision leads, then what holds after calibration, and the ranking follows."""

from __future__ import annotations

from kbsi.base.errors import listing
from kbsi.conditions.observations import OBSERVATIONS
from kbsi.decisions.declared import DECISION
from kbsi.report.conditions import on_the_observations, range_in_words
from kbsi.report.decision import on_the_decision
from kbsi.report.notation import quantity
from kbsi.report.trust import trust
from kbsi.report.verdict import on_one_output, verdict
from kbsi.report.view import View
from kbsi.report.worth import on_the_worth

_MOST_FORECASTS = 4


def answer(view: View) -> list[str]:
    """Returns the answer's paragraphs."""
    under = view.result.manifest.get("under")
    opening = [f"These results hold {listing(under, 12)}."] if under else []
    opening += on_the_decision(view)
    closing = [] if view.known.empty else [trust(view)]
    further = [
        *on_the_observations(view),
        *on_the_worth(view, forecasts(view) if view.study.get("measurable") else []),
    ]
    if not (after := view.calibrated):
        ranking = verdict(view)
        if view.study.get(DECISION, {}).get("choose"):
            ranking = [" ".join(["Over all the designs, as if they were drawn by lot:", *ranking])]
        return [*opening, *ranking, *further, *closing]
    leading = [_after_calibration(view, after, name) for name in forecasts(view)]
    return [
        *opening,
        *filter(None, leading),
        *further,
        " ".join(["Before calibration:", *verdict(view)]),
        *closing,
    ]


def forecasts(view: View) -> list[str]:
    """Returns the outputs that a study is about: its events, and then those that it does not measure."""
    keys = [*view.study.get(OBSERVATIONS, {}), *view.study.get("measurable", {})]
    measured = {key.partition("[")[0].casefold() for key in keys}
    quantities = [name for name in view.wholes if name.partition("[")[0].casefold() not in measured]
    return ([*view.events, *quantities] or view.wholes)[:_MOST_FORECASTS]


def _after_calibration(before: View, after: View, name: str) -> str:
    old, new = (view.measure("outputs", name).set_index("statistic") for view in (before, after))
    sentences = []
    if name in before.events and len(new):
        estimate, interval = quantity(*new.loc["mean", ["estimate", "low", "high"]])
        earlier = (
            f" Before, it was {quantity(*old.loc['mean', ['estimate', 'low', 'high']])[0]}."
            if len(old)
            else ""
        )
        sentences.append(f"the event {name} has a probability of {estimate} ({interval}).{earlier}")
    elif {"q05", "q95"} <= {*old.index} & {*new.index}:
        was, now = (
            f"{range_in_words(*rows.loc[['q05', 'q95'], 'estimate'])} {before.noted(name, 'unit')}".rstrip()
            for rows in (old, new)
        )
        sentences.append(f"{name} is {now}, with 90% probability. Before, it was {was}.")
    if name in (*after.outputs, *after.wholes):
        sentences.append(on_one_output(after, name).replace("matters most", "now matters most", 1))
    return f"After calibration: {' '.join(sentences)}" if sentences else ""
