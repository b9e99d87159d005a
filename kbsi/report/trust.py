"""The answer's closing paragraph: how precise the indices are, and where they come from."""

from __future__ import annotations

import numpy as np

from kbsi.base.errors import counted
from kbsi.indices.definitions import TOTAL
from kbsi.methods import METHODS
from kbsi.report.verdict import scope
from kbsi.report.view import View


def trust(view: View) -> str:
    manifest = view.result.manifest
    sentences = [f"How far to trust this: {_precision(view)}.", f"They come from {_source(view)}."]
    if view.leading_index is not TOTAL:
        sentences.append("The total indices are only bounded.")
    sentences += [stop["summary"] for stop in manifest["tolerance"].values() if stop["reached"]]
    if len(comparison := view.result.comparison):
        share = comparison["agree"].mean()
        sentences.append(f"Emulated and direct intervals overlap for {share:.0%} of the indices.")
    if warnings := manifest["warnings"]:
        sentences.append(f"Read the {'warnings' if len(warnings) > 1 else 'warning'} below first.")
    return " ".join(sentences)


def _precision(view: View) -> str:
    index = view.leading_index
    tables = [view.table(name).loc[view.inputs, index.name] for name in view.answered]
    half_width = max(float((each["high"] - each["low"]).max()) for each in tables) / 2
    if half_width >= 0.4:
        return f"some {index.label} indices are hardly known at all"
    return (
        f"the {index.label} indices{scope(view)} are known to ±{max(half_width, 0.001):.2g} or better, "
        f"with {view.study['level']:.0%} confidence"
    )


def _source(view: View) -> str:
    """Returns a phrase that names the method and its runs, and says how well an emulator predicts."""
    manifest = view.result.manifest
    count = manifest["runs"][view.method]
    text = f"{METHODS[view.method].source()} on {counted(count['total'], 'run')}"
    if len(levels := view.study.get("fidelity", {}).get("levels", [])) > 1:
        text += f", {levels[-1]['runs']:,} of them at the last level"
    if count["failed"]:
        text += f" ({count['failed']:,} failed)"
    scores = manifest["emulators"].get(view.method, {})
    if q2 := [score["q2"] for name, score in scores.items() if name not in manifest["withheld"]["outputs"]]:
        percent = max(np.floor(1000 * np.nanmin([*q2, 1])) / 10, 0)
        text += f", which predicts {percent:g}% of the variance of unseen runs"
        if len(q2) > 1:
            text += " for its hardest output"
        if manifest["unvisited"]["share"] or count["reused"]:
            text += ", if they are like these"
    return text
