"""Asking Slurm about partitions and jobs, and cancelling jobs."""

import math
import os
import re
import subprocess
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

from kbsi.base.errors import InputError, StudyError, counted, nearest
from kbsi.pipeline.plan import Limits, Site
from kbsi.study.sections import in_seconds

_ANSWER_SECONDS = 30
_ENDED = {
    *("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY"),
    *("PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "DEADLINE", "REVOKED"),
}
# After the lists in squeue's manual. These states and reasons end only when somebody changes the job. A job
# that its own user holds is waited for, as is one that the user's or the account's other jobs hold up.
_HELD = {"REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT"}
_NEVER_STARTS = re.compile(
    r"Partition(TimeLimit|Config|Inactive)|BadConstraints|Invalid(Account|QOS)|\w+NotAllowed|MaxMemPerLimit"
    r"|DependencyNeverSatisfied|(QOS|Assoc)Max\w*Per(Job|Node)\w*|QOSMin\w+|ReservationDeleted"
    r"|JobHeldAdmin|JobHoldMaxRequeue|.*\bheld\b.*"
)
_SBATCH_OPTIONS = {"runtime": "time", "mem_mb": "mem", "tasks": "ntasks"}


class NoAnswerError(StudyError):
    """One of Slurm's commands failed. The message is Slurm's own."""


class Job(NamedTuple):
    id: str
    state: str
    minutes: float  # its time limit
    comment: str  # here the Slurm plugin names the rule and its wildcards
    reason: str
    never_starts: bool

    @property
    def live(self) -> bool:
        return self.state not in _ENDED


def _ask(site: Site, *command: str) -> list[list[str]]:
    """Runs one of Slurm's commands, and returns its lines split at '|'. Raises NoAnswerError if it fails."""
    clusters = [f"--clusters={name}" for key, name in site.defaults.items() if "cluster" in key]
    # Variables such as SQUEUE_PARTITION would hide jobs.
    env = {key: text for key, text in os.environ.items() if not re.match("S(QUEUE|INFO|CANCEL)_", key)}
    try:
        done = subprocess.run(
            [command[0], *clusters[:1], *command[1:]],
            capture_output=True,
            errors="replace",
            timeout=_ANSWER_SECONDS,
            env=env,
        )
    except subprocess.TimeoutExpired:
        raise NoAnswerError(f"{command[0]} gave no answer in {_ANSWER_SECONDS} s") from None
    if done.returncode:
        raise NoAnswerError(" ".join(done.stderr.split())[-300:] or f"{command[0]} failed")
    return [line.split("|") for line in done.stdout.splitlines() if "|" in line]


def minutes_in(text: str) -> float:
    """Returns the minutes in Slurm's [days-][hours:]minutes:seconds, or infinity for, say, UNLIMITED."""
    return (
        float(in_seconds(text) / 60) if re.fullmatch(r"(\d+-)?\d+(:\d\d){1,2}", text, re.ASCII) else math.inf
    )


def limits_of(site: Site, partition: str | None) -> Limits:
    """Returns the limits of a partition, or of the default one. For a list, each is the most generous."""
    partition = partition or site.defaults.get("slurm_partition")
    try:
        rows = _ask(site, "sinfo", "--noheader", "--all", "--exact", "--format=%P|%l|%L|%c|%m")
    except NoAnswerError as error:
        raise StudyError(
            f"Slurm does not answer ({error}). Nothing was submitted: try again later."
        ) from None
    known = [row[0].rstrip("*") for row in rows]
    names = partition.split(",") if partition else {row[0][:-1] for row in rows if "*" in row[0]}
    for name in set(names) - set(known):
        raise InputError(f"resources.partition: Slurm has no partition '{name}'. {nearest(name, known)}")
    nodes = [
        (minutes_in(time), minutes_in(default), int(cores.rstrip("+")), int(megabytes.rstrip("+")))
        for name, time, default, cores, megabytes in rows
        if name.rstrip("*") in names
    ]
    if not nodes:  # there is no default partition, and the site chooses one
        return Limits()
    minutes, default, cores, megabytes = map(max, zip(*nodes, strict=True))
    # A cluster that does not count memory gives its nodes 1 MB.
    return Limits(
        ",".join(names), minutes, cores, megabytes if megabytes > 1 else math.inf, min(default, minutes)
    )


def jobs_of(site: Site) -> list[Job]:
    """Returns the study's jobs, with those that ended in the last few minutes."""
    options = "--noheader", "--all", "--states=all", f"--user={os.getuid()}"
    rows = _ask(site, "squeue", *options, "--format=%i|%T|%l|%j|%k|%r|%P")
    rows = [row for row in rows if len(row) == 7 and row[3].startswith(site.slurm_name)]
    return [
        Job(number, state, minutes_in(limit), comment, reason, _never_starts(site, state, reason, partition))
        for number, state, limit, _, comment, reason, partition in rows
    ]


def _never_starts(site: Site, state: str, reason: str, partition: str) -> bool:
    if (state, reason) == ("PENDING", "PartitionNodeLimit"):
        # It means too many nodes for the partition, unless some of those are down or drained.
        return not _ask(
            site, "sinfo", "--noheader", "--list-reasons", f"--partition={partition}", "--format=%E|%N"
        )
    return state in _HELD or (state == "PENDING" and bool(_NEVER_STARTS.fullmatch(reason)))


def check(site: Site, resources: dict[str, Any]) -> None:
    """Raises StudyError with the reason if Slurm would refuse a job with these of Snakemake's resources."""
    options = [
        f"--{_SBATCH_OPTIONS.get(key, key.removeprefix('slurm_'))}={value}"
        for key, value in (site.defaults | resources).items()
        if not re.search("cluster|mpi|per_cpu", key)
    ]
    try:
        _ask(site, "sbatch", "--test-only", *options, "--wrap=true")
    except NoAnswerError as error:
        raise StudyError(
            f"Slurm refused a job: {error}. Check the study's resources, and your profile."
        ) from None


def cancel(site: Site, jobs: list[Job]) -> None:
    with suppress(NoAnswerError):  # the queue then still shows them
        _ask(site, "scancel", "--quiet", *(job.id for job in jobs))


def describe(jobs: list[Job]) -> str:
    """Returns words such as '2 jobs running, 5 jobs pending (Resources)', or "" if no job is live."""
    states = Counter(
        f"pending ({job.reason})" if job.state == "PENDING" else job.state.lower() for job in jobs if job.live
    )
    return ", ".join(
        f"{counted(count, 'job')} {state}" for state, count in sorted(states.items(), reverse=True)
    )
