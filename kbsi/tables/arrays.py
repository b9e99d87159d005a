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
from kbsi.tables.ids import FEWEST_RUNS, named_like_a_step, named_like_an_id
from kbsi.tables.table import INDEX, MOST_COLUMNS, Column, Table, check_size, text_column
from kbsi.tables.text import to_add

_STEPS = "the steps"  # another axis with the runs' length, in a file that names no axes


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
    table = Table(source, [], True)
    usable = [each for each in variables if each.axes and (each.is_numeric or each.values.ndim == 1)]
    named = _by_name(usable, source, wanted.names)
    axis = _axis_of_the_runs(named, source, wanted, run_axis)
    named = _with_one_axis_of_runs(named, axis, source, run_axis)
    along_the_runs = {name: each for name, each in named.items() if axis in each.axes}
    is_alone = all(len(each.axes) > 2 or each.path[-1] == axis for each in along_the_runs.values())
    used: set[tuple[str, ...]] = set()
    for name, each in along_the_runs.items():
        if each.values.ndim == 1:
            _add_vector(table, INDEX if each.path[-1] == axis else name, each)
            used.add(each.path)
        elif (
            len(each.axes) == 2
            and name not in wanted.with_axes
            and each.values.shape[each.axes[0] == axis] <= MOST_COLUMNS
        ):
            used |= _add_matrix(table, name, named, axis, wanted.names)
        elif name in wanted.names or is_alone:
            own = field_of(each, variables, axis)
            table.columns.append(Column(name, np.where(own.present, PRESENT, np.nan), field=own))
            used |= {
                each.path,
                *(other.path for other in usable if other.path[-1] in own.geometry.coordinates),
            }
    if not table.columns:
        raise InputError(f"{source} has no variable {listing(wanted.names)}. Name one of its arrays.")
    check_size(source, len(table), len(table.columns))
    if aside := ["/".join(each.path) for each in variables if each.path not in used]:
        table.notes.append(f"{source}: these variables were not used: {listing(aside, 20)}.")
    return table


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values.astype(float), np.nan)


def _add_vector(table: Table, name: str, vector: Variable) -> None:
    column = (
        Column(name, _finite(vector.values))
        if vector.is_numeric
        else text_column(name, _texts(vector.values), ".")
    )
    table.columns.insert(0 if name == INDEX else len(table.columns), column)


def _add_matrix(
    table: Table, name: str, named: dict[str, Variable], runs: str | int, wanted: Sequence[str]
) -> set[tuple[str, ...]]:
    """Adds a matrix to the table as a series or as named columns, and returns the paths that it used."""
    matrix = named[name]
    if matrix.axes[0] == runs:
        values, other = _finite(matrix.values), matrix.axes[1]
    else:
        values, other = _finite(matrix.values.T), matrix.axes[0]
    labels = {
        key: each
        for key, each in named.items()
        if each.axes == (other,) and other != runs and _labels_an_axis(each)
    }
    along, label = max(
        reversed(labels.items()), key=lambda item: not item[1].is_numeric, default=("position", None)
    )
    used = {matrix.path, label.path} if label else {matrix.path}
    if (
        label
        and not label.is_numeric
        and sum(other in each.axes for each in named.values() if each.axes[1:]) == 1
    ):
        table.columns += [Column(*pair) for pair in zip(_texts(label.values), values.T, strict=True)]
        return used
    has_steps = label is not None and label.is_numeric
    steps = label.values.astype(float) if label and has_steps else np.arange(1.0, 1 + values.shape[1])
    if wanted and name not in wanted and (has_steps or 2 * len(steps) > len(values)):
        table.set_aside_series(name, values, steps)  # one that was not asked for is no set of inputs
        return used - {matrix.path}
    table.add_series(name, values, along if has_steps else "position", steps.tolist())
    return used


def _by_name(variables: list[Variable], source: str, wanted: Sequence[str]) -> dict[str, Variable]:
    """Returns the variables by their own names or, where several share a name, by their paths.

    Where fine/y is asked for and coarse/y is not, the group coarse holds other results, and is left out.
    """
    asked = {each.path: name for each in variables for name in wanted if name in each.spellings}
    for name in wanted:
        rivals = ["/".join(each.path) for each in variables if each.path[-1] == name]
        if len(rivals) > 1 and (name,) not in asked:
            raise InputError(
                f"{source} has several variables named '{name}': {listing(rivals)}. Name one in full."
            )
    names = {path[-1] for path in asked}
    groups = {path[:-1] for path in asked}
    rival_groups = {each.path[:-1] for each in variables if each.path[-1] in names} - groups - {()}
    kept = [
        each
        for each in variables
        if each.path in asked or not (each.path[:-1] in rival_groups or each.path[-1] in names)
    ]
    counts = Counter(each.path[-1] for each in kept)
    return {
        asked.get(each.path) or ("/".join(each.path) if counts[each.path[-1]] > 1 else each.path[-1]): each
        for each in kept
    }


def _with_one_axis_of_runs(
    named: dict[str, Variable], runs: str | int, source: str, run_axis: str | None
) -> dict[str, Variable]:
    """Tells the runs from the steps where both have one length, and the file names neither."""
    square = [name for name, variable in named.items() if variable.axes.count(runs) > 1]
    if square and run_axis not in ("first", "last"):
        raise ReadingError(
            f"{source}: {square[0]} has two axes of length {runs}. Say which holds the runs: "
            f"{to_add('run_axis', 'first', 'last')}."
        )
    distinct = dict(named)
    for name, variable in named.items():
        places = [k for k, axis in enumerate(variable.axes) if axis == runs]
        if not (square and named_like_a_step(name) and _labels_an_axis(variable)):
            places = places[:-1] if run_axis == "last" else places[1:]
        distinct[name] = replace(
            variable, axes=tuple(_STEPS if k in places else axis for k, axis in enumerate(variable.axes))
        )
    return distinct


def _texts(values: Array) -> list[str]:
    return [
        (each.decode(errors="replace") if isinstance(each, bytes) else str(each)).strip() for each in values
    ]


def _labels_an_axis(variable: Variable) -> bool:
    """Tells whether a vector looks like an axis's times or names. The runs' own values hardly ever do."""
    if variable.values.ndim != 1:
        return False
    if not variable.is_numeric:
        return len(set(_texts(variable.values))) == len(variable.values)
    return variable.axes == variable.path[-1:] or variable.is_rising


def _axis_of_the_runs(
    named: dict[str, Variable], source: str, wanted: Wanted, declared: str | None
) -> str | int:
    """Returns the axis that all the wanted variables have, and that other variables share with them."""
    asked = [variable for name, variable in named.items() if name in wanted.names]
    data = [variable for variable in named.values() if not _labels_an_axis(variable)]
    lengths = {
        axis: length
        for variable in (*asked, *named.values())
        for axis, length in zip(variable.axes, variable.values.shape, strict=True)
    }
    if not lengths:
        raise InputError(
            f"{source} holds no vector or matrix of numbers. Save a vector for each input and output."
        )
    axes = list(lengths)
    for fitting in (
        [axis for axis in axes if str(axis) == declared],
        [axis for axis in axes if all(axis in variable.axes for variable in asked)],
        [axis for axis in axes if lengths[axis] == wanted.runs],
        [axis for axis in axes if not named_like_a_step(str(axis))],
        [axis for axis in axes if sum(axis in variable.axes for variable in data) > 1],
        [axis for axis in axes if any(variable.axes == (axis,) for variable in data)],
        [axis for axis in axes if named_like_an_id(str(axis))],
        [axis for axis in axes if lengths[axis] >= FEWEST_RUNS],
    ):
        axes = [axis for axis in axes if axis in fitting] or axes
    if len(axes) > 1 and declared not in ("first", "last"):
        raise ReadingError(
            f"{source}: the runs can lie along more than one axis. Give its name or its length: "
            f"{to_add('run_axis', *map(str, axes))}."
        )
    return axes[-(declared == "last")]
