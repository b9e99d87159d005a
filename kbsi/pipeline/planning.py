"""Writing the plans of validated studies to disk."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from kbsi.base.arrays import Array
from kbsi.base.errors import InputError, StudyError
from kbsi.indices.definitions import indices_for
from kbsi.pipeline import slurm
from kbsi.pipeline.batches import PlannedStudy
from kbsi.pipeline.folders import remove_scratch, set_aside, write_failed_runs
from kbsi.pipeline.plan import (
    ERRORS,
    NODE,
    NOTICES,
    REUSED,
    STAMP,
    WORK,
    Plan,
    Repeats,
    folder_name,
)
from kbsi.pipeline.resources import Simulation
from kbsi.pipeline.site import Site
from kbsi.pipeline.stored_runs import OutputSizes, StoredRuns, output_sizes
from kbsi.simulators.handed_back import HandedBack
from kbsi.simulators.identity import Identity
from kbsi.simulators.runs import Runs
from kbsi.simulators.store import digest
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
_UNKNOWN_OUTPUTS = 100  # until a run has shown how many there are
_TABLE_REMEDY = "Pass --on-failure drop (in a study, on_failure: drop) to go on without them."


@dataclass(frozen=True)
class PlacedStudy:
    loaded: LoadedStudy
    prefix: str  # of its files, from the folder in which Snakemake runs: empty, or ending in a slash


def placed(studies: list[LoadedStudy], base: str, own_folders: bool) -> list[PlacedStudy]:
    """Returns each study with the prefix of its files.

    That is `base`, then with `own_folders` a folder of the study's name, and one for any swept value.
    """
    found: list[PlacedStudy] = []
    for loaded in studies:
        parts = [loaded.study.settings.name] if own_folders else []
        parts += [f"{key}_{value}" for key, value in loaded.swept.items()]
        prefix = base + "".join(f"{folder_name(part, strict=True)}/" for part in parts)
        if any(prefix.casefold() == other.prefix.casefold() for other in found):
            raise InputError(f"Two studies would share the folder {prefix}. Give each a name of its own.")
        found.append(PlacedStudy(loaded, prefix))
    return found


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


def _depends_on(node: Node, loaded: LoadedStudy, state: dict[str, Any], reused: str) -> list[Any]:
    """Returns all that a node's result depends on, beside the nodes that it needs. `state` is the study's."""
    study = loaded.study
    method = node.method
    settings = state["settings"]
    stages = _STAGES[: _STAGES.index(node.stage) + 1]
    keys = {key: value for key, value in settings.items() if _FIRST_STAGE.get(key, "design") in stages}
    found = [__version__, node.size, keys, list(settings["inputs"]), state["estimated"]]
    simulator = [loaded.identity.parts, loaded.identity.store.name]
    # A design and its runs serve all the methods of a family.
    if node.stage == "design":
        return [*found, method.family, method.design_key(), simulator, study.seeded]
    if node.stage == "runs":
        return [*found, reused, simulator]
    found += [method.name, {key: value for key, value in method.options.items() if key != "runs"}]
    found += [[subset.name, subset.members, subset.last] for subset in study.subsets]
    if node.stage == "indices":
        found += [index.name for index in indices_for(study.law)]
    return found


def plan_content(loaded: LoadedStudy, site: Site, reused: str = "") -> dict[str, Any]:
    """Returns what plan.json holds. `reused` is a digest of the runs that the emulators may reuse."""
    study = loaded.study
    state = loaded.study.state()
    nodes: dict[str, Any] = {}

    @cache
    def named(node: Node) -> str:
        """Adds the node to the plan, under a digest of all that its result depends on."""
        needs = {needed.stage: named(needed) for needed in node.needs}
        own_reused = reused if node.method.emulated() else ""
        name = f"{node.stage}-{digest([needs, _depends_on(node, loaded, state, own_reused)])}"
        nodes[name] = {"needs": needs, "method": node.method.name, "size": node.size}
        if node.stage == "design":
            nodes[name]["known"] = node.needs[-1].size if node.needs else 0
        elif node.stage == "runs":
            nodes[name]["reused"] = own_reused
        return name

    rounds = {name: list(map(named, rounds_of(study, method))) for name, method in study.methods.items()}
    return {
        "study": state,
        "folder": str(loaded.folder),
        "identity": to_state(loaded.identity),
        "swept": loaded.swept,
        "site": to_state(site),
        # How many outputs and cells there are, where that is known.
        **(OutputSizes.of(loaded.table).for_a_plan() if loaded.table else {"outputs": None, "cells": 0}),
        "reused": 0,
        "nodes": nodes,
        "rounds": rounds,
    }


def estimate_costs(plan: Plan, study: Study) -> None:
    """Notes the time and memory of each round's analysis, for as many outputs as the plan knows of."""
    outputs = plan.content["outputs"] or _UNKNOWN_OUTPUTS
    costs = {}
    for method, names in zip(study.methods.values(), plan.rounds, strict=True):
        for name in names:
            runs = plan.node(name)["size"] + plan.content["reused"]
            cost = method.cost(runs, outputs).with_cells(plan.content["cells"], runs, len(study.subsets))
            has_indices = study.settings.tolerance or name == names[-1]
            costs[name] = (cost if has_indices else cost._replace(indices=0))._asdict()
    plan.content["costs"] = costs


def write_plan(loaded: LoadedStudy, folder: Path, site: Site, repeats: Repeats = Repeats()) -> list[str]:
    """Writes a study's plan and its first batches. Returns what the user should know before any job."""
    study = loaded.study
    assert study.settings.model
    work = folder / WORK
    remove_scratch(work / ERRORS)
    notices = [*study.notes, *_remove_damaged_archives(folder)]
    if site.slurm_name:
        partition = study.settings.resources.partition or site.defaults.get("slurm_partition")
        site = replace(site, limits=slurm.limits_of(site, partition))
    plan = Plan(work, plan_content(loaded, site))
    stored = None
    if plan.simulates:
        notices += [*loaded.hints, *Simulation(plan).check()]
        stored = StoredRuns(loaded, folder, repeats)
        if stored.forgotten:
            _remove_nodes(work, keep=set(_first_designs(plan)))
            (work / STAMP).unlink(missing_ok=True)
        plan = Plan(work, plan_content(stored.loaded, site, _save_reused(stored, work)))
        if sizes := output_sizes(study, stored.store):
            plan.content.update(sizes.for_a_plan())
        plan.content["reused"] = len(stored.reusable.x) if study.reuses else 0
    elif not loaded.table:
        plan.content["outputs"] = len(study.settings.outputs or []) or None
    estimate_costs(plan, study)
    plan.write()
    if not loaded.table:
        PlannedStudy(plan).schedule_open_designs()
    if stored:
        first = _first_designs(plan)[0]
        new_runs = first in plan.open_designs() and bool(plan.batches(first))
        notices += stored.notices + stored.reuse_notice(new_runs)
    _stamp(work / STAMP, digest([plan.content["study"], plan.content["rounds"]]))
    if loaded.table:
        notices += _save_table(plan, study, loaded.table)
    return notices


def _remove_damaged_archives(folder: Path) -> list[str]:
    """Removes the damaged archives of a results folder's jobs, and returns a notice for each."""
    notices = []
    for path in (folder / WORK).glob("*/*.zip"):
        is_a_nodes = NODE.fullmatch(path.parent.name) and path.parent.name.startswith(f"{path.stem}-")
        if is_a_nodes and not archive.is_whole(path):
            path.unlink()
            notices.append(f"{path} was damaged, and is computed again from the stored runs.")
    return notices


def _save_table(plan: Plan, study: Study, table: Runs) -> list[str]:
    """Saves a table's runs as the result of the plan's runs node, and returns the notices about them.

    Raises StudyError if they cannot be used.
    """
    try:
        checking.stop_if_unusable(study, table, _TABLE_REMEDY)
    except StudyError as error:
        error.args = ("\n".join([str(error), *set_aside(plan.folder, [plan])]),)
        write_failed_runs(plan, error)
        raise
    notices = checking.notices(study, table)
    path = plan.file(next(name for name in plan.content["nodes"] if name.startswith("runs")))
    archive.write_text(path.with_name(NOTICES), "\n".join(notices))
    if not path.exists():
        archive.save(path, table)
    return notices


def _first_designs(plan: Plan) -> list[str]:
    """Returns the design nodes that need no earlier round."""
    nodes = plan.content["nodes"]
    return [name for name, node in nodes.items() if name.startswith("design") and not node["needs"]]


def _save_reused(stored: StoredRuns, work: Path) -> str:
    """Saves the runs that the emulators may reuse. Returns their digest, or "" if there are none."""
    found = stored.reusable
    if not (stored.loaded.study.reuses and len(found.x)):
        return ""
    archive.save(work / REUSED, {"x": found.x, "chunks": found.chunks})
    return digest([found.x.tolist(), [chunk.values.tolist() for chunk in found.chunks]])


def _stamp(path: Path, request: str) -> None:
    """Writes the stamp anew if the request has changed.

    The tables come from content-named files, so only this file tells Snakemake that they are stale. Snakemake
    judges a small file by its checksum, so a random suffix keeps a request that comes back from looking
    unchanged.
    """
    if not path.exists() or not path.read_text().startswith(request):
        archive.write_text(path, f"{request} {uuid.uuid4().hex}")


def update(path: Path, text: str) -> None:
    """Writes the text only if it differs, so that an unchanged file keeps its time."""
    if not path.exists() or path.read_text(encoding="utf-8") != text:
        archive.write_text(path, text)


def tidy_work(plan: Plan) -> None:
    """Removes what earlier versions of the study left. All of it can be made again from the store."""
    _remove_nodes(plan.work, keep=set(plan.content["nodes"]))


def _remove_nodes(work: Path, keep: set[str]) -> None:
    if not work.is_dir():
        return
    for path in work.iterdir():
        if NODE.fullmatch(path.name) and path.name not in keep:
            remove_scratch(path)
