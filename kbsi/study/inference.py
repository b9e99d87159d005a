"""The input law that a table of runs suggests, and where a declared law disagrees with the table."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtri

from kbsi.base.arrays import Array
from kbsi.base.errors import listing
from kbsi.inputs.dependence import Copula
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import Discrete, labels_of

_FEW_LEVELS = 12
_CHANCE = 0.01  # of finding any dependence among independent inputs
_NEGLIGIBLE, _NOTICEABLE = 0.05, 0.15  # correlations that share 0.25% and 2% of the variance


def _are_few(levels: Array, values: Array) -> bool:
    return len(levels) <= min(_FEW_LEVELS, len(values) / 3)


def observed_law(values: Array) -> dict[str, Any]:
    """As a study file would declare it."""
    levels, counts = np.unique(values, return_counts=True)
    if values.dtype == object or _are_few(levels, values):
        whole = values.dtype != object and bool(np.all((levels == np.round(levels)) & (abs(levels) < 2**53)))
        return {
            "distribution": "categorical",
            "values": (levels.astype(np.int64) if whole else levels).tolist(),
            "probabilities": (counts / counts.sum()).tolist(),
        }
    return {
        "distribution": "empirical",
        "quantiles": np.quantile(values, np.linspace(0, 1, min(len(values), 257))).tolist(),
    }


def monotone_copies(columns: dict[str, Array]) -> dict[str, str]:
    """Columns that rise or fall exactly with an earlier one. No method can tell their effects apart."""
    seen: dict[bytes, str] = {}
    found = {}
    for name, values in columns.items():
        ranks = np.unique(values, return_inverse=True)[1]
        forms = [ranks.tobytes(), (ranks.max() - ranks).tobytes()]
        if earlier := next((seen[form] for form in forms if form in seen), None):
            found[name] = earlier
        else:
            seen[forms[0]] = name
    return found


def _scores(x: Array) -> Array:
    return ndtri(stats.rankdata(x, axis=0) / (len(x) + 1))


def _beyond_chance(correlation: Array, runs: int, tests: int) -> Array:
    """By Fisher's transformation, with Bonferroni's bound over the tests."""
    critical = np.tanh(ndtri(1 - _CHANCE / (2 * max(tests, 1))) / np.sqrt(max(runs - 3, 1)))
    return abs(correlation) > max(critical, _NEGLIGIBLE)


def observed_correlations(law: InputLaw, x: Array) -> list[tuple[str, str, float]]:
    """Of the normal scores, among all inputs that show dependence beyond chance. `x` holds distinct runs."""
    ordered = [j for j in range(law.d) if not labels_of(law.marginals[j])]
    if len(ordered) < 2:
        return []
    # The small shrinkage keeps the matrix definite where one input is a function of others.
    matrix = 0.999 * np.corrcoef(_scores(x[:, ordered]).T)
    np.fill_diagonal(matrix, 0)
    tied = np.flatnonzero(_beyond_chance(matrix, len(x), len(ordered) * (len(ordered) - 1) // 2).any(axis=0))
    return [
        (law.names[ordered[i]], law.names[ordered[j]], round(float(matrix[i, j]), 6))
        for i, j in combinations(tied, 2)
    ]


def unmodelled_dependence(law: InputLaw, x: Array) -> list[str]:
    """Inputs that depend on others in the runs, in a way that the law does not hold."""
    tied = law.dependence.members if isinstance(law.dependence, Copula) else ()
    features: list[Array] = []
    owners: list[int] = []
    for j, marginal in enumerate(law.marginals):
        centred = stats.rankdata(x[:, j]) - (len(x) + 1) / 2
        own = (
            [x[:, j] == level for level in np.unique(x[:, j])]
            if labels_of(marginal)
            else [centred, abs(centred)]
        )
        own = [feature for feature in own if np.ptp(feature * 1.0) > 0]
        features, owners = features + own, owners + [j] * len(own)
    if len(set(owners)) < 2:
        return []
    matrix = np.corrcoef(np.array(features, float))
    found = np.argwhere(_beyond_chance(matrix, len(x), 10 * len(owners) ** 2) & (abs(matrix) > _NOTICEABLE))
    pairs = {(owners[a], owners[b]) for a, b in found if owners[a] != owners[b]}
    return [law.names[j] for j in sorted({a for a, b in pairs if a not in tied or b not in tied})]


def coverage_warnings(law: InputLaw, x: Array, declared: Sequence[str]) -> list[str]:
    beyond, gapped = [], []
    for name in declared:
        marginal, values = law.marginals[law.names.index(name)], x[:, law.names.index(name)]
        if isinstance(marginal, Discrete):
            missed = marginal.probabilities[~np.isin(marginal.levels, values)].sum()
        else:
            missed = 1 - np.ptp(marginal.cdf(np.array([values.min(), values.max()])))
            if _are_few(levels := np.unique(values), values):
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
