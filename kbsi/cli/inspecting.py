"""The commands kbsi check and kbsi design."""

from __future__ import annotations

import math
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from kbsi.base.errors import InputError, StudyError, counted, listing
from kbsi.cli.running import results_folder
from kbsi.inputs.design import listed_design
from kbsi.inputs.marginals import labels_of
from kbsi.pipeline.plan import Plan
from kbsi.pipeline.planning import estimate_costs, placed, plan_content, planned_points
from kbsi.pipeline.resources import Analysis, Simulation
from kbsi.pipeline.site import Site
from kbsi.pipeline.stored_runs import OutputSizes, StoredRuns
from kbsi.simulators.runs import design_table
from kbsi.simulators.store import run_id
from kbsi.stages import checking, sampling
from kbsi.stages.aggregating import law_quantiles
from kbsi.study.loading import LoadedStudy, load_studies
from kbsi.study.models import simulator_of
from kbsi.system.display import duration
from kbsi.system.machine import available_cores
from kbsi.tables.writing import escaped_if_harmful, write_csv

_START_SECONDS = 10  # for imports, Snakemake and the report


def check_study(path: Path, out: Path | None, cores: int | None) -> None:
    studies = placed(load_studies(path), "", False)
    loaded, cores = studies[0].loaded, cores or available_cores()
    study = loaded.study
    print(
        f"{path} is valid."
        + (f" It is a sweep of {len(studies)} studies; this is the first." if loaded.swept else "")
    )
    for line in (*study.notes, *loaded.hints, *(f"Warning: {warning}" for warning in study.warnings)):
        print(line)
    print(f"\nQuantiles of the inputs:\n{law_quantiles(study.law.without_seed()).to_string(index=False)}\n")
    if loaded.table:
        checking.stop_if_unusable(study, loaded.table, "Set on_failure: drop to go on without them.")
        for notice in checking.notices(study, loaded.table):
            print(notice)
        print("The runs are already made, so only the analysis is left.")
        _print_analysis(loaded, OutputSizes.of(loaded.table), len(studies), cores)
        return
    launched = study.settings.model is not None and study.settings.model.launched
    seconds, outputs = None, OutputSizes(len(study.settings.outputs or "y") + len(study.settings.derived), [])
    if launched:
        seconds, outputs = _trial(loaded, (results_folder([path], out) / studies[0].prefix).resolve())
    plan = Plan(Path(), plan_content(loaded, Site(cores)))
    runs = jobs = 0
    for family in {method.family for method in study.methods.values()}:
        sizes = sorted(
            {size for each in study.methods.values() if each.family == family for size in each.rounds}
        )
        new = np.diff([0, *sizes]).tolist() if len(plan.rounds) < sum(map(len, plan.rounds)) else sizes[-1:]
        runs += sizes[-1]
        jobs += sum(math.ceil(count / Simulation(plan).batch_size(count)) for count in new if launched)
    for name, method in study.methods.items():
        rounds = method.rounds
        several = f"{rounds[0]:,} to {rounds[-1]:,} runs, in up to {len(rounds)} rounds"
        print(f"{name}: {several if rounds[1:] else counted(rounds[0], 'run')}{method.cost_of_measures()}")
    runs, jobs = runs * len(studies), jobs * len(studies)
    if not launched:
        print(
            f"kbsi does not launch this simulator. Write its {counted(runs, 'run')} to a table with: kbsi "
            f"design {path}"
        )
        _print_analysis(loaded, outputs, len(studies), cores)
        return
    print(
        f"In all: {'up to ' if study.settings.tolerance else ''}{counted(runs, 'run')}, in "
        f"{counted(jobs, 'job')} on {counted(cores, 'core')}."
    )
    if seconds is not None:
        at_once = min(jobs, max(1, cores // Simulation(plan).cores))
        bound = "at most" if study.settings.model and study.settings.model.vectorised else "about"
        print(
            f"At the trial's pace, the simulator takes {bound} "
            f"{duration(seconds * math.ceil(runs / at_once))}."
        )
    _print_analysis(loaded, outputs, len(studies), cores)


def _print_analysis(loaded: LoadedStudy, sizes: OutputSizes, studies: int, cores: int) -> None:
    plan = Plan(Path(), plan_content(loaded, Site(cores)) | sizes.for_a_plan())
    estimate_costs(plan, loaded.study)
    analysis = Analysis(plan)
    seconds = studies * (_START_SECONDS + analysis.seconds(cores))
    bound = "up to about" if loaded.study.settings.tolerance else "about"
    print(
        f"The analysis of {counted(sizes.outputs, 'output')} takes {bound} "
        f"{duration(float(f'{seconds:.2g}'))} and {analysis.megabytes(cores) / 1000:.1f} GB, on "
        f"{counted(cores, 'core')}."
    )


def _trial(loaded: LoadedStudy, folder: Path) -> tuple[float | None, OutputSizes]:
    """Makes the design's first run, which the study then finds in the store.

    Returns its time, if that is known, and the sizes of its outputs.
    """
    stored_runs = StoredRuns(loaded, folder)
    study, store = stored_runs.loaded.study, stored_runs.store
    method = max(study.methods.values(), key=lambda each: each.emulated())  # its design is the smaller
    design = method.design(method.rounds[0])
    for notice in stored_runs.notices + stored_runs.reuse_notice(stored_runs.count(design) < design.size):
        print(notice)
    x = design.at(np.arange(1))
    print(
        "Trying one run, at "
        f"{listing((f'{name}={value}' for name, value in study.law.values(x[0]).items()), 12, ', ')}"
    )
    simulator, started = simulator_of(study, loaded.folder, loaded.identity), time.monotonic()
    with closing(sampling.simulate(study, simulator, design, slice(0, 1), store)) as chunks:
        (chunk, made), seconds = next(chunks), time.monotonic() - started
    runs = sampling.gather(study, listed_design(x), [chunk])
    if runs.reasons[0] and study.settings.on_failure == "drop" and np.isfinite(runs.y).any():
        print(f"Warning: the trial run lacks an output: {runs.reasons[0]} (in {folder}).")
    elif runs.reasons[0]:
        stored = store.get(runs.ids[0])
        if stored and stored.error and not stored.reader:
            # The cause may lie outside the simulator, as a missing licence does.
            store.forget(runs.ids[0])
        place = f" (in {folder})" if chunk.log else ""
        again = "" if made else " That is a stored result; kbsi run --retry-failed makes the run again."
        if stored and stored.reader:
            again = " Compare its stdout.txt with outputs and model.read: mending those repeats no run."
        if not runs.simulator_failed[0]:
            again = " Mending a derived output repeats no run."
        raise StudyError(f"The trial run failed: {runs.reasons[0]}{place}.{again}")
    study.check_outputs(runs)
    for note in runs.notes:
        print(note)
    shown = listing(
        (
            f"{name} on {runs.vectors[name].geometry} cells"
            if name in runs.about_fields
            else f"{name}={value:.6g}"
            for name, value in zip(runs.outputs, runs.y[0], strict=True)
        ),
        6,
        ", ",
    )
    print(
        f"It gave {shown}, "
        + (f"in {duration(seconds)}. The run is kept for the study.\n" if made else "from the store.\n")
    )
    return seconds if made else None, OutputSizes.of(runs)


def write_design(path: Path, out: Path | None) -> None:
    for each in placed(load_studies(path), "", False):
        study = each.loaded.study
        if each.loaded.table:
            raise InputError(f"{path}: its runs come from a table, so it has no design. Use kbsi run.")
        x = planned_points(study)
        table = design_table(study.law, x, [run_id(study.law, point) for point in x])
        table = table[~table.iloc[:, 0].duplicated()]
        target = results_folder([path], out) / each.prefix / "design.csv"
        if target.exists() and target.read_bytes().partition(b"\n")[0].count(b",") != study.law.d:
            raise InputError(
                f"{target} has other columns than this design, and may hold results. Move it away first."
            )
        write_csv(target, table, escaped_if_harmful)
        print(f"Wrote {counted(len(table), 'run')} to {target}.")
        texts = [*study.law.names, *(label for law in study.law.marginals for label in labels_of(law))]
        if changed := [text for text in texts if escaped_if_harmful(text) != text]:
            print(
                f"Warning: a spreadsheet would run {listing(changed)} as a formula, so the file has an "
                "apostrophe before it. Remove that before the simulator reads it, or choose another label."
            )
    print(
        "Make them, and save a table with their id and their outputs. Name it in the study as model: "
        "{results: FILE}, then use kbsi run."
    )
