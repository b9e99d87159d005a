"""What the answer says of a simulator's cheaper levels."""

from __future__ import annotations

from typing import Any

import numpy as np

from kbsi.base.errors import listing
from kbsi.report.view import View

Summary = dict[str, Any]  # of one output, from `LevelFits.summary`


def on_the_levels(view: View) -> list[str]:
    outputs = view.result.manifest["emulators"].get(view.method, {})
    summaries = {name: each["fidelity"] for name, each in outputs.items() if each.get("fidelity")}
    if not summaries:
        return []
    fidelity = view.study["fidelity"]
    names = [f"{fidelity['name']} = {each['value']}" for each in fidelity["levels"]]
    correlation = min(np.median([each["correlation"] for each in summaries.values()]), 0.999)
    kind = "median correlation" if len(summaries) > 1 else "correlation"
    opening = (
        f"The results are those of {names[-1]}. The level {names[-2]} follows it with a {kind} of "
        f"{correlation:.3f}"
    )
    ratios = [each["error_ratio"] for each in summaries.values() if each["helped"]]
    if not ratios:
        advice = f"Spend further runs on {names[-1]}."
        return [f"{opening}. It did not help, so the cheaper runs were left out. {advice}"]
    gain = 1 / np.median(ratios)
    precision = f"about {gain:.2g} times as precise" if gain < 99 else "far more precise"
    sentences = [f"{opening}, and makes the emulator {precision}."]
    if unhelped := [name for name, each in summaries.items() if not each["helped"]]:
        sentences.append(f"It did not help for {listing(unhelped)}.")
    sentences.append(_on_further_runs(list(summaries.values()), fidelity["levels"], names))
    return [" ".join(sentences)]


def _on_further_runs(summaries: list[Summary], levels: list[dict[str, Any]], names: list[str]) -> str:
    """Returns where further runs do most. A level's squared error is taken to fall as one over its runs."""
    gains = np.mean([each["errors"] for each in summaries], axis=0) / [each["runs"] for each in levels]
    if all("time" in each for each in levels):
        best = int(np.argmax(gains / [each["time"] for each in levels]))
        return f"For their time, further runs do most at {names[best]}."
    best = int(np.argmax(gains[:-1]))
    if gains[best] >= gains[-1]:
        return f"Further runs do most at {names[best]}."
    worth = float(f"{min(gains[-1] / gains[best], 1e6):.2g}")
    return (
        f"Spend further runs on {names[-1]}, unless one of them costs more than {worth:,.10g} runs of "
        f"{names[best]}."
    )
