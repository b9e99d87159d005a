"""The one check that all runs pass before any fit, be they of a command, a function or a table."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from kbsi.base.arrays import Array, varies
from kbsi.base.errors import InputError, StudyError, counted, listing
from kbsi.indices.tails import dominated
from kbsi.inputs.design import Design
from kbsi.simulators import failures, outliers
from kbsi.simulators.runs import Runs
from kbsi.study.study import Study

_LARGEST = 1e70  # kernels take fourth powers, and a float ends at 1e308
_PLAIN_SAMPLE = 20_000  # of a direct design's runs, in which to look for a pattern
_RANGES_SHOWN = 20
WARNING = "Warning: "
_NEAR_AN_END, _EMPTY_ARC = 0.05, 0.25  # as shares of a period
_FEWEST_ANGLES = 12


@dataclass(frozen=True)
class Findings:
    ranges: str  # of the outputs, in a sentence
    warnings: list[str]
    doubted: list[str]  # the outputs whose indices would describe a fault of the runs
    failure_inputs: list[str]  # on which it depends whether a run gives its outputs


def stop_if_unusable(study: Study, runs: Runs, remedy: str) -> None:
    """Raises an error for failed runs, as `on_failure` says, and for values that no analysis can take."""
    if runs.failed.any() and not np.isfinite(runs.y[: len(runs.y) - runs.reused]).any():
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
    if certain := [each for each in outliers.markers(sample.names, sample.y) if each.certainty == "certain"]:
        error = StudyError(
            f"{' '.join(_about_a_marker(runs, each) for each in certain)} The indices would describe that "
            f"value alone. If it is a marker, {outliers.AS_FAILED_VALUE}, and set on_failure: drop. If it "
            "is a result, give the output a larger unit."
        )
        error.runs = runs.table(study.law)
        raise error
    for name, half in zip(sample.names, (sample.high / 2 - sample.low / 2).tolist(), strict=True):
        if half > _LARGEST or 0 < half < 1 / _LARGEST:
            raise InputError(
                f"outputs: {name} varies by about {half:.0e}, so its powers would leave the range of a "
                "float. Rescale it or take its logarithm. If that value marks a failed run, "
                f"{outliers.AS_FAILED_VALUE}."
            )


def findings(study: Study, runs: Runs, design: Design | None) -> Findings:
    """Returns what the user should know of usable runs. `design` is needed where they list only failures."""
    sample = _Sample(study, runs)
    about_failures, failure_inputs = _failures(study, runs, design)
    markers = outliers.markers(sample.names, sample.y)
    marked = [name for each in markers if each.certainty != "possible" for name in each.outputs]
    wild = [
        name for name, column in sample.continuous(runs) if name not in marked and outliers.is_wild(column)
    ]
    warnings = [
        f"{_about_a_marker(runs, each)} It was analysed as a result. If it is a marker, "
        f"{outliers.AS_FAILED_VALUE}."
        for each in markers
    ]
    warnings += _about_constant_outputs(runs, sample) + _about_dominant_runs(runs, sample, marked, wild)
    warnings += _about_angles(study, runs, sample)
    warnings += [text for each in runs.about_fields.values() for text in each["warnings"]]
    doubted = [*marked, *wild, *(name for name, each in runs.about_fields.items() if each["doubted"])]
    return Findings(_ranges(runs, sample), about_failures + warnings, doubted, failure_inputs)


def notices(study: Study, runs: Runs, final: bool = True) -> list[str]:
    """Returns the lines to print before an emulator is fitted: the ranges, the remarks and the warnings."""
    found = findings(study, runs, None)
    warnings = [*found.warnings, *(runs.constant_events.values() if final else ())]
    return [found.ranges, *runs.notes, *(f"{WARNING}{text}" for text in warnings)]


class _Sample:
    """The outputs that are neither gradients nor fields, in the first runs and at their extremes."""

    def __init__(self, study: Study, runs: Runs) -> None:
        own = ~np.isin(runs.outputs, [*study.gradient_columns(runs.series), *runs.about_fields])
        self.names: list[str] = np.array(runs.outputs)[own].tolist()
        self.low = np.fmin.reduce(runs.y, axis=0)[own]
        self.high = np.fmax.reduce(runs.y, axis=0)[own]
        self.head = runs.y[:_PLAIN_SAMPLE][:, own]
        missed = [np.where((self.head == end).any(axis=0), np.nan, end) for end in (self.low, self.high)]
        self.y = np.vstack([self.head, *missed])

    def continuous(self, runs: Runs) -> Iterator[tuple[str, Array]]:
        for name, column, is_varying in zip(self.names, self.head.T, varies(self.y), strict=True):
            if is_varying and name not in runs.events:
                yield name, column[np.isfinite(column)]


def _failures(study: Study, runs: Runs, design: Design | None) -> tuple[list[str], list[str]]:
    """Returns the warning, and the inputs on which failure depends."""
    if not runs.failed.any():
        return [], []
    x, failed = runs.x, runs.failed
    if not runs.lists_all:
        assert design
        rows = np.arange(min(design.size, _PLAIN_SAMPLE))
        x, failed = design.at(rows), np.isin(rows, runs.rows)
    tied = [study.law.names[j] for j in failures.inputs_tied_to_failure(study.law, x, failed)]
    return [failures.drop_warning(runs, tied)], tied


def _ranges(runs: Runs, sample: _Sample) -> str:
    series_of = {step: name for name, each in runs.series.items() for step in each["outputs"]}
    owners = np.array([series_of.get(name, name) for name in sample.names], object)
    ends = {
        name: (np.fmin.reduce(sample.low[owners == name]), np.fmax.reduce(sample.high[owners == name]))
        for name in dict.fromkeys(owners)
    }
    ends |= {
        f"{name} ({runs.vectors[name].geometry})": each["range"] for name, each in runs.about_fields.items()
    }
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


def _about_a_marker(runs: Runs, marker: outliers.Marker) -> str:
    columns = [runs.outputs.index(name) for name in marker.outputs]
    count = np.count_nonzero((runs.y[:, columns] == marker.value).any(axis=1))
    return outliers.about(marker, int(count), len(runs.y))


def _about_angles(study: Study, runs: Runs, sample: _Sample) -> list[str]:
    """Returns a warning for each output that looks like an angle, but is not declared as one.

    Such values come close to both ends of a period, with a wide gap between.
    """
    warnings = []
    for name, values in sample.continuous(runs):
        if name in study.settings.structures or len(levels := np.unique(values)) < _FEWEST_ANGLES:
            continue
        if any(name in each["outputs"] for each in runs.series.values()):
            continue
        for period, start in product((360, 2 * np.pi), (0, -0.5)):
            shares = levels / period - start
            fits = 0 <= shares[0] < _NEAR_AN_END and 1 - _NEAR_AN_END < shares[-1] <= 1
            if fits and np.diff(shares).max() > _EMPTY_ARC:
                warnings.append(
                    f"The values of {name} lie at both ends of {start * period:.4g} to "
                    f"{(start + 1) * period:.4g}. If it is an angle, its mean and its indices are wrong, "
                    f"since those ends are one direction. Declare it with outputs: {{{name}: {{period: "
                    f"{period:.8g}}}}}, which repeats no run."
                )
    return warnings


def _about_constant_outputs(runs: Runs, sample: _Sample) -> list[str]:
    """Returns a warning on the outputs that are the same in every run.

    The steps of a series that varies are exempt, since it often starts from a fixed state. So are events,
    which have a warning of their own.
    """
    varying = set(np.array(sample.names)[varies(sample.y)])
    exempt = {*varying, *runs.events}
    exempt |= {
        step for each in runs.series.values() if varying & set(each["outputs"]) for step in each["outputs"]
    }
    constant = [name for name in np.array(sample.names)[np.isfinite(sample.low)] if name not in exempt]
    if not constant:
        return []
    return [
        f"Constant in every run, with undefined indices: {listing(constant)}. Check that the inputs reach "
        "the model."
    ]


def _about_dominant_runs(runs: Runs, sample: _Sample, marked: list[str], wild: list[str]) -> list[str]:
    by_a_few = set(np.array(runs.outputs)[dominated(runs.y)]) - set(marked)
    columns = {name: column for name, column in sample.continuous(runs) if name in (*by_a_few, *wild)}
    if not columns:
        return []
    name = next(iter(wild or columns))
    values = runs.y[:, runs.outputs.index(name)]
    usual = np.quantile(columns[name], [0.25, 0.5, 0.75])
    row = int(np.nanargmax(abs(values - usual[1])))
    run = f"Run {runs.ids[row]}" if runs.lists_all else "One run"
    return [
        f"A few runs dominate the variance of {listing(columns)}, so its indices may change much with more "
        f"runs. {run} gave {name} = {values[row]:.4g}, where half of the runs lie between {usual[0]:.4g} "
        f"and {usual[2]:.4g}. Check such runs, and mark any that went wrong by failed_value or fail_if. "
        "Otherwise consider the laplacian kernel, or the output's logarithm, which costs no run as a "
        "derived output: derived: {log_y: log(y)}."
    ]
