"""Derived outputs: expressions of a run's outputs and inputs, which cost no run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError
from kbsi.base.expressions import Operand, parse, scalar
from kbsi.emulators.events import Event
from kbsi.fields.geometry import PRESENT, Field
from kbsi.inputs.design import Design
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of
from kbsi.simulators.outcomes import Part
from kbsi.simulators.runs import Runs, listed_runs, names_in, unnamed_series
from kbsi.study.declarations import under
from kbsi.tables.numbers import parse_number


def check_derived(derived: Mapping[str, str], inputs: Sequence[str], outputs: Sequence[str] | None) -> None:
    """Checks the expressions before any run. Their names are checked only if the outputs are declared."""
    known = [*inputs, *(outputs or [])]
    for name, text in derived.items():
        with under(f"derived.{name}"):
            expression = parse(text, known)
            if outputs:
                steps = [each for each in expression.names if each.partition("[")[0] in known]
                steps += list(unnamed_series(list(outputs)))
                expression.check_names([*known, *steps], "output, input or earlier derived output")
        known.append(name)


def with_derived(derived: Mapping[str, str], law: InputLaw, runs: Runs, design: Design | None) -> Runs:
    """Returns the runs with the derived outputs added. `design` is None for a table.

    A value that is undefined, as log(0) is, makes a gap in that output.
    """
    if not derived or not np.isfinite(runs.y).any():
        return runs
    operands = _operands(runs)
    names = list(runs.outputs)
    series, events, fields = dict(runs.series), dict(runs.events), dict(runs.fields)
    blocks = [runs.y]
    reasons = {row: reason for row, reason in zip(runs.rows.tolist(), runs.reasons, strict=True) if reason}
    for name, text in derived.items():
        with under(f"derived.{name}"):
            if name in operands:
                raise InputError("an output has this name already. Choose another.")
            expression = parse(text, [*operands, *law.names])
            operands |= {
                each: _cell(each, operands) for each in expression.names if _names_a_cell(each, operands)
            }
            expression.check_names([*operands, *law.names], "output, input or earlier derived output")
            inputs = {each: _input(law, each, runs, design) for each in expression.names if each in law.names}
            result = expression.evaluate(operands | inputs)
        values = np.broadcast_to(result.values, (len(runs.y), result.values.shape[1]))
        if result.geometry:
            fields[name] = Field(replace(result.geometry, unit=""), values)
            values = np.where(fields[name].present, PRESENT, np.nan)[:, None]
        values = np.where(np.isfinite(values), values, np.nan)
        for row in np.flatnonzero(np.isnan(values).any(axis=1)).tolist():
            reasons.setdefault(row, f"the derived output {name} = {text} has no finite value there")
        if result.region:
            quantity, low, high = result.region
            quantity = np.where(np.isfinite(quantity + values), quantity, np.nan)[:, 0]
            events[name] = Event(quantity if runs.lists_all else quantity[:0], low, high)
        own, described = names_in(
            (Part(name, values.shape[1], bool(result.steps), result.axis, result.steps),)
        )
        operands |= {step: scalar(column) for step, column in zip(own, values.T, strict=True)}
        operands[name] = result if result.geometry else replace(result, values=values)
        names += own
        series |= described
        blocks.append(values)
    y = np.hstack(blocks)
    if not runs.lists_all:  # only failed runs are listed, and a derived output can add to them
        assert design
        runs = replace(listed_runs(law, design, names, y, reasons), notes=runs.notes)
    return replace(
        runs,
        outputs=names,
        y=y,
        reasons=[reasons.get(row, "") for row in runs.rows.tolist()],
        series=series,
        events=events,
        fields=fields,
        derived=len(names) - blocks[0].shape[1],
    )


def _operands(runs: Runs) -> dict[str, Operand]:
    column = {name: j for j, name in enumerate(runs.outputs)}
    whole = {
        name: Operand(
            runs.y[:, [column[step] for step in each["outputs"]]], tuple(each["steps"]), each["axis"]
        )
        for name, each in runs.series.items()
    }
    fields = {name: Operand(own.values, geometry=own.geometry) for name, own in runs.fields.items()}
    return {name: scalar(runs.y[:, j]) for name, j in column.items()} | whole | fields


def _names_a_cell(name: str, operands: Mapping[str, Operand]) -> bool:
    whole = operands.get(name.partition("[")[0])
    return name not in operands and whole is not None and whole.geometry is not None


def _cell(name: str, operands: Mapping[str, Operand]) -> Operand:
    own, _, places = name[:-1].partition("[")
    numbers = [parse_number(text) for text in places.split(",")]
    with under(name):
        cell = operands[own].geometry.cell_at([number for number in numbers if number is not None])
    values = operands[own].values[:, cell]
    return scalar(np.where(np.isfinite(values), values, np.nan))


def _input(law: InputLaw, name: str, runs: Runs, design: Design | None) -> Operand:
    j = law.names.index(name)
    if labels_of(law.marginals[j]):
        raise InputError(f"{name} takes labels, which allow no arithmetic. Give it numbers.")
    if runs.lists_all:
        return scalar(runs.x[:, j])
    assert design
    columns: list[Array] = [x[:, j].copy() for _, _, x in design.between(0, design.size)]
    return scalar(np.concatenate(columns))
