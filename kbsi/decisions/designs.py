"""The designs to choose from. Each is a point of the unit cube, whose last coordinate picks the option."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.base.expressions import Expression, Operand
from kbsi.decisions.declared import Decision
from kbsi.emulators.tilt import distance
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import Discrete, Empirical, Marginal, Value, labels_of

_WIDE = 20  # the ratio of a range's ends from which it is searched in logarithms
_QUANTILES = 33


@dataclass(frozen=True)
class Designs:
    decision: Decision
    law: InputLaw  # the declared one, which gives the ranges
    constraints: Sequence[Expression] = ()  # among the chosen inputs

    def checked(self) -> Designs:
        for j in self.members:
            name, marginal = self.law.names[j], self.law.marginals[j]
            low, inner_low, inner_high, high = marginal.ppf(np.array([0, 1e-10, 1 - 1e-10, 1]))
            if max(inner_low - low, high - inner_high) > 0.02 * (high - low):
                raise InputError(f"{name} has no lowest or no highest value. Give it a uniform law.")
        for tied in self.law.tied:
            if others := (tied - set(self.members) if tied & set(self.members) else ()):
                raise InputError(
                    f"a chosen input is tied to {self.law.names[min(others)]}, which is uncertain. Remove "
                    "that dependence or constraint, or make it an event under at_most."
                )
            if tied <= set(self.members) and not self.constraints:
                raise InputError("chosen inputs can be tied only by constraints. Remove their dependence.")
        return self

    @cached_property
    def members(self) -> list[int]:
        return list(map(self.law.names.index, self.decision.choose))

    @cached_property
    def _levels(self) -> list[Array | None]:
        """Returns the values of each discrete coordinate, and None for a continuous one."""

        def levels(marginal: Marginal) -> Array | None:
            if isinstance(marginal, Discrete):
                return marginal.levels[marginal.probabilities > 0]
            low, high = marginal.ppf(np.array([0.0, 1.0]))
            return None if marginal.continuous else np.unique(np.linspace(low, high, 10**4).round())

        return [*(levels(self.law.marginals[j]) for j in self.members), np.arange(len(self.decision.options))]

    @cached_property
    def is_continuous(self) -> Array:
        return np.array([levels is None for levels in self._levels])

    def _along(self, k: int, unit: Array) -> Array:
        if (levels := self._levels[k]) is not None:
            return np.asarray(levels[np.minimum(unit * len(levels), len(levels) - 1).astype(int)])
        low, high = self._ends[k]
        return np.asarray(low * (high / low) ** unit if 0 < _WIDE * low < high else low + (high - low) * unit)

    @cached_property
    def _ends(self) -> list[list[float]]:
        """Returns each chosen input's range, without the digits by which a law keeps off its ends."""
        ends = (self.law.marginals[j].ppf(np.array([0.0, 1.0])) for j in self.members)
        return [np.round(own, 5 - int(np.log10(np.ptp(own) or 1))).tolist() for own in ends]

    def values(self, unit: Array) -> Array:
        """Returns the chosen inputs' values, and then the option's number."""
        return np.stack([self._along(k, unit[..., k]) for k in range(len(self._levels))], axis=-1)

    def named(self, unit: Array) -> dict[str, Value]:
        return {
            self.law.names[j]: self.law.marginals[j].value(x)
            for j, x in zip(self.members, self.values(unit), strict=False)
        }

    def option(self, unit: Array) -> str:
        return self.decision.options[int(self.values(unit)[-1])]

    def kind(self, unit: Array) -> bytes:
        """Returns what tells a design from those with other discrete values."""
        return self.values(unit)[~self.is_continuous].tobytes()

    def placed(self, x: Array, unit: Array) -> Array:
        """Returns the points with the chosen inputs at a design."""
        x = x.copy()
        x[:, self.members] = self.values(unit)[:-1]
        return x

    @cached_property
    def _anywhere(self) -> Array:
        return self.law.sample(np.full((1, self.law.width), 0.5))

    def slack(self, unit: Array) -> Array:
        """Returns how well a design keeps each constraint. It is negative for one that it breaks."""
        x = self.placed(self._anywhere, unit)
        operands = dict(zip(self.law.names, map(Operand, np.transpose(x)), strict=False))
        results = (constraint.evaluate(operands) for constraint in self.constraints)
        return np.array(
            [-distance(own.region[0], own.region[1:]) if own.region else own.values - 0.5 for own in results]
        ).ravel()

    def neighbours(self, unit: Array) -> Iterator[Array]:
        """Yields the designs with one discrete value changed: to any other label, or by some steps."""
        for k, levels in enumerate(self._levels):
            if levels is None:
                continue
            own = min(int(unit[k] * len(levels)), len(levels) - 1)
            is_ordered = k < len(self.members) and not labels_of(self.law.marginals[self.members[k]])
            steps = (
                np.outer(4 ** np.arange(6), [-1, 1]).ravel() if is_ordered else np.arange(len(levels)) - own
            )
            for level in (level for level in own + steps if 0 <= level < len(levels) and level != own):
                yield np.where(np.arange(len(unit)) == k, (level + 0.5) / len(levels), unit)

    def law_near(self, unit: Array, reach: float) -> InputLaw:
        """Returns the law with each chosen input within that share of its range from a design."""
        marginals = list(self.law.marginals)
        for k, j in enumerate(self.members):
            if isinstance(marginal := marginals[j], Discrete):
                marginals[j] = replace(
                    marginal, probabilities=1.0 * (marginal.levels == self._along(k, unit[k]))
                )
            else:
                ends = np.clip(unit[k] + self.is_continuous[k] * np.array([-reach, reach]), 0, 1)
                marginals[j] = Empirical(self._along(k, np.linspace(ends[0], ends[1], _QUANTILES)))
        blocks = tuple(block for block in self.law.blocks if block.members[0] not in self.members)
        return replace(self.law, marginals=tuple(marginals), blocks=blocks)
