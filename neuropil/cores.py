"""How many cores a job may use, which on a cluster is seldom all that its node has."""

import math
import os
from pathlib import Path

_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def slurm_number(name: str) -> int:
    """Give the value of the variable SLURM_`name`, or 0 if it is not set to a number."""
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() else 0


def usable_cores(sharers: int = 1) -> int:
    """Give this process's share of the cores, if `sharers` ranks of its job run on this node.

    It respects the CPU affinity, a container's quota, and what SLURM has allocated.
    """
    mine = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    job = min(_quota() or mine * sharers, slurm_number("CPUS_ON_NODE") or mine * sharers)
    if slurm_number("STEP_NUM_TASKS") > max(slurm_number("STEP_NUM_NODES"), 1):
        # srun has started the sharers, and may have bound each to its own cores already.
        return max(1, min(mine, slurm_number("CPUS_PER_TASK") or job // sharers))
    return max(1, min(mine, job) // sharers)


def _quota() -> int:
    try:
        allowed, period = _QUOTA.read_text().split()
        return math.ceil(int(allowed) / int(period))
    except (OSError, ValueError):  # also where it says "max"
        return 0
