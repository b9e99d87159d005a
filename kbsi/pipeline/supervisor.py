"""Seeing a study through on Slurm.

Snakemake's Slurm plugin forgets its jobs after a few failed status queries, and waits for ever for one that
was pre-empted, purged or can never start. So kbsi watches the queue itself. Whenever something goes wrong it
kills Snakemake, which leaves the jobs running, divides the runs that are left anew, and starts Snakemake
again. The store makes that free.
"""

from __future__ import annotations

import re
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from kbsi.base.errors import KbsiError, StudyError, counted, listing
from kbsi.pipeline import slurm
from kbsi.pipeline.batches import PlannedStudy
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import BUSY, CANCELLED, ERRORS, WORK, Batch, Plan
from kbsi.pipeline.planning import estimate_costs
from kbsi.pipeline.progress import batch_record
from kbsi.pipeline.resources import Analysis, Simulation
from kbsi.pipeline.runner import Log, full_disk, job_error, snakemake, unexplained
from kbsi.pipeline.session import Session
from kbsi.pipeline.stored_runs import output_sizes
from kbsi.system import archive
from kbsi.system.locks import claim

_POLL_SECONDS = 7
_STALLED_SECONDS = 40.0  # Snakemake is restarted after so long with no job, step or line in its log
# How long Snakemake gets to notice that the last job has ended. The plugin looks ever more rarely, so a new
# start is quicker than waiting.
_PLUGIN_SECONDS = 1.5 * _POLL_SECONDS
_MOST_OUTAGE_SECONDS = 3600
_CANCELLING_SECONDS = 120
_MOST_FAILURES, _MOST_PREEMPTIONS = 3, 10  # of one job, with no run finished in between
_REFUSAL = re.compile(
    r"sbatch failed\. The error message was '(.*?)'\.\n|submission failed with exception: (.*?)\n", re.DOTALL
)
_OUTAGE = re.compile(
    r"Unable to contact|Socket timed out|temporarily|connect failure|Zero Bytes", re.IGNORECASE
)
_KEPT = "Finished runs are kept, and the same command goes on from them."


class Supervisor:
    """A loop that starts Snakemake as often as the studies need, and watches their jobs on Slurm."""

    def __init__(
        self, session: Session, launch: Launch, tick: Callable[[str], None], say: Callable[[str], None]
    ) -> None:
        """`tick` shows the progress, with the state of the queue, and `say` prints a line."""
        self._session, self._launch, self._tick, self._say = session, launch, tick, say
        self._log = Log(session, launch.verbose)
        self._live: list[slurm.Job] = []
        self._ended: set[str] | None = None  # the ids of the ended jobs that need no more judging
        self._first_seen: dict[str, Plan] = {}  # by job: the plan under which it was submitted
        self._failures: Counter[tuple[str, bool]] = Counter()  # by a job's work, and by pre-emption or not
        self._answered = time.monotonic()
        self._outage = ""
        # Whether something that Snakemake cannot follow has happened since it was started.
        self._changed = False
        self._error: KbsiError | None = None

    def run(self) -> None:
        try:
            self._run()
        except KeyboardInterrupt:
            self._cancel_all()
            raise
        if self._live:  # these jobs belong to an earlier version of the study
            self._cancel_all()
        if self._error:
            raise self._error

    def _run(self) -> None:
        self._take_over()
        fruitless = 0  # the starts in a row that submitted no job and finished no step
        while not self._error:
            self._changed = False
            before = self._seen()
            targets = self._replan()
            all_taken = targets == []  # live jobs have every batch, so there is nothing to start
            status, said = (0, "") if all_taken else self._follow(targets or [])
            self._await(lambda: True)
            if status == 0 and targets is None:
                return
            fruitless = fruitless + 1 if self._seen() == before and not all_taken else 0
            if not self._changed:  # Snakemake has done all that it can while these jobs last
                self._await(lambda: bool(self._changed or self._error) or not self._taken())
            if not (self._error or self._changed):
                self._error = job_error(self._session.works)
            if fruitless:
                self._judge_fruitless_start(fruitless, status, said)
        self._wind_down()

    def _take_over(self) -> None:
        """Finds the jobs that an earlier start left, and cancels the pending ones that no study needs."""
        self._await(lambda: True)
        if self._live:
            self._say(
                f"Taking over {counted(len(self._live), 'job')} that an earlier start left in the queue."
            )
            slurm.cancel(
                self._launch.site, [j for j in self._live if j.state == "PENDING" and not self._owner(j)]
            )

    def _judge_fruitless_start(self, in_a_row: int, status: int | None, said: str) -> None:
        """Ends the study if another start would achieve nothing either. `said` is Snakemake's log."""
        refusals = [" ".join((sbatch or other).split()) for sbatch, other in _REFUSAL.findall(said)]
        lasting = [text for text in refusals if not _OUTAGE.search(text)]
        if lasting:
            self._stop(f"Slurm refused a job: {lasting[0]}. Check the study's resources, and your profile.")
        elif in_a_row >= _MOST_FAILURES or (status and not refusals and not self._changed):
            self._error = self._error or unexplained(self._log)

    def _wind_down(self) -> None:
        """Cancels the pending jobs of a study that cannot finish, and waits for the running ones."""
        pending = [job for job in self._live if job.state == "PENDING"]
        with suppress(slurm.NoAnswerError):
            slurm.cancel(self._launch.site, pending)
        if (running := len(self._taken()) - len(pending)) > 0:
            self._say(
                f"The study cannot finish. Waiting for {counted(running, 'running job')}; Ctrl-C cancels."
            )
        self._await(lambda: not self._taken())

    def _seen(self) -> tuple[int, int]:
        """Returns the numbers of jobs submitted and of steps finished, whose growth shows progress."""
        plans = self._session.plans.values()
        return len(self._first_seen), sum(p.file(name).exists() for p in plans for name in p.content["nodes"])

    def _replan(self) -> list[str] | None:
        """Divides the runs that are left anew, and returns the targets for Snakemake.

        They are None for the whole study, or else the batches that no job has taken.
        """
        taken = self._taken()
        targets = []
        unknown = False
        for work, plan in self._session.plans.items():
            if not plan.simulates:
                continue
            planned = PlannedStudy(plan)
            own = [(name, batch) for owner, name, batch in taken if owner is plan and batch]
            if not plan.content["outputs"] and (sizes := output_sizes(planned.study, planned.store)):
                plan.content.update(sizes.for_a_plan())
            estimate_costs(plan, planned.study)
            plan.write()
            planned.schedule_open_designs(own)
            for name in plan.open_designs():
                free = [batch for batch in plan.batches(name) if (name, batch) not in own]
                targets += [f"{work}/{name}/{batch.name}" for batch in free]
                # Whether the analysis is light enough for the login node depends on the number of outputs.
                unknown |= bool(free) and not plan.content["outputs"]
        return targets if taken or unknown else None

    def _follow(self, targets: list[str]) -> tuple[int | None, str]:
        """Runs Snakemake until it ends or must be started again. Returns its status and its log."""
        command = self._launch.command(targets, len(self._live))
        said = ""
        active = time.monotonic()
        plans = list(self._session.plans.values())
        light = Analysis.is_light(plans)
        patience = _STALLED_SECONDS
        with snakemake(command, self._session.root, self._log) as process:
            while process.poll() is None and not (self._changed or self._error):
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
                self._poll()
                self._changed |= light != Analysis.is_light(plans)  # a later round may be heavy
                news = self._log.news()
                said += news
                if news or self._taken() or self._outage or self._step_is_running():
                    active = time.monotonic()
                    patience = _PLUGIN_SECONDS if self._taken() else _STALLED_SECONDS
                elif time.monotonic() - active > patience:
                    break
            return process.returncode, said + self._log.news()

    def _step_is_running(self) -> bool:
        with claim(self._session.root / WORK / BUSY, length=0, wait=False) as free:
            return not free

    def _await(self, condition: Callable[[], bool]) -> None:
        """Waits until Slurm answers and the condition holds."""
        while not (self._poll() and condition()):
            time.sleep(_POLL_SECONDS)

    def _poll(self) -> bool:
        """Reads the queue, and judges each job. Returns whether Slurm answered."""
        try:
            jobs = slurm.jobs_of(self._launch.site)
        except slurm.NoAnswerError as error:
            if time.monotonic() - self._answered > _MOST_OUTAGE_SECONDS:
                raise StudyError(
                    f"Slurm has not answered for an hour ({error}). Any jobs go on, and their runs are kept. "
                    "Start the same command once Slurm is back, and it takes them over."
                ) from None
            if not self._outage:
                self._say(f"Slurm does not answer ({error}). Waiting for it, for up to an hour.")
            self._outage = str(error)
            self._tick("Slurm does not answer")
            return False
        if self._outage:
            self._say("Slurm answers again.")
            self._changed = True  # the plugin has forgotten its jobs
        self._answered = time.monotonic()
        self._outage = ""
        self._live = [job for job in jobs if job.live]
        if self._ended is None:  # the jobs that have ended by the first look belong to earlier starts
            self._ended = {job.id for job in jobs if not job.live}
        for job in jobs:
            if job.id not in self._ended and (owner := self._owner(job)):
                self._first_seen.setdefault(job.id, Plan(owner[0].work, dict(owner[0].content)))
                self._judge(job, *owner)
        self._tick(slurm.describe(jobs))
        return True

    def _owner(self, job: slurm.Job) -> tuple[Plan, str, Batch | None] | None:
        """Returns a job's plan, node and batch, or None for a job of an earlier version of the study."""
        rule, _, wildcards = job.comment.removeprefix("rule_").partition("_wildcards_")
        for work, plan in self._session.plans.items():
            place = work.replace("/", "_")
            if found := re.fullmatch(rf"{re.escape(place)}_([0-9a-f]{{16}})(_[\d_]+)?", wildcards):
                name = next((name for name in plan.content["nodes"] if name.endswith(found[1])), None)
                if not name:
                    return None
                batch = Batch.of(found[2]) if rule == "simulate" else None
                return plan, name, batch
            if wildcards == place.removesuffix(WORK):
                return plan, rule, None
        return None

    def _taken(self) -> list[tuple[Plan, str, Batch | None]]:
        """Returns the plan, node and batch of each live job of the present studies."""
        return [owner for job in self._live if (owner := self._owner(job))]

    def _judge(self, job: slurm.Job, plan: Plan, name: str, batch: Batch | None) -> None:
        """Decides what follows from a job's state: nothing, a new start of Snakemake, or the study's end."""
        assert self._ended is not None
        if job.never_starts:
            self._stop(
                f"Slurm will never start job {job.id}: {job.reason}. Ask for less under resources (for a "
                f"time limit, a smaller batch_size), or choose another partition or account."
            )
        if job.live:
            return
        self._ended.add(job.id)
        explained = any((plan.work / ERRORS).glob(f"{name}-*.error.json"))
        if job.state == "COMPLETED" or self._error or (job.state == "FAILED" and explained):
            return
        if error := full_disk(plan.work):  # the job could not even say so
            self._error = error
            return
        record = batch_record(batch.file(plan.work / name)) if batch else {}
        state = "OUT_OF_MEMORY" if record.get("out_of_memory") else job.state
        # A batch that finished a run starts at a later row the next time, and so counts afresh.
        work = f"{plan.work}/{name}/{batch.start if batch else job.comment}"
        preempted = state == "PREEMPTED"
        key = work, preempted
        self._failures[key] += 1
        self._changed = True
        ending = f"Job {job.id} ended as {state}"
        if state in ("TIMEOUT", "OUT_OF_MEMORY"):
            self._raise_request(job, state, plan, record.get("made", 0) if batch else None)
        elif self._failures[key] >= (_MOST_PREEMPTIONS if preempted else _MOST_FAILURES):
            logs = [*self._session.root.glob(f".snakemake/slurm_logs/**/{job.id}.log"), plan.work / name]
            self._stop(
                f"{ending} ({job.reason}), as it had {self._failures[key] - 1} times before. See "
                f"{listing(logs)}."
            )
        else:
            self._say(f"{ending}. What it had left to do is submitted again.")
        if self._failures[key] > _MOST_PREEMPTIONS:  # a profile's set-resources can override the raises
            self._stop(
                f"{ending} once more, although kbsi raised its request. Check your profile's resources."
            )

    def _raise_request(self, job: slurm.Job, state: str, plan: Plan, made: int | None) -> None:
        """Doubles the time or memory that the job had, or stops the study if that is not possible.

        `made` is the number of runs that the job finished, or None for a step of the analysis.
        """
        before = self._first_seen[job.id]
        site = plan.site
        key = "time" if state == "TIMEOUT" else "memory"
        ending = f"Job {job.id} ended as {state}"
        if key == "time":
            possible = job.minutes < site.limits.minutes or bool(made)
        elif made is not None:
            possible = Simulation(before).memory_can_grow
        else:
            possible = before.site.analysis_factor < 8
        if not possible:
            self._stop(
                f"{ending}, with the most {key} that kbsi gives it on the partition {site.limits.partition}. "
                f"Raise resources.{key}, or choose another partition."
            )
            return
        if made is None:
            site = replace(site, analysis_factor=max(site.analysis_factor, 2 * before.site.analysis_factor))
        elif key == "time":
            site = replace(site, run_seconds=max(site.run_seconds, 2 * 60 * job.minutes / (made + 1)))
        else:
            site = replace(site, memory_factor=max(site.memory_factor, 2 * before.site.memory_factor))
        plan.move_to(site)
        hint = "" if made is None else f" Raise resources.{key} to ask for that from the start."
        self._say(f"{ending}. What it had left to do is submitted again, with more {key}.{hint}")

    def _stop(self, message: str) -> None:
        """Notes the error with which the study ends, unless it has one already."""
        self._error = self._error or StudyError(f"{message} {_KEPT}")

    def _cancel_all(self) -> None:
        for plan in self._session.plans.values():
            archive.write_text(plan.work / ERRORS / CANCELLED, "")
        deadline = time.monotonic() + _CANCELLING_SECONDS
        warned = False
        with suppress(KeyboardInterrupt):
            while time.monotonic() < deadline:
                try:
                    if not (live := [job for job in slurm.jobs_of(self._launch.site) if job.live]):
                        return
                    slurm.cancel(self._launch.site, live)
                except slurm.NoAnswerError as error:
                    if not warned:
                        self._say(
                            f"Slurm does not answer ({error}). "
                            "Trying to cancel for two minutes; Ctrl-C ends that."
                        )
                    warned = True
                time.sleep(2)
        self._say(
            "Slurm did not confirm that the jobs are gone. Those that run the simulator stop by themselves "
            "within seconds, and pending ones as soon as they start. kbsi status lists any that are left."
        )
