"""The studies of one Snakemake, with the answers that the Snakefile needs about them."""

from __future__ import annotations

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from kbsi.pipeline.plan import MEMBERS, OVERVIEW, REPORT, SUMMARY, WORK, Plan, Round
from kbsi.pipeline.resources import CORES_IN_A_JOB, Simulation, cost_of, is_light, request
from kbsi.system.machine import available_cores


@dataclass
class Session:
    base: str  # the prefix of the overview, and of the list of studies
    root: Path = Path()

    @cached_property
    def plans(self) -> dict[str, Plan]:
        """Returns each study's plan, by the prefix of its files."""
        prefixes = json.loads((self.root / self.base / WORK / MEMBERS).read_bytes())
        return {prefix: Plan.read(self.root / prefix / WORK) for prefix in prefixes}

    @property
    def targets(self) -> list[str]:
        several = len(self.plans) > 1 or any(plan.swept for plan in self.plans.values())
        own = [prefix + name for prefix in self.plans for name in (REPORT, f"{WORK}/{SUMMARY}")]
        return own + [self.base + name for name in OVERVIEW if several]

    @property
    def works(self) -> list[Path]:
        return [self.root / prefix / WORK for prefix in (self.base, *self.plans)]

    def round(self, wildcards: Any, back: int = 0) -> Round:
        return self.plans[wildcards.study].round(wildcards.method, int(wildcards.round) - back)

    # The rules' inputs.

    def analysis_before(self, wildcards: Any) -> list[Path]:
        return [] if wildcards.round == "1" else [self.round(wildcards, back=1).analysed]

    def fits(self, wildcards: Any) -> list[Path]:
        """Returns the outputs of the jobs among which a heavy fit is shared on a cluster."""
        round_ = self.round(wildcards)
        parts = cost_of(self.plans[wildcards.study], round_).groups
        if self.is_here or parts < 2 or round_.has("fit"):
            return []
        return [round_.folder / f"fit-{part}.done" for part in range(parts)]

    def last_analyses(self, study: str, checkpoint: Any) -> list[Path]:
        """Returns each method's last analysis. With a tolerance, each analysis decides on the next."""
        plan = self.plans[study]
        if not plan.settings.get("tolerance"):
            return [round_.analysed for round_ in plan.rounds if round_.is_last]
        rounds = plan.present_rounds()
        for round_ in rounds:
            if not round_.analysed.exists():
                checkpoint.get(study=study, method=round_.method, round=round_.number)
        return [round_.analysed for round_ in rounds]

    # Where the jobs run, and what they ask for.

    @cached_property
    def is_here(self) -> bool:
        """Returns whether the analysis runs on this machine, as a light one does beside a cluster."""
        plans = self.plans.values()
        # On Slurm, kbsi starts no analysis before it knows the number of outputs.
        return any(
            plan.site.cores or (plan.site.slurm_name and not plan.outputs) for plan in plans
        ) or is_light(plans)

    def worker_threads(self, wildcards: Any) -> int:
        """Returns all of a run's cores here, or on a cluster those of one MPI rank."""
        plan = self.plans[wildcards.study]
        return int(Simulation(plan).cores if plan.site.cores else plan.settings["resources"]["cores"])

    def analysis_threads(self, wildcards: Any) -> int:
        """Returns a job's share of the cores. Snakemake lowers it to those that it has."""
        site = self.plans[wildcards.study].site
        if not self.is_here:
            return int(min(CORES_IN_A_JOB, site.limits.node_cores))
        side_by_side = sum(round_.is_last for plan in self.plans.values() for round_ in plan.rounds)
        return max((site.cores or available_cores()) // side_by_side, 1)

    def resources(self, of_workers: bool = False) -> dict[str, Callable[[Any], Any]]:
        """Returns, for each resource of a rule, the function that gives a job's value from its wildcards.

        It has only those that some study sets, since even a rule's None would replace a profile's default.
        """

        def value(key: str, wildcards: Any) -> Any:
            plan, level = self.plans[wildcards.study], wildcards.get("worker", "").rpartition(".")[0] or "0"
            runs = self.round(wildcards).shares.get(level, 1) if of_workers else 0
            return (plan.site.defaults | request(plan, runs, int(level))).get(key)

        return {key: partial(value, key) for plan in self.plans.values() for key in request(plan, of_workers)}
