"""Running Snakemake until the studies are done, and watching their jobs on Slurm.

Snakemake's Slurm plugin forgets its jobs after a few failed status queries, and waits for ever for one that
was pre-empted, purged or can never start. So kbsi watches the queue itself. Whenever that has emptied and the
study is not done, it starts Snakemake anew for what is left. The store makes that free.
"""

import signal
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from kbsi.base.errors import StudyError, counted
from kbsi.pipeline import planning, resources, slurm
from kbsi.pipeline.launch import LOG, Launch
from kbsi.pipeline.plan import BUSY, CANCELLED
from kbsi.pipeline.progress import KEPT, known_cause, progress_of
from kbsi.pipeline.session import Session
from kbsi.simulators.store import Store
from kbsi.system import archive, locks, watchdog

_POLL_SECONDS = 5
# Snakemake is started anew after so long with no job and no step. After a job that is soon, since the plugin
# looks at the queue ever more rarely.
_STALLED_SECONDS, _SECONDS_AFTER_A_JOB = 60, 12
_MOST_OUTAGE_SECONDS = 3600
_MOST_FAILURES, _MOST_PREEMPTIONS = 3, 10  # in a row, with no progress


def run_snakemake(session: Session, launch: Launch, tick: Callable[[str], None]) -> None:
    """Runs the prepared studies. `tick` shows their progress, with the state of any queue."""
    if launch.site.slurm_name and not launch.is_question:
        _Supervisor(session, launch, tick).run()
        return
    with launch.started(session.root) as process:
        try:
            while process.poll() is None:
                tick("")
                with suppress(subprocess.TimeoutExpired):
                    process.wait(0.25 if launch.site.cores else 10)  # a shared file system is spared
        except KeyboardInterrupt:
            watchdog.signal_group(process.pid, signal.SIGINT)  # Snakemake then cancels its cluster jobs
            watchdog.wait_at_most(process, watchdog.GRACE + 3 if launch.site.cores else 60)
            raise
    if process.returncode:
        raise known_cause(session.plans.values()) or _unexplained(session)
    tick("")


def _unexplained(session: Session) -> StudyError:
    return StudyError(
        f"Snakemake failed, or a job was killed or crashed; see any lines above, and {session.root / LOG}. "
        + KEPT
    )


class _Supervisor:
    def __init__(self, session: Session, launch: Launch, tick: Callable[[str], None]) -> None:
        self._session, self._launch, self._tick = session, launch, tick
        self._plans = list(session.plans.values())
        self._stores = [Store(plan.identity.store) for plan in self._plans if plan.simulates]
        self._stuck: slurm.Job | None = None  # one that will never start
        self._seen: set[str] = set()  # the ids of the jobs whose end is no news
        self._failed: list[slurm.Job] = []  # since Snakemake was last started

    def run(self) -> None:
        try:
            self._seen = {job.id for job in self._queue() if not job.live}
            if live := self._poll():
                print(f"Taking over {counted(len(live), 'job')} that an earlier start left in the queue.")
            self._drain()
            fruitless = 0  # starts in a row
            while not self._stuck:
                for plan in self._plans:
                    planning.schedule(plan)
                self._failed, before = [], self._progress()
                if self._start_snakemake():
                    return
                self._drain()
                fruitless = fruitless + 1 if self._progress() == before else 0
                if not self._stuck:
                    self._judge(fruitless)
            raise StudyError(
                f"Slurm will never start job {self._stuck.id}: {self._stuck.reason}. Ask for less under "
                "resources (for a time limit, a smaller batch_size), or choose another partition or account. "
                + KEPT
            )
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
            if plan.rounds[0].missing and not plan.outputs
        ]
        light, deadline = resources.is_light(self._plans), time.monotonic() + _STALLED_SECONDS
        with self._launch.started(self._session.root, targets) as process:
            while process.poll() is None and time.monotonic() < deadline:
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL_SECONDS)
                with locks.claim(self._session.root / BUSY, length=0, wait=False) as no_step_runs:
                    pass
                if (live := self._poll()) or not no_step_runs:
                    deadline = time.monotonic() + (_SECONDS_AFTER_A_JOB if live else _STALLED_SECONDS)
                # A later round may be heavy.
                if self._is_spent(live) or light != resources.is_light(self._plans):
                    break
            return process.returncode == 0 and not targets

    def _is_spent(self, live: list[slurm.Job]) -> bool:
        """Returns whether the pending jobs are of no use: they ask for too little, or have nothing to do."""
        if self._stuck or self._lack():
            return True
        jobs = {(job.state, "rule_simulate" in job.comment) for job in live}
        studies = map(progress_of, self._plans)
        return jobs == {("PENDING", True)} and all(study.done == study.total for study in studies)

    def _drain(self) -> None:
        """Waits until the queue is empty."""
        while live := self._poll():
            if self._is_spent(live):
                spare = [job for job in live if job.state not in ("RUNNING", "COMPLETING")]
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

    def _poll(self) -> list[slurm.Job]:
        """Reads the queue, and returns the live jobs."""
        jobs = self._queue()
        for job in jobs:
            if job.never_starts and not self._stuck:
                self._stuck = job
                print(f"Job {job.id} cannot start. Any running jobs may finish first; Ctrl-C cancels them.")
            if not (job.live or job.state == "COMPLETED" or job.id in self._seen):
                self._seen.add(job.id)
                self._failed.append(job)
                print(f"Job {job.id} ended as {job.state}.")
        self._tick(slurm.describe(jobs))
        return [job for job in jobs if job.live]

    def _lack(self) -> str:
        """Returns what a job has run out of, or "" if none has."""
        states = {job.state for job in self._failed}
        killed = self._plans[0].site.memory_can_grow and any(
            store.holds_killed_runs for store in self._stores
        )
        return "memory" if "OUT_OF_MEMORY" in states or killed else "time" if "TIMEOUT" in states else ""

    def _judge(self, fruitless: int) -> None:
        """Raises the error with which the study ends, or else makes ready for another start of Snakemake."""
        if error := known_cause(self._plans):
            raise error
        if lack := self._lack():
            self._ask_for_more(lack, fruitless)
        # A profile's set-resources can override what kbsi asks for, so asking for more has its end too.
        patient = lack or {job.state for job in self._failed} == {"PREEMPTED"}
        if fruitless >= (_MOST_PREEMPTIONS if patient else _MOST_FAILURES):
            raise _unexplained(self._session)
        if fruitless > 1 and not self._failed:  # the first start may have met a busy controller
            for plan in self._plans:
                round_ = plan.present_rounds()[0]
                request = round_.crews[0].resources if round_.missing else resources.analysis_request(plan)
                slurm.check(plan.site, request)

    def _ask_for_more(self, lack: str, fruitless: int) -> None:
        minutes = max((job.minutes for job in self._failed if job.state == "TIMEOUT"), default=0)
        for plan in self._plans:
            site = plan.site
            if (minutes >= site.limits.minutes and fruitless) or (
                lack == "memory" and not site.memory_can_grow
            ):
                raise StudyError(
                    f"A job ran out of {lack}, with the most that kbsi gives it on the partition "
                    f"{site.limits.partition}. Raise resources.{lack}, or choose another partition. {KEPT}"
                )
            least_minutes = max(site.least_minutes, int(2 * minutes))
            factor = site.memory_factor * (2 if lack == "memory" else 1)
            plan.site = replace(site, least_minutes=least_minutes, memory_factor=factor)
        print(f"What is left is submitted again, with more {lack}. Raise resources.{lack} to spare that.")
        for store in self._stores:
            store.forget_killed()

    def _cancel_all(self) -> None:
        for plan in self._plans:
            archive.write_text(plan.work / CANCELLED, "")
        print("Cancelling the jobs. If you end that with Ctrl-C, those that make runs stop by themselves.")
        while live := [job for job in self._queue() if job.live]:
            slurm.cancel(self._launch.site, live)
            time.sleep(2)
