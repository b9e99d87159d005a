"""One run's field, from a table with a row or a column for each cell."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.fields.geometry import POINT, Coordinate, Field, Geometry
from kbsi.tables.numbers import parse_number
from kbsi.tables.text import tidy

_LEAST_FILLED = 0.1  # of a grid, below which the cells are scattered points


def on_a_grid(values: Array, places: Mapping[str, Array], source: str) -> Field:
    """Returns a field from each cell's value and coordinates. A cell that is not listed is masked."""
    places = {axis: _tidied(own) for axis, own in places.items()}
    levels, codes = zip(*(np.unique(each, return_inverse=True) for each in places.values()), strict=True)
    shape = tuple(map(len, levels))
    order = np.lexsort(codes[::-1])
    repeated = (np.diff(np.array(codes)[:, order]) == 0).all(axis=0)
    if repeated.any():
        cell = listing(f"{axis} = {own[order[repeated.argmax()]]}" for axis, own in places.items())
        raise InputError(
            f"{source} has the cell with {cell} twice. Name every column that tells the cells apart"
        )
    if len(values) < _LEAST_FILLED * math.prod(shape):
        scattered = {axis: Coordinate((POINT,), own[order], {}) for axis, own in places.items()}
        return Field.of(values[None, order], Geometry((POINT,), (len(values),), scattered))
    grid = np.full(shape, np.nan)
    grid[codes] = values
    coordinates = {axis: Coordinate((axis,), own, {}) for axis, own in zip(places, levels, strict=True)}
    return Field.of(grid[None], Geometry(tuple(places), shape, coordinates))


def _tidied(places: Array) -> Array:
    """Returns labels that look alike as one label. Otherwise each form would get masked cells of its own."""
    if places.dtype.kind != "U":
        return places
    labels, codes = np.unique(places, return_inverse=True)
    return np.array(list(map(tidy, labels)))[codes]


def places_in_names(pattern: str, names: list[str], source: str) -> tuple[list[int], dict[str, Array]]:
    """Returns the columns whose names match, and their coordinates, which are the pattern's named groups."""
    matches = {
        j: match for j, name in enumerate(names) if (match := re.fullmatch(pattern, name, re.IGNORECASE))
    }
    if not matches:
        raise InputError(f"no column of {source} matches '{pattern}'. It has {listing(names)}")
    places = {}
    for axis in re.compile(pattern).groupindex:
        texts = [match[axis] or "" for match in matches.values()]
        numbers = list(map(parse_number, texts))
        places[axis] = np.array(texts if None in numbers else numbers)
    return list(matches), places
