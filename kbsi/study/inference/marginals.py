"""One column's law."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import listing
from kbsi.inputs.estimation import continuous_law
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import Discrete

_FEW_LEVELS = 12


def are_few(levels: Array, values: Array) -> bool:
    return len(levels) <= min(_FEW_LEVELS, len(values) / 3)


def observed_law(values: Array, swept: bool = False) -> dict[str, Any]:
    """Returns the law of the values, as a study file would declare it.

    The baseline of a `swept` input counts once, like any other value.
    """
    levels, counts = np.unique(values, return_counts=True)
    if values.dtype != object and not are_few(levels, values):
        return continuous_law(levels if swept else values, "empirical")
    whole = values.dtype != object and bool(np.all((levels == np.round(levels)) & (abs(levels) < 2**53)))
    counts = np.ones_like(counts) if swept else counts
    return {
        "distribution": "categorical",
        "values": (levels.astype(np.int64) if whole else levels).tolist(),
        "probabilities": (counts / counts.sum()).tolist(),
    }


def coverage_warnings(law: InputLaw, x: Array, declared: Sequence[str]) -> list[str]:
    beyond, gapped = [], []
    for name in declared:
        marginal, values = law.marginals[law.names.index(name)], x[:, law.names.index(name)]
        if isinstance(marginal, Discrete):
            missed = marginal.probabilities[~np.isin(marginal.levels, values)].sum()
        else:
            missed = 1 - np.ptp(marginal.cdf(np.array([values.min(), values.max()])))
            if are_few(levels := np.unique(values), values):
                gapped.append(f"{name} ({len(levels)} values)")
        if missed > max(0.02, 8 / len(values)):  # a sample of the law itself leaves 2 / runs, on average
            beyond.append(f"{name} ({missed:.0%} of its probability)")
    warnings = []
    if beyond:
        warnings.append(
            f"The declared law reaches beyond the runs for {listing(beyond)}. The emulator extrapolates "
            "there, so the indices may be wrong. Narrow the law, or add runs."
        )
    if gapped:
        warnings.append(
            f"The declared law is continuous, but the runs hold few values of {listing(gapped)}. The "
            "emulator guesses between them, which its Q² does not show. Add runs there, or declare no law, "
            "to get the indices for these values alone."
        )
    return warnings
