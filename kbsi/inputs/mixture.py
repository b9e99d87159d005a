"""A Gaussian mixture on the inputs' normal scores, for curved, constrained and clustered samples."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from kbsi.base.arrays import Array
from kbsi.inputs.dependence import Copula
from kbsi.inputs.marginals import EDGE, Discrete, Marginal

_MOST_COMPONENTS, _ROWS_BY_DIMENSION = 16, 4
_LEAST_VARIANCE = 1e-4  # of a component, in any direction of the normal scores
# For each parameter, in twice the log likelihood. Akaike's 2 lets a component settle on a few rows, and the
# BIC's log(rows) leaves a curve too coarse.
_PENALTY = 3.0
_AT_A_LEVEL = 1e-7  # the variance of a score that stands for a level
_PATIENCE = 3  # larger mixtures that are tried without a gain
_SCORE_TOLERANCE, _MOST_STEPS = 1e-4, 40


@dataclass(frozen=True)
class MixtureCopula(Copula):
    """A Gaussian mixture on the members' normal scores.

    Its own marginals are only near the standard normal law, and so correct the inputs' marginals.
    """

    members: tuple[int, ...]
    weights: Array  # (components,)
    means: Array  # (components, members)
    covariances: Array  # (components, members, members)

    def couple(self, given: Sequence[int], for_given: Array, for_rest: Array) -> dict[int, Array]:
        scores: dict[int, Array] = {}
        for j, conditional in self._conditionals(given, scores):
            scores[j] = _quantile((for_given if j in given else for_rest)[..., j], *conditional)
        return {j: special.ndtr(score) for j, score in scores.items()}

    def innovations(self, given: Sequence[int], unit: Array) -> Array:
        scores = {j: special.ndtri(np.clip(unit[:, j], EDGE, 1 - EDGE)) for j in self.members}
        independent = unit.copy()
        for j, (weights, means, stds) in self._conditionals(given, scores):
            independent[:, j] = (weights * special.ndtr((scores[j][:, None] - means) / stds)).sum(axis=-1)
        return independent

    def _conditionals(
        self, given: Sequence[int], scores: dict[int, Array]
    ) -> Iterator[tuple[int, tuple[Array, Array, Array]]]:
        """Yields each member's mixture given those before it, whose normal scores must be known by then."""
        order = self.order(given)
        positions = [self.members.index(j) for j in order]
        roots = np.linalg.cholesky(self.covariances[:, positions][:, :, positions])
        log_weights = np.log(self.weights)
        white: list[Array] = []
        for k, j in enumerate(order):
            means = self.means[:, positions[k]] + sum(roots[:, k, i] * white[i] for i in range(k))
            yield j, (special.softmax(log_weights, axis=-1), means, roots[:, k, k])
            white.append((scores[j][..., None] - means) / roots[:, k, k])
            log_weights = log_weights - white[-1] ** 2 / 2 - np.log(roots[:, k, k])


def _quantile(unit: Array, weights: Array, means: Array, stds: Array) -> Array:
    """Returns quantiles of one-dimensional mixtures, by Newton's method within the components' own."""
    target = special.ndtri(np.clip(unit, EDGE, 1 - EDGE))
    own = means + stds * target[..., None]
    shape = own.shape[:-1]
    weights, means, own = (
        np.broadcast_to(v, (*shape, len(stds))).reshape(-1, len(stds)) for v in (weights, means, own)
    )
    target = np.broadcast_to(target, shape).ravel()
    score = (weights * own).sum(axis=1)
    low, high = own.min(axis=1), own.max(axis=1)
    rows = np.arange(len(score))
    for _ in range(_MOST_STEPS):
        at = score[rows]
        white = (at[:, None] - means[rows]) / stds
        # As a normal score, a mixture's distribution function is nearly a line.
        reached = special.ndtri(np.clip((weights[rows] * special.ndtr(white)).sum(axis=1), EDGE, 1 - EDGE))
        slope = (weights[rows] / stds * np.exp(-(white**2) / 2)).sum(axis=1) * np.exp(reached**2 / 2)
        excess = reached - target[rows]
        low[rows] = np.where(excess < 0, at, low[rows])
        high[rows] = np.where(excess < 0, high[rows], at)
        step = at - excess / np.maximum(slope, EDGE)
        score[rows] = np.where((low[rows] <= step) & (step <= high[rows]), step, (low[rows] + high[rows]) / 2)
        if not len(rows := rows[abs(score[rows] - at) > _SCORE_TOLERANCE]):
            break
    return score.reshape(shape)


def fit_mixture(
    members: Sequence[int], scores: Array, components: int, seed: int, share: float = 1.0
) -> tuple[MixtureCopula, float]:
    """Returns the mixture and its penalised deviance, in which rows count with their effective `share`."""
    from sklearn.mixture import GaussianMixture  # slow to import, and only a table needs it

    with warnings.catch_warnings(action="ignore"):  # the test of the fit says whether it serves
        fitted = GaussianMixture(components, reg_covar=_LEAST_VARIANCE, n_init=2, random_state=seed).fit(
            scores
        )
    deviance = -2 * len(scores) * fitted.score(scores)
    return (
        MixtureCopula(tuple(members), fitted.weights_, fitted.means_, fitted.covariances_),
        share * deviance + _PENALTY * (fitted.aic(scores) - deviance) / 2,
    )


def most_components(rows: int, members: int) -> int:
    """Returns how many components the rows allow. Each needs a few rows for each of its dimensions."""
    return int(np.clip(rows // (_ROWS_BY_DIMENSION * (members + 1)), 1, _MOST_COMPONENTS))


def best_mixture(members: Sequence[int], scores: Array, share: float) -> MixtureCopula:
    found: list[tuple[MixtureCopula, float]] = []
    for components in range(1, 1 + most_components(int(share * len(scores)), len(members))):
        found.append(fit_mixture(members, scores, components, 0, share))
        if np.argmin([deviance for _, deviance in found]) < components - _PATIENCE:
            break
    return min(found, key=lambda each: each[1])[0]


def mixture_by_levels(members: Sequence[int], scores: Array, marginals: Sequence[Marginal]) -> MixtureCopula:
    """Returns a mixture with one component at each combination of the discrete members' levels.

    The other members then depend on the levels themselves, and on no score behind them.
    """
    discrete = {k: law for k, j in enumerate(members) if isinstance(law := marginals[j], Discrete)}
    stepped = list(discrete)
    _, stratum, counts = np.unique(scores[:, stepped], axis=0, return_inverse=True, return_counts=True)
    means = np.array([scores[stratum == k].mean(axis=0) for k in range(len(counts))])
    residuals = scores - means[stratum]
    scatters = np.array([residuals[stratum == k].T @ residuals[stratum == k] for k in range(len(counts))])
    # A component borrows the pooled covariance, with the weight of the rows that it would need for its own.
    borrowed = _ROWS_BY_DIMENSION * (len(members) - len(stepped)) + 1
    pooled = scatters.sum(axis=0) / max(len(scores) - len(counts), 1)
    covariances = (scatters + borrowed * pooled) / (counts - 1 + borrowed)[:, None, None]
    weights = counts / counts.sum()
    for k, marginal in discrete.items():  # a declared law may weigh the levels otherwise than the rows do
        level = np.searchsorted(marginal.levels, marginal.ppf(special.ndtr(means[:, k])))
        weights *= marginal.probabilities[level] / np.bincount(level, weights)[level]
    covariances += _AT_A_LEVEL * np.eye(len(members))
    return MixtureCopula(tuple(members), weights / weights.sum(), means, covariances)
