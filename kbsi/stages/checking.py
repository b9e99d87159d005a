"""The one check that all runs pass before any fit, be they of a command, a function or a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from kbsi.base.arrays import Array, varies
from kbsi.base.doubts import Doubt
from kbsi.base.errors import InputError, StudyError, counted, listing
from kbsi.indices.tails import dominated
from kbsi.inputs.design import Design
from kbsi.simulators import failures, outliers
from kbsi.simulators.runs import Runs
from kbsi.study.study import Study

_LARGEST = 1e70  # kernels take fourth powers, and a float ends at 1e308
_PLAIN_SAMPLE = 20_000  # of a direct design's runs, in which to look for a pattern
_RANGES_SHOWN, _QUESTIONS_AT_ONCE = 20, 4
WARNING = "Warning: "


@dataclass(frozen=True)
class Findings:
    notes: list[str]  # the first gives the outputs' ranges
    warnings: list[str]
    doubts: list[Doubt]
    failure_inputs: list[str]  # on which it depends whether a run gives its outputs


def stop_if_unusable(study: Study, runs: Runs, remedy: str) -> None:
    """Raises an error for failed runs, as `on_failure` says, and for values that have two readings."""
    if runs.failed.any() and not np.isfinite(runs.y).any():
        raise failures.failure_error(
            study.law, runs, "Mend the model, or the way that its outputs are declared and read."
        )
    if runs.failed.any() and study.settings.on_failure == "stop":
        if not runs.simulator_failed.any():
            remedy = (
                "Mend the derived output, which repeats no run, or set on_failure: drop to go on with gaps."
            )
        raise failures.failure_error(study.law, runs, f"{remedy} {failures.about_blanks(runs)}".strip())
    study.check_outputs(runs)
    sample = _Sample(study, runs)
    if questions := list(islice(filter(None, _questions(study, sample)), _QUESTIONS_AT_ONCE)):
        error = StudyError("\n".join([*questions, "No answer repeats a stored run."]))
        error.runs = runs.table(study.law)
        raise error
    for name, columns in sample.columns.items():
        half = np.fmax.reduce(sample.high[columns] / 2 - sample.low[columns] / 2)
        if half > _LARGEST or 0 < half < 1 / _LARGEST:
            raise InputError(
                f"outputs: {name} varies by about {half:.0e}, so its powers would leave the range of a "
                "float. Rescale it or take its logarithm. If that value marks a failed run, declare it as "
                "failed_value."
            )


def _questions(study: Study, sample: _Sample) -> Iterator[str]:
    """Yields, for each output, what must be asked if its values have two readings, or else nothing."""
    for name, columns in sample.unconfirmed.items():
        values = sample.y[:, columns]
        # A derived output's values are the user's own making, and a marker shows in the output behind it.
        steps = values.T if name not in study.settings.derived else ()
        question = next(filter(None, (outliers.about_a_marker(name, step) for step in steps)), "")
        is_an_angle = name in study.settings.structures and study.settings.structures[name].period
        drawn = np.delete(values, sample.chosen, axis=0)  # runs at the extremes leave gaps of their own
        yield question or ("" if is_an_angle else outliers.about_an_angle(name, drawn))


def findings(study: Study, runs: Runs, design: Design | None) -> Findings:
    """Returns what follows from usable runs. `design` is needed where they list only failures."""
    sample = _Sample(study, runs)
    failure_inputs = _failure_inputs(study, runs, design)
    notes = [_ranges(runs, sample), *runs.notes]
    if runs.failed.any():
        notes.append(failures.about_dropped_runs(runs, failure_inputs))
    doubts = list(runs.doubts)
    for name, columns in sample.unconfirmed.items():
        values = sample.y[:, columns]
        if name in runs.events and runs.lists_all:  # the emulator is fitted to the quantity
            values = runs.events[name].quantity[:, None]
        extremes = np.column_stack([np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)])
        doubts += outliers.wild_runs(name, extremes)
    doubted = [name for doubt in doubts for name in doubt.outputs or []]
    warnings = _about_constant_outputs(runs, sample) + _about_dominant_runs(runs, sample, doubted)
    return Findings(notes, warnings, doubts, failure_inputs)


def notices(study: Study, runs: Runs) -> list[str]:
    """Returns the lines to print before an emulator is fitted: the ranges, the remarks and the warnings."""
    found = findings(study, runs, None)
    doubts = list(found.doubts)
    for method in map(study.methods.__getitem__, study.emulators):
        if len(runs.y) >= method.rounds[-1]:  # a later round may still meet a rare event
            doubts += method.doubts(runs)
    warnings = dict.fromkeys(f"{WARNING}{text}" for text in (*doubts, *found.warnings))
    return [*found.notes, *warnings]


class _Sample:
    """The outputs that are neither gradients nor fields, in the first runs and at their extremes."""

    def __init__(self, study: Study, runs: Runs) -> None:
        scalar = ~np.isin(runs.outputs, [*study.gradient_columns(runs.series), *runs.field_ranges])
        self.names: list[str] = np.array(runs.outputs)[scalar].tolist()
        self.low = np.fmin.reduce(runs.y, axis=0)[scalar]
        self.high = np.fmax.reduce(runs.y, axis=0)[scalar]
        head = runs.y[:_PLAIN_SAMPLE][:, scalar]
        missed = [np.where((head == end).any(axis=0), np.nan, end) for end in (self.low, self.high)]
        self.y: Array = np.vstack([head, *missed])
        self.chosen = runs.chosen[runs.chosen < len(head)]
        series_of = {step: name for name, series in runs.series.items() for step in series["outputs"]}
        self.columns: dict[str, list[int]] = {}  # of each scalar or series
        for j, name in enumerate(self.names):
            self.columns.setdefault(series_of.get(name, name), []).append(j)
        self.unconfirmed = {name: at for name, at in self.columns.items() if name not in study.settings.as_is}


def _failure_inputs(study: Study, runs: Runs, design: Design | None) -> list[str]:
    if not runs.failed.any():
        return []
    x, failed = runs.x, runs.failed
    if not runs.lists_all:
        assert design
        rows = np.arange(min(design.size, _PLAIN_SAMPLE))
        x, failed = design.at(rows), np.isin(rows, runs.rows)
    return [study.law.names[j] for j in failures.inputs_tied_to_failure(study.law, x, failed)]


def _ranges(runs: Runs, sample: _Sample) -> str:
    ends = {
        name: (np.fmin.reduce(sample.low[columns]), np.fmax.reduce(sample.high[columns]))
        for name, columns in sample.columns.items()
    }
    ends |= {f"{name} ({runs.vectors[name].geometry})": span for name, span in runs.field_ranges.items()}
    parts = []
    for name, (low, high) in ends.items():
        if name in runs.events:
            parts.append(f"{name} in {np.count_nonzero(runs.y[:, runs.outputs.index(name)] == 1):,} of them")
        elif np.isnan(low):
            parts.append(f"no value of {name}")
        else:
            digits = next((k for k in (4, 8) if f"{low:.{k - 1}g}" != f"{high:.{k - 1}g}"), 15)
            parts.append(
                f"{name} from {low:.{digits}g} to {high:.{digits}g}" if low < high else f"{name} = {low:g}"
            )
    return f"The {counted(len(runs.y), 'run')} gave {listing(parts, _RANGES_SHOWN)}."


def _about_constant_outputs(runs: Runs, sample: _Sample) -> list[str]:
    """Returns a warning on the scalars and the whole series that are the same in every run."""
    constant = [
        name
        for name, columns in sample.columns.items()
        if name not in runs.events and np.isfinite(sample.low[columns]).any()
        if not varies(sample.y[:, columns]).any()
    ]
    if not constant:
        return []
    return [
        f"Constant in every run, with undefined indices: {listing(constant)}. Check that the inputs reach "
        "the model."
    ]


def _about_dominant_runs(runs: Runs, sample: _Sample, doubted: list[str]) -> list[str]:
    is_dominated = dominated(runs.y)
    if len(sample.chosen):  # many runs at the extremes hide that a few draws of the law would dominate
        is_dominated |= dominated(np.delete(runs.y, sample.chosen, axis=0))
    by_a_few = set(np.array(runs.outputs)[is_dominated & varies(runs.y)]) - set(runs.events)
    names = [
        name
        for name, columns in sample.columns.items()
        if name not in doubted and by_a_few.intersection(sample.names[j] for j in columns)
    ]
    if not names:
        return []
    return [
        f"A few runs dominate the variance of {listing(names)}, so its indices may change much with more "
        "runs. Consider the laplacian kernel, or the output's logarithm, which costs no run as a derived "
        "output: derived: {log_y: log(y)}."
    ]
