"""What each job asks of a cluster."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from kbsi.base.errors import InputError
from kbsi.pipeline.plan import Crew, Plan, Round

CORES_IN_A_JOB = 4  # of an analysis on a cluster; a larger job waits longer in the queue than it gains
_START_UP_MINUTES = 5
_MOST_JOBS = 200  # for one round on a cluster, unless the study sets a batch size
# The most that a light analysis takes: in seconds over all the studies, and in memory on one core.
_LIGHT_SECONDS, _LIGHT_MEGABYTES = 300, 2000
_PROCESS_MEGABYTES = 500  # of Python with kbsi's imports
_UNKNOWN_OUTPUTS = 100  # until a run has shown how many there are
_USUAL_GROUPS = 5  # beyond a few, outputs share an emulator


def crews_for(plan: Plan, missing: Any, starts: Sequence[int] = ()) -> list[Crew]:
    """Returns the workers for a design, given the mask of its runs that are to be made.

    Each cheaper level of fidelity `starts` at a row of the design.
    """
    # In the order in which the design has them.
    levels = [] if plan.site.cores else plan.settings.get("fidelity", {}).get("levels", [])[::-1]
    ends = [0, *(starts if levels else ()), len(missing)]
    return [
        _crew(plan, plan.settings["resources"] | level, [start, stop], int(missing[start:stop].sum()))
        for level, (start, stop) in zip(levels or [{}], pairwise(ends), strict=True)
    ]


def _crew(plan: Plan, asked: dict[str, Any], rows: list[int], runs: int) -> Crew:
    """Returns the workers for so many runs. Refuses a run that the partition can never start."""
    site, limits, model = plan.site, plan.site.limits, plan.settings["model"]
    cores = asked["cores"] * asked["tasks"]  # for one run, over all its MPI ranks
    most_megabytes = math.ceil(cores / min(cores, limits.node_cores)) * limits.node_megabytes
    for key, wanted, most, unit in (
        ("time", asked.get("time", 0) / 60, limits.minutes, "minutes"),
        ("cores", asked["cores"], limits.node_cores, "cores on one node"),
        ("memory", asked["memory"], most_megabytes, "MB"),
    ):
        if wanted > most:
            raise InputError(
                f"resources.{key}: one run needs {wanted:,g} {unit}, but the partition {limits.partition} "
                f"allows {most:,g}. Ask for less, or choose another with resources.partition."
            )
    minutes = (asked.get("time") or model.get("timeout") or 0) * (1 + model["retries"]) / 60
    fitting = (limits.minutes - _START_UP_MINUTES) / minutes if minutes else runs
    share = max(1, int(min(runs, fitting, asked.get("batch_size") or math.ceil(runs / _MOST_JOBS))))
    resources = _request(
        plan, minutes and math.ceil(minutes * share) + _START_UP_MINUTES, asked["memory"], most_megabytes
    )
    if site.cores:
        return Crew(min(runs, max(1, site.cores // cores)), rows, share, minutes, cores, resources)
    if asked["tasks"] > 1:  # Slurm's --mem is for each node, and the ranks may be spread over several
        per_core = math.ceil(resources["mem_mb"] / cores)
        resources |= {"mem_mb_per_cpu": per_core, "tasks": asked["tasks"], "mpi": "mpirun"}
    return Crew(math.ceil(runs / share), rows, share, minutes, asked["cores"], resources)


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    groups: int  # of outputs, which are fitted side by side


def cost_of(plan: Plan, round_: Round, cores: int = 1) -> Cost:
    """Returns the rough cost of a round's analysis. benchmarks/speed.py compares it with what is measured."""
    runs, outputs = round_.size, plan.outputs or _UNKNOWN_OUTPUTS
    values = runs * (outputs + plan.cells)
    groups = min(outputs + plan.cells, _USUAL_GROUPS) if "fit" in round_.nodes else 0
    fits = math.ceil(groups / cores) * (1 + plan.subsets / 20) * math.sqrt(runs) / 2
    indices = plan.subsets * (outputs / 50 + plan.cells / 1e5) / cores + values / 3e6
    megabytes = _PROCESS_MEGABYTES + cores * (150 + groups * min(runs, 2000) / 5) + outputs + values / 1e5
    return Cost(fits + indices * ("indices" in round_.nodes), megabytes, groups)


def analysis_request(plan: Plan) -> dict[str, Any]:
    """Returns the resources of any job but a worker, with a margin for a slow node."""
    cost = max(cost_of(plan, round_, CORES_IN_A_JOB) for round_ in plan.rounds)
    minutes = 3 * _START_UP_MINUTES + 5 * cost.seconds / 60
    return _request(plan, minutes, 2 * cost.megabytes, plan.site.limits.node_megabytes)


def _request(plan: Plan, minutes: float, megabytes: float, most_megabytes: float) -> dict[str, Any]:
    """Returns a job's resources, with what kbsi has raised and within the partition's limits."""
    site, asked = plan.site, plan.settings["resources"]
    resources = {
        "runtime": int(min(max(minutes, site.least_minutes), site.limits.minutes)),
        "mem_mb": int(min(megabytes * site.memory_factor, most_megabytes)),
        "slurm_partition": asked.get("partition"),
        "slurm_account": asked.get("account"),
    }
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
