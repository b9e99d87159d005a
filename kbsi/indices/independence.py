"""Independence tests: the paper's for direct AFs, and a holdout randomisation test for emulators."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from kbsi.arrays import Array
from kbsi.indices.discrepancy import Sample, Scaled, shuffle
from kbsi.kernels.base import Kernel


@dataclass(frozen=True)
class Outcome:
    """Each (T,)."""

    statistic: Array
    critical_value: Array
    p_value: Array


def pair_sums(terms: Array, log_factor: Array) -> tuple[Scaled, Scaled]:
    """Of kernel terms (c, T, m), the sum and the sum of squares: all that the paper's test needs."""
    return Scaled(terms.sum(axis=-1), log_factor), Scaled((terms**2).sum(axis=-1), 2 * log_factor)


def disjoint_pair_sums(sample: Sample, kernel: Kernel) -> tuple[Scaled, Scaled]:
    size = sample.values.shape[-2]
    i, j = shuffle(size, 0)[: size // 2 * 2].reshape(2, -1)
    terms, log_factor = kernel.terms(
        np.take(sample.values, i, -2), np.take(sample.values, j, -2), sample.spread
    )
    if sample.weights is not None:
        terms = terms * (sample.weights[:, i] * sample.weights[:, j] * size**2)[:, None]
    return pair_sums(terms, log_factor)


def paper_test(sums: list[tuple[Scaled, Scaled]], q: float, level: float) -> Outcome:
    """T = |mean / sqrt(mean square / m)| ** q. The paper's two statistics both reduce to this."""
    total, squares = (Scaled.joined(list(side)).values.sum(axis=0) for side in zip(*sums, strict=True))
    score = abs(total) / np.sqrt(np.where(squares > 0, squares, 1))
    return Outcome(score**q, np.full_like(score, ndtri((1 + level) / 2) ** q), 2 * ndtr(-score))


class Randomiser:
    """Draws of the summed loss under independence, where a run's own X_u is as likely as any redrawn one."""

    def __init__(self, runs: int, versions: int, draws: int, rng: np.random.Generator) -> None:
        chosen = rng.integers(versions, size=(draws, runs)) + versions * np.arange(runs)
        starts = np.arange(draws + 1) * runs
        self._choices = sparse.csr_array(
            (np.ones(chosen.size), chosen.ravel(), starts), (draws, runs * versions)
        )

    def test(self, losses: Array, level: float) -> Outcome:
        """From losses (runs, versions, T), of which version 0 is the run as it was made."""
        gains = losses - losses[:, :1]  # exactly zero where the emulator ignores the input
        null = self._choices @ gains.reshape(-1, gains.shape[-1])
        mean, std = null.mean(axis=0), null.std(axis=0)
        std = np.where(std > 0, std, 1)
        p_value = (1 + (null <= 0).sum(axis=0)) / (1 + len(null))
        return Outcome(mean / std, (mean - np.quantile(null, 1 - level, axis=0)) / std, p_value)


def holm(p_values: Array) -> Array:
    """Holm's adjustment: the chance of any false finding among these tests stays within the level."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(p_values))
    adjusted[order] = np.minimum(np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1)), 1)
    return adjusted
