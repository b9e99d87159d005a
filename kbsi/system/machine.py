"""What this machine offers."""

import os


def available_cores() -> int:
    """Inside a cluster job, only those allotted to it."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
