"""Turning a study's `observations` into measured values of weighted sums of the emulator's columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing, nearest
from kbsi.base.options import Section
from kbsi.fields.coordinates import steps_of
from kbsi.fields.geometry import Geometry
from kbsi.fields.places import cell_names, nearest_cells
from kbsi.fields.regridding import positions_among
from kbsi.fields.vectors import Vector, outputs_of

OBSERVATIONS = "observations"  # the name of their condition
_MOST = 5000


class Observation(Section):
    """One measured value, one for every step or cell, or a table with a row for each that was measured."""

    value: Any = Field(None, description="A number; or for a series or a field, one for each step or cell.")
    std: Any = Field(None, description="The standard deviation of the measurement's error.")
    file: str | None = Field(None, description="A table with the coordinates, the value, and perhaps std.")
    table: dict[str, list[Any]] | None = Field(None, description="The same, as its columns.")

    @field_validator("value", "std", mode="before")
    @classmethod
    def _numbers(cls, given: Any) -> Any:
        try:
            if not isinstance(given, bool) and not np.isinf(numbers := np.array(given, float)).any():
                return None if given is None else numbers.tolist()
        except (TypeError, ValueError):
            pass
        raise ValueError("give a finite number, or a list of them")

    @field_validator("table", mode="before")
    @classmethod
    def _columns(cls, given: Any) -> Any:
        if not hasattr(given, "items"):
            return given
        columns = {str(name): np.atleast_1d(each) for name, each in given.items()}
        return {
            name: (each if each.dtype.kind in "fiu" else each.astype(str)).tolist()
            for name, each in columns.items()
        }

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.value is None) == (self.file is None and self.table is None):
            raise ValueError("give either value or file")
        if self.std is None and self.value is not None:
            raise ValueError("std is missing. Give the standard deviation of the measurement's error")
        if self.std is not None and not np.all(np.greater(self.std, 0)):
            raise ValueError("std must be above 0. No measurement, and no simulator, is exact")
        return self


class _Place(NamedTuple):
    """A place of measurement, where the simulator's value is offset + columns @ weights."""

    label: str
    weights: dict[str, float]
    offset: float = 0.0
    missed: float = 0.0  # the variance that a field's components leave out


@dataclass(frozen=True)
class Observed:
    """All the measurements, and how each follows from the emulator's columns."""

    labels: list[str]
    values: Array
    std: Array
    matrix: Array  # (columns, observations)
    offsets: Array
    missed: Array


def observed(
    declared: Mapping[str, Observation],
    columns: Sequence[str],
    series: Mapping[str, Any],
    vectors: Mapping[str, Vector],
    events: Sequence[str],
) -> Observed:
    found: list[tuple[_Place, float, float]] = []
    for key, own in declared.items():
        try:
            if key in events:
                raise InputError("an event cannot be measured with an error. Give the quantity behind it.")
            found += _of_an_output(key, own, columns, series, vectors)
        except InputError as error:
            raise InputError(f"observations.{key}: {error}") from None
    if len(found) > _MOST:
        raise InputError(f"observations: there are {len(found):,}. Give at most {_MOST:,}.")
    places, values, std = zip(*found, strict=True)
    matrix = np.zeros((len(columns), len(found)))
    position = {name: j for j, name in enumerate(columns)}
    for k, place in enumerate(places):
        matrix[[position[name] for name in place.weights], k] = list(place.weights.values())
    labels, _, offsets, missed = zip(*places, strict=True)
    return Observed(
        list(labels), np.array(values), np.array(std), matrix, np.array(offsets), np.array(missed)
    )


def _of_an_output(
    key: str,
    own: Observation,
    columns: Sequence[str],
    series: Mapping[str, Any],
    vectors: Mapping[str, Vector],
) -> Iterator[tuple[_Place, float, float]]:
    """Yields each place with its value and its standard deviation."""
    vector = vectors.get(key)
    if key in columns or (vector and vector.period):
        yield from _of_a_scalar(key, own, vector)
        return
    name = key
    if key not in (*series, *vectors) and key.endswith("]"):
        name = key.rpartition("[")[0]
    if name not in series and not (name in vectors and vectors[name].geometry):
        raise InputError(
            f"the runs have no such output. {nearest(key, [*series, *outputs_of(columns, vectors)])}"
        )
    geometry = (
        vectors[name].geometry
        if name in vectors
        else Geometry.along(series[name]["axis"], series[name]["steps"])
    )
    assert geometry
    values, std = _values(name, own)
    table = _table_of_places(key, name, own, geometry, len(values))
    measured = np.flatnonzero(np.isfinite(values))
    given = {axis: np.array(each)[measured] for axis, each in table.items()}
    if name in series or vectors[name].is_series:
        steps = steps_of(geometry.cells)
        wanted = _steps(geometry, given) if given else steps[measured]
        stencils = [_between_steps(name, steps, step) for step in wanted]
        labels = [f"{name}[{step:g}]" for step in wanted]
    else:
        cells = nearest_cells(geometry.cells, given) if given else measured
        stencils = [{cell: 1.0} for cell in cells.tolist()]
        along = zip(geometry.axes, np.unravel_index(cells, geometry.shape), strict=True)
        by_cell = zip(*(geometry.cells[axis].values[positions] for axis, positions in along), strict=True)
        labels = [cell_names(name, *([place] for place in cell))[0] for cell in by_cell]
    places = [
        _Place(label, {series[name]["outputs"][k]: share for k, share in stencil.items()})
        if name in series
        else _in_cells(label, vectors[name], stencil)
        for label, stencil in zip(labels, stencils, strict=True)
    ]
    yield from zip(places, values[measured], std[measured], strict=True)


def _of_a_scalar(name: str, own: Observation, angle: Vector | None) -> Iterator[tuple[_Place, float, float]]:
    """Yields the measurements of a single column, or of an angle."""
    values, std = _values(name, own)
    for value, error in zip(values, std, strict=True):
        if angle:
            yield from _of_an_angle(angle, value, error)
        else:
            yield _Place(name, {name: 1}), value, error


def _table_of_places(
    key: str, name: str, own: Observation, geometry: Geometry, count: int
) -> dict[str, list[Any]]:
    """Returns columns that locate the `count` values, or none if there is a value for every step or cell.

    They come from a key such as `depth[3, 4]`, or else from the observation's table.
    """
    if name != key:
        parts = key[len(name) + 1 : -1].split(",")
        if len(parts) != len(geometry.axes):
            raise InputError(f"give a value for each of the axes {listing(geometry.axes)}.")
        return {axis: [part.strip()] * count for axis, part in zip(geometry.axes, parts, strict=True)}
    if own.table is None and np.shape(own.value) != geometry.shape:
        raise InputError(
            f"{name} has {geometry} values. Give one for each, with null where none was measured, or give a "
            "file."
        )
    return own.table or {}


def _values(name: str, own: Observation) -> tuple[Array, Array]:
    """Returns the measured values and their standard deviations, both flat. NaN means not measured."""
    values = own.value
    std = own.std
    table = {key.casefold(): each for key, each in (own.table or {}).items()}
    if own.table is not None:
        values = table.get(name.casefold(), table.get("value"))
        std = table.get("std", std)
        if values is None or std is None or len(set(map(len, table.values()))) > 1:
            raise InputError(
                f"its table needs a column '{name}' or 'value', and a column or a key 'std', all equally "
                f"long. It has {listing(own.table)}."
            )
    try:
        values, std = (
            each.ravel() for each in np.broadcast_arrays(np.array(values, float), np.array(std, float))
        )
    except ValueError:
        raise InputError("give numbers, and either one std or one for each value.") from None
    if (faulty := ~(std > 0) & np.isfinite(values)).any() or not np.isfinite(values).any():
        row = f"row {faulty.argmax() + 1} has no std above 0" if faulty.any() else "it has no value"
        raise InputError(f"{row}. Complete it.")
    return values, std


def _of_an_angle(vector: Vector, value: float, std: float) -> Iterator[tuple[_Place, float, float]]:
    """Yields a measured angle as measurements of its sine and its cosine.

    Normal errors of size s in both give the likelihood exp(-|e - e'|² / (2 s²)) for the unit vectors e and
    e'. Since |e - e'|² = 2 - 2 cos(θ - θ'), that is a von Mises error of the angle.
    """
    phase, error = 2 * np.pi * np.array([value - vector.direction, std]) / vector.period
    for column, function in zip(vector.columns, (np.sin, np.cos), strict=True):
        yield _Place(f"{function.__name__} of {vector.name}", {column: 1}), function(phase), error


def _steps(geometry: Geometry, given: Mapping[str, Array]) -> Array:
    """Returns the column of `given` that holds a series' steps, as numbers."""
    (axis,) = geometry.axes
    try:
        if found := [each.astype(float) for key, each in given.items() if key.casefold() == axis.casefold()]:
            return found[0]
    except ValueError:
        pass
    raise InputError(f"it needs the steps as numbers, in a column '{axis}'. It has {listing(given)}.")


def _between_steps(name: str, steps: Array, step: float) -> dict[int, float]:
    """Returns the weights of the two steps between which a series is interpolated linearly."""
    order = np.argsort(steps)
    (position,) = positions_among(steps[order], np.array([step]))
    if np.isnan(position):
        raise InputError(f"{name} runs from {steps.min():g} to {steps.max():g}, so leave {step:g} out.")
    below, share = divmod(position, 1)
    return {k: weight for k, weight in zip(order[int(below) :], (1 - share, share), strict=False) if weight}


def _in_cells(label: str, vector: Vector, stencil: Mapping[int, float]) -> _Place:
    basis, cells, shares = vector.basis, list(stencil), np.array(list(stencil.values()))
    if np.isnan(basis.centre[cells]).any() or (vector.is_series and basis.gaps[cells].any()):
        raise InputError(f"{label} is masked, or some runs end before it. Leave that observation out.")
    weights = dict(zip(vector.columns, (basis.loadings[:, cells] @ shares).tolist(), strict=True))
    return _Place(label, weights, basis.centre[cells] @ shares, basis.missed[cells] @ shares)
