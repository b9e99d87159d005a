"""From the variables of a NetCDF, MATLAB or HDF5 file to a table of runs."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, listing
from kbsi.tables.array_files import Variable
from kbsi.tables.cells import check_size
from kbsi.tables.ids import INDEX, named_like_a_step
from kbsi.tables.table import Column, Table, text_column

_USABLE = ((1, True), (1, False), (2, True))  # a variable's dimensions, and whether it holds real numbers
_STEPS = "the steps"  # the second axis of a square matrix, in a file that names no axes


def table_from_variables(variables: list[Variable], source: str, wanted: Sequence[str]) -> Table:
    """A vector along the runs is a column. A matrix is a series, or a set of inputs."""
    table = Table(source, [], True)
    usable = [
        each for each in variables if each.axes and (each.values.ndim, each.values.dtype == float) in _USABLE
    ]
    named = _with_square_matrices(_by_name(usable, source, wanted), table)
    axis = _axis_of_the_runs(named, source, wanted)
    labels = {
        each.axes[0]: name
        for name, each in sorted(named.items(), key=lambda item: item[1].values.dtype != float)
        if _labels_an_axis(each) and axis not in each.axes
    }
    matrices = Counter(other for each in named.values() if each.axes[1:] for other in each.axes)
    used = set()
    for name, each in ((name, each) for name, each in named.items() if axis in each.axes):
        used.add(each.path)
        if each.values.ndim == 1:
            _add_vector(table, INDEX if each.path[-1] == axis else name, each.values)
            continue
        values, other = (each.values, each.axes[1]) if each.axes[0] == axis else (each.values.T, each.axes[0])
        label = named[labels[other]] if other in labels else None
        used |= {label.path} if label else set()
        if label and label.values.dtype != float and matrices[other] == 1:
            table.columns += [Column(*pair) for pair in zip(_texts(label.values), values.T, strict=True)]
            continue
        along, steps = "position", np.arange(1.0, 1 + values.shape[1])
        if label and label.values.dtype == float:
            along, steps = labels[other], label.values
        if wanted and name not in wanted and (along != "position" or 2 * len(steps) > len(values)):
            table.set_aside_series(name, values, steps)  # one that was not asked for is no set of inputs
            used.remove(each.path)
        else:
            table.add_series(name, values, along, steps.tolist())
    if not table.columns:
        raise InputError(f"{source} has no variable {listing(wanted)}. Name one of its vectors or matrices.")
    check_size(source, len(table), len(table.columns))
    if aside := ["/".join(each.path) for each in variables if each.path not in used]:
        table.notes.append(f"{source}: these variables were not used: {listing(aside, 20)}.")
    return table


def _add_vector(table: Table, name: str, values: Array) -> None:
    column = Column(name, values) if values.dtype == float else text_column(name, _texts(values), ".")
    table.columns.insert(0 if name == INDEX else len(table.columns), column)


def _by_name(variables: list[Variable], source: str, wanted: Sequence[str]) -> dict[str, Variable]:
    """A variable goes by its own name where no other has it, and otherwise by its path.

    Where fine/y is asked for and coarse/y is not, the group coarse holds other results, and is left out.
    """
    asked = {each.path: name for each in variables for name in wanted if name in _spellings(each.path)}
    for name in wanted:
        rivals = ["/".join(each.path) for each in variables if each.path[-1] == name]
        if len(rivals) > 1 and (name,) not in asked:
            raise InputError(
                f"{source} has several variables named '{name}': {listing(rivals)}. Name one in full."
            )
    names, groups = {path[-1] for path in asked}, {path[:-1] for path in asked}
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


def _spellings(path: tuple[str, ...]) -> list[str]:
    return ["/".join(path), "/" + "/".join(path), ".".join(path)]


def _with_square_matrices(named: dict[str, Variable], table: Table) -> dict[str, Variable]:
    """Their lengths cannot tell the runs from the steps, so the rows are taken as the runs."""
    square = {name: each.axes[0] for name, each in named.items() if len(set(each.axes)) < len(each.axes)}
    if not square:
        return named
    table.notes.append(f"{table.source}: the rows of the square matrix {listing(square)} were taken as runs.")
    found = dict(named)
    for name, each in named.items():
        if name in square:
            found[name] = replace(each, axes=(each.axes[0], _STEPS))
        elif each.axes[0] in square.values() and named_like_a_step(name) and _labels_an_axis(each):
            found[name] = replace(each, axes=(_STEPS,))
    return found


def _texts(values: Array) -> list[str]:
    return [
        (each.decode(errors="replace") if isinstance(each, bytes) else str(each)).strip() for each in values
    ]


def _labels_an_axis(variable: Variable) -> bool:
    """As times or names do. A run's own value may look so too, but hardly ever does."""
    if variable.values.ndim != 1:
        return False
    if variable.values.dtype != float:
        return len(set(_texts(variable.values))) == len(variable.values)
    return variable.axes == variable.path[-1:] or bool(np.all(np.diff(variable.values) > 0))


def _axis_of_the_runs(named: dict[str, Variable], source: str, wanted: Sequence[str]) -> str | int:
    """The one that most variables share, among the axes of those that are asked for."""
    votes: dict[str | int, float] = defaultdict(float)
    for name, each in named.items():
        for axis in dict.fromkeys(each.axes):
            votes[axis] += 100 * (name in wanted) + (0.1 if _labels_an_axis(each) else 3 - len(each.axes))
    votes.pop(_STEPS, None)
    if not votes:
        raise InputError(
            f"{source} holds no vector or matrix of numbers. Save a vector for each input and output."
        )
    return max(votes, key=lambda axis: votes[axis])
