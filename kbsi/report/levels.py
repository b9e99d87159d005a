"""What the answer says of a simulator's cheaper levels."""

from __future__ import annotations

import numpy as np

from kbsi.base.errors import listing
from kbsi.report.view import View


def on_the_levels(view: View) -> list[str]:
    scores = view.result.manifest["emulators"].get(view.method, {})
    found = {name: each["fidelity"] for name, each in scores.items() if each.get("fidelity")}
    if not found:
        return []
    fidelity = view.study["fidelity"]
    names = [f"{fidelity['name']} = {each['value']}" for each in fidelity["levels"]]
    helped = [each for each in found.values() if each["helped"]]
    correlation = np.median([each["correlation"] for each in found.values()])
    text = (
        f"The results are those of {names[-1]}. The level {names[-2]} follows it with a "
        f"{'median ' if len(found) > 1 else ''}correlation of {min(correlation, 0.999):.3f}"
    )
    if not helped:
        return [
            f"{text}. It did not help, so the cheaper runs were left out. Spend further runs on {names[-1]}."
        ]
    gain = 1 / np.median([each["error_ratio"] for each in helped])
    text += (
        f", and makes the emulator about {gain:.2g} times as precise."
        if gain < 99
        else ", and makes the emulator far more precise."
    )
    if unhelped := [name for name, each in found.items() if not each["helped"]]:
        text += f" It did not help for {listing(unhelped)}."
    # A level's squared error is taken to fall as one over its runs.
    gains = np.mean([each["errors"] for each in found.values()], axis=0) / [
        each["runs"] for each in fidelity["levels"]
    ]
    if all("time" in each for each in fidelity["levels"]):
        best = int(np.argmax(gains / [each["time"] for each in fidelity["levels"]]))
        return [f"{text} For their time, further runs do most at {names[best]}."]
    best = int(np.argmax(gains[:-1]))
    if gains[best] >= gains[-1]:
        return [f"{text} Further runs do most at {names[best]}."]
    worth = float(f"{min(gains[-1] / gains[best], 1e6):.2g}")
    return [
        f"{text} Spend further runs on {names[-1]}, unless one of them costs more than {worth:,.10g} runs of "
        f"{names[best]}."
    ]
