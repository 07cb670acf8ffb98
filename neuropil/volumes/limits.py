"""Refusing sizes that cannot be true or cannot fit, before any memory is spent on them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from neuropil.cores import slurm_number
from neuropil.errors import UserError

MOST_VOXELS = 10**16
_UNCHECKED = 2**28  # bytes. Less is never refused
_BEST_RATIO = 50_000  # no codec packs even a blank picture so well
_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def check_claim(
    name: str, shape: Sequence[int], dtype: np.dtype, stored: int, ratio: int = _BEST_RATIO
) -> None:
    """Refuse an array that is over `ratio` times as large as the `stored` bytes of its file."""
    if math.prod(shape) * np.dtype(dtype).itemsize > max(_UNCHECKED, ratio * stored):
        raise UserError(
            f"{name} claims the shape {tuple(shape)}, but holds only {stored:,} bytes. "
            "It is damaged, or was never filled. Copy or write it again."
        )


def memory_limit(*, of_one_process: bool = True) -> int:
    """Give the bytes that a job may use: the least that the computer, a container or SLURM allows.

    With `of_one_process`, what `ulimit` leaves to this process counts too.
    """
    by_slurm = slurm_number("MEM_PER_NODE") or (
        slurm_number("MEM_PER_CPU") * slurm_number("CPUS_ON_NODE")
    )
    limits = [psutil.virtual_memory().total, *_cgroup_limits(), by_slurm * 2**20 or math.inf]
    if of_one_process and hasattr(psutil, "RLIMIT_AS"):
        used = (process := psutil.Process()).memory_info()
        for kind, taken in {psutil.RLIMIT_AS: used.vms, psutil.RLIMIT_DATA: used.data}.items():
            if (cap := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                limits.append(max(cap - taken, 0))
    return int(min(limits))


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits of this process's control groups and of those above, in both versions."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers in ("", "memory"):
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            for group in [own := Path(path.lstrip("/")), *own.parents]:
                with suppress(OSError, ValueError):  # also where it says "max"
                    yield int((_CGROUPS / controllers / group / file).read_text())


def check_memory(job: str, needed: float, remedy: str, *, of_one_process: bool = True) -> None:
    """Refuse a job that needs more memory than it may use.

    Args:
        job: the subject of a sentence, as in "Scoring seg.h5".
        needed: the bytes that all of the job takes at its peak.
        remedy: one or more sentences on how to do it instead.
        of_one_process: false if the bytes are the sum over several workers.
    """
    if needed > _UNCHECKED and needed > (limit := memory_limit(of_one_process=of_one_process)):
        raise UserError(
            f"{job} would take about {needed / 1e9:,.1f} GB, which is more than the memory of "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def check_fits(name: str, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse to read an array at once that is larger than the memory."""
    check_memory(
        f"Reading so much of {name} at once",
        needed=math.prod(map(int, shape)) * np.dtype(dtype).itemsize,
        remedy="Take a smaller region, or save it as Zarr or HDF5 in small chunks.",
    )
