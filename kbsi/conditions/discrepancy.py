"""What the readings tell of their own errors, and of how reality departs from the simulator."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.conditions.likelihood import Likelihood


class Discrepancies:
    """A form of each record's errors for each of the points x, which are a sample given the observations."""

    def __init__(self, likelihood: Likelihood, x: Array, seed: int) -> None:
        self._likelihood, self._rng = likelihood, generator(seed, "forms")
        self._drawn = list(likelihood.forms_drawn(x, self._rng))

    def summary(self) -> dict[str, dict[str, Any]]:
        """Returns, by output, the chances of correlated errors and of a discrepancy, and any inferred std."""
        summary = {}
        for term, numbers, scales in self._drawn:
            _, shares, _, sizes, _ = np.array(term.errors.forms)[numbers].T
            own = {"correlated": float(np.mean(shares > 0)), "discrepancy": float(np.mean(sizes > 0))}
            if not term.record.has_a_size:
                own["std"] = float(np.median(scales) * np.median(term.errors.std))
            summary[term.record.name] = own
        return summary

    def of(self, name: str, y: Array) -> Callable[[Array], Array] | None:
        """Returns a function that draws an output's discrepancy at any coordinates, (N, places), or None.

        `y` holds the emulator's columns at the first N points.
        """
        drawn = [
            own for own in self._drawn if own[0].record.name == name and own[0].record.places is not None
        ]
        if not drawn:
            return None
        observed, (term, numbers, scales) = self._likelihood.observed, drawn[0]
        rows, numbers = term.record.rows, numbers[: len(y)]
        used = observed.matrix.any(axis=1)  # another column may lack values
        residuals = (observed.values - observed.offsets)[rows] - y[:, used] @ observed.matrix[used][:, rows]
        normal_scores = scales[: len(y), None] * self._rng.standard_normal((len(y), 1))

        def at(coordinates: Array) -> Array:
            values = np.zeros((len(y), len(coordinates)))
            for number in (number for number in np.unique(numbers) if term.errors.forms[number].size):
                own = numbers == number
                mean, std = term.errors.discrepancy(number, residuals[own], term.record.scaled(coordinates))
                values[own] = mean + std * normal_scores[own]
            return values

        return at
