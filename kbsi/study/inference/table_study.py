"""From a table's columns to a study with an input law, and its runs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, counted, listing, nearest
from kbsi.base.expressions import HAS_VALUE
from kbsi.emulators.events import Event
from kbsi.inputs.law import InputLaw
from kbsi.inputs.marginals import labels_of
from kbsi.methods import METHODS
from kbsi.simulators.runs import Runs, unnamed_series
from kbsi.study.fidelity import Fidelity
from kbsi.study.inference.law import TableLaw
from kbsi.study.inference.marginals import observed_law
from kbsi.study.inference.origin import origin_of
from kbsi.study.inference.relations import monotone_copies
from kbsi.study.sections import validated
from kbsi.study.settings import Settings
from kbsi.study.study import Study
from kbsi.tables.dataset import Dataset
from kbsi.tables.inactive import is_blank
from kbsi.tables.text import tidy


def study_with_a_law(
    data: Dataset, content: Mapping[str, Any], rows: str | None, dependency_model: Any
) -> tuple[Study, Runs]:
    declared = {name: law for name, law in (content.get("inputs") or {}).items() if law is not None}
    warnings: list[str] = []
    fidelity, levels = _levels_of(data, content)
    content = {key: value for key, value in content.items() if key != "fidelity"}
    # The levels often share their points, so the law is that of the cheapest, which has the most.
    sampled = levels[:, 0] == fidelity.marginal().levels[0] if fidelity else np.ones(len(data.y), bool)
    usable = np.isfinite(data.y).any(axis=1)
    candidates = {name: values[usable] for name, values in data.inputs.items()}
    if fidelity:
        del candidates[fidelity.name]
    columns = _informative(candidates, data.source, warnings)
    # A run that failed still tells how the inputs were sampled.
    origin = origin_of({name: data.inputs[name][sampled] for name in columns}, data.y[sampled], rows)
    laws = {
        name: declared.get(name)
        or observed_law(_present(data.inputs[name][sampled][origin.rows]), origin.even)
        for name in columns
    }
    settings = validated(Settings, {**content, "inputs": laws, "outputs": [*data.series, *data.single]})
    study = Study(settings, table_runs=len(data.y), dependency_model=dependency_model)
    x = np.column_stack([_encoded(study.law, name, data) for name in columns])
    distinct = np.unique(x[usable], axis=0)
    _check_number_of_runs(len(distinct), settings, data.source)

    inferred = [name for name in columns if name not in declared]
    # These notes come before the inference, which replaces some of the laws.
    notes = [origin.note] * bool(origin.note) + _law_notes(laws, inferred, any_declared=bool(declared))
    if inferred and origin.warning:
        warnings.append(origin.warning)
    weighing = x[sampled][origin.rows]
    weighing = weighing[np.isfinite(weighing).all(axis=1)]
    found = TableLaw(study.law, laws, inferred, weighing[np.lexsort(weighing.T[::-1])], origin)
    blanks_are_results = any(f"{HAS_VALUE}(" in text for text in settings.derived.values())
    found.infer(np.unique(weighing, axis=0) if blanks_are_results else distinct)
    fitted = {**content, "outputs": settings.outputs, "fidelity": fidelity, "inputs": found.laws}
    if found.correlation:
        fitted["dependence"] = {"correlation": found.correlation}
    study = replace(
        study,
        settings=validated(Settings, fitted),
        estimated=found.estimated,
        notes=[*notes, *found.notes],
        warnings=[*warnings, *found.warnings],
    )
    return study, _runs_of(data, np.hstack([x, levels]), columns)


def _check_number_of_runs(distinct: int, settings: Settings, source: str) -> None:
    d = len(settings.inputs)
    fewest = max(METHODS[name].fewest_runs(d) for name in settings.methods)
    if distinct < fewest:
        raise InputError(
            f"{source}: {counted(distinct, 'distinct run')} are too few for {counted(d, 'input')}. At least "
            f"{fewest} are needed, and {10 * d} are usual. Add runs, or choose fewer inputs."
        )


def _law_notes(laws: Mapping[str, Any], inferred: list[str], any_declared: bool) -> list[str]:
    notes = []
    if few := [name for name in inferred if laws[name]["distribution"] == "categorical"]:
        notes.append(
            f"{listing(few)} {'has' if len(few) == 1 else 'have'} few levels, "
            "taken as the only possible values."
        )
    if inferred:
        notes.append(
            f"No law was declared for {listing(inferred) if any_declared else 'the inputs'}, so the table's "
            "own distribution is assumed."
        )
    return notes


def _runs_of(data: Dataset, x: Array, inputs: list[str]) -> Runs:
    return Runs(
        outputs=data.outputs,
        y=data.y,
        rows=np.arange(len(x)),
        x=x,
        ids=data.ids,
        reasons=[data.reasons.get(row, "") for row in range(len(x))],
        series=data.series or unnamed_series(data.outputs),
        events={name: Event(data.y[:, data.outputs.index(name)], low=0.5) for name in data.classes},
        inactive={name: blank for name, blank in data.inactive.items() if name in inputs},
        fields=data.fields,
    )


def _levels_of(data: Dataset, content: Mapping[str, Any]) -> tuple[Fidelity | None, Array]:
    """Returns the levels, and a column with each run's. Without levels there is no column."""
    if not content.get("fidelity"):
        return None, np.zeros((len(data.y), 0))
    fidelity = validated(Fidelity, content["fidelity"], "fidelity")
    if fidelity.name not in data.inputs:
        raise InputError(
            f"fidelity: {data.source} has no column '{fidelity.name}' among its inputs. "
            f"{nearest(fidelity.name, data.inputs)}"
        )
    fidelity, levels = fidelity.in_a_table(data.inputs[fidelity.name], data.source)
    return fidelity, levels[:, None]


def _present(values: Array) -> Array:
    return values[~is_blank(values)]


def _informative(columns: dict[str, Array], source: str, warnings: list[str]) -> list[str]:
    constant = [name for name, values in columns.items() if len(np.unique(values)) < 2]
    copies = monotone_copies({name: values for name, values in columns.items() if name not in constant})
    if constant:
        warnings.append(
            f"Set aside as constant: {listing(constant)}. "
            "These runs say nothing about an input that never varies."
        )
    warnings += [
        f"{name} was set aside: it is identical to {original}, or rises or falls exactly with it. The "
        f"indices of {original} stand for both."
        for name, original in copies.items()
    ]
    kept = [name for name in columns if name not in constant and name not in copies]
    if not kept:
        raise InputError(
            f"{source}: no input varies among the runs that succeeded. Check which columns are outputs."
        )
    return kept


def _encoded(law: InputLaw, name: str, data: Dataset) -> Array:
    """Returns an input's column as floats, in which a label is its position among the law's labels."""
    labels = labels_of(law.marginals[law.names.index(name)])
    values = data.inputs[name]
    if not labels and not any(isinstance(value, str) for value in values[:1000]):
        return np.array(values, float)
    codes = {"none": np.nan, "nan": np.nan}
    codes |= {tidy(label).casefold(): float(code) for code, label in enumerate(labels)}
    texts = [(f"{value:g}" if isinstance(value, float) else str(value)).casefold() for value in values]
    for row, text in enumerate(texts):
        if text not in codes:
            remedy = nearest(text, labels) if labels else "Declare it as categorical."
            raise InputError(
                f"inputs.{name}: run {data.ids[row]} of {data.source} has '{values[row]}', which its law "
                f"lacks. {remedy}"
            )
    return np.array(
        [np.nan if value is None else codes[text] for value, text in zip(values, texts, strict=True)]
    )
