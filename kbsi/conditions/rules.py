"""A short rule for an event: a box in a few inputs (Friedman and Fisher 1999)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from kbsi.base.arrays import Array
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of

_MOST_TERMS, _LEAST_GAIN, _BINS = 4, 0.015, 64
_PRECISION_WEIGHT = 0.75  # in the harmonic mean of precision and coverage that the rule maximises


class _Term(NamedTuple):
    input: int
    bins: Array  # whether each of that input's bins meets the term


def best_rule(law: InputLaw, x: Array, chances: Array, masses: Array) -> dict[str, Any] | None:
    """Returns the box that describes an event best, or None if no rule helps.

    `x` with its `masses` is a sample of the law, and `chances` holds the event's probability at each point.
    """
    # Terms are chosen on one half of the points, and must pay on the other.
    is_held_out = np.arange(len(x)) >= len(x) // 2
    held_out = chances * masses * is_held_out, masses * is_held_out
    chances, masses = chances * masses * ~is_held_out, masses * ~is_held_out
    edges = {j: _edges(law, j, x[:, j]) for j in law.varying}
    bins = {j: np.searchsorted(own, x[:, j]).astype(np.int32) for j, own in edges.items()}

    def inside(terms: list[_Term]) -> Array:
        return np.asarray(np.all([np.ones(len(x), bool), *(own[bins[j]] for j, own in terms)], axis=0))

    def merit(hits: Any, size: Any, whole: float) -> Any:
        """Returns the weighted harmonic mean of precision, hits / size, and coverage, hits / all hits."""
        return hits / (_PRECISION_WEIGHT * size + (1 - _PRECISION_WEIGHT) * whole)

    def best_term(terms: list[_Term]) -> _Term:
        rows, found = np.flatnonzero(inside(terms)), []
        for j, own in bins.items():
            hits, sizes = (
                np.bincount(own[rows], each, len(edges[j]) + 1) for each in (chances[rows], masses[rows])
            )
            order = (
                np.argsort(hits / np.where(sizes > 0, sizes, 1))
                if labels_of(law.marginals[j])
                else np.arange(len(hits))
            )
            for side in (order, order[::-1]):
                merits = merit(hits[side].cumsum(), sizes[side].cumsum(), chances.sum())
                found.append(
                    (float(merits.max()), _Term(j, np.isin(range(len(hits)), side[: merits.argmax() + 1])))
                )
        return max(found, key=lambda each: each[0])[1]

    terms: list[_Term] = []

    def tested(terms: list[_Term]) -> tuple[float, float]:
        hits, size = (float(each[inside(terms)].sum()) for each in held_out)
        return hits, size

    whole = held_out[0].sum()

    def pays(longer: list[_Term], shorter: list[_Term]) -> bool:
        present = merit(*tested(shorter), whole)
        return bool(merit(*tested(longer), whole) >= present + _LEAST_GAIN * min(5 * present, 1))

    while len(terms) < _MOST_TERMS:
        tried = [*terms, best_term(terms)]
        # Each term in turn gives way to the best one beside the others, twice over.
        for _ in range(2 * len(tried) if terms else 0):
            tried = [*tried[1:], best_term(tried[1:])]
        if not pays(tried, terms):
            break
        terms = tried
    for term in list(terms):  # it may have come along while the others improved
        if not pays(terms, others := [each for each in terms if each is not term]):
            terms = others
    hits, size = tested(terms)
    if not terms:
        return None
    return {
        "terms": [
            _in_words(law, term, edges[term.input]) for term in sorted(terms, key=lambda each: each.input)
        ],
        "precision": hits / size,
        "coverage": float(hits / whole),
    }


def _edges(law: InputLaw, j: int, values: Array) -> Array:
    """Returns the largest value in each bin but the last.

    The edges are round numbers, so that the printed rule is exactly the one that was judged.
    """
    if not law.marginals[j].continuous and len(levels := np.unique(values)) <= 4 * _BINS:
        return levels[:-1]
    quantiles = np.unique(np.quantile(values, np.sin(np.linspace(0, np.pi / 2, _BINS + 1)) ** 2))
    digits = -np.floor(np.log10(np.gradient(quantiles))).astype(int)
    return np.unique(
        [round(float(each), int(own)) for each, own in zip(quantiles, digits, strict=True)][1:-1]
    )


def _in_words(law: InputLaw, term: _Term, edges: Array) -> dict[str, Any]:
    """Returns a term as plain data: its `input`, with its `labels` or the limit `above` or `at_most`."""
    name = law.names[term.input]
    labels = labels_of(law.marginals[term.input])
    if labels:
        levels = np.append(edges, len(labels) - 1).astype(int)
        return {"input": name, "labels": [labels[level] for level in levels[term.bins]]}
    if term.bins[0]:
        return {"input": name, "at_most": float(edges[term.bins.sum() - 1])}
    return {"input": name, "above": float(edges[term.bins.argmax() - 1])}
