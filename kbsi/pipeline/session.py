"""Preparing a set of studies for Snakemake, whether `kbsi run` starts it or the user does."""

from __future__ import annotations

import json
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kbsi.base.errors import InputError, KbsiError
from kbsi.pipeline import server
from kbsi.pipeline.launch import is_local, snakemake_settings
from kbsi.pipeline.plan import (
    ALLOCATION,
    ERRORS,
    GROUPS,
    OVERVIEW,
    PLAN,
    REPORT,
    TABLES,
    WORK,
    Batch,
    Plan,
    Repeats,
)
from kbsi.pipeline.resources import Analysis, Simulation
from kbsi.pipeline.shortcut import simulate_at_once
from kbsi.pipeline.site import Site
from kbsi.system.locks import claim
from kbsi.system.machine import available_cores

if TYPE_CHECKING:
    from kbsi.pipeline.planning import PlacedStudy

MEMBERS = "studies.json"
STEP = shlex.join(server.COMMAND)
_HELD = ExitStack()  # the locks of a `snakemake` that the user starts, which last as long as it does


@dataclass
class Session:
    """The studies of one Snakemake, with the answers that the Snakefile needs about them.

    `base` is the prefix of the overview, and of the list of studies.
    """

    base: str
    root: Path = Path()

    @cached_property
    def prefixes(self) -> list[str]:
        return list(json.loads((self.root / self.base / WORK / MEMBERS).read_bytes()))

    @cached_property
    def plans(self) -> dict[str, Plan]:
        return {prefix + WORK: Plan.read(self.root / prefix / WORK) for prefix in self.prefixes}

    @property
    def targets(self) -> list[str]:
        targets = [prefix + name for prefix in self.prefixes for name in (*TABLES, REPORT)]
        if len(self.prefixes) > 1 or self._swept:
            targets += [self.base + name for name in OVERVIEW]
        return targets

    @property
    def works(self) -> set[Path]:
        return {self.root / self.base / WORK, *(plan.work for plan in self.plans.values())}

    @cached_property
    def light(self) -> bool:
        """Returns whether the analysis is short enough for a login node."""
        return Analysis.is_light(list(self.plans.values()))

    @property
    def for_simulation(self) -> dict[str, Any]:
        return self._resources(
            lambda plan, batch: Simulation(plan, batch.start).resources(batch.runs) if plan.simulates else {}
        )

    @property
    def for_analysis(self) -> dict[str, Any]:
        return self._resources(lambda plan, _: Analysis(plan).resources(1))

    @property
    def for_indices(self) -> dict[str, Any]:
        return self._resources(lambda plan, _: Analysis(plan).resources(Analysis(plan).job_cores()))

    def _resources(self, request: Callable[[Plan, Batch], dict[str, Any]]) -> dict[str, Any]:
        """Returns, for each resource of a rule, the function that gives a job's value from its wildcards.

        It has only those that some study sets, since even a rule's None would replace a profile's default.
        """

        def asked(plan: Plan, batch: Batch) -> dict[str, Any]:
            site = {f"slurm_{key}": plan.settings["resources"].get(key) for key in ("partition", "account")}
            return {key: value for key, value in (request(plan, batch) | site).items() if value is not None}

        def value(key: str) -> Callable[[Any], Any]:
            def of_job(wildcards: Any) -> Any:
                plan = self.plans[wildcards.get("work") or wildcards.prefix + WORK]
                batch = Batch(*(int(wildcards.get(name, 1)) for name in Batch._fields))
                return asked(plan, batch).get(key, plan.site.defaults.get(key))

            return of_job

        return {key: value(key) for plan in self.plans.values() for key in asked(plan, Batch(0, 1, 1))}

    def set_aside_stale_results(self) -> list[str]:
        """Sets aside the results of earlier versions of the studies. Returns what the user should know.

        Call it before any job: while a round is still open, Snakemake takes results that exist for current.
        """
        from kbsi.pipeline.folders import set_aside

        notices = [notice for plan in self.plans.values() for notice in set_aside(plan.folder, [plan])]
        if self.base not in self.prefixes:
            notices = set_aside(self.root / self.base, self.plans.values()) or notices
        return notices

    @property
    def _site(self) -> Site:
        """Returns the first study's site. All the studies have the same cores."""
        return next(iter(self.plans.values())).site

    @property
    def _local_cores(self) -> int:
        """Returns each study's share of the cores here. Snakemake lowers this to the cores that it has."""
        return max((self._site.cores or available_cores()) // len(self.plans), 1)

    @property
    def report_threads(self) -> int:
        return self._local_cores if self.light or self._site.cores else 1

    def analysis_threads(self, stage: str) -> Callable[[Any], int]:
        def threads(wildcards: Any) -> int:
            plan = self.plans[wildcards.work]
            if "fit" not in plan.node(f"{stage}-{wildcards.key}")["needs"] and stage == "indices":
                return 1  # the direct method reads its runs in one stream
            if not (plan.site.cores or self.light):
                return Analysis(plan).job_cores() if stage == "indices" else 1
            cores = self._local_cores
            return min(cores, plan.content["outputs"] or cores) if stage == "fit" else cores

        return threads

    def fitted_groups(self, checkpoints: Any) -> Any:
        """Returns a fit's input function. On a cluster, a heavy fit has a job for each group of outputs."""

        def files(wildcards: Any) -> list[str]:
            plan = self.plans[wildcards.work]
            name = f"fit-{wildcards.key}"
            if plan.site.cores or self.light or plan.file(name).exists():
                return plan.inputs(name)
            if not (path := plan.work / name / GROUPS).exists():
                checkpoints.groups.get(work=wildcards.work, key=wildcards.key)
            count = int(path.read_text())
            if count <= 1:
                return plan.inputs(name)
            return plan.inputs(name) + [str(path.with_name(f"group-{k}.done")) for k in range(count)]

        return files

    def inputs(self, stage: str) -> Any:
        return lambda wildcards: self.plans[wildcards.work].inputs(f"{stage}-{wildcards.key}")

    def simulation_threads(self, wildcards: Any) -> int:
        return Simulation(self.plans[wildcards.work]).threads

    def batches(self, checkpoints: Any) -> Any:
        """Returns the input function of the rule that collects runs, which waits for the design's batches."""

        def files(wildcards: Any) -> list[str]:
            plan = self.plans[wildcards.work]
            name = f"runs-{wildcards.key}"
            # Snakemake overlooks a checkpoint that is finished before a later round brings it into the DAG.
            if (design := plan.node(name)["needs"].get("design")) and not plan.schedule(design):
                checkpoints.design.get(work=wildcards.work, key=design.partition("-")[2])
            return plan.inputs(name)

        return files

    def last_rounds(self, checkpoints: Any) -> Any:
        """Returns the input function that gives the indices of each method's last round."""

        def files(wildcards: Any) -> list[str]:
            work = wildcards.prefix + WORK
            plan = self.plans[work]
            last = plan.last_rounds(
                lambda name: checkpoints.indices.get(work=work, key=name.partition("-")[2])
            )
            return [str(plan.file(name)) for name in last]

        return files

    @property
    def _swept(self) -> bool:
        return any(plan.content["swept"] for plan in self.plans.values())


def is_live(work: Path) -> bool:
    """Returns whether some process holds the lock of the study in that work folder."""
    with claim(work / "lock", wait=False) as held:
        return not held


def check_folders(studies: list[PlacedStudy], root: Path, base: str) -> None:
    """Refuses the studies' folders if a file of the user's is in the way there."""
    from kbsi.pipeline import folders

    for each in studies:
        folders.check_folder(each.loaded, root / each.prefix)
    if studies[0].prefix != base:
        folders.check_base(root / base, [source for each in studies for source in each.loaded.sources])


@contextmanager
def prepared(
    studies: list[PlacedStudy], root: Path, base: str, site: Site, repeats: Repeats = Repeats()
) -> Iterator[list[str]]:
    """Locks the studies' folders and writes their plans. Yields what the user should know."""
    from kbsi.pipeline import folders, planning
    from kbsi.system.own_files import ResultsFolder

    check_folders(studies, root, base)
    with ExitStack() as locks:
        for prefix in dict.fromkeys([base, *(each.prefix for each in studies)]):
            ResultsFolder(root / prefix).claim()
            for _ in range(3):  # `kbsi status` takes the lock for an instant
                if locks.enter_context(claim(root / prefix / WORK / "lock", wait=False)):
                    break
                time.sleep(0.1)
            else:
                raise InputError(
                    f"A study is already running in {root / prefix}. Follow it with kbsi status, "
                    "or stop it first."
                )
        folders.remove_scratch(root / base / WORK / ERRORS)
        notices = [
            notice
            for each in studies
            for notice in planning.write_plan(each.loaded, root / each.prefix, site, repeats)
        ]
        _set_aside_dropped_values(studies, root, base)
        planning.update(root / base / WORK / MEMBERS, json.dumps([each.prefix for each in studies]))
        yield list(dict.fromkeys(notices))


def _set_aside_dropped_values(studies: list[PlacedStudy], root: Path, base: str) -> None:
    """Sets aside the results of a sweep's values that are gone, which could pass for the study's."""
    from kbsi.pipeline.folders import set_aside

    names = {each.loaded.study.settings.name for each in studies}
    prefixes = {each.prefix for each in studies}
    if not (root / base / WORK / MEMBERS).exists():
        return
    for prefix in Session(base, root).prefixes:
        if prefix not in prefixes and (root / prefix / WORK / PLAN).exists():
            plan = Plan.read(root / prefix / WORK)
            if plan.settings["name"] in names:
                set_aside(plan.folder, [])


def session_for(config: dict[str, Any], workflow: Any) -> Session:
    """Returns the Snakefile's session.

    `kbsi run` has prepared its studies. For a `snakemake` that the user starts, they are prepared here, from
    config["studies"].
    """
    if "SLURM_JOB_NODELIST" in os.environ and not workflow.is_main_process:
        # For an MPI launcher: the Slurm plugin is about to remove these from the job's environment.
        os.environ[ALLOCATION] = json.dumps({k: v for k, v in os.environ.items() if k.startswith("SLURM_")})
    if workflow.remote_exec:
        os.environ.pop(server.ADDRESS, None)  # its steps belong on its own node
        simulate_at_once()
    if config.get("prepared"):
        return Session("")
    if workflow.is_main_process:
        from kbsi.pipeline.planning import placed, with_results
        from kbsi.study.loading import load_studies

        paths = [config["studies"]] if isinstance(config["studies"], str) else config["studies"]
        try:
            found = [Path(path) if Path(path).exists() else Path(workflow.basedir) / path for path in paths]
            loaded = [with_results(each) for path in found for each in load_studies(path)]
            studies = placed(loaded, "results/", own_folders=True)
            local = is_local(snakemake_settings(sys.argv[1:], Path()))
            site = Site((workflow.resource_settings.cores or available_cores()) if local else None)
            for notice in _HELD.enter_context(prepared(studies, Path(), "results/", site)):
                print(notice, file=sys.stderr)
            if not workflow.output_settings.dryrun:
                for notice in Session("results/").set_aside_stale_results():
                    print(notice, file=sys.stderr)
        except KbsiError as error:
            print(f"kbsi: {error}", file=sys.stderr)
            raise SystemExit(error.exit_status) from None
    return Session("results/")
