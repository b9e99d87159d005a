"""An interval as an estimate and its error components. docs/method.md lists the main ones.

Every array of an interval has one value for each of T targets.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from kbsi.anova.functionals import Role
from kbsi.base.arrays import Array
from kbsi.indices.discrepancy import LogScaled

_DIVERGED = 200  # the log of an index beyond which its sum has not converged; it is then withheld


@dataclass(frozen=True)
class ErrorComponent:
    """How far one source of error can move the truth below and above the estimate."""

    below: Array
    above: Array
    in_quadrature: bool = False  # for a random error that is independent of the others; a bound adds in full


@dataclass(frozen=True)
class Interval:
    estimate: Array
    low: Array
    high: Array
    lowest: float = 0.0  # a Kb-SI is never negative, so neither is its lower end

    def plus(self, error: ErrorComponent) -> Interval:
        add = np.hypot if error.in_quadrature else np.add
        below = add(self.estimate - self.low, error.below)
        above = add(self.high - self.estimate, error.above)
        return replace(self, low=np.maximum(self.estimate - below, self.lowest), high=self.estimate + above)

    def at_most(self, highest: float) -> Interval:
        return replace(self, high=np.minimum(self.high, np.maximum(self.estimate, highest)))

    def zeroed(self, where: Array) -> Interval:
        return Interval(np.where(where, 0, self.estimate), np.where(where, 0, self.low), self.high)

    def down_to_zero(self, where: Array) -> Interval:
        return Interval(self.estimate, np.where(where, 0, self.low), self.high)


def weighted_sum(terms: Sequence[tuple[float, Interval]], size: int) -> Interval:
    """Returns the sum by interval arithmetic, which covers the truth whenever every term's interval does."""
    zero = np.zeros(size)
    return Interval(
        sum((weight * each.estimate for weight, each in terms), zero),
        sum((weight * (each.low if weight > 0 else each.high) for weight, each in terms), zero),
        sum((weight * (each.high if weight > 0 else each.low) for weight, each in terms), zero),
    )


@dataclass(frozen=True)
class Ratio:
    """The two sides of a Kb-SI for each of c copies: index = (numerator / denominator) ** exponent."""

    numerator: LogScaled  # the AF's discrepancy
    denominator: LogScaled  # the centred output's
    exponent: float

    def index(self, quotient: Array) -> Array:
        """Returns the index, (c or 1, T), for a quotient of the two sides' values, (c, T) or (T,)."""
        with np.errstate(divide="ignore"):
            logs = self.exponent * (
                np.log(abs(quotient)) + self.numerator.log_factor - self.denominator.log_factor
            )
        return np.exp(np.where(logs < _DIVERGED, logs, np.nan))

    def controlled(self, known: LogScaled) -> Ratio:
        """Returns the ratio with denominators that are `known` far more precisely.

        The errors of its own denominators then serve as a control variate for the numerators.
        """
        numerators = self.numerator.values
        errors = self.denominator.values - known.values
        scatter = errors - errors.mean(axis=0)
        squares = np.sum(scatter**2, axis=0)
        slope = np.sum(numerators * scatter, axis=0) / np.where(squares > 0, squares, 1)
        # An AF's variance is part of the output's, so any other slope is chance.
        adjusted = replace(self.numerator, values=numerators - np.clip(slope, 0, 1) * errors)
        return Ratio(adjusted, known, self.exponent)

    def interval(self, quotient: Array, margin: Array) -> Interval:
        """Returns the index's interval, as a power of that of the quotient, which is close to Gaussian.

        A negative quotient is noise around zero, and its interval must reach zero.
        """
        low, high = np.maximum(quotient - margin, 0), abs(quotient) + margin
        return Interval(self.index(quotient)[0], self.index(low)[0], self.index(high)[0])


def _quotient(numerator: Array, denominator: Array) -> Array:
    return numerator / np.where(denominator != 0, denominator, np.nan)


def student_margin(standard_error: Array, freedom: float, level: float) -> Array:
    """Returns the half-width of Student's interval with so many degrees of freedom."""
    return np.asarray(stdtrit(freedom, (1 + level) / 2) * standard_error)


def with_sampling_error(replicates: Ratio, level: float) -> Interval:
    """Returns Student's interval for a ratio of two means over c replicates, by the delta method."""
    numerators, denominators = replicates.numerator.values, replicates.denominator.values
    count = len(numerators)
    denominator = denominators.mean(axis=0)
    quotient = _quotient(numerators.mean(axis=0), denominator)
    residuals = numerators - quotient * denominators
    standard_error = _quotient(residuals.std(axis=0, ddof=1), abs(denominator)) / np.sqrt(count)
    return replicates.interval(quotient, student_margin(standard_error, count - 1, level))


def with_paired_sampling_error(terms: Ratio, level: float) -> Interval:
    """Returns the interval of Lamboni (2023, Corollary 2), from kernel terms (c, T, m).

    The paper lets M and m1 outgrow m. At real sizes the denominator's error and the inner sample's are as
    large as the numerator's, so both are added: the second by a jackknife over the copies after the first.
    """
    af, output = terms.numerator, terms.denominator
    numerators = af.values.mean(axis=-1) * np.exp(af.log_factor - af.log_factor[0])
    denominators = output.values.mean(axis=-1) * np.exp(output.log_factor - output.log_factor[0])
    quotients = _quotient(numerators, denominators)
    quotient, left_out = quotients[0], quotients[1:]

    numerator_variance = af.values[0].var(axis=-1, ddof=1) / af.values.shape[-1]
    denominator_variance = output.values[0].var(axis=-1, ddof=1) / output.values.shape[-1]
    outer_variance = _quotient(numerator_variance + quotient**2 * denominator_variance, denominators[0] ** 2)
    inner_variance = (len(left_out) - 1) * left_out.var(axis=0)
    margin = np.hypot(
        ndtri((1 + level) / 2) * np.sqrt(outer_variance),
        student_margin(np.sqrt(inner_variance), len(left_out) - 1, level),
    )
    numerator, denominator = (LogScaled(side.values, side.log_factor[:1]) for side in (af, output))
    return Ratio(numerator, denominator, terms.exponent).interval(quotient, margin)


def grid_bias(estimate: Array, on_half_grids: Array) -> ErrorComponent:
    """Returns a bound on the bias of a finite grid, from the estimate's change on half grids.

    If halving a grid's sides multiplies its bias b by r, the change is (r - 1) b. r is 2 for random points
    and more for Sobol' points. Twice the change bounds b for any r from 1.5 on.
    """
    change = np.nan_to_num(on_half_grids - estimate)
    return ErrorComponent(2 * np.maximum(change, 0), 2 * np.maximum(-change, 0))


def of_copies(copies: Ratio) -> Array:
    """Returns each copy's own index, (c, T)."""
    return copies.index(_quotient(copies.numerator.values, copies.denominator.values))


def changes(copies: Ratio) -> Array:
    """Returns each later copy's index less that of the first copy, (c - 1, T)."""
    indices = of_copies(copies)
    return np.nan_to_num(indices[1:] - indices[0])


def emulator_error(differences: Array, level: float) -> ErrorComponent:
    """Returns an emulator's error, from any quantity's value on each path less its value on the mean.

    The distance from their median to their 16% or 84% quantile is a standard deviation for that side, which a
    few wild paths do not change. It is known about as well as one from a sixth as many values.
    """
    low, median, high = np.quantile(differences, ndtr([-1, 0, 1]), axis=0)
    below = student_margin(median - low, len(differences) / 6, level) - median
    above = student_margin(high - median, len(differences) / 6, level) + median
    return ErrorComponent(np.maximum(below, 0), np.maximum(above, 0), in_quadrature=True)


def law_error(differences: Array, level: float) -> ErrorComponent:
    """Returns the error of an input law that was estimated from a table.

    The `differences` are any quantity's values under laws from halves of the table, less its value under the
    law from the whole.
    """
    margin = student_margin(np.sqrt(np.mean(differences**2, axis=0)), len(differences), level)
    return ErrorComponent(margin, margin, in_quadrature=True)


ERROR_OF_ROLE: dict[Role, Callable[[Array, float], ErrorComponent]] = {
    "laws": law_error,
    "paths": emulator_error,
}


def with_errors_of_copies(
    found: Interval, on_copies: Callable[[Role], Array | None], level: float
) -> Interval:
    """Returns any quantity's interval with the errors of the emulator and of an estimated law added.

    `on_copies` gives the quantity for the estimate and then for each path or law, or None if there are none.
    """
    for role, error_of in ERROR_OF_ROLE.items():
        if (values := on_copies(role)) is not None:
            found = found.plus(error_of(np.nan_to_num(values[1:] - values[0]), level))
    return found


def from_replicates_and_paths(
    replicates: Array, differences: Array, level: float, lowest: float = 0.0
) -> Interval:
    """Returns the mean of a quantity's replicates, with their sampling error and the emulator's."""
    estimate, count = replicates.mean(axis=0), len(replicates)
    margin = student_margin(replicates.std(axis=0, ddof=1) / np.sqrt(count), count - 1, level)
    return Interval(estimate, estimate - margin, estimate + margin, lowest).plus(
        emulator_error(differences, level)
    )


def unknown_share(interval: Interval, share: Array | float, power: float, is_open: bool) -> ErrorComponent:
    """Returns the error if nothing shows what drives that share of the variance.

    If it `is_open` to this input, it may all be this input's. Otherwise the input has at most its usual part.
    An index grows as its share of the variance to this `power`.
    """
    seen = (1 - share) ** power
    room = np.maximum(1 - interval.high, 0)
    rise = share**power * room if is_open else (1 - seen) * np.minimum(interval.high, room)
    return ErrorComponent((1 - seen) * np.maximum(interval.low, 0), rise)


def truncation_error(interval: Interval, share: Array | float, power: float) -> ErrorComponent:
    """Returns the error if a field's components leave out that share of the variance.

    An input has about its usual part of what is left out, and the more is left out, the less is that known.
    An index grows as its share of the variance to this `power`.
    """
    high = np.maximum(interval.high, 0) ** (1 / power)
    rise = (high + share * np.minimum(high + share, 1)) ** power - interval.high
    return ErrorComponent((1 - (1 - share) ** power) * np.maximum(interval.low, 0), np.maximum(rise, 0))


def numerical_error(estimate: Array, relative: float) -> ErrorComponent:
    return ErrorComponent(relative * estimate, relative * estimate)
