"""How far an output's leading input depends on the declared spreads.

Each input that matters is drawn in towards its median, by ever smaller factors, until another input has the
largest total Sobol' index. The emulator's mean gives those indices, at the same points for every factor.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kbsi.base.arrays import Array, generator
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.events import probability
from kbsi.inputs.dependence import Copula
from kbsi.inputs.law import InputLaw
from kbsi.inputs.sequences import sobol_pairs

_FACTORS = np.array([1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.22, 0.15, 0.1])
_POINTS, _FOR_THE_FACTOR = 2**9, 16  # for the search, and so many times more where it found a change
_FEWEST_CHANGES = 4  # of an event's outcome among the points, for an index to count


class Change(NamedTuple):
    input: int  # whose spread is multiplied
    factor: float
    leader: int  # from then on


def scalable(law: InputLaw) -> set[int]:
    """Returns the inputs with a spread of their own, which no constraint or sum of fractions sets."""
    bound = {j for block in law.blocks if not isinstance(block, Copula) for j in block.members}
    return {j for j in law.varying if law.marginals[j].continuous and j not in bound}


@dataclass
class Leaders:
    """The search for some outputs, which need the same regressors."""

    emulator: Emulator
    law: InputLaw
    seed: int
    weights: Mapping[str, Array]  # by output: what each of the emulator's columns counts in its variance
    ranked: Mapping[str, Sequence[int]]  # by output: the inputs that could lead it, with its leader first

    def changes(self) -> dict[str, Change]:
        """Returns the change that the factor nearest to 1 brings about, for each output that has one."""
        rough = self._size
        found: dict[str, Change] = {}
        for step, factor in enumerate(_FACTORS[1:], 1):
            still_open = [name for name in self.ranked if name not in found]
            for j in sorted({j for name in still_open for j in self.ranked[name]} & scalable(self.law)):
                concerned = [name for name in still_open if j in self.ranked[name]]
                for name, totals in self._totals(concerned, j, factor, rough).items():
                    if totals.argmax() and (change := self._refined(name, j, step)):
                        found[name] = max(found.get(name, change), change, key=lambda each: each.factor)
        return found

    def _refined(self, name: str, j: int, step: int) -> Change | None:
        """Returns where the leader's margin crosses zero, if more points confirm that by this step."""
        size = self._size * _FOR_THE_FACTOR
        after = self._totals([name], j, _FACTORS[step], size)[name]
        if not (rival := int(after.argmax())):
            return None
        while True:
            before = self._totals([name], j, _FACTORS[step - 1], size)[name]
            if before[0] > before[rival]:
                break
            if step == 1:  # the two cannot be told apart as it is
                return Change(j, 1.0, self.ranked[name][rival])
            step, after = step - 1, before
        margins = [np.sqrt(totals[0]) - np.sqrt(totals[rival]) for totals in (after, before)]
        factor = float(np.interp(0, margins, _FACTORS[[step, step - 1]]))
        return Change(j, factor, self.ranked[name][rival])

    def _totals(self, names: Sequence[str], j: int, factor: float, size: int) -> dict[str, Array]:
        """Returns the total variances of each output's ranked inputs, with input j drawn in by the factor."""
        median = self.law.marginals[j].ppf(np.array(0.5))

        def values(x: Array) -> Array:
            x = x[:size].copy()
            x[:, j] = median + factor * (x[:, j] - median)
            return self._columns(x)

        squares, unmixed = {}, values(self._plain)
        for i in {i for name in names for i in self.ranked[name]}:
            a, mixed = self._mixes[i]
            squares[i] = np.sum((values(mixed) - (unmixed if a is self._plain else values(a))) ** 2, axis=0)
        found = {}
        for name in names:
            totals = np.array([squares[i] @ self.weights[name] for i in self.ranked[name]])
            found[name] = totals * (name not in self.emulator.events or totals.max() >= _FEWEST_CHANGES)
        return found

    def _columns(self, x: Array) -> Array:
        emulator = self.emulator
        y = self._mean(x)
        for name in self.ranked.keys() & emulator.events.keys():
            column = emulator.outputs.index(name)
            y[:, column] = probability(y[:, column], emulator.events[name])
        return np.asarray(np.nan_to_num(y))

    @cached_property
    def _mean(self) -> Callable[[Array], Array]:
        return self.emulator.mean_of(np.any(list(self.weights.values()), axis=0))

    @property
    def _size(self) -> int:
        return _POINTS * (4 if self.ranked.keys() & self.emulator.events.keys() else 1)

    @cached_property
    def _units(self) -> tuple[Array, Array]:
        return sobol_pairs(self.law.width, self._size * _FOR_THE_FACTOR, generator(self.seed, "robustness"))

    @cached_property
    def _plain(self) -> Array:
        return self.law.sample(self._units[0])

    @cached_property
    def _mixes(self) -> dict[int, tuple[Array, Array]]:
        """Returns, for each ranked input, two samples that differ only in its X_u."""
        mixes = {}
        for i in {i for ranked in self.ranked.values() for i in ranked}:
            subset = self.law.subset("", [i], False)
            a, mixed = (self.law.points(subset, self._units[u], self._units[0]) for u in (0, 1))
            mixes[i] = (self._plain if subset.independent_of_rest else a, mixed)
        return mixes
