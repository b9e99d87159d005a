"""What the report draws of the AFs themselves: main and joint effects, and distributions."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from kbsi.anova.functionals import AfSample, Functionals, OutputSample, PairedSample, Sample, SubsetSample
from kbsi.base.arrays import Array
from kbsi.indices.intervals import student_margin
from kbsi.inputs.law import SEED, InputLaw, InputSubset
from kbsi.inputs.marginals import Discrete

PROBABILITIES = [0.025, 0.25, 0.5, 0.75, 0.975]
_CURVE_PROBABILITIES = np.linspace(0.02, 0.98, 49)
_BINS = 40
_MOST_OUTPUTS, _MOST_LEVELS = 6, 24  # that the figures have room for


def drawn_outputs(outputs: Sequence[str], series: Mapping[str, Any]) -> list[str]:
    """Returns a few outputs for the figures that show one each: single ones, then steps along the series."""
    steps = {name for described in series.values() for name in described["outputs"]}
    single = [name for name in outputs if name not in steps]
    stepped = [name for name in outputs if name in steps]
    drawn = single[: _MOST_OUTPUTS - 2 if stepped else _MOST_OUTPUTS]
    places = np.linspace(0, len(stepped) - 1, min(len(stepped), 2 if single else 4) + 2)[1:-1]
    return drawn + list(dict.fromkeys(stepped[round(place)] for place in places))


def spans_magnitudes(quantiles: Array) -> bool:
    """Returns whether an input with these evenly spaced quantiles is best drawn on a logarithmic axis."""
    low, high = quantiles[0], quantiles[-1]
    return bool(low > 0 and high > 3 * low and np.median(quantiles) < np.sqrt(low * high) + (high - low) / 10)


class MainEffects:
    """Each input's main effect and the quantiles of its total AF, pairs' joint effects, and histograms.

    They are taken as the samples stream past.
    """

    def __init__(
        self,
        law: InputLaw,
        subsets: list[InputSubset],
        outputs: Sequence[str],
        drawn: list[str],
        functionals: Functionals,
        level: float,
    ) -> None:
        self._law = law
        self._subsets = [*subsets, *functionals.subsets]
        self._drawn = drawn
        self._level = level
        basis = np.eye(len(outputs)) if functionals.loadings is None else functionals.loadings
        columns = [outputs.index(name) for name in drawn]
        self._projection = basis[:, columns]
        self._centres = np.broadcast_to(functionals.centre, len(outputs))[columns]
        self._has_totals = functionals.interaction_bounds is None
        self.pairs: dict[str, list[dict[str, Any]]] = {name: [] for name in drawn}  # each one's joint effect
        self.histograms: dict[str, dict[str, list[float]]] = {}
        self.effects: dict[str, dict[str, dict[str, Any]]] = {name: {} for name in drawn}  # output, input

    def of_samples(self, samples: Iterable[Sample], columns: list[int]) -> dict[str, Any]:
        """Returns what `add` takes, from one subset's samples with only these columns. It changes nothing."""
        own = copy(self)
        own._projection = self._projection[columns]
        own.pairs = {name: [] for name in self._drawn}
        own.effects = {name: {} for name in self._drawn}
        list(own.watch(samples))
        return {"pairs": own.pairs, "effects": own.effects}

    def add(self, found: dict[str, Any]) -> None:
        for name in self._drawn:
            self.pairs[name] += found["pairs"][name]
            self.effects[name] |= found["effects"][name]

    def watch(self, samples: Iterable[Sample]) -> Iterator[Sample]:
        """Yields the samples unchanged, and records the effects in a subset's first sample of each kind."""
        seen = set()
        for sample in samples:
            if isinstance(sample, OutputSample) and sample.role == "replicates":
                self._histograms(sample.output.reshape(-1, sample.output.shape[-1]))
            if isinstance(sample, SubsetSample):
                key = (sample.subset, type(sample), getattr(sample, "role", None))
                if key not in seen and self._record_effects(sample):
                    seen.add(key)
            yield sample

    def _record_effects(self, sample: SubsetSample) -> bool:
        """Records what the figures show of this sample, and returns whether they have a use for it."""
        subset = self._subsets[sample.subset]
        if subset.interaction and isinstance(sample, AfSample) and sample.at is not None:
            self._joint_effect(subset, sample.at[0], sample.total[0] @ self._projection)
            return True
        if not self._drawn or not subset.name or subset.last:
            return False
        if isinstance(sample, PairedSample):
            self._distribution(subset, sample.total[0], None)
        elif isinstance(sample, AfSample):
            if sample.role == "replicates" and self._has_totals:
                self._distribution(subset, sample.total, sample.weights)
            is_the_seed = self._law.seeded and subset.name == SEED
            if sample.at is not None and len(sample.first) > 1 and not is_the_seed:
                self._curve(subset, sample)
        return True

    def _histograms(self, values: Array) -> None:
        for name, column, centre in zip(
            self._drawn, (np.nan_to_num(values) @ self._projection).T, self._centres, strict=True
        ):
            column = column[np.isfinite(values).all(axis=1)]
            low, high = np.quantile(column, [0.001, 0.999])
            counts, edges = np.histogram(column, _BINS, (low, high) if high > low else None)
            self.histograms[name] = {
                "edges": (centre + edges).tolist(),
                "shares": (counts / len(column)).tolist(),
            }

    def _joint_effect(self, subset: InputSubset, at: Array, values: Array) -> None:
        (rows, row_of), (columns, column_of) = (np.unique(each, return_inverse=True) for each in at.T)
        table = np.empty((len(rows), len(columns), len(self._drawn)))
        table[row_of, column_of] = values
        names = [self._law.names[j] for j in subset.members]
        for k, output in enumerate(self._drawn):
            self.pairs[output].append({"inputs": names, "at": [rows, columns], "effect": table[..., k]})

    def _record(self, subset: InputSubset, **columns: Array) -> None:
        for k, output in enumerate(self._drawn):
            self.effects[output].setdefault(subset.name, {}).update(
                {key: v[:, k].tolist() for key, v in columns.items()}
            )

    def _distribution(self, subset: InputSubset, total: Array, weights: Array | None) -> None:
        values = total.reshape(-1, total.shape[-1]) @ self._projection
        mass = None if weights is None else weights.ravel()
        self._record(
            subset, total=np.quantile(values, PROBABILITIES, axis=0, weights=mass, method="inverted_cdf")
        )

    def _curve(self, subset: InputSubset, sample: AfSample) -> None:
        assert sample.at is not None
        marginal = self._law.marginals[subset.members[0]]
        nodes = np.unique(marginal.ppf(_CURVE_PROBABILITIES))
        if isinstance(marginal, Discrete) and len(marginal.values) <= _MOST_LEVELS:
            nodes = marginal.levels
        if not subset.independent_of_rest:  # a constraint may keep it from the ends of its marginal
            nodes = np.unique(nodes.clip(sample.at.min(), sample.at.max()))
        scale = np.log if spans_magnitudes(nodes) and (sample.at > 0).all() else np.asarray
        curves = []
        for at, first in zip(np.broadcast_to(sample.at, sample.first.shape[:2]), sample.first, strict=True):
            places, rows = np.unique(scale(at), return_index=True)
            # The line goes on straight beyond the outermost rows. Holding their value would flatten its ends.
            line = make_interp_spline(places, (first @ self._projection)[rows], k=min(len(rows) - 1, 1))
            curves.append(line(scale(nodes)))
        values = np.array(curves)
        if sample.role == "paths":
            effect = values[0]
            tail = (1 + self._level) / 2
            low, high = np.quantile(values[1:], [1 - tail, tail], axis=0)
        else:
            effect = values.mean(axis=0)
            margin = student_margin(
                values.std(axis=0, ddof=1) / np.sqrt(len(values)), len(values) - 1, self._level
            )
            low, high = effect - margin, effect + margin
        self._record(
            subset, at=np.broadcast_to(nodes[:, None], effect.shape), effect=effect, low=low, high=high
        )
