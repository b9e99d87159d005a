"""Where a study's jobs run, and what they may ask for there."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Limits:
    """The most that a job can get on a Slurm partition."""

    partition: str = ""
    minutes: float = math.inf
    node_cores: float = math.inf
    node_megabytes: float = math.inf
    cores: float = math.inf  # on all its nodes


@dataclass(frozen=True)
class Site:
    cores: int | None  # of this machine, if the jobs run here
    slurm_name: str = ""  # the prefix of its jobs' names, if kbsi watches them on Slurm
    defaults: dict[str, Any] = field(default_factory=dict)  # a profile's partition, account and runtime
    limits: Limits = Limits()
    # What kbsi has raised, after a job ran out of time or memory.
    run_seconds: float = 0.0
    memory_factor: int = 1
    analysis_factor: int = 1
