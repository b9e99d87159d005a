"""Indices and their intervals, from the discrepancies of an AF and of the output."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from kbsi.arrays import Array
from kbsi.indices.discrepancy import Scaled


@dataclass(frozen=True)
class Interval:
    """Each (T,)."""

    estimate: Array
    low: Array
    high: Array

    def widened(self, below: Array | float, above: Array | float) -> Interval:
        return Interval(self.estimate, np.maximum(self.low - below, 0), self.high + above)

    def zeroed(self, where: Array) -> Interval:
        return Interval(np.where(where, 0, self.estimate), np.where(where, 0, self.low), self.high)

    def down_to_zero(self, where: Array) -> Interval:
        return Interval(self.estimate, np.where(where, 0, self.low), self.high)


def _ratio(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator != 0, denominator, np.nan)


def _index(ratio: Array, af: Scaled, output: Scaled, exponent: float) -> Array:
    with np.errstate(divide="ignore"):
        logs = exponent * (np.log(abs(ratio)) + af.log_factor - output.log_factor)
    return np.exp(np.where(logs < 200, logs, np.nan))  # a diverging sum has no index, and carries a warning


def _interval(ratio: Array, margin: Array, af: Scaled, output: Scaled, exponent: float) -> Interval:
    # The interval is built for the ratio, which is close to Gaussian, and then raised to the power.
    # A negative ratio is noise around zero, and its interval must reach zero.
    ends = (ratio, np.maximum(ratio - margin, 0), abs(ratio) + margin)
    return Interval(*(_index(end, af, output, exponent)[0] for end in ends))


def from_replicates(af: Scaled, output: Scaled, exponent: float, level: float) -> Interval:
    """Student's interval for a ratio of means over replicates that share their runs."""
    count, denominator = len(af.values), output.values.mean(axis=0)
    ratio = _ratio(af.values.mean(axis=0), denominator)
    error = _ratio((af.values - ratio * output.values).std(axis=0, ddof=1), abs(denominator)) / np.sqrt(count)
    return _interval(ratio, stdtrit(count - 1, (1 + level) / 2) * error, af, output, exponent)


def from_pairs(af: Scaled, output: Scaled, exponent: float, level: float) -> Interval:
    """The paper's asymptotic interval, from kernel terms (c, T, m).

    The paper lets M and m1 outgrow m. At real sizes the denominator's error and the inner sample's are as
    large as the numerator's, so both are added: the second by a jackknife over the copies after the first.
    """
    means = [
        side.values.mean(axis=-1) * np.exp(side.log_factor - side.log_factor[0]) for side in (af, output)
    ]
    ratios = _ratio(*means)
    ratio, left_out = ratios[0], ratios[1:]
    outer = af.values[0].var(axis=-1, ddof=1) / af.values.shape[-1]
    outer = outer + ratio**2 * output.values[0].var(axis=-1, ddof=1) / output.values.shape[-1]
    inner = (len(left_out) - 1) * left_out.var(axis=0)
    tail = (1 + level) / 2
    margin = np.sqrt(
        ndtri(tail) ** 2 * _ratio(outer, means[1][0] ** 2) + stdtrit(len(left_out) - 1, tail) ** 2 * inner
    )
    af, output = (Scaled(side.values, side.log_factor[:1]) for side in (af, output))
    return _interval(ratio, margin, af, output, exponent)


def with_grid_bias(interval: Interval, coarse: Interval) -> Interval:
    """Grids with sides half as long have at least 1.5 times the bias, so twice the change bounds it."""
    change = np.nan_to_num(coarse.estimate - interval.estimate)
    return interval.widened(2 * np.maximum(change, 0), 2 * np.maximum(-change, 0))


def with_paths(interval: Interval, af: Scaled, output: Scaled, exponent: float, level: float) -> Interval:
    """Add the emulator's error: how far the paths' indices lie from the mean's, at the same points."""
    indices = _index(_ratio(af.values, output.values), af, output, exponent)
    changes = np.nan_to_num(indices[1:] - indices[0])
    tail = (1 + level) / 2
    lowest, highest = np.quantile(changes, [1 - tail, tail], axis=0)
    # Roughness lifts every path's index alike, but the mean can err to either side.
    usual = ndtri(tail) * changes.std(axis=0, ddof=1)
    shift = changes.mean(axis=0)
    below = np.hypot(interval.estimate - interval.low, np.maximum(-lowest, usual - np.minimum(shift, 0)))
    above = np.hypot(interval.high - interval.estimate, np.maximum(highest, usual + np.maximum(shift, 0)))
    return Interval(interval.estimate, interval.estimate, interval.estimate).widened(below, above)
