"""What each job asks of a cluster."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import accumulate
from typing import Any, NamedTuple

from kbsi.base.errors import InputError, counted
from kbsi.pipeline.plan import Plan, Round

CORES_IN_A_JOB = 4  # of an analysis on a cluster; a larger job waits longer in the queue than it gains
_START_UP_MINUTES = 5
_MOST_JOBS = 200  # for one round on a cluster, unless the study sets a batch size
# The most that a light analysis takes: in seconds over all the studies, and in memory on one core.
_LIGHT_SECONDS, _LIGHT_MEGABYTES = 300, 2000
_PROCESS_MEGABYTES = 500  # of Python with kbsi's imports
_UNKNOWN_OUTPUTS = 100  # until a run has shown how many there are
_USUAL_GROUPS = 5  # beyond a few, outputs share an emulator


class Simulation:
    """What a worker asks for. On a cluster, each level of fidelity has workers of its own."""

    def __init__(self, plan: Plan, level: int = 0) -> None:
        self._site, settings = plan.site, plan.settings
        # In the order in which the design has them.
        self._levels = [] if plan.site.cores else settings.get("fidelity", {}).get("levels", [])[::-1]
        self._asked = asked = settings["resources"] | (self._levels[level] if self._levels else {})
        self.cores = asked["cores"] * asked["tasks"]  # for one run, over all its MPI ranks
        seconds = asked.get("time") or settings["model"].get("timeout") or 0
        self.minutes = seconds * (1 + settings["model"]["retries"]) / 60  # for one run, or 0 if not known
        nodes = math.ceil(self.cores / min(plan.site.limits.node_cores, self.cores))
        self.megabytes = int(
            min(asked["memory"] * plan.site.memory_factor, nodes * plan.site.limits.node_megabytes)
        )

    def level_rows(self, size: int) -> list[slice]:
        """Returns each level's rows, in a design of that size."""
        ends = [0, *accumulate(level["runs"] for level in self._levels[:-1]), size]
        return list(map(slice, ends, ends[1:]))

    def share(self, runs: int) -> int:
        """Returns the runs that a job on a cluster must have time for, when `runs` are to be made."""
        size = min(runs, self._asked.get("batch_size") or math.ceil(runs / _MOST_JOBS))
        if self.minutes:
            size = min(size, (self._site.limits.minutes - _START_UP_MINUTES) / self.minutes)
        return max(1, int(size))

    def workers(self, runs: int) -> int:
        """Returns the number of workers for so many runs."""
        if self._site.cores:
            return int(min(runs, max(1, self._site.cores // self.cores)))
        return math.ceil(runs / self.share(runs))

    def resources(self, runs: int) -> dict[str, Any]:
        """Returns the resources for so many runs, under Snakemake's names."""
        resources = {
            "mem_mb": self.megabytes,
            "runtime": self.minutes and math.ceil(self.minutes * runs) + _START_UP_MINUTES,
        }
        if (tasks := self._asked["tasks"]) > 1 and not self._site.cores:
            # Slurm's --mem is for each node, and the ranks may be spread over several.
            resources |= {
                "mem_mb_per_cpu": math.ceil(self.megabytes / self.cores),
                "tasks": tasks,
                "mpi": "mpirun",
            }
        return resources

    def check(self) -> list[str]:
        """Refuses a run that the partition can never start. Returns what the user should know."""
        asked, limits = self._asked, self._site.limits
        for key, wanted, most, unit in (
            ("time", asked.get("time", 0) / 60, limits.minutes, "minutes"),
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
        if (fitting := self.share(size := asked.get("batch_size", 1))) < size:
            return [
                f"The partition {limits.partition} allows {limits.minutes:,g} minutes, so each job has time "
                f"for {counted(fitting, 'run')} instead of {size:,}."
            ]
        return []


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    groups: int  # of outputs, which are fitted side by side


def cost_of(plan: Plan, round_: Round, cores: int = 1) -> Cost:
    """Returns the rough cost of a round's analysis. benchmarks/speed.py compares it with what is measured."""
    runs, outputs = round_.size + plan.reused, plan.outputs or _UNKNOWN_OUTPUTS
    values = runs * (outputs + plan.cells)
    groups = min(outputs + plan.cells, _USUAL_GROUPS) if "fit" in round_.nodes else 0
    fits = math.ceil(groups / cores) * (1 + plan.subsets / 20) * math.sqrt(runs) / 2
    indices = plan.subsets * (outputs / 50 + plan.cells / 1e5) / cores + values / 3e6
    megabytes = _PROCESS_MEGABYTES + cores * (150 + groups * min(runs, 2000) / 5) + outputs + values / 1e5
    return Cost(fits + indices * ("indices" in round_.nodes), megabytes, groups)


def request(plan: Plan, runs: int, level: int = 0) -> dict[str, Any]:
    """Returns the resources of a worker that has time for so many runs or, for none, of any other job."""
    site = plan.site
    if runs:
        resources = Simulation(plan, level).resources(runs)
    else:  # with a margin for a slow node
        cost = max(cost_of(plan, round_, CORES_IN_A_JOB) for round_ in plan.rounds)
        megabytes = min(2 * cost.megabytes * site.memory_factor, site.limits.node_megabytes)
        resources = {"runtime": 3 * _START_UP_MINUTES + 5 * cost.seconds / 60, "mem_mb": int(megabytes)}
    resources["runtime"] = int(min(max(resources["runtime"], site.least_minutes), site.limits.minutes))
    resources |= {f"slurm_{key}": plan.settings["resources"].get(key) for key in ("partition", "account")}
    return {key: value for key, value in resources.items() if value}


def is_light(plans: Iterable[Plan]) -> bool:
    """Returns whether the analyses of these plans are small enough for a login node.

    A tolerance may end a study early. On Slurm kbsi keeps asking, so only the present rounds count.
    """
    costs = [
        cost_of(plan, round_)
        for plan in plans
        for round_ in (
            plan.present_rounds() if plan.site.slurm_name and plan.settings.get("tolerance") else plan.rounds
        )
    ]
    return (
        sum(cost.seconds for cost in costs) <= _LIGHT_SECONDS
        and max(cost.megabytes for cost in costs) <= _LIGHT_MEGABYTES
    )
