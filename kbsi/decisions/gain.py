"""What a measurement would gain: the least expected cost now, less its mean once the reading is known.

Given a reading, a design's cost and its distances to the events have the means that a regression finds. A
quantile lies as many residual standard deviations from that mean as it does at the best design.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from kbsi.base.arrays import Array
from kbsi.conditions.sensors import INNER, Regression
from kbsi.conditions.worth import Draw
from kbsi.decisions.judging import Judge

_RESOLVED = 0.02  # the smallest share whose quantile the plain points show
_BETWEEN, _MOST_VALUES = 200, 2**17  # designs along the ladder; and readings times designs


@dataclass(frozen=True, eq=False)
class Gain:
    mean: Judge
    paths: Judge
    best: Array
    ladder: list[Array]  # designs of rising safety, between which all values are interpolated
    others: list[Array]
    slack: Array  # the best design's margins to the limits, in their own units
    _values: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @cached_property
    def _mixtures(self) -> Array:
        """Returns each design on offer as a mixture of those that are evaluated."""
        own = np.eye(1 + len(self.ladder) + len(self.others))
        rungs = np.arange(len(self.ladder))
        if not len(rungs):
            return own
        places = np.linspace(0, rungs[-1], _BETWEEN)
        return np.vstack([own, np.maximum(1 - abs(places[:, None] - rungs), 0) @ own[1 + rungs]])

    def _at(self, draw: Draw) -> Array:
        """Returns the cost and then the distances, (N, 1 + limits, designs). Sensors share their points."""
        if id(draw.x) not in self._values:
            judge, units = (
                self.mean if draw.path is None else self.paths,
                [self.best, *self.ladder, *self.others],
            )
            by_design = [
                [
                    judge.values(name, judge.designs.placed(draw.x, unit))
                    for name in (judge.designs.option(unit), *judge.limits)
                ]
                for unit in units
            ]
            self._values[id(draw.x)] = draw.x, np.transpose(by_design, (2, 3, 1, 0))
        return np.asarray(self._values[id(draw.x)][1][draw.path or 0])

    def _shapes(self, values: Array) -> Array:
        """Returns the standardised quantiles of the cost and the distances, which are (N, 1 + limits).

        One that the points cannot resolve is scaled up from one that they can, as a skew would be.
        """
        decision = self.mean.designs.decision
        share = decision.objective.quantile or 0.5
        shares = np.array([share if decision.minimise else 1 - share, *decision.at_most.values()])
        resolved = shares.clip(_RESOLVED, 1 - _RESOLVED)
        factors = np.where(shares == resolved, 1, (ndtri(shares) ** 2 - 1) / (ndtri(_RESOLVED) ** 2 - 1))
        factors[0] *= bool(decision.objective.quantile)
        quantiles = np.array(list(map(np.quantile, values.T, resolved)))
        return np.asarray(factors * (quantiles - values.mean(axis=0)) / (values.std(axis=0) + 1e-70))

    def __call__(self, draw: Draw) -> Array:
        values = self._at(draw)
        cost = self.mean.cost_of(values[None, :, 0, 0])
        spreads = values[..., 0].std(axis=0)
        multiples = (np.append(cost, self.slack) - values[..., 0].mean(axis=0)) / np.where(
            spreads > 0, spreads, 1
        )
        is_first = np.arange(len(values)) % INNER < INNER // 2

        def expected_cost(regression: Regression) -> float:
            """Half of the points choose and the others value that choice, since noise has a lowest value."""
            halves, costs = [], []
            for rows in (is_first, ~is_first):
                means = regression.means(values.reshape(len(values), -1), np.flatnonzero(rows)).reshape(
                    values.shape
                )
                left = np.sqrt(np.mean((values - means) ** 2, axis=0))
                some = regression.distinct(_MOST_VALUES // len(self._mixtures))
                own = multiples + self._shapes((values - means)[..., 0]) - self._shapes(values[..., 0])
                halves.append((means[some] + own[:, None] * left) @ self._mixtures.T)
            for choosing, valuing in (halves, halves[::-1]):
                shortfalls = np.sum(-choosing[:, 1:].clip(max=0) / (spreads[1:, None] + 1e-70), axis=1)
                is_allowed = shortfalls <= shortfalls.min(axis=1, keepdims=True)
                chosen = np.where(is_allowed, choosing[:, 0], np.inf).argmin(axis=1)
                # What all designs share at a reading would only add noise.
                costs.append(valuing[np.arange(len(chosen)), 0, chosen] - valuing[:, 0, 0])
            return float(np.mean(costs) + own[0] * left[0, 0])

        return np.array(
            [expected_cost(Regression(np.ones((len(values), 1)))) - expected_cost(draw.regression)]
        )
