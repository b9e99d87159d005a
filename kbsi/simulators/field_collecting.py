"""One array for each field, from the runs that gave it."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted
from kbsi.fields.geometry import MOST_FIELD_VALUES, Field, Geometry
from kbsi.simulators.stored_fields import AnyField

Piece = tuple[Array, AnyField]  # some rows of the design, and the field in those


def check_field_size(name: str, runs: int, geometry: Geometry) -> None:
    if runs * geometry.size > MOST_FIELD_VALUES:
        raise InputError(
            f"outputs: {name} has {counted(geometry.size, 'cell')} in {counted(runs, 'run')}, and the limit "
            f"is {MOST_FIELD_VALUES:,} values. Use an emulator with fewer runs, or a coarser field."
        )


def collected(name: str, pieces: Sequence[Piece], size: int, fault: Callable[[Array, str], None]) -> Field:
    """Returns the field over all `size` runs, on the cells that most runs have.

    A run with other cells gets NaN, and `fault` is called with its rows and the reason.
    """
    kinds: list[tuple[Geometry, list[Piece]]] = []
    for rows, own in pieces:
        geometry = own.geometry
        alike = next((each for kind, each in kinds if not geometry.difference(kind)), None)
        if alike is None:
            alike = []
            kinds.append((geometry, alike))
        alike.append((rows, own))
    usual, kept = max(kinds, key=lambda kind: sum(len(rows) for rows, _ in kind[1]))
    for geometry, others in kinds:
        if others is kept:
            continue
        for rows, _ in others:
            fault(
                rows,
                f"{name} {geometry.difference(usual)}. A field needs the same cells in every run, so "
                "interpolate it to one grid or mesh",
            )
    check_field_size(name, size, usual)
    first_rows, first = kept[0]
    if np.array_equal(first_rows, np.arange(size)):
        return Field(usual, first.values)
    values = np.full((size, usual.size), np.nan, np.float32)
    for rows, own in kept:
        more = own.values
        values = values.astype(np.result_type(values, more), copy=False)
        values[rows] = more
    return Field(usual, values)
