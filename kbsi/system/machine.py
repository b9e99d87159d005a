"""What this machine offers."""

import os


def available_cores() -> int:
    """Returns the number of cores. Inside a cluster job, only those allotted to it count."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
