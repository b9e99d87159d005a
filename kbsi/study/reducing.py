"""Reducing the runs' fields and angles to a few columns each. No later stage sees the cells' values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, StudyError, counted, nearest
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
    return _reduced(settings.structures, _with_named_axes(settings.structures, runs))


def _with_named_axes(structures: Mapping[str, Structure], runs: Runs) -> Runs:
    fields = dict(runs.fields)
    for name in fields.keys() & structures.keys():
        if axes := structures[name].axes:
            with under(f"outputs.{name}.axes"):
                fields[name] = replace(fields[name], geometry=fields[name].geometry.named(axes))
    return replace(runs, fields=fields)


def _reduced(structures: Mapping[str, Structure], runs: Runs) -> Runs:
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
    vectors, about = {}, {}
    y = runs.y
    for name, own in runs.fields.items():
        period = structures[name].period if name in structures else None
        about[name] = _checked(name, own.values)
        if period:
            own = replace(own, values=_around_their_means(name, own.values, period, about[name]["warnings"]))
        vectors[name] = Vector.of_a_field(name, own)
        about[name]["warnings"] += _about_the_cells(vectors[name])
    warnings: list[str] = []
    for name, period in ((name, each.period) for name, each in structures.items() if name not in vectors):
        if period and name in runs.series:
            columns = [runs.outputs.index(step) for step in runs.series[name]["outputs"]]
            y = y.copy()
            y[:, columns] = _around_their_means(name, y[:, columns], period, warnings)
        elif period:
            vectors[name] = Vector.of_an_angle(name, y[:, runs.outputs.index(name)], period)
    return replace(runs, y=y, fields={}, vectors=vectors, about_fields=about, notes=runs.notes + warnings)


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


def _checked(name: str, values: Array) -> dict[str, Any]:
    """Returns the field's `range`, its `warnings`, and whether its indices are `doubted`."""
    extremes = np.column_stack([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)]).astype(float)
    places = np.unravel_index(np.arange(0, values.size, values.size // _SAMPLED_VALUES | 1), values.shape)
    sample = np.append(values[places], extremes[:_SAMPLED_VALUES])
    warnings = []
    for marker in outliers.markers([name], sample[:, None]):
        about = outliers.about(marker, int((extremes == marker.value).any(axis=1).sum()), len(values))
        text = f"{about} If it marks cells without a value, {outliers.AS_FAILED_VALUE}."
        if marker.certainty == "certain":
            raise StudyError(text)
        if marker.certainty == "likely":
            warnings.append(text)
    extremes[np.isinf(extremes)] = np.nan
    if not warnings and any(outliers.is_wild(each[np.isfinite(each)]) for each in extremes.T):
        warnings.append(
            f"In a few runs, {name} reaches {np.nanmax(abs(extremes)):.3g}, far beyond all the other runs. "
            "Check those runs, and mark any that went wrong by failed_value or fail_if."
        )
    ends = [float(np.fmin.reduce(extremes[:, 0])), float(np.fmax.reduce(extremes[:, 1]))]
    return {"range": ends, "warnings": warnings, "doubted": bool(warnings)}


def _around_their_means(name: str, values: Array, period: float, warnings: list[str]) -> Array:
    """Returns the angles of each step or cell within half a period of their mean, to analyse as numbers."""
    means = circular_mean(values, period)
    found = unwrapped(values, means, period)
    if wide := np.count_nonzero((abs(found - means) > _NEAR_THE_OPPOSITE * period).any(axis=0)):
        warnings.append(
            f"In {wide:,} of its {values.shape[1]:,} places, the angle {name} goes all the way round. There "
            "it jumps by a period opposite its mean, and that jump counts as an effect."
        )
    return found


def _about_the_cells(vector: Vector) -> list[str]:
    basis, name = vector.basis, vector.name
    kept = np.isfinite(basis.centre)
    warnings = []
    if not basis.varying.any() and np.isfinite(vector.scores).sum() > 1:
        warnings.append(
            f"No cell of {name} varies, so it has no indices. Check that the inputs reach the model."
        )
    if gappy := int(np.sum(kept & (basis.gaps > 0))):
        warnings.append(
            f"In {counted(gappy, 'cell')} of {name}, up to {basis.gaps[kept].max():.0%} of the runs have no "
            "value. The maps there rest on the other runs, and have wider intervals. The other cells are "
            "not affected."
        )
    if rare := int(np.sum(~kept & (basis.gaps < 1))):
        warnings.append(
            f"Fewer than {FEWEST_RUNS} runs have a value in {counted(rare, 'cell')} of {name}, so that part "
            "is masked."
        )
    return warnings
