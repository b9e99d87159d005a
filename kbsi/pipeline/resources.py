"""What each job asks of a cluster."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from kbsi.base.errors import InputError, counted
from kbsi.pipeline.plan import Plan

START_UP_MINUTES = 5
MOST_MEMORY_FACTOR = 4
_MOST_JOBS = 200  # for one round on a cluster, unless the study sets a batch size
# An analysis is light if the estimate below is within these, for all the studies together.
_LIGHT_SECONDS, _LIGHT_MEGABYTES = 300, 3000
_MOST_EMULATED_OUTPUTS = 24  # more of them share components


@dataclass(frozen=True)
class Simulation:
    plan: Plan

    @property
    def _asked(self) -> dict[str, Any]:
        return dict(self.plan.settings["resources"])

    @property
    def cores(self) -> int:
        """For one run."""
        return int(self._asked["cores"] * self._asked["tasks"])

    @property
    def threads(self) -> int:
        """On a cluster, for each MPI rank."""
        return self.cores if self.plan.site.cores else int(self._asked["cores"])

    @property
    def megabytes(self) -> int:
        nodes = math.ceil(self.cores / min(self.plan.site.limits.node_cores, self.cores))
        raised = self._asked["memory"] * self.plan.site.memory_factor
        return int(min(raised, nodes * self.plan.site.limits.node_megabytes))

    @property
    def memory_can_grow(self) -> bool:
        site = self.plan.site
        capped = self.megabytes < self._asked["memory"] * site.memory_factor
        at_the_limit = capped or self.megabytes == site.limits.node_megabytes
        return bool(site.slurm_name) and site.memory_factor < MOST_MEMORY_FACTOR and not at_the_limit

    @property
    def _run_minutes(self) -> float:
        """With all its attempts. Zero if it is not known."""
        model = self.plan.settings["model"]
        declared = (self._asked.get("time") or model.get("timeout") or 0) * (1 + model["retries"])
        return float(max(declared, self.plan.site.run_seconds) / 60)

    def minutes(self, runs: int) -> int | None:
        if not self._run_minutes:
            return None
        return int(min(math.ceil(self._run_minutes * runs) + START_UP_MINUTES, self.plan.site.limits.minutes))

    def batch_size(self, runs: int) -> int:
        """For this many runs to make. It is lowered to fit the partition's time limit."""
        site = self.plan.site
        jobs = _MOST_JOBS if site.cores is None else max(1, site.cores // self.cores)
        size = self._asked.get("batch_size") or math.ceil(runs / jobs)
        if self._run_minutes:
            size = min(size, (site.limits.minutes - START_UP_MINUTES) / self._run_minutes)
        return max(1, int(size))

    def resources(self, runs: int) -> dict[str, Any]:
        """As Snakemake names them. None stands for the site's default."""
        asked, tasks = {"runtime": self.minutes(runs)}, self._asked["tasks"]
        if tasks == 1 or self.plan.site.cores:
            return {**asked, "mem_mb": self.megabytes}
        # Slurm's --mem is for each node, and the ranks may be spread over several.
        by_core = math.ceil(self.megabytes / self.cores)
        return {**asked, "mem_mb": self.megabytes, "mem_mb_per_cpu": by_core, "tasks": tasks, "mpi": "mpirun"}

    def check(self) -> list[str]:
        """Refuses a run that the partition can never start. Returns what the user should know."""
        asked, limits = self._asked, self.plan.site.limits
        run_minutes = asked.get("time", 0) / 60
        for key, wanted, most, unit in (
            ("time", run_minutes, limits.minutes, "minutes"),
            ("cores", asked["cores"], limits.node_cores, "cores on one node"),
            ("tasks", self.cores, limits.cores, "cores"),
            ("memory", asked["memory"], self.megabytes, "MB"),
        ):
            if wanted > most:
                raise InputError(
                    f"resources.{key}: one run needs {wanted:,g} {unit}, but the partition "
                    f"{limits.partition} allows {most:,g}. Ask for less, or choose another with "
                    f"resources.partition."
                )
        if (fitting := self.batch_size(1)) < asked.get("batch_size", 0):
            return [
                f"The partition {limits.partition} allows {limits.minutes:,g} minutes, so each job makes "
                f"{counted(fitting, 'run')} instead of {asked['batch_size']:,}."
            ]
        return []


@dataclass(frozen=True)
class Analysis:
    """Generous estimates, from the scale benchmarks in docs/benchmarks.md."""

    plan: Plan

    def _cost(self, node: dict[str, Any]) -> tuple[float, float]:
        """Seconds and megabytes of one method's round."""
        runs = node["size"] + self.plan.content["reused"]
        inputs = len(self.plan.settings["inputs"]) + len(self.plan.settings["groups"])
        inputs *= 2 if "dependence" in self.plan.settings else 1
        outputs = self.plan.content["outputs"] or 100  # until a run has shown how many there are
        if "fit" in node["needs"]:
            seconds = 2e-3 * runs * inputs * min(outputs, _MOST_EMULATED_OUTPUTS)
        else:
            seconds = 3e-7 * runs * outputs + 1e-4 * runs * (
                not self.plan.settings["model"].get("vectorised")
            )
        return 10 + seconds + 0.02 * inputs * outputs, 1500 + min(runs, 1000) + 32e-6 * runs * outputs

    @property
    def _costs(self) -> list[tuple[float, float]]:
        rounds = self.plan.content["rounds"].values()
        return [self._cost(self.plan.node(name)) for names in rounds for name in names]

    def resources(self) -> dict[str, Any]:
        site, (seconds, megabytes) = self.plan.site, map(max, zip(*self._costs, strict=True))
        minutes = 3 * START_UP_MINUTES + 5 * seconds / 60  # a node may be far slower than the benchmark's
        return {
            "runtime": int(min(site.analysis_factor * minutes, site.limits.minutes)),
            "mem_mb": int(min(site.analysis_factor * megabytes, site.limits.node_megabytes)),
        }

    @staticmethod
    def is_light(plans: list[Plan]) -> bool:
        costs = [cost for plan in plans for cost in Analysis(plan)._costs]
        seconds, megabytes = zip(*costs, strict=True)
        return bool(sum(seconds) <= _LIGHT_SECONDS and max(megabytes) <= _LIGHT_MEGABYTES)
