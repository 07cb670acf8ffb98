"""Letting a job that SLURM has requeued find its own run, and no other."""

import hashlib
import json
import logging
import multiprocessing
import os
import re
import signal
import subprocess
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from glob import escape, glob
from pathlib import Path
from typing import Any

from neuropil.artifacts.run_folder import RunFolder
from neuropil.cores import slurm_number
from neuropil.volumes.atomic import write_text

log = logging.getLogger(__name__)

_TIME = r"\d{4}-\d\d-\d\d_\d\d-\d\d-\d\d"  # as in the default run_dir


def _mark(config: Mapping[str, Any]) -> str:
    """Name the job and the command, since one job may run several."""
    own = {k: v for k, v in config.items() if k not in ("run_dir", "overwrite", "logger")}
    digest = hashlib.sha256(json.dumps(own, sort_keys=True, default=str).encode()).hexdigest()
    return f"{os.environ['SLURM_JOB_ID']} {digest[:16]}\n"


def mark_run(folder: RunFolder, config: Mapping[str, Any]) -> None:
    """Record in a run's folder which SLURM job works on it, if any does."""
    if "SLURM_JOB_ID" in os.environ:
        write_text(folder.slurm_job, _mark(config))


def own_run(config: Mapping[str, Any]) -> Path | None:
    """Find the run that this command began before its job was requeued, or give None.

    A time in `run_dir` stands for any time, since the command has now been given a later one.
    """
    if not (slurm_number("RESTART_COUNT") and "SLURM_JOB_ID" in os.environ):
        return None
    pattern = re.sub(_TIME, "*", escape(os.path.expanduser(config["run_dir"])))
    for path in map(Path, sorted(glob(pattern), reverse=True)):
        if (mark := RunFolder(path).slurm_job).is_file() and not mark.is_symlink():
            with mark.open("rb") as file:
                if file.readline(100) == _mark(config).encode():
                    return path
    return None


@contextmanager
def requeueing_on_signal() -> Iterator[None]:
    """Have SLURM requeue the job on SIGUSR1, which `sbatch --signal` sends before the time ends."""
    possible = (
        "SLURM_JOB_ID" in os.environ and threading.current_thread() is threading.main_thread()
    )
    if not possible or signal.getsignal(signal.SIGUSR1) != signal.SIG_DFL:
        yield
        return
    process = os.getpid()
    leads = not slurm_number("PROCID") and multiprocessing.parent_process() is None

    def handle(*_: Any) -> None:
        if leads and os.getpid() == process:  # a loader's worker inherits the handler
            _requeue()

    signal.signal(signal.SIGUSR1, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGUSR1, signal.SIG_DFL)


def _requeue() -> None:
    job = os.environ["SLURM_JOB_ID"]
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):  # its own id would requeue the whole array
        job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    log.info("Requeueing job %s, which will resume from last.ckpt", job)
    try:
        subprocess.run(["scontrol", "requeue", job], check=True, timeout=60)
    except (OSError, subprocess.SubprocessError) as error:
        log.warning("The job could not be requeued (%s). Training goes on.", error)
