"""Reducing the runs' fields and angles to a few columns each. No later stage sees the cells' values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.doubts import Doubt
from kbsi.base.errors import InputError, StudyError, counted, listing, nearest
from kbsi.fields.basis import FEWEST_RUNS
from kbsi.fields.geometry import PRESENT, Coordinate, Field, Geometry
from kbsi.fields.vectors import Vector, circular_mean, unwrapped
from kbsi.inputs.design import Design
from kbsi.simulators import outliers
from kbsi.simulators.runs import Runs
from kbsi.study.declarations import under
from kbsi.study.derived import with_derived
from kbsi.study.sections import Structure
from kbsi.study.study import Study

_SAMPLED_VALUES = 20_000
_NEAR_THE_OPPOSITE = 0.45  # of a period


def completed(study: Study, runs: Runs, design: Design | None) -> Runs:
    """Returns the runs with their derived outputs and their vectors. `design` is None for a table."""
    settings = study.settings
    runs = with_derived(settings.derived, study.law, _with_named_axes(settings.structures, runs), design)
    return _reduced(settings.structures, settings.as_is, _with_named_axes(settings.structures, runs))


def _with_named_axes(structures: Mapping[str, Structure], runs: Runs) -> Runs:
    fields = dict(runs.fields)
    for name in fields.keys() & structures.keys():
        if axes := structures[name].axes:
            with under(f"outputs.{name}.axes"):
                fields[name] = replace(fields[name], geometry=fields[name].geometry.named(axes))
    return replace(runs, fields=fields)


def _reduced(structures: Mapping[str, Structure], as_is: list[str], runs: Runs) -> Runs:
    """Returns the runs with a vector for each field and angle.

    Each field is checked here, as `kbsi.stages.checking` checks the other outputs.
    """
    if not np.isfinite(runs.y).any():
        return replace(runs, fields={})
    for name, structure in structures.items():
        if name not in (*runs.outputs, *runs.series):
            raise InputError(f"outputs.{name}: the runs have no such output. {nearest(name, runs.outputs)}")
        if structure.axes and name not in runs.fields:
            runs = _series_as_a_field(name, structure.axes, runs)
    vectors, ranges = {}, {}
    y, notes, doubts = runs.y, list(runs.notes), list(runs.doubts)
    periods = {name: structure.period for name, structure in structures.items() if structure.period}
    for name, field in runs.fields.items():
        values = field.values
        extremes = np.column_stack([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
        extremes = np.where(np.isinf(extremes), np.nan, extremes.astype(float))
        ranges[name] = float(np.fmin.reduce(extremes[:, 0])), float(np.fmax.reduce(extremes[:, 1]))
        if name not in as_is:
            _stop_if_ambiguous(name, values, ranges[name], name in periods)
            doubts += outliers.wild_runs(name, extremes)
        if name in periods:
            values, circling = _around_their_means(values, periods[name])
            field = replace(field, values=np.where(circling, np.nan, values))
            if circling.any():
                cells = counted(int(circling.sum()), "cell")
                notes.append(f"The angle {name} goes all the way round in {cells}, so that part is masked.")
        vectors[name] = Vector.of_a_field(name, field)
        notes += _about_the_cells(vectors[name])
    for name, period in periods.items():
        if name in runs.series:
            steps = runs.series[name]["outputs"]
            columns = [runs.outputs.index(step) for step in steps]
            y = y.copy()
            y[:, columns], circling = _around_their_means(y[:, columns], period)
            if circling_steps := np.array(steps)[circling].tolist():
                reason = f"The angle goes all the way round in {listing(circling_steps)}, which is withheld."
                doubts.append(
                    Doubt(reason, "Analyse its sine and cosine as derived outputs.", circling_steps)
                )
        elif name not in vectors:
            vectors[name] = Vector.of_an_angle(name, y[:, runs.outputs.index(name)], period)
    return replace(runs, y=y, fields={}, vectors=vectors, field_ranges=ranges, notes=notes, doubts=doubts)


def _series_as_a_field(name: str, axes: list[str], runs: Runs) -> Runs:
    if name not in runs.series or len(axes) > 1:
        what = "a flat series, so give one axis" if name in runs.series else "one number. Remove this key"
        raise InputError(f"outputs.{name}.axes: the runs give {name} as {what}.")
    series = dict(runs.series)
    own = series.pop(name)
    columns = [runs.outputs.index(step) for step in own["outputs"]]
    values = runs.y[:, columns]
    steps = Coordinate((axes[0],), np.array(own["steps"]), {})
    field = Field(Geometry((axes[0],), (len(columns),), {axes[0]: steps}), values)
    y = np.delete(runs.y, columns[1:], axis=1)
    outputs = list(runs.outputs)
    y[:, columns[0]] = np.where(np.isfinite(values).any(axis=1), PRESENT, np.nan)
    outputs[columns[0] : columns[-1] + 1] = [name]
    # A gap in some cells is no failure.
    complete = np.isnan(y[runs.rows]).sum(axis=1) == 0
    reasons = ["" if is_whole else reason for reason, is_whole in zip(runs.reasons, complete, strict=True)]
    derived = runs.derived
    if columns[0] >= len(runs.outputs) - runs.derived:  # the series is a derived output
        derived -= len(columns) - 1
    return replace(
        runs,
        outputs=outputs,
        y=y,
        series=series,
        fields=runs.fields | {name: field},
        reasons=reasons,
        derived=derived,
    )


def _stop_if_ambiguous(name: str, values: Array, ends: tuple[float, float], is_an_angle: bool) -> None:
    places = np.unravel_index(np.arange(0, values.size, values.size // _SAMPLED_VALUES | 1), values.shape)
    sample = np.append(values[places], np.setdiff1d(ends, values[places]))
    question = outliers.about_a_marker(name, sample)
    if question := question or ("" if is_an_angle else outliers.about_an_angle(name, sample)):
        raise StudyError(f"{question} Either answer repeats no run.")


def _around_their_means(values: Array, period: float) -> tuple[Array, Array]:
    """Returns the angles of each step or cell within half a period of their mean, to analyse as numbers.

    It also returns a mask of the places that go all the way round, where that leaves a jump.
    """
    means = circular_mean(values, period)
    angles = unwrapped(values, means, period)
    return angles, np.asarray((abs(angles - means) > _NEAR_THE_OPPOSITE * period).any(axis=0))


def _about_the_cells(vector: Vector) -> list[str]:
    basis, name = vector.basis, vector.name
    kept = np.isfinite(basis.centre)
    notes = []
    if not basis.varying.any() and np.isfinite(vector.scores).sum() > 1:
        notes.append(
            f"No cell of {name} varies, so it has no indices. Check that the inputs reach the model."
        )
    if gappy := int(np.sum(kept & (basis.gaps > 0))):
        notes.append(
            f"In {counted(gappy, 'cell')} of {name}, up to {basis.gaps[kept].max():.0%} of the runs have no "
            "value. The maps there rest on the other runs, and have wider intervals. The other cells are "
            "not affected."
        )
    if rare := int(np.sum(~kept & (basis.gaps < 1))):
        notes.append(
            f"Fewer than {FEWEST_RUNS} runs have a value in {counted(rare, 'cell')} of {name}, so that part "
            "is masked."
        )
    return notes
