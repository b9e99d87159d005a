"""Seeing a study through on Slurm.

Snakemake's Slurm plugin forgets its jobs after a few failed status queries, and waits for ever for one that
was pre-empted, purged or can never start. So kbsi watches the queue itself. Whenever that has emptied and the
study is not done, it starts Snakemake anew for what is left. The store makes that free.
"""

from __future__ import annotations

import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from kbsi.base.errors import KbsiError, StudyError, counted
from kbsi.pipeline import slurm
from kbsi.pipeline.launch import Launch
from kbsi.pipeline.plan import BUSY, CANCELLED, ERRORS
from kbsi.pipeline.planning import schedule
from kbsi.pipeline.progress import progress_of
from kbsi.pipeline.resources import is_light, request
from kbsi.pipeline.runner import full_disk, job_error, snakemake, unexplained
from kbsi.pipeline.session import Session
from kbsi.simulators.store import Store
from kbsi.system import archive
from kbsi.system.locks import claim

_POLL_SECONDS = 5
# Snakemake is started anew after so long with no job and no step. After a job that is soon, since the plugin
# looks at the queue ever more rarely.
_STALLED_SECONDS, _SECONDS_AFTER_A_JOB = 60, 12
_MOST_OUTAGE_SECONDS = 3600
_CANCELLING_SECONDS = 120
_MOST_FAILURES, _MOST_PREEMPTIONS = 3, 10  # in a row, with no progress
_KEPT = "Finished runs are kept, and the same command goes on from them."


class Supervisor:
    def __init__(self, session: Session, launch: Launch, tick: Callable[[str], None]) -> None:
        """`tick` shows the progress, with the state of the queue."""
        self._session, self._launch, self._tick = session, launch, tick
        self._plans = list(session.plans.values())
        self._stores = [Store(plan.identity.store) for plan in self._plans if plan.simulates]
        self._live: list[slurm.Job] = []
        self._seen: set[str] = set()  # the ids of the jobs whose end is no news
        self._failed: list[slurm.Job] = []  # since Snakemake was last started
        self._error: KbsiError | None = None

    def run(self) -> None:
        try:
            self._seen = {job.id for job in self._queue() if not job.live}
            if self._poll():
                print(
                    f"Taking over {counted(len(self._live), 'job')} that an earlier start left in the queue."
                )
            self._drain()
            fruitless = 0  # starts in a row
            while not self._error:
                for plan in self._plans:
                    schedule(plan)
                self._failed, before = [], self._progress()
                if self._start_snakemake():
                    return
                self._drain()
                fruitless = fruitless + 1 if self._progress() == before else 0
                self._error = (
                    self._error
                    or job_error(self._session.works)
                    or full_disk(self._session.root)
                    or self._judge(fruitless)
                )
            raise self._error
        except KeyboardInterrupt:
            self._cancel_all()
            raise

    def _progress(self) -> list[object]:
        return [(progress_of(plan).done, sorted(plan.work.glob("*/*.zip"))) for plan in self._plans]

    def _start_snakemake(self) -> bool:
        """Runs Snakemake for as long as it gets on. Returns whether the studies are done."""
        # Where the analysis runs depends on the number of outputs, which the first runs show.
        targets = [
            str(path.relative_to(self._session.root))
            for plan in self._plans
            for path in plan.rounds[0].simulated
            if plan.rounds[0].workers and not plan.outputs
        ]
        light, deadline = is_light(self._plans), time.monotonic() + _STALLED_SECONDS
        with snakemake(self._launch, self._session.root, targets) as process:
            while process.poll() is None and time.monotonic() < deadline and not self._is_spent():
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
                with claim(self._session.root / BUSY, length=0, wait=False) as no_step_runs:
                    pass
                if self._poll() or not no_step_runs:
                    deadline = time.monotonic() + (_SECONDS_AFTER_A_JOB if self._live else _STALLED_SECONDS)
                if light != is_light(self._plans):  # a later round may be heavy
                    break
            return process.returncode == 0 and not targets

    def _is_spent(self) -> bool:
        """Returns whether the pending jobs are of no use: they ask for too little, or have nothing to do."""
        if self._error or self._lack():
            return True
        only_workers_wait = {(job.state, job.comment.split("_")[1]) for job in self._live} == {
            ("PENDING", "simulate")
        }
        return only_workers_wait and all(p.done == p.total for p in map(progress_of, self._plans))

    def _drain(self) -> None:
        """Waits until the queue is empty."""
        while self._poll():
            if self._is_spent():
                spare = [job for job in self._live if job.state not in ("RUNNING", "COMPLETING")]
                self._seen.update(job.id for job in spare)
                slurm.cancel(self._launch.site, spare)
            time.sleep(_POLL_SECONDS)

    def _queue(self) -> list[slurm.Job]:
        """Returns the study's jobs, once Slurm answers."""
        for attempt in range(_MOST_OUTAGE_SECONDS // _POLL_SECONDS):
            try:
                return slurm.jobs_of(self._launch.site)
            except slurm.NoAnswerError as error:
                if not attempt:
                    print(f"Slurm does not answer ({error}). Waiting for it, for an hour at least.")
                self._tick("Slurm does not answer")
                time.sleep(_POLL_SECONDS)
        raise StudyError(
            "Slurm has not answered for over an hour. Any jobs go on, and their runs are kept. Start the "
            "same command once Slurm is back, and it takes them over."
        )

    def _poll(self) -> bool:
        """Reads the queue, and returns whether any job is live."""
        jobs = self._queue()
        self._live = [job for job in jobs if job.live]
        for job in jobs:
            if job.never_starts and not self._error:
                self._error = StudyError(
                    f"Slurm will never start job {job.id}: {job.reason}. Ask for less under resources (for a "
                    f"time limit, a smaller batch_size), or choose another partition or account. {_KEPT}"
                )
                print(f"Job {job.id} cannot start. Any running jobs may finish first; Ctrl-C cancels them.")
            if not (job.live or job.state == "COMPLETED" or job.id in self._seen):
                self._seen.add(job.id)
                self._failed.append(job)
                print(f"Job {job.id} ended as {job.state}.")
        self._tick(slurm.describe(jobs))
        return bool(self._live)

    def _lack(self) -> str:
        """Returns what a job has run out of, or "" if none has."""
        states = {job.state for job in self._failed}
        killed = self._plans[0].site.memory_can_grow and any(
            store.holds_killed_runs for store in self._stores
        )
        return "memory" if "OUT_OF_MEMORY" in states or killed else "time" if "TIMEOUT" in states else ""

    def _judge(self, fruitless: int) -> KbsiError | None:
        """Returns the error with which the study ends, or else makes ready for another start of Snakemake."""
        if lack := self._lack():
            minutes = max((job.minutes for job in self._failed if job.state == "TIMEOUT"), default=0)
            for plan in self._plans:
                site = plan.site
                if (minutes >= site.limits.minutes and fruitless) or (
                    lack == "memory" and not site.memory_can_grow
                ):
                    return StudyError(
                        f"A job ran out of {lack}, with the most that kbsi gives it on the partition "
                        f"{site.limits.partition}. Raise resources.{lack}, or choose another "
                        f"partition. {_KEPT}"
                    )
                factor = site.memory_factor * (2 if lack == "memory" else 1)
                plan.site = replace(
                    site, least_minutes=max(site.least_minutes, int(2 * minutes)), memory_factor=factor
                )
            print(f"What is left is submitted again, with more {lack}. Raise resources.{lack} to spare that.")
            for store in self._stores:
                store.forget_killed()
            if fruitless < _MOST_PREEMPTIONS:  # a profile's set-resources can override what kbsi asks for
                return None
        preempted = {job.state for job in self._failed} == {"PREEMPTED"}
        if fruitless >= (_MOST_PREEMPTIONS if preempted else _MOST_FAILURES):
            return unexplained(self._session.root)
        # The first start may have met a busy controller.
        for plan in self._plans if fruitless > 1 and not self._failed else ():
            if refusal := slurm.refusal(
                plan.site, request(plan, plan.present_rounds()[0].shares.get("0", 0))
            ):
                return StudyError(
                    f"Slurm refused a job: {refusal}. Check the study's resources, and your profile."
                )
        return None

    def _cancel_all(self) -> None:
        for plan in self._plans:
            archive.write_text(plan.work / ERRORS / CANCELLED, "")
        print("Cancelling the jobs, for up to two minutes; Ctrl-C ends that.")
        deadline = time.monotonic() + _CANCELLING_SECONDS
        with suppress(KeyboardInterrupt):
            while time.monotonic() < deadline:
                with suppress(slurm.NoAnswerError):
                    if not (live := [job for job in slurm.jobs_of(self._launch.site) if job.live]):
                        return
                    slurm.cancel(self._launch.site, live)
                time.sleep(2)
        print(
            "Slurm did not confirm that the jobs are gone. Those that run the simulator stop by themselves "
            "within seconds, and pending ones as soon as they start. kbsi status lists any that are left."
        )
