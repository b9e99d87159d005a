"""Turning a study's `observations` into measured values of weighted sums of the emulator's columns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing, nearest, under
from kbsi.conditions.errors import FEWEST_FOR_A_SIZE, FEWEST_FOR_FORMS
from kbsi.conditions.readings import Observation, Readings
from kbsi.fields.coordinates import steps_of
from kbsi.fields.geometry import Geometry
from kbsi.fields.places import name_of_cell, nearest_cells, places_of
from kbsi.fields.regridding import positions_among
from kbsi.fields.vectors import Vector, outputs_of

OBSERVATIONS = "observations"  # the name of their condition
_MOST = 5000
_APART = 100  # the distance between two labels, in units of the readings' extent


class Place(NamedTuple):
    """A place of measurement, where the simulator's value is offset + columns @ weights."""

    label: str
    weights: dict[str, float]
    offset: float = 0.0
    missed: float = 0.0  # the variance that a field's components leave out
    output: str = ""  # the series, field or single number that it belongs to
    coordinates: Array | None = None


class _Reading(NamedTuple):
    place: Place
    value: float
    std: float
    side: int


@dataclass(frozen=True)
class Record:
    """Readings whose errors are considered together."""

    name: str  # of their output; empty for all those that have independent errors of a known size
    rows: Array
    has_a_size: bool
    coordinates: Array | None = None  # along which their errors may correlate

    @property
    def places(self) -> Array | None:
        return None if self.coordinates is None else self.scaled(self.coordinates)

    def scaled(self, coordinates: Array) -> Array:
        """Returns any coordinates of the output in units of the readings' extent along each."""
        assert self.coordinates is not None
        extent = np.ptp(self.coordinates.real, axis=0)
        return np.asarray(coordinates.real / np.where(extent > 0, extent, np.inf) + _APART * coordinates.imag)


@dataclass(frozen=True)
class Observed:
    """All the readings, and how each follows from the emulator's columns."""

    labels: list[str]
    values: Array
    std: Array  # NaN if it is not known
    side: Array  # as in `Readings`; a limit is in no record
    matrix: Array  # (columns, observations)
    offsets: Array
    missed: Array
    records: list[Record]


@dataclass(frozen=True)
class Layout:
    """The emulator's columns, and the outputs that they make up."""

    columns: Sequence[str]
    series: Mapping[str, Any]
    vectors: Mapping[str, Vector]
    events: Sequence[str]

    def geometry(self, name: str) -> Geometry | None:
        if name in self.series:
            return Geometry.along(self.series[name]["axis"], self.series[name]["steps"])
        return self.vectors[name].geometry if name in self.vectors else None

    def coordinates(self, name: str) -> Array:
        """Returns those of all the steps or cells, (cells, axes)."""
        geometry = self.geometry(name)
        assert geometry
        if name in self.series or self.vectors[name].is_series:
            return steps_of(geometry.cells)[:, None]
        return places_of(geometry.cells, np.arange(geometry.size))

    def cells(self, name: str) -> tuple[list[str], Array, Array, Array]:
        """Returns an output's columns, and what a `Place` holds for each of its cells.

        The offset is NaN for a cell that some runs lack.
        """
        if name in self.series:
            steps = list(self.series[name]["outputs"])
            return steps, np.zeros(len(steps)), np.eye(len(steps)), np.zeros(len(steps))
        basis = self.vectors[name].basis
        return (
            self.vectors[name].columns,
            np.where(basis.gaps, np.nan, basis.centre),
            basis.loadings,
            basis.missed,
        )

    def spelt(self, key: str) -> str:
        """Returns the key as the runs spell it, since PEST++ writes all names in one case."""
        name, bracket, place = key.partition("[")
        known = [*self.series, *outputs_of(self.columns, self.vectors)]
        alike = [other for other in known if other.casefold() == name.casefold()]
        return key if key in known or len(alike) != 1 else alike[0] + bracket + place

    def matrix(self, places: Sequence[Place]) -> Array:
        matrix = np.zeros((len(self.columns), len(places)))
        position = {name: j for j, name in enumerate(self.columns)}
        for k, place in enumerate(places):
            matrix[[position[name] for name in place.weights], k] = list(place.weights.values())
        return matrix


def observed(declared: Mapping[str, Observation], layout: Layout) -> Observed:
    found: list[_Reading] = []
    rows: dict[tuple[str, bool, bool], list[int]] = {}
    for key, own in ((key, part) for key, whole in declared.items() for part in whole.parts()):
        with under(f"observations.{key}"):
            for reading in readings_of(layout.spelt(key), own, layout):
                kind = (reading.place.output, own.errors == "inferred", not np.isnan(reading.std))
                rows.setdefault(kind, []).extend([] if reading.side else [len(found)])
                found.append(reading)
    if len(found) > _MOST:
        raise InputError(f"observations: there are {len(found):,}. Give at most {_MOST:,}.")
    places, values, std, sides = zip(*found, strict=True)
    return Observed(
        labels=[place.label for place in places],
        values=np.array(values),
        std=np.array(std),
        side=np.array(sides),
        matrix=layout.matrix(places),
        offsets=np.array([place.offset for place in places]),
        missed=np.array([place.missed for place in places]),
        records=list(_records(rows, places)),
    )


def _records(rows: Mapping[tuple[str, bool, bool], list[int]], places: Sequence[Place]) -> Iterator[Record]:
    plain = []
    for (name, is_inferred, has_a_size), own in rows.items():
        if own and not has_a_size and len(own) < FEWEST_FOR_A_SIZE:
            raise InputError(
                f"observations.{name}: std is missing. Give the standard deviation of the error, "
                f"or at least {FEWEST_FOR_A_SIZE} readings to infer it from."
            )
        coordinates = np.array(
            [places[row].coordinates for row in own if places[row].coordinates is not None]
        )
        if is_inferred and len(np.unique(coordinates, axis=0)) >= FEWEST_FOR_FORMS:
            yield Record(name, np.array(own), has_a_size, coordinates)
        elif has_a_size:
            plain += own
        elif own:
            yield Record(name, np.array(own), has_a_size)
    if plain:
        yield Record("", np.array(plain), has_a_size=True)


def readings_of(key: str, own: Observation, layout: Layout) -> Iterator[_Reading]:
    if key in layout.events:
        raise InputError("an event cannot be measured with an error. Give the quantity behind it.")
    series, vector = layout.series, layout.vectors.get(key)
    name = key.rpartition("[")[0] if key not in (*series, *layout.vectors) and key.endswith("]") else key
    if key in layout.columns or (vector and vector.period):
        yield from _of_a_column(key, own.readings(key), layout)
        return
    if not (geometry := layout.geometry(name)):
        known = [*series, *outputs_of(layout.columns, layout.vectors)]
        raise InputError(f"the runs have no such output. {nearest(key, known)}")
    readings = own.readings(name)
    table = _table_of_places(key, name, own, geometry, len(readings.values))
    measured = np.flatnonzero(np.isfinite(readings.values))
    given = {axis: np.array(each)[measured] for axis, each in table.items()}
    if name in series or layout.vectors[name].is_series:
        steps = steps_of(geometry.cells)
        wanted = _steps(geometry, given) if given else steps[measured]
        stencils = [_between_steps(name, steps, step) for step in wanted]
        labels, coordinates = [f"{name}[{step:g}]" for step in wanted], wanted[:, None]
    else:
        cells = nearest_cells(geometry.cells, given) if given else measured
        stencils = [{cell: 1.0} for cell in cells.tolist()]
        labels = [name_of_cell(name, geometry.cells, cell) for cell in cells.tolist()]
        coordinates = places_of(geometry.cells, cells)
    for label, stencil, where, row in zip(labels, stencils, coordinates, measured, strict=True):
        place = (
            Place(label, {series[name]["outputs"][k]: share for k, share in stencil.items()})
            if name in series
            else _in_cells(label, layout.vectors[name], stencil)
        )
        yield _Reading(place._replace(output=name, coordinates=where), *(each[row] for each in readings))


def _of_a_column(name: str, readings: Readings, layout: Layout) -> Iterator[_Reading]:
    """Yields the readings of a single number, of one step of a series, or of an angle."""
    place = Place(name, {name: 1}, output=name)
    for owner, series in layout.series.items():
        if name in series["outputs"]:
            step = steps_of(Geometry.along("step", series["steps"]).cells)[[series["outputs"].index(name)]]
            place = place._replace(output=owner, coordinates=step)
    for value, std, side in zip(*(each[np.isfinite(readings.values)] for each in readings), strict=True):
        if name not in layout.vectors:
            yield _Reading(place, value, std, side)
        elif side or np.isnan(std):
            raise InputError("an angle needs a value and its std.")
        else:
            yield from _of_an_angle(layout.vectors[name], value, std)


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
    if own.table is None and np.shape(own.given) != geometry.shape:
        raise InputError(
            f"{name} has {geometry} values. Give one for each, with null where none was measured, or give a "
            "file."
        )
    return own.table or {}


def _of_an_angle(vector: Vector, value: float, std: float) -> Iterator[_Reading]:
    """Yields a measured angle as measurements of its sine and its cosine.

    Normal errors of size s in both give the likelihood exp(-|e - e'|² / (2 s²)) for the unit vectors e and
    e'. Since |e - e'|² = 2 - 2 cos(θ - θ'), that is a von Mises error of the angle.
    """
    phase, error = 2 * np.pi * np.array([value - vector.direction, std]) / vector.period
    for column, function in zip(vector.columns, (np.sin, np.cos), strict=True):
        yield _Reading(Place(f"{function.__name__} of {vector.name}", {column: 1}), function(phase), error, 0)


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


def _in_cells(label: str, vector: Vector, stencil: Mapping[int, float]) -> Place:
    basis, cells, shares = vector.basis, list(stencil), np.array(list(stencil.values()))
    if np.isnan(basis.centre[cells]).any() or (vector.is_series and basis.gaps[cells].any()):
        raise InputError(f"{label} is masked, or some runs end before it. Leave that observation out.")
    weights = dict(zip(vector.columns, (basis.loadings[:, cells] @ shares).tolist(), strict=True))
    return Place(label, weights, basis.centre[cells] @ shares, basis.missed[cells] @ shares)
