"""The joint law of the inputs, written as (X_u, Z) for each input or group u."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.inputs.constraints import Constraints
from kbsi.inputs.dependence import Copula, DependencyModel
from kbsi.inputs.marginals import Discrete, Fixed, Level, Marginal, Value, labels_of

SEED = "seed"  # the hidden input of a stochastic simulator
_UNMOVED = 1e-2  # of an input's standard deviation: the rounding that a table's exact relation may have


@dataclass(frozen=True)
class InputSubset:
    """Some inputs X_u, and with them a Z that is independent of X_u and holds all other randomness."""

    name: str  # empty for one that only an index's definition asks for
    members: tuple[int, ...]
    last: bool = False  # u comes last in the dependency model: the "independent" indices
    independent_of_rest: bool = True  # so that Z is simply the other inputs
    interaction: bool = False  # of two inputs: its first-order AF is what neither of them does alone

    def under(self, law: InputLaw) -> InputSubset:
        """Returns the subset under a law that may tie it to more inputs."""
        is_free = self.interaction or law.subset("", self.members, False).independent_of_rest
        return replace(self, independent_of_rest=self.independent_of_rest and is_free)


@dataclass(frozen=True)
class InputLaw:
    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    dependence: Copula | DependencyModel | None = None
    seeded: bool = False  # the last input is the simulator's seed
    constraints: Constraints | None = None

    @property
    def d(self) -> int:
        return len(self.names)

    @property
    def varying(self) -> list[int]:
        """Returns the inputs that are not fixed. Only these have indices."""
        return [j for j, marginal in enumerate(self.marginals) if not isinstance(marginal, Fixed)]

    @property
    def level(self) -> Level | None:
        """Returns the marginal of the fidelity level, or None. It is the last input, but for a seed."""
        last = self.marginals[-1 - self.seeded]
        return last if isinstance(last, Level) else None

    def ranks(self, x: Array) -> Array:
        """Returns how many levels below the last each run is."""
        if not self.level:
            return np.zeros(len(x), int)
        return np.asarray((x[:, self.d - 1 - self.seeded, None] == self.level.levels[::-1]).argmax(axis=1))

    @property
    def width(self) -> int:
        """Returns the number of unit coordinates from which one point is drawn.

        A user's dependency model needs separate ones to draw the given inputs.
        """
        return 2 * self.d if callable(self.dependence) else self.d

    @property
    def combinations(self) -> float:
        marginals = (self.marginals[j] for j in self.varying)
        return math.prod(len(m.values) if isinstance(m, Discrete) else math.inf for m in marginals)

    @property
    def copulas(self) -> Sequence[Copula]:
        return self.dependence.blocks if isinstance(self.dependence, Copula) else []

    @property
    def blocks(self) -> list[set[int]]:
        """Returns the sets of inputs that depend on one another."""
        if callable(self.dependence):
            return [set(range(self.d - self.seeded))]
        return [set(copula.members) for copula in self.copulas]

    def without_seed(self) -> InputLaw:
        if not self.seeded:
            return self
        return replace(self, names=self.names[:-1], marginals=self.marginals[:-1], seeded=False)

    def subsets(self, groups: Mapping[str, Sequence[str]]) -> list[InputSubset]:
        """Returns a subset for each input and group. A dependent one comes twice: first and last."""
        subsets: list[InputSubset] = []
        for name, names in ({self.names[j]: [self.names[j]] for j in self.varying} | dict(groups)).items():
            members = [self.names.index(member) for member in names]
            subsets += dict.fromkeys(self.subset(name, members, last) for last in (False, True))
        return subsets

    def subset(self, name: str, members: Sequence[int], last: bool) -> InputSubset:
        independent = all(block.isdisjoint(members) or block.issubset(members) for block in self.blocks)
        return InputSubset(name, tuple(sorted(members)), last and not independent, independent)

    def sample(self, unit: Array) -> Array:
        return self._combine(range(self.d), unit, unit)

    def points(self, subset: InputSubset, for_u: Array, for_z: Array) -> Array:
        """Returns the inputs at X_u and Z, each drawn from its own unit coordinates. The two broadcast."""
        if subset.independent_of_rest:
            return np.where(self.mask(subset), self.sample(for_u), self.sample(for_z))
        if subset.last:
            return self._combine(self._others(subset), for_z, for_u)
        return self._combine(subset.members, for_u, for_z)

    def can_redraw(self, subset: InputSubset) -> bool:
        """Tells whether the Z behind a run can be found. A user's dependency model cannot be inverted."""
        return subset.independent_of_rest or subset.last or isinstance(self.dependence, Copula)

    def redraw(self, subset: InputSubset, x: Array, for_u: Array) -> Array:
        """Returns the runs x with a fresh X_u and the same Z."""
        if subset.independent_of_rest:
            return np.where(self.mask(subset), self.sample(for_u), x)
        others = self._others(subset)
        if not isinstance(self.dependence, Copula):
            return self._complete(others, x, for_u[:, self.d :])
        given = others if subset.last else subset.members
        for_z = self.dependence.innovations(given, self.unit(x))
        tied = [block for block in self.blocks if not (subset.last or block.isdisjoint(given))]
        moved = list(set(subset.members).union(*tied))
        redrawn = x.copy()
        redrawn[:, moved] = self.points(subset, for_u, for_z)[:, moved]
        if not self.constraints:
            return redrawn
        redrawn = self.constraints.applied(redrawn, given)
        return np.where(abs(redrawn - x) < _UNMOVED * self.constraints.scales, x, redrawn)

    def unit(self, x: Array) -> Array:
        """Returns each value's cumulative probability under its own marginal."""
        return np.column_stack([marginal.cdf(x[:, j]) for j, marginal in enumerate(self.marginals)])

    def mask(self, subset: InputSubset) -> Array:
        return np.isin(np.arange(self.d), subset.members)

    def values(self, row: Array) -> dict[str, Value]:
        return {name: law.value(x) for name, law, x in zip(self.names, self.marginals, row, strict=True)}

    def point(self, values: Mapping[str, Value]) -> Array | None:
        """Inverts `values`. Returns None if the names, or the kinds of their values, are not this law's."""
        if set(values) != set(self.names):
            return None
        row = []
        for name, marginal in zip(self.names, self.marginals, strict=True):
            value = values[name]
            labels = labels_of(marginal)
            if isinstance(marginal, Level) and value in marginal.values:
                value = marginal.levels[marginal.values.index(value)]
            fits = value in labels if labels else not isinstance(value, str)
            if not fits:
                return None
            row.append(labels.index(str(value)) if labels else float(value))
        return np.array(row, float)

    def contains(self, x: Array) -> Array:
        """Tells for each point whether every input is within its range, or at one of its levels."""
        return np.all([marginal.contains(x[:, j]) for j, marginal in enumerate(self.marginals)], axis=0)

    def rounded(self, x: Array) -> Array:
        """Returns the points without their last bits, which vary with the processor and the libraries."""
        unit = np.array([1 << marginal.spare_bits for marginal in self.marginals], np.uint64)
        bits = np.ascontiguousarray(x, float).view(np.uint64)
        return np.asarray(((bits + unit // 2) & ~(unit - 1)).view(float))

    def _others(self, subset: InputSubset) -> list[int]:
        return [j for j in range(self.d) if j not in subset.members]

    def _combine(self, given: Sequence[int], for_given: Array, for_rest: Array) -> Array:
        shape = np.broadcast_shapes(for_given.shape, for_rest.shape)[:-1]
        coupled = {}
        if isinstance(self.dependence, Copula):
            coupled = self.dependence.couple(given, for_given, for_rest)
        x = np.empty((*shape, self.d))
        for j, marginal in enumerate(self.marginals):
            x[..., j] = marginal.ppf(coupled.get(j, (for_given if j in given else for_rest)[..., j]))
        x = self._constrained(x, given)
        if not callable(self.dependence):
            return x
        first, second = (
            np.broadcast_to(u, (*shape, self.width)).reshape(-1, self.width) for u in (for_given, for_rest)
        )
        flat = x.reshape(-1, self.d)
        if len(given) > 1:
            flat = self._complete(given[:1], flat, first)
        return self._complete(given, flat, second[:, self.d :]).reshape(x.shape)

    def _constrained(self, x: Array, given: Sequence[int]) -> Array:
        """Returns x moved onto the constraints, with each input kept in its range."""
        if not self.constraints:
            return x
        x = self.constraints.applied(x, given)
        for j in np.flatnonzero(self.constraints.coefficients.any(axis=0)):
            x[..., j] = np.clip(x[..., j], *self.marginals[j].ppf(np.array([0.0, 1.0])))
        return x

    def _complete(self, given: Sequence[int], x: Array, innovations: Array) -> Array:
        """Returns x with all but the given inputs replaced through the user's dependency model."""
        assert callable(self.dependence)
        real = range(self.d - self.seeded)
        known, rest = [j for j in real if j in given], [j for j in real if j not in given]
        if not rest:
            return x
        names = tuple(self.names[j] for j in known)
        others = np.asarray(self.dependence(names, x[:, known], innovations[:, rest]), float)
        if (
            others.shape[:1] != (len(x),)
            or others.size != len(x) * len(rest)
            or not np.isfinite(others).all()
        ):
            raise InputError(
                f"dependence: given {names}, the model must return finite values of the other inputs, of "
                f"shape {(len(x), len(rest))}. It returned shape {others.shape}."
            )
        completed = x.copy()
        completed[:, rest] = others.reshape(len(x), -1)
        return completed
