"""Writing the plans of validated studies to disk."""

from __future__ import annotations

import json
import uuid
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, StudyError
from kbsi.methods.base import Method
from kbsi.pipeline import slurm
from kbsi.pipeline.folders import remove_jobs_folders, remove_scratch, set_aside, write_failed_runs
from kbsi.pipeline.plan import (
    ERRORS,
    NOTICES,
    PLAN,
    STAMP,
    WORK,
    Plan,
    Repeats,
    Round,
    Site,
    folder_name,
    read_record,
)
from kbsi.pipeline.resources import Simulation
from kbsi.pipeline.stored_runs import StoredRuns, output_sizes
from kbsi.pipeline.stored_steps import StoredStep
from kbsi.simulators.handed_back import HandedBack
from kbsi.simulators.identity import Identity
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import Store, digest
from kbsi.stages import checking
from kbsi.stages.graph import Node, rounds_of
from kbsi.study.loading import LoadedStudy
from kbsi.study.models import simulator_of
from kbsi.study.study import Study
from kbsi.system import archive
from kbsi.system.fingerprints import fingerprint
from kbsi.system.records import to_state
from kbsi.tables.table import MOST_ROWS
from kbsi.version import __version__

# The first stage that may depend on each of the study's keys. Any other key counts from the design on, so a
# new one can never leave a stale result. The methods and the groups count through what is made of them.
_STAGES = ("design", "runs", "fit", "indices", "report")
_FIRST_STAGE = {
    **dict.fromkeys(["model", "outputs", "structures", "derived", "on_failure", "as_is"], "runs"),
    **dict.fromkeys(["level", "gradients"], "fit"),
    **dict.fromkeys(["kernels", "q", "standardise", "tolerance", "measures"], "indices"),
    **dict.fromkeys(["name", "labels", "observations", "resources", "sweep", "methods", "groups"], "report"),
}
_TABLE_REMEDY = "Pass --on-failure drop (in a study, on_failure: drop) to go on without them."


def placed(studies: list[LoadedStudy], base: str, own_folders: bool) -> dict[str, LoadedStudy]:
    """Returns the studies by the prefix of their files, from the folder in which Snakemake runs.

    That is `base`, then with `own_folders` a folder of the study's name, and one for any swept value.
    """
    by_prefix: dict[str, LoadedStudy] = {}
    for loaded in studies:
        parts = [loaded.study.settings.name] if own_folders else []
        parts += [f"{key}_{value}" for key, value in loaded.swept.items()]
        prefix = base + "".join(f"{folder_name(part, strict=True)}/" for part in parts)
        if prefix.casefold() in map(str.casefold, by_prefix):
            raise InputError(f"Two studies would share the folder {prefix}. Give each a name of its own.")
        by_prefix[prefix] = loaded
    return by_prefix


def planned_points(study: Study) -> Array:
    """Returns the points (runs, inputs) of every run that the study's methods can ask for."""
    largest = {
        method.family: (method, study.design_size(method, method.rounds[-1]))
        for method in study.methods.values()
    }
    if sum(size for _, size in largest.values()) > MOST_ROWS:
        raise InputError(f"methods: a table holds at most {MOST_ROWS:,} runs. Lower 'runs'.")
    designs = [method.design(size) for method, size in largest.values()]
    return np.concatenate([design.at(np.arange(design.size)) for design in designs])


def with_results(loaded: LoadedStudy) -> LoadedStudy:
    """Returns the study with any results that were handed back as its simulator's identity.

    It checks that the study has a model, and that those results belong to its design.
    """
    model = loaded.study.settings.model
    if model is not None and not model.results:
        return loaded
    simulator = simulator_of(loaded.study, loaded.folder, loaded.identity)
    assert model and isinstance(simulator, HandedBack)
    simulator.check(planned_points(loaded.study))
    path = loaded.folder / str(model.results)
    return replace(loaded, sources=[*loaded.sources, path], identity=Identity({"results": fingerprint(path)}))


def _depends_on(stage: str, method: Method, loaded: LoadedStudy, state: dict[str, Any]) -> list[Any]:
    """Returns all that a stage's result depends on, beside its size and the stages before it."""
    study, settings = loaded.study, state["settings"]
    stages = _STAGES[: _STAGES.index(stage) + 1]
    keys = {key: value for key, value in settings.items() if _FIRST_STAGE.get(key, "design") in stages}
    common = [__version__, keys, list(settings["inputs"]), state["estimated"]]
    if stage in ("design", "runs"):  # these serve all the methods of a family
        simulator = [loaded.identity.parts, loaded.identity.store.name, study.seeded]
        return [*common, method.family, method.design_key(), simulator]
    options = {key: value for key, value in method.options.items() if key != "runs"}
    return [
        *common,
        method.name,
        options,
        [[subset.name, subset.members, subset.last] for subset in study.subsets],
    ]


def plan_of(loaded: LoadedStudy, work: Path, site: Site, reused: str = "") -> Plan:
    """Returns a study's plan, without workers. `reused` is a digest of the runs that emulators may reuse."""
    study, state = loaded.study, loaded.study.state()
    rounds, hosts = [], dict[str, str]()

    @cache
    def named(node: Node) -> str:
        """Returns the stage with a digest of all that its result depends on."""
        own = reused if node.stage == "runs" and node.method.emulated() else ""
        content = [
            *map(named, node.needs),
            node.size,
            own,
            _depends_on(node.stage, node.method, loaded, state),
        ]
        return f"{node.stage}-{digest(content)}"

    for name, method in study.methods.items():
        for number, indices in enumerate(rounds_of(study, method), 1):
            runs, is_last = indices.needs[0], number == len(method.rounds)
            # Only a tolerance needs the indices of a round that is not the last.
            steps = [*runs.needs, *indices.needs, *([indices] if is_last or study.settings.tolerance else [])]
            known = method.rounds[number - 2] if number > 1 else 0
            nodes = {node.stage: named(node) for node in steps}
            host = hosts.setdefault(nodes["runs"], f"{name}-round-{number}")
            rounds.append(Round(work, name, number, is_last, indices.size, runs.size, known, nodes, host))
    return Plan(work, state, loaded.folder, loaded.identity, loaded.swept, site, rounds, len(study.subsets))


def write_plan(loaded: LoadedStudy, folder: Path, site: Site, repeats: Repeats = Repeats()) -> list[str]:
    """Writes a study's plan. Returns what the user should know before any job."""
    study, work = loaded.study, folder / WORK
    notices = list(study.notes)
    if site.slurm_name:
        site = replace(site, limits=slurm.limits_of(site, study.settings.resources.partition))
    plan = plan_of(loaded, work, site)
    if plan.simulates:
        notices += Simulation(plan).check()
        stored = StoredRuns(loaded, folder, repeats)
        if stored.forgotten:
            remove_jobs_folders(work)
            (work / STAMP).unlink(missing_ok=True)
        reused = stored.reusable.x.tolist() if study.reuses else []
        plan = replace(plan_of(stored.loaded, work, site, digest(reused)), reused=len(reused))
    elif loaded.table:
        plan.outputs, plan.cells = output_sizes(loaded.table)
    schedule(plan)
    _stamp(work / STAMP, digest([plan.study, [round_.nodes for round_ in plan.rounds]]))
    if plan.simulates:
        if any(round_.stored < round_.runs for round_ in plan.present_rounds()):
            stored.simulator.check_installed()
        notices += stored.notices + stored.reuse_notice(plan.rounds[0].stored < plan.rounds[0].runs)
    if loaded.table:
        notices += _save_table(plan, study, loaded.table)
    return notices


def schedule(plan: Plan) -> None:
    """Writes the plan with the workers that each round needs, and removes the outputs that no longer hold."""
    remove_scratch(plan.work / ERRORS)
    if plan.simulates and (run := next(Store(plan.identity.store).good_runs(), None)):
        plan.outputs = run.values.shape[1] + len(run.fields) + len(plan.settings["derived"])
        plan.cells = sum(field.geometry.size for field in run.fields.values())
    for round_ in plan.rounds:
        if any(read_record(path).get("nodes") != round_.nodes for path in round_.folder.glob("*.json")):
            remove_scratch(round_.folder)
        if not round_.has("runs"):
            remove_scratch(round_.folder, but=round_.designed.name)
        # Workers that are done stay in the graph.
        round_.workers = [path.stem.removeprefix("worker-") for path in round_.folder.glob("worker-*.done")]
        round_.stored = round_.runs
        if plan.simulates and not round_.has("runs"):
            stored = StoredStep(plan, round_, "design").stored()
            round_.stored = int(stored.sum())
            for level, rows in enumerate(Simulation(plan).level_rows(round_.runs)):
                simulation, runs = Simulation(plan, level), int(np.sum(~stored[rows]))
                round_.workers += [
                    f"{level}.{k + 1}".removeprefix("0.") for k in range(simulation.workers(runs))
                ]
                round_.shares[str(level)] = simulation.share(runs)
    archive.write_text(plan.work / PLAN, json.dumps(to_state(plan)))


def _save_table(plan: Plan, study: Study, table: Runs) -> list[str]:
    """Saves a table's runs as the result of the plan's runs node, and returns the notices about them.

    Raises StudyError if they cannot be used.
    """
    try:
        checking.stop_if_unusable(study, table, _TABLE_REMEDY)
    except StudyError as error:
        error.args = ("\n".join([str(error), *set_aside(plan.folder, [plan.folder])]),)
        write_failed_runs(plan, error)
        raise
    notices = checking.notices(study, table)
    path = plan.rounds[0].file("runs")
    archive.write_text(path.with_name(NOTICES), "\n".join(notices))
    archive.save(path, table)
    return notices


def _stamp(path: Path, request: str) -> None:
    """Writes the stamp anew if the request has changed.

    Some keys change only the report, and this file alone tells Snakemake that it is stale. Snakemake
    judges a small file by its checksum, so a random suffix keeps a request that comes back from looking
    unchanged.
    """
    if not path.exists() or not path.read_text().startswith(request):
        archive.write_text(path, f"{request} {uuid.uuid4().hex}")
