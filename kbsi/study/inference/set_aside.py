"""Trying what was set aside from a table, in case it is an input after all."""

from __future__ import annotations

import shlex
from collections.abc import Mapping

import numpy as np
from scipy import stats

from kbsi.base.arrays import Array, generator, varies
from kbsi.base.errors import listing
from kbsi.base.expressions import ALONG_A_SERIES
from kbsi.inputs.families import marginal_from
from kbsi.study.inference.marginals import observed_law
from kbsi.study.inference.polynomials import orthonormal_polynomials, sparse_polynomial
from kbsi.tables.dataset import Dataset
from kbsi.tables.inactive import is_blank

_MOST_ROWS, _FEWEST_ROWS = 300, 10
_MOST_OUTPUTS = 3
_MOST_SERIES = 4
_SUMMARIES = ("mean", "max", "min", "std", "argmax", "first", "last")
# As shares of an output's variance: what the inputs must leave, and the most of that which a further one may.
_LEFT_BY_THE_INPUTS, _LEFT_WITH_IT = 0.02, 0.3


def counter_matters(data: Dataset) -> bool:
    """Tells whether the outputs depend on the column that was taken for ids because it counts up.

    A table that is sorted by an output numbers its rows by that output, and that proves nothing.
    """
    if data.counter is None:
        return False
    numbers = data.counter.numbers
    steps = np.diff(data.y[np.argsort(numbers)], axis=0)[:, varies(data.y)]
    is_sorted = ((steps < 0).any(axis=0) != (steps > 0).any(axis=0)).any()
    return not data.inputs or (not is_sorted and bool(_trial(data, {"": numbers})))


def advice_for_a_poor_fit(data: Dataset) -> str:
    """Returns sentences that name what was set aside, and that say which of it would help."""
    if not data.aside:
        return ""
    series = [(name, each) for name, each in data.aside.items() if each][:_MOST_SERIES]
    candidates = {
        f"{function}({name})": ALONG_A_SERIES[function](each.values, np.array(each.steps))
        for name, each in series
        for function in _SUMMARIES
    }
    if data.counter and data.counter.name:
        candidates[data.counter.name] = data.counter.numbers
    text = f"The cause may be an input among what was set aside: {listing(data.aside, 12)}."
    if not (candidates and (found := _trial(data, candidates))):
        return f"{text} Name such a column with --inputs, and a series by a summary such as mean(NAME)."
    helpful, output, left, left_with_them = found
    names = ",".join(f'"{name}"' if "," in name else name for name in (*data.inputs, *helpful))
    return (
        f"{text} In a trial with {listing(helpful)}, a polynomial explained {1 - left_with_them:.0%} of "
        f"{output}, against {1 - left:.0%} without. Unless that is itself a result of the runs, give "
        f"--inputs {shlex.quote(names)} (in a study or in Python, inputs)."
    )


def _trial(data: Dataset, candidates: Mapping[str, Array]) -> tuple[list[str], str, float, float] | None:
    """Returns the candidates that explain most of what the inputs leave of an output, if any do.

    They come with that output, and with the shares of its variance that are left without them and with them.
    """
    columns = [*data.inputs.values(), *candidates.values()]
    complete = ~np.any([is_blank(values) for values in columns], axis=0)
    outputs = np.flatnonzero(varies(data.y))
    for j in outputs[:: -max(1, len(outputs) // _MOST_OUTPUTS)][:_MOST_OUTPUTS]:
        rows = generator(0, "trial").permutation(np.flatnonzero(complete & np.isfinite(data.y[:, j])))
        rows = rows[:_MOST_ROWS]
        if len(rows) < _FEWEST_ROWS or not varies(data.y[rows, j]):
            continue
        features = [_polynomials(values[rows]) for values in columns]
        z = stats.zscore(data.y[rows, j])
        left = min(sparse_polynomial(features[: len(data.inputs)], z)[1], 1) if data.inputs else 1
        if left < _LEFT_BY_THE_INPUTS:
            continue
        fit, left_with_them = sparse_polynomial(features, z)
        used = fit.degrees[fit.sizes**2 > left / 20, len(data.inputs) :].sum(axis=0) > 0
        if left_with_them < _LEFT_WITH_IT * left and used.any():
            return np.array(list(candidates))[used].tolist(), data.outputs[j], left, left_with_them
    return None


def _polynomials(values: Array) -> Array:
    """Returns orthonormal polynomials in a column. Labels are numbered: high degrees tell them apart."""
    numbers = np.unique(values, return_inverse=True)[1] if values.dtype == object else values
    if not np.ptp(numbers):
        return np.ones((len(values), 1))
    return orthonormal_polynomials(marginal_from(observed_law(numbers.astype(float))), numbers, False)
