"""The functions that make one number of a run's series or field, such as max and integral."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.fields.coordinates import is_even, is_monotone, sizes, steps_of, trapezoids

if TYPE_CHECKING:
    from xarray import DataArray


def _at_the_extreme(position: Array, values: Array, steps: Array) -> Array:
    return np.where(np.isnan(values).any(axis=1), np.nan, steps[position])


def _integral(values: Array, steps: Array) -> Array:
    if not is_monotone(steps):
        raise InputError(
            "the steps turn back, so its integral could follow them or sort them. Read it along steps that "
            "rise, such as time, or let the model return the integral."
        )
    return np.asarray(values @ trapezoids(steps))


# Each takes a series' values (runs, steps) and its steps. A run with a NaN has failed, and gives NaN.
_ALONG_STEPS: dict[str, Callable[[Array, Array], Any]] = {
    "first": lambda values, _: values[:, 0],
    "last": lambda values, _: values[:, -1],
    "start": lambda _, steps: steps[0],
    "end": lambda _, steps: steps[-1],
    "argmin": lambda values, steps: _at_the_extreme(values.argmin(axis=1), values, steps),
    "argmax": lambda values, steps: _at_the_extreme(values.argmax(axis=1), values, steps),
    "integral": _integral,
}
# Each takes values (..., cells) and the cells' sizes.
_OVER_CELLS: dict[str, Callable[[Array, Array], Any]] = {
    "min": lambda values, _: values.min(axis=-1),
    "max": lambda values, _: values.max(axis=-1),
    "sum": lambda values, _: values.sum(axis=-1),
    "mean": lambda values, sizes: values @ sizes / sizes.sum(),
    "std": lambda values, sizes: np.sqrt(
        (values.T - values @ sizes / sizes.sum()).T ** 2 @ sizes / sizes.sum()
    ),
    "integral": lambda values, sizes: values @ sizes,
}


def of_a_series(name: str, array: DataArray, is_ragged: bool) -> Any:
    """Returns the function of each run's steps. They are `ragged` if other runs have other steps."""
    steps = steps_of(array)
    if name in _ALONG_STEPS:
        return _ALONG_STEPS[name](array.values, steps)
    # A solver's own steps crowd where much happens, which must not count for more.
    are_samples = (np.diff(steps) != 1).any() if is_ragged else not is_even(steps)
    by_length = are_samples and is_monotone(steps) and np.ptp(steps)
    return _OVER_CELLS[name](array.values, trapezoids(steps) if by_length else np.ones(len(steps)))


def of_a_field(name: str, array: DataArray) -> Any:
    """Returns the function of the cells in which each run has a value."""
    if name not in _OVER_CELLS:
        raise InputError(f"{name}() needs a series. For a field, use {listing(_OVER_CELLS, last=' or ')}.")
    weights = sizes(array[0], with_durations=name == "integral")
    return [
        _OVER_CELLS[name](values[known].astype(float), weights[known]) if known.any() else np.nan
        for values in array.values.reshape(len(array), -1)
        for known in [~np.isnan(values)]
    ]
