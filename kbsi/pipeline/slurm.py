"""Asking Slurm about partitions and jobs, and cancelling jobs."""

from __future__ import annotations

import math
import os
import re
import subprocess
from collections import Counter
from dataclasses import dataclass

from kbsi.base.errors import InputError, StudyError, counted, listing, nearest
from kbsi.pipeline.site import Limits, Site

_ANSWER_SECONDS = 30
_ENDED = {
    *("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT", "OUT_OF_MEMORY"),
    *("PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "DEADLINE", "REVOKED"),
}
# Reasons for a pending job that no waiting removes.
_NEVER_STARTS = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config|Inactive)|BadConstraints|Invalid(Account|QOS)|\w+NotAllowed"
    r"|DependencyNeverSatisfied|MaxMemPerLimit|(QOS|Assoc)Max\w*Per(Job|Node)\w*|QOSMin\w+|JobHeldAdmin|.*held"
)


class NoAnswerError(StudyError):
    """One of Slurm's commands failed. The message is Slurm's own."""


@dataclass(frozen=True)
class Job:
    id: str
    state: str
    minutes: float  # its time limit
    comment: str  # here the Slurm plugin names the rule and its wildcards
    reason: str

    @property
    def live(self) -> bool:
        return self.state not in _ENDED

    @property
    def never_starts(self) -> bool:
        return self.state == "PENDING" and bool(_NEVER_STARTS.fullmatch(self.reason))


def _ask(site: Site, *command: str) -> list[list[str]]:
    """Runs one of Slurm's commands, and returns its lines split at '|'. Raises NoAnswerError if it fails."""
    clusters = [f"--clusters={name}" for key, name in site.defaults.items() if "cluster" in key]
    # Variables such as SQUEUE_PARTITION would hide jobs.
    env = {key: text for key, text in os.environ.items() if not re.match("S(QUEUE|INFO|CANCEL)_", key)}
    try:
        done = subprocess.run(
            [command[0], *clusters[:1], *command[1:]],
            capture_output=True,
            text=True,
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
    if not (match := re.fullmatch(r"(?:(\d+)-)?(?:(\d+):)?(\d+):(\d+)", text, re.ASCII)):
        return math.inf
    days, hours, minutes, seconds = (int(part or 0) for part in match.groups())
    return 1440 * days + 60 * hours + minutes + seconds / 60


def limits_of(site: Site, partition: str | None) -> Limits:
    """Returns the limits of a partition, or of the default one. For a list, each is the most generous."""
    try:
        rows = _ask(site, "sinfo", "--noheader", "--all", "--exact", "--format=%P|%l|%c|%m|%D")
    except NoAnswerError as error:
        raise StudyError(
            f"Slurm does not answer ({error}). Nothing was submitted: try again later."
        ) from None
    known = {name.rstrip("*"): name.endswith("*") for name, *_ in rows}
    names = partition.split(",") if partition else [name for name, default in known.items() if default]
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"resources.partition: Slurm has no partition '{unknown[0]}'. {nearest(unknown[0], known)}"
        )
    nodes = [
        (minutes_in(time), *(int(text.rstrip("+")) for text in sizes))
        for name, time, *sizes in rows
        if name.rstrip("*") in names
    ]
    if not nodes:  # there is no default partition, and the site chooses one
        return Limits()
    minutes, cores, megabytes, _ = map(max, zip(*nodes, strict=True))
    # A cluster that does not count memory gives its nodes 1 MB.
    megabytes = megabytes if megabytes > 1 else math.inf
    return Limits(",".join(names), minutes, cores, megabytes, sum(node[1] * node[3] for node in nodes))


def jobs_of(site: Site) -> list[Job]:
    """Returns the study's jobs, with those that ended in the last few minutes."""
    options = ("--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i|%T|%l|%j|%k|%r")
    return [
        Job(row[0], row[1], minutes_in(row[2]), row[4], row[5])
        for row in _ask(site, "squeue", *options)
        if len(row) == 6 and row[3].startswith(site.slurm_name)
    ]


def cancel(site: Site, jobs: list[Job]) -> None:
    if jobs:
        _ask(site, "scancel", "--quiet", *(job.id for job in jobs))


def describe(jobs: list[Job]) -> str:
    """Returns words such as '2 jobs running, 5 jobs pending (Resources)', or "" if no job is live."""
    states = Counter(job.state.lower() for job in jobs if job.live)
    reasons = listing(
        dict.fromkeys(job.reason for job in jobs if job.state == "PENDING" and job.reason != "None"), 3
    )
    parts = []
    for state, count in sorted(states.items(), reverse=True):
        why = f" ({reasons})" if reasons and state == "pending" else ""
        parts.append(f"{counted(count, 'job')} {state}{why}")
    return ", ".join(parts)
