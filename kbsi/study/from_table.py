"""A study of runs that are already finished."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kbsi.base.errors import InputError, counted, listing
from kbsi.methods import METHODS
from kbsi.simulators.runs import Runs
from kbsi.study.declarations import with_labels_apart
from kbsi.study.inference.set_aside import advice_for_a_poor_fit, counter_matters
from kbsi.study.inference.table_study import study_with_a_law
from kbsi.study.reducing import completed
from kbsi.study.sections import Model, validated
from kbsi.study.settings import Settings, method_options
from kbsi.study.study import Study
from kbsi.tables.dataset import Choices, Dataset, dataset_from
from kbsi.tables.table import Table


def study_of_tables(
    content: Mapping[str, Any],
    x: Table,
    y: Table | None,
    model: Model,
    dependency_model: Any = None,
) -> tuple[Study, Runs]:
    """Returns the study and the runs of one table, or of a table of inputs and one of outputs.

    `content` holds the study's keys. Its `inputs` may be only names, and one without a law takes the table's.
    """
    content = with_input_names(content)
    settings = validated(Settings, content)
    if any(
        getattr(given, "runs", None) or not METHODS[name].emulated()
        for name, given in method_options(settings).items()
    ):
        emulators = listing((name for name, method in METHODS.items() if method.emulated()), last=" or ")
        raise InputError(f"methods: a table's runs are fixed. Use {emulators}, with no 'runs'.")
    choices = Choices(
        settings.passed if settings.inputs else None,
        settings.outputs,
        model.failed_value,
        model.id,
        model.join,
        model.along,
    )
    data = dataset_from(x, y, choices)
    if data.counter and counter_matters(data):
        name = data.counter.name or "The first column"
        data = dataset_from(x, y, replace(choices, counter_is_an_input=True))
        data.notes.append(
            f"{name} counts up as the runs' ids do, but the outputs depend on it, so it was kept as an "
            "input. If it only numbers the runs, name it with --id."
        )
    study, runs = study_with_a_law(data, content, model.rows, dependency_model)
    about_outputs = _output_notes(data, study.gradient_columns(data.series))
    study = replace(
        study,
        notes=[*_reading_notes(data, study.settings), *study.notes, *about_outputs],
        warnings=[*data.warnings, *study.warnings],
        advice_for_a_poor_fit=advice_for_a_poor_fit(data),
    )
    runs = completed(study, runs, None)
    return study.checked(), runs


def with_input_names(content: Mapping[str, Any]) -> dict[str, Any]:
    inputs = content.get("inputs")
    if isinstance(inputs, Iterable) and not isinstance(inputs, Mapping):
        inputs = dict.fromkeys([inputs] if isinstance(inputs, str) else map(str, inputs))
    return with_labels_apart({**content, "inputs": inputs or {}})


def _reading_notes(data: Dataset, settings: Settings) -> list[str]:
    summary = (
        f"Read {counted(len(data.y), 'run')} from {data.source}. Inputs: {listing(settings.inputs, 15)}. "
        f"Outputs: {listing(settings.outputs or [], 15)}."
    )
    return [summary, *data.notes]


def _output_notes(data: Dataset, gradients: list[str]) -> list[str]:
    notes, few, same = [], [], []
    seen: dict[bytes, str] = {}
    for name, column in zip(data.outputs, data.y.T, strict=True):
        if name in gradients or name in data.classes:
            continue
        levels = len(np.unique(column[np.isfinite(column)]))
        if 1 < levels <= 10 < len(column) / 3:
            few.append(name)
        if levels > 1 and seen.setdefault(column.tobytes(), name) != name:
            same.append(f"{name} equals {seen[column.tobytes()]}")
    if few:
        notes.append(
            f"Few levels in {listing(few, 12)}: a smooth emulator follows such steps only roughly, so check "
            "its Q²."
        )
    if same:
        notes.append(f"Identical outputs, which count twice in the joint index: {listing(same)}.")
    return notes
