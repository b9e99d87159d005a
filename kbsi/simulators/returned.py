"""Turning what a Python model returns into columns and fields."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.fields.geometry import PRESENT, Coordinate, Field, Geometry
from kbsi.simulators.outcomes import ARRAY, FIELD, Part, ResultChunk
from kbsi.simulators.serving import labels_of, named

Returned = tuple[Array, Part, Field | None]


def numbers_from(result: Any) -> Array:
    """Returns the result as an array of floats. Single precision stays as it is.

    Raises ValueError or TypeError if it is not real numbers.
    """
    if np.ma.isMaskedArray(result):
        result = np.ma.filled(result.astype(np.result_type(result, np.float32)), np.nan)
    values = np.asarray(result)
    if values.dtype.kind in "cUS" or (
        values.dtype == object and any(isinstance(v, str) for v in values.flat)
    ):
        raise TypeError("not real numbers")
    return values if values.dtype == np.float32 else values.astype(float, copy=False)


def tabulated(result: Any, runs: int | None, with_axes: Collection[str | None]) -> ResultChunk:
    """Returns a model's result as a chunk, whose rows count from 0.

    `runs` is None for the result of a single run, which has no axis of runs. `with_axes` are the outputs that
    the study declares as fields, with None among them if an unnamed result is one.
    """
    if result is None:
        raise ValueError("it is None; is a return statement missing?")
    parts = named(result)
    found = []
    if parts is None:
        found.append(_part(None, result, runs, None in with_axes))
    for name, part in (parts or {}).items():
        try:
            found.append(_part(name, part, runs, name in with_axes))
        except (ValueError, TypeError):
            continue  # a message, say; if it is a declared output, the run fails for the lack of it
    if not found:
        raise ValueError("none of its entries holds a number for each run")
    return ResultChunk(
        np.arange(runs or 1),
        np.hstack([values for values, _, _ in found], dtype=float),
        tuple(part for _, part, _ in found),
        fields={str(part.name): own for _, part, own in found if own},
    )


def _part(name: str | None, result: Any, runs: int | None, has_axes: bool) -> Returned:
    """Returns one output's columns (runs, size), its part of the layout, and its field if it is one."""
    values = _with_axis_of_runs(numbers_from(result), runs)
    labels = labels_of(result)
    is_field = _is_field(values, has_axes, labelled=bool(labels))
    if values.shape[:1] != (runs or 1,) or not values.size or (values.ndim > 2 and not is_field):
        expected = "a number, a list or a field" if runs is None else f"shape ({runs},) or ({runs}, outputs)"
        raise ValueError(f"it has shape {np.shape(result)}, where {expected} was expected")
    if not is_field:
        columns = values.reshape(len(values), -1)
        return columns, Part(name, columns.shape[1], name is not None and columns.shape[1] > 1), None
    if runs is None:  # the model may use its array again for the next run
        values = values.copy()
    return _field_part(name, values, labels, has_axes)


def _with_axis_of_runs(values: Array, runs: int | None) -> Array:
    """Returns the values with a first axis of runs, which the result of a single run may lack."""
    lacks_it = runs is None or (runs == 1 and values.shape[:1] != (1,) and values.ndim < 2)
    return values[None] if lacks_it else values


def _is_field(values: Array, has_axes: bool, labelled: bool) -> bool:
    """Returns whether values (runs, ...) are a field, and not a number or a series for each run."""
    if values.ndim < 2:
        return False
    long_axes = sum(size > 1 for size in values.shape[1:])
    return has_axes or long_axes > 1 or (values.ndim > 2 and labelled)


def _field_part(name: str | None, values: Array, labels: dict[str, Any] | None, has_axes: bool) -> Returned:
    """Returns the column (runs, 1) that marks a field as present, its part of the layout, and the field."""
    own = Field.of(values, _geometry(labels, values.shape[1:]) if labels else None)
    kind = FIELD if labels or has_axes or name is None else ARRAY
    if labels and not name:
        name = labels["name"]
    return np.full((len(values), 1), PRESENT), Part(name or "y", 1, axis=kind), own


def _geometry(labels: dict[str, Any], shape: tuple[int, ...]) -> Geometry:
    axes = tuple(labels["axes"][-len(shape) :])
    coordinates = {
        name: Coordinate(tuple(own), values.astype(str) if values.dtype == object else values, attributes)
        for name, (own, values, attributes) in labels["coordinates"].items()
        if own and set(own) <= set(axes)
    }
    return Geometry(axes, shape, coordinates, labels["unit"])
