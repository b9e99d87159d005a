"""Which of a file's other variables are an array's coordinates, by the CF conventions or by their names."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from kbsi.fields.coordinates import role
from kbsi.fields.geometry import INFERRED, MEASURE

PLACE = "(place)"  # the attribute that holds a variable's path in its file


def references(attributes: Any, *keys: str) -> list[str]:
    """Returns the variables that these attributes name."""
    return [word for key in keys for word in str(attributes.get(key, "")).split() if not word.endswith(":")]


def with_coordinates(array: Any, others: Collection[Any], along: str | None = None) -> Any:
    """Returns a file's array with the coordinates and the cells' sizes that the file's other arrays hold."""
    others = [other for other in others if other.attrs[PLACE] != array.attrs[PLACE]]
    for k, axis in enumerate(array.dims):
        rivals = [] if f"{axis}'" in array.dims else others  # two axes of one length cannot be told apart
        if (along and array.ndim == 1) or re.fullmatch(r"\d+'*", axis):
            array = _with_a_named_axis(array, axis, f"axis_{k}", rivals, along)
    names = [*array.dims, *references(array.attrs, "coordinates")]
    names += [other.attrs[PLACE] for other in others if "cf_role" in other.attrs]
    measures = references(array.attrs, "cell_measures")
    for name in (*names, *measures):
        other = _referenced(name, array, others)
        if other is None or other.name in array.coords or not other.sizes.items() <= array.sizes.items():
            continue
        array = array.assign_coords(
            {other.name: other.assign_attrs({MEASURE: "size"} if name in measures else {})}
        )
        bounds = _referenced(other.attrs.get("bounds", ""), other, others)
        kind = role(array[other.name])
        if bounds is not None and bounds.shape == (other.size, 2) and kind != "time":
            ends = np.degrees(np.sin(np.radians(bounds.values))) if kind == "latitude" else bounds.values
            widths = abs(ends[:, 1] - ends[:, 0])
            widths = np.minimum(widths, 360 - widths) if kind == "longitude" else widths
            array = array.assign_coords({f"{other.name}_width": (other.dims, widths, {MEASURE: "size"})})
    return array


def _referenced(name: str, array: Any, others: Collection[Any]) -> Any:
    """Returns the variable at that path, or of that name in the nearest group (CF, section 2.7), or None."""
    by_place = {other.attrs[PLACE]: other for other in others}
    groups = PurePosixPath(array.attrs[PLACE]).parents
    places = [posixpath.normpath(group / name) for group in groups]
    places += [place for place, other in by_place.items() if other.name == name]
    return next((by_place[place] for place in places if place in by_place), None)


def _with_a_named_axis(
    array: Any, axis: str, unnamed: str, others: Collection[Any], along: str | None
) -> Any:
    """Returns the array with a vector of that length as the coordinate of an axis, if one stands out.

    That is the declared one, or the only time, or else the only one that rises. This last may be just another
    result, so nothing is interpolated along it.
    """
    vectors = [other for other in others if other.dims == (axis,) and other.dtype.kind == "f"]
    declared = [vector for vector in vectors if vector.name == along]
    named = declared or [vector for vector in vectors if role(vector) == "time"]
    rising = [vector.assign_attrs({INFERRED: "rises"}) for vector in vectors if (np.diff(vector) > 0).all()]
    if len(chosen := named or rising) != 1:
        return array.rename({axis: unnamed})
    return array.assign_coords({chosen[0].name: chosen[0]}).swap_dims({axis: chosen[0].name})
