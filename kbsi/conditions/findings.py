"""What a condition says of the inputs and of the other outputs, as plain data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from kbsi.base.arrays import Array, generator
from kbsi.base.tempering import LogWeights
from kbsi.conditions.discrepancy import Discrepancies
from kbsi.conditions.likelihood import Likelihood
from kbsi.conditions.observations import OBSERVATIONS, Observed
from kbsi.conditions.rules import best_rule
from kbsi.conditions.sampling import Sampler, Weighted, differing
from kbsi.conditions.weights import PATHS, EventWeights
from kbsi.emulators.emulator import Emulator
from kbsi.emulators.events import probability
from kbsi.emulators.predictive import Predictive
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of
from kbsi.inputs.sequences import sobol_points

RANGE_COLUMNS, QUANTILES = ["input", "q05", "q50", "q95", "shift"], [0.05, 0.5, 0.95]
_PLAIN_POINTS, _TESTED_POINTS = 2048, 256
_MOVED = 0.15  # the shift from which an input counts as constrained
_TIED = 0.5  # the loss of log likelihood, when an input is shuffled, from which it counts as tied to others
_PAIRED = 0.25  # the change of a partial correlation from which a pair of inputs is reported
_MOST_PAIRS = 3
_IMPLAUSIBLE = special.ndtr(-3) * 2  # three standard deviations, for a single observation
_EDGE = 0.002  # an input whose median lies in a tail of this probability is at the edge of its law


@dataclass
class Finding:
    summary: dict[str, Any] = field(default_factory=dict)  # for the manifest
    warnings: list[str] = field(default_factory=list)  # why its ranges and its sample are withheld
    ranges: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=RANGE_COLUMNS))
    sample: pd.DataFrame | None = None  # none where the runs support none
    before: pd.DataFrame | None = None  # a sample of the law itself, for the figures
    bands: dict[str, Any] = field(default_factory=dict)  # the observations and their predictions
    points: Array | None = None  # those of the sample, as the emulator takes them


@dataclass(frozen=True)
class Conditioning:
    emulator: Emulator
    law: InputLaw
    scalars: Sequence[str]  # the outputs that a sample lists
    seed: int

    def of_an_event(self, name: str) -> Finding:
        weights = EventWeights(self.emulator, name, self.seed)
        samplers = [replace(each, distance=weights.distance) for each in self._samplers(name, weights.logs)]
        starts = [each.weighted() for each in samplers]
        chances = np.exp(np.concatenate([each.logs for each in starts]))
        if any(start.is_empty for start in starts):
            text = f"The emulator hardly ever gives the event {name}, so it has no ranges."
            return Finding(warnings=[text], ranges=self._no_ranges)
        masses = np.exp(np.concatenate([each.tilts for each in starts]))
        finding, _ = self._sampled(name, samplers, starts)
        points = samplers[0].points(np.vstack([each.normal_scores for each in starts]))
        finding.summary["rule"] = best_rule(self.law, points, chances, masses)
        return finding

    def of_observations(self, observed: Observed) -> Finding:
        likelihood = Likelihood(self.emulator, observed, self.seed, self._plain)
        samplers = self._samplers(OBSERVATIONS, likelihood.logs)
        finding, x = self._sampled(OBSERVATIONS, samplers, [each.weighted() for each in samplers])
        errors = Discrepancies(likelihood, x[:_PLAIN_POINTS], self.seed).summary()
        std = np.where(np.isnan(observed.std), 0, observed.std)
        for record in (record for record in observed.records if not record.has_a_size):
            std[record.rows] = errors[record.name]["std"]
        bands: dict[str, Any] = {
            "labels": observed.labels,
            "values": observed.values,
            "std": std,
            "side": observed.side,
        }
        for key, points in (("before", self._plain), ("after", x)):
            predicted = likelihood.predictive.one_path_each(points)
            bands[key] = observed.offsets + np.quantile(predicted, QUANTILES, axis=0)
        if implausible := likelihood.implausible(x[:: len(x) // _TESTED_POINTS], _IMPLAUSIBLE):
            worst, distance = implausible
            low, _, high = bands["before"][:, worst]
            label = observed.labels[worst]
            value = observed.values[worst]
            warning = (
                f"No inputs give these observations, so there are no ranges for them. The worst is {label} "
                f"= {value:.4g}: it is {distance:.3g} standard deviations from the best fit, and 90% of the "
                f"input law gives {low:.4g} to {high:.4g}. Check its value, unit and std. Otherwise the "
                "input ranges are too narrow, or the simulator lacks something."
            )
            return Finding({"implausible": label}, [warning], self._no_ranges, bands=bands)
        units = self.law.unit(np.median(x, axis=0, keepdims=True))[0]
        continuous = (j for j in self.law.varying if self.law.marginals[j].continuous)
        finding.summary["at_the_edge"] = [
            self.law.names[j] for j in continuous if not _EDGE < units[j] < 1 - _EDGE
        ]
        unobserved = [name for name in self.scalars if name not in observed.labels]
        finding.summary |= self._combinations(likelihood, x, finding.summary["constrained"])
        finding.summary["outputs"] = self._before_and_after(unobserved, x)
        finding.summary["errors"] = errors
        finding.summary["best_fit"] = [name for name, own in errors.items() if own["discrepancy"] > 1 / 2]
        finding.bands, finding.points = bands, x
        return finding

    @property
    def _no_ranges(self) -> pd.DataFrame:
        names = [self.law.names[j] for j in self.law.varying]
        return pd.DataFrame({"input": names}).reindex(columns=RANGE_COLUMNS)

    @cached_property
    def _plain(self) -> Array:
        return self.law.sample(sobol_points(self.law.width, _PLAIN_POINTS, generator(self.seed, "before")))

    def _samplers(self, name: str, log_weights: LogWeights) -> list[Sampler]:
        """Returns two independent samplers, which check each other."""
        return [Sampler(self.law, log_weights, generator(self.seed, "condition", name, k)) for k in range(2)]

    def _sampled(self, name: str, samplers: list[Sampler], starts: list[Weighted]) -> tuple[Finding, Array]:
        """Runs both samplers, and returns the finding with their pooled points."""
        samples = list(map(Sampler.conditioned, samplers, starts))
        x, law, rows = np.vstack([sample.x for sample in samples]), self.law, []
        for j in law.varying:
            labelled = bool(labels_of(law.marginals[j]))
            quantiles = np.quantile(x[:, j], QUANTILES, method="inverted_cdf") * (np.nan if labelled else 1)
            rows.append([law.names[j], *quantiles, _shift(self._plain[:, j], x[:, j], labelled)])
        ranges = pd.DataFrame(rows, columns=RANGE_COLUMNS)
        moved = ranges[ranges["shift"] >= _MOVED].sort_values("shift", ascending=False, kind="stable")
        sample = pd.concat([self._table(x), self._predictions(x)], axis=1)
        finding = Finding(
            summary={"constrained": moved["input"].tolist()},
            ranges=ranges,
            sample=sample,
            before=self._table(self._plain),
        )
        if reason := differing(law, samples):
            finding.warnings.append(f"The ranges for {name} are withheld: {reason}")
        return finding, x

    def _table(self, x: Array) -> pd.DataFrame:
        columns = zip(self.law.names, self.law.marginals, x.T, strict=True)
        return pd.DataFrame(
            {
                name: own if law.continuous else list(map(law.value, own.tolist()))
                for name, law, own in columns
            }
        )

    def _predictive(self, names: Sequence[str], paths: int) -> Predictive:
        matrix = np.array([np.equal(self.emulator.outputs, name) for name in names], float)
        return Predictive(self.emulator, matrix.reshape(len(names), -1).T, paths, self.seed)

    def _predictions(self, x: Array) -> pd.DataFrame:
        if not (names := [name for name in self.scalars if name not in self.emulator.events]):
            return pd.DataFrame()
        return pd.DataFrame(self._predictive(names, 1).values(x)[0], columns=names)

    def _before_and_after(self, names: list[str], x: Array) -> dict[str, dict[str, list[float]]]:
        """Returns each output's quantiles, or an event's probability, under the law and at the points x."""
        found: dict[str, dict[str, list[float]]] = {name: {} for name in names}
        if not names:
            return found
        for key, points in (("before", self._plain), ("after", x)):
            predicted = self._predictive(names, PATHS).one_path_each(points)
            for name, values in zip(names, predicted.T, strict=True):
                if limits := self.emulator.events.get(name):
                    found[name][key] = probability(values, limits, 0.0).mean(keepdims=True).tolist()
                else:
                    found[name][key] = np.quantile(values, QUANTILES).tolist()
        return found

    def _combinations(self, likelihood: Likelihood, x: Array, constrained: list[str]) -> dict[str, Any]:
        """Returns the inputs that are constrained only in combination, the free ones, and linked pairs.

        An input is tied to others if the fit gets worse when its values are shuffled among the points.
        """
        some, names = x[:: len(x) // _TESTED_POINTS], self.law.names
        logs = likelihood.logs(some)
        shuffled = np.roll(some, 1, axis=0)
        losses = {
            j: logs - likelihood.logs(np.where(np.arange(len(names)) == j, shuffled, some))
            for j in self.law.varying
        }
        tied = [j for j, own in losses.items() if np.minimum(own, 10 * _TIED).mean() > _TIED]
        change = abs(_partial_correlations(x[:, tied]) - _partial_correlations(self._plain[:, tied]))
        pairs = sorted(combinations(range(len(tied)), 2), key=lambda pair: -change[pair])[:_MOST_PAIRS]
        return {
            "combined": [names[j] for j in tied if names[j] not in constrained],
            "free": [names[j] for j in self.law.varying if j not in tied and names[j] not in constrained],
            "pairs": [[names[tied[k]] for k in pair] for pair in pairs if change[pair] > _PAIRED],
        }


def _shift(before: Array, after: Array, labelled: bool) -> float:
    """Returns the most that the probability of any range of values, or of any set of labels, has changed."""
    levels = np.union1d(before, after)
    gaps = np.searchsorted(np.sort(after), levels, "right") / len(after)
    gaps -= np.searchsorted(np.sort(before), levels, "right") / len(before)
    return float(abs(np.diff(gaps, prepend=0)).sum() / 2 if labelled else np.ptp(gaps))


def _partial_correlations(x: Array) -> Array:
    """Returns the partial correlations of the columns' ranks.

    Unlike ordinary correlations, these show each pair among many inputs whose sum is known.
    """
    ranks = stats.rankdata(x, axis=0) - (len(x) + 1) / 2
    ranks /= np.maximum(np.linalg.norm(ranks, axis=0), 1)
    precision = np.linalg.inv(ranks.T @ ranks + 1e-3 * np.eye(x.shape[1]))
    return np.asarray(-precision / np.sqrt(np.outer(precision.diagonal(), precision.diagonal())))
