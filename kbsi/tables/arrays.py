"""From the variables of a NetCDF, MATLAB or HDF5 file to a table of runs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, ReadingError, listing
from kbsi.fields.geometry import PRESENT
from kbsi.tables.array_files import Variable
from kbsi.tables.field_files import field_of
from kbsi.tables.ids import named_like_a_step
from kbsi.tables.table import INDEX, MOST_COLUMNS, Column, Table, check_size, column_of
from kbsi.tables.text import to_add


@dataclass(frozen=True)
class Wanted:
    """What is known of a table before it is read."""

    names: Sequence[str] = ()  # the columns that it should hold, which also tell a header from a title
    with_axes: Collection[str | None] = ()  # the outputs that are declared as fields; None for an unnamed one
    runs: int | None = None  # of the table that it goes with


def table_from_variables(
    variables: list[Variable], source: str, wanted: Wanted, run_axis: str | None
) -> Table:
    """Returns the variables as a table of runs.

    A vector along the runs is a column. A matrix is a series or a set of inputs. The rest are fields.
    """
    import pandas as pd

    table = Table(source, [], True)
    named = _by_name(variables, wanted.names)
    runs = _axis_of_the_runs(named, source, wanted, run_axis)
    unused = {variable.path for variable in variables}
    for name, variable in named.items():
        # In a square matrix, times have the runs' length too.
        is_times = variable.is_rising and named_like_a_step(name)
        if runs not in variable.axes or (is_times and run_axis in ("first", "last")):
            continue
        if variable.axes.count(runs) > 1:
            if run_axis not in ("first", "last"):
                raise ReadingError(
                    f"{source}: {name} has two axes of length {runs}. Say which holds the runs: "
                    f"{to_add('run_axis', 'first', 'last')}."
                )
            variable = (
                replace(variable, values=variable.values.T, axes=variable.axes[::-1])
                if run_axis == "last"
                else variable
            )
        values = np.moveaxis(variable.values, variable.axes.index(runs), 0)
        if values.ndim == 1:
            cells = pd.Series(values if variable.is_numeric else values.astype(str))
            table.columns.append(column_of(INDEX if name == runs else name, cells, ".", source))
        elif values.ndim == 2 and name not in wanted.with_axes and values.shape[1] <= MOST_COLUMNS:
            _add_matrix(table, name, values, variable.axes[variable.axes[0] == runs], named, wanted.names)
        elif name in wanted.names or not any(map(named.__contains__, wanted.names)):
            field = field_of(variable, variables, runs)
            table.columns.append(Column(name, np.where(field.present, PRESENT, np.nan), field=field))
        else:
            continue
        unused.remove(variable.path)
    if not table.columns:
        raise InputError(f"{source} has no variable {listing(wanted.names)}. Name one of its arrays.")
    check_size(source, len(table), len(table.columns))
    if unused:
        names = listing(sorted(map("/".join, unused)), 20)
        table.notes.append(f"{source}: these variables are neither inputs nor outputs: {names}.")
    return table


def _add_matrix(
    table: Table, name: str, values: Array, axis: str | int, named: dict[str, Variable], wanted: Sequence[str]
) -> None:
    """Adds values (runs, steps) as a series. Its steps are those of a rising vector along the same axis."""
    values = np.where(np.isfinite(values), values.astype(float), np.nan)
    vectors = {
        key: vector.values.astype(float)
        for key, vector in named.items()
        if vector.axes == (axis,) and vector.is_numeric and _is_a_coordinate(vector)
    }
    along, steps = next(iter(vectors.items()), ("position", 1.0 + np.arange(values.shape[1])))
    if wanted and name not in wanted and (vectors or 2 * len(steps) > len(values)):
        table.aside[name] = values, steps  # one that was not asked for is no set of inputs
    else:
        table.add_series(name, values, along, steps.tolist())


def _by_name(variables: list[Variable], wanted: Sequence[str]) -> dict[str, Variable]:
    """Returns the arrays by their own names or, where several share a name, by their paths."""
    counts = Counter(variable.path[-1] for variable in variables)
    named = {}
    for variable in variables:
        name = variable.path[-1]
        asked = [path for path in wanted if path in variable.spellings]
        # Where fine/y is wanted, coarse/y is another result, and no input.
        is_a_rival = not asked and any(path.endswith((f"/{name}", f".{name}")) for path in wanted)
        if variable.axes and (variable.is_numeric or variable.values.ndim == 1) and not is_a_rival:
            named[[*asked, name if counts[name] == 1 else variable.spellings[0]][0]] = variable
    return named


def _is_a_coordinate(variable: Variable) -> bool:
    return variable.axes == variable.path[-1:] or variable.is_rising


def _axis_of_the_runs(
    named: dict[str, Variable], source: str, wanted: Wanted, declared: str | None
) -> str | int:
    """Returns the one axis that is no time, and that the wanted variables share with others."""
    lengths = {
        axis: length
        for variable in named.values()
        for axis, length in zip(variable.axes, variable.values.shape, strict=True)
    }
    if not lengths:
        raise InputError(
            f"{source} holds no vector or matrix of numbers. Save one for each input and output."
        )
    data = [
        variable for name, variable in named.items() if name in wanted.names or not _is_a_coordinate(variable)
    ]
    possible = [
        axis for axis in lengths if all(axis in named[name].axes for name in named.keys() & wanted.names)
    ]
    axes = (
        [axis for axis in lengths if str(axis) == declared]
        or [
            axis
            for axis in possible
            if lengths[axis] == (wanted.runs or lengths[axis])
            and not named_like_a_step(str(axis))
            and sum(axis in variable.axes for variable in data) >= min(len(data), 2)
        ]
        or possible
    )
    if len(axes) != 1:
        raise ReadingError(
            f"{source}: it is unclear along which axis the runs lie. Give its name or its length: "
            f"{to_add('run_axis', *map(str, axes or lengths))}."
        )
    return axes[0]
