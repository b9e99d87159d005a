"""What each job asks of a cluster."""

from __future__ import annotations

import math
from bisect import bisect
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

from kbsi.base.errors import InputError, counted
from kbsi.pipeline.plan import Plan

START_UP_MINUTES = 5
MOST_MEMORY_FACTOR = 4
_MOST_JOBS = 200  # for one round on a cluster, unless the study sets a batch size
# The most that a light analysis takes: in seconds over all the studies, and in memory for each core.
_LIGHT_SECONDS, _LIGHT_MEGABYTES = 300, 1500
_PROCESS_MEGABYTES = 500  # of Python with kbsi's imports
_MOST_CORES_IN_A_JOB = 8  # of an analysis; a larger job waits longer in the queue than it gains
_SECONDS_FOR_A_CORE = 60  # a job asks for one more core for each so many seconds of work


@dataclass(frozen=True)
class Simulation:
    """What the jobs that run a plan's simulator ask for, at one level of fidelity."""

    plan: Plan
    row: int = 0  # of the design, which tells the level of fidelity

    @property
    def _levels(self) -> list[dict[str, Any]]:
        """Returns the levels of fidelity, in the order in which the design has them."""
        return list(self.plan.settings.get("fidelity", {}).get("levels", []))[::-1]

    @property
    def level_starts(self) -> list[int]:
        """Returns the row of the design at which each level starts."""
        return [0, *accumulate(each["runs"] for each in self._levels[:-1])]

    @property
    def _asked(self) -> dict[str, Any]:
        """Returns the study's resources, with the level's own time if it has one."""
        level = self._levels[bisect(self.level_starts, self.row) - 1] if self._levels else {}
        asked = dict(self.plan.settings["resources"])
        if "time" in level:
            asked["time"] = level["time"]
        return asked

    @property
    def cores(self) -> int:
        """Returns the cores for one run, over all its MPI ranks."""
        return int(self._asked["cores"] * self._asked["tasks"])

    @property
    def threads(self) -> int:
        """Returns the job's threads: all of a run's cores here, or on a cluster those of one MPI rank."""
        return self.cores if self.plan.site.cores else int(self._asked["cores"])

    @property
    def megabytes(self) -> int:
        nodes = math.ceil(self.cores / min(self.plan.site.limits.node_cores, self.cores))
        raised = self._asked["memory"] * self.plan.site.memory_factor
        return int(min(raised, nodes * self.plan.site.limits.node_megabytes))

    @property
    def memory_can_grow(self) -> bool:
        """Returns whether kbsi can submit a job again with more memory."""
        site = self.plan.site
        capped = self.megabytes < self._asked["memory"] * site.memory_factor
        at_the_limit = capped or self.megabytes == site.limits.node_megabytes
        return bool(site.slurm_name) and site.memory_factor < MOST_MEMORY_FACTOR and not at_the_limit

    @property
    def _run_minutes(self) -> float:
        """Returns the minutes for one run with all its attempts, or 0 if that is not known."""
        model = self.plan.settings["model"]
        declared = (self._asked.get("time") or model.get("timeout") or 0) * (1 + model["retries"])
        return float(max(declared, self.plan.site.run_seconds) / 60)

    def minutes(self, runs: int) -> int | None:
        """Returns the time limit of a job with this many runs, or None if a run's time is not known."""
        if not self._run_minutes:
            return None
        return int(min(math.ceil(self._run_minutes * runs) + START_UP_MINUTES, self.plan.site.limits.minutes))

    def batch_size(self, runs: int) -> int:
        """Returns the runs for each job, when `runs` are to be made. It fits the partition's time limit."""
        site = self.plan.site
        jobs = _MOST_JOBS if site.cores is None else max(1, site.cores // self.cores)
        size = self._asked.get("batch_size") or math.ceil(runs / jobs)
        if self._run_minutes:
            size = min(size, (site.limits.minutes - START_UP_MINUTES) / self._run_minutes)
        return max(1, int(size))

    def resources(self, runs: int) -> dict[str, Any]:
        """Returns a job's resources under Snakemake's names. None stands for the site's default."""
        asked = {"runtime": self.minutes(runs)}
        tasks = self._asked["tasks"]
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
    """What the jobs of a plan's analysis ask for, by the estimates from `planning.estimate_costs`."""

    plan: Plan

    def _costs(self, so_far: bool = False) -> list[dict[str, float]]:
        """Returns the estimated cost of each round.

        A tolerance may end the study early, so `so_far` leaves out the rounds that have not begun.
        """
        ends = self.plan.last_rounds() if so_far else [rounds[-1] for rounds in self.plan.rounds]
        names = [
            name
            for rounds, end in zip(self.plan.rounds, ends, strict=True)
            for name in rounds[: rounds.index(end) + 1]
        ]
        return [self.plan.content["costs"][name] for name in names]

    def _most(self, key: str) -> float:
        return max(cost[key] for cost in self._costs())

    def seconds(self, cores: int) -> float:
        """Returns the time for all the rounds. A fit uses one core for each group of outputs."""
        return sum(
            cost["fit"] / min(cores, cost["groups"]) + cost["indices"] / cores for cost in self._costs()
        )

    def megabytes(self, cores: int) -> float:
        return _PROCESS_MEGABYTES + cores * self._most("megabytes")

    def job_cores(self) -> int:
        """Returns the cores that a job on a cluster asks for to compute the indices."""
        limits = self.plan.site.limits
        fitting = (limits.node_megabytes / 2 - _PROCESS_MEGABYTES) / self._most("megabytes")
        useful = 1 + self._most("indices") / _SECONDS_FOR_A_CORE
        return max(1, int(min(useful, _MOST_CORES_IN_A_JOB, limits.node_cores, fitting)))

    def resources(self, cores: int) -> dict[str, Any]:
        """Returns the time and memory for any one of its jobs.

        They have a margin, since a node may be far slower than the estimate's machine.
        """
        site = self.plan.site
        seconds = max(self._most("fit"), self._most("indices") / cores)
        minutes = 3 * START_UP_MINUTES + 5 * seconds / 60
        megabytes = 2 * self.megabytes(cores)
        return {
            "runtime": int(min(site.analysis_factor * minutes, site.limits.minutes)),
            "mem_mb": int(min(site.analysis_factor * megabytes, site.limits.node_megabytes)),
        }

    @staticmethod
    def is_light(plans: list[Plan]) -> bool:
        """Returns whether the analyses of these plans are small enough for a login node.

        On Slurm kbsi asks again as the rounds go on, so only those that have begun count.
        """
        costs = [cost for plan in plans for cost in Analysis(plan)._costs(so_far=bool(plan.site.slurm_name))]
        seconds = sum(cost["fit"] + cost["indices"] for cost in costs)
        return seconds <= _LIGHT_SECONDS and max(cost["megabytes"] for cost in costs) <= _LIGHT_MEGABYTES
