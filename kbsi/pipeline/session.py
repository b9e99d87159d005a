"""The studies of one Snakemake, with the answers that the Snakefile needs about them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from kbsi.pipeline.plan import MEMBERS, OVERVIEW, REPORT, SUMMARY, WORK, Crew, Plan, Round, read_record
from kbsi.pipeline.resources import CORES_IN_A_JOB, analysis_request, cost_of, is_light


class Session:
    def __init__(self, base: str, root: Path = Path()) -> None:
        """`base` is the prefix of the overview, and of the list of studies."""
        self.base, self.root = base, root
        # By the prefix of each study's files.
        self.plans = {
            prefix: Plan.read(root / prefix / WORK) for prefix in read_record(root / base / WORK / MEMBERS)
        }
        plans = self.plans.values()
        self.targets = [prefix + name for prefix in self.plans for name in (REPORT, f"{WORK}/{SUMMARY}")]
        if len(plans) > 1 or any(plan.swept for plan in plans):
            self.targets += [base + name for name in OVERVIEW]
        # Whether the analysis runs on this machine, as a light one does beside a cluster. On Slurm, kbsi
        # starts none before it knows the number of outputs.
        self.is_here = is_light(plans) or any(
            plan.site.cores or (plan.site.slurm_name and not plan.outputs) for plan in plans
        )

    @property
    def is_finished(self) -> bool:
        return all((self.root / name).exists() for name in self.targets)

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

    # What the jobs ask for.

    def crew(self, wildcards: Any) -> Crew:
        return self.round(wildcards).crew(wildcards.worker)

    def analysis_threads(self, wildcards: Any) -> int:
        """Returns a job's share of the cores. Snakemake lowers it to those that it has."""
        site = self.plans[wildcards.study].site
        if not self.is_here:
            return int(min(CORES_IN_A_JOB, site.limits.node_cores))
        side_by_side = sum(round_.is_last for plan in self.plans.values() for round_ in plan.rounds)
        return max((site.cores or CORES_IN_A_JOB) // side_by_side, 1)

    def resources(self, of_workers: bool = False) -> dict[str, Callable[[Any], Any]]:
        """Returns, for each resource of a rule, the function that gives a job's value from its wildcards.

        It has only those that some study sets, since even a rule's None would replace a profile's default.
        """

        def value(key: str, wildcards: Any) -> Any:
            plan = self.plans[wildcards.study]
            request = self.crew(wildcards).resources if of_workers else analysis_request(plan)
            return (plan.site.defaults | request).get(key)

        plans = self.plans.values()
        crews = [crew.resources for plan in plans for round_ in plan.rounds for crew in round_.crews]
        requests = crews if of_workers else map(analysis_request, plans)
        return {key: partial(value, key) for request in requests for key in request}
