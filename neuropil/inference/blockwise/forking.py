"""A process that has imported all that a worker needs, and from which local workers are forked.

Importing takes several seconds. This way it happens once, and can begin before the driver's own.
"""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_ENVIRONMENT = {
    # As Dask sets them for the workers that it spawns.
    **dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1"),
    # As `keep_freed_memory`. Tasks run in a thread, whose own arena would hold no large array.
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_MMAP_THRESHOLD_": str(2**28),
    "MALLOC_ARENA_MAX": "1",
}


@contextmanager
def deaf_to_interrupts() -> Iterator[None]:
    """Block Ctrl+C for good in the threads and processes that are started meanwhile.

    A terminal sends it to every worker, but only the driver should answer, and close them.
    """
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # whose start would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def start_fork_server() -> bool:
    """Start the fork server in the background, if need be. Return False if forking is unsafe."""
    if sys.platform != "linux":
        return False
    from multiprocessing import forkserver  # Windows has none

    same_modules = {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONSAFEPATH": "1"}
    forkserver.set_forkserver_preload(["distributed", "neuropil.inference.blockwise.tasks"])
    before = dict(os.environ)
    os.environ.update(_ENVIRONMENT | same_modules)
    try:
        with deaf_to_interrupts():
            forkserver.ensure_running()
    finally:
        os.environ.clear()
        os.environ.update(before)
    return True
