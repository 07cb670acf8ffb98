"""Running a command as a user would, with its time and peak memory. For Linux."""

import re
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Finished:
    """The output, wall time and peak memory of a command that has ended."""

    output: str
    seconds: float
    gigabytes: float
    """The peak memory of the largest process, be it the command or one that it started."""

    @property
    def cost(self) -> str:
        """The time and the memory, as text for a table."""
        return f"{self.seconds:.0f} s, {self.gigabytes:.2f} GB"


def neuropil(*words: str, **options: object) -> Finished:
    command = [sys.executable, "-m", "neuropil", *words, *(f"{k}={v}" for k, v in options.items())]
    began, peak = time.perf_counter(), 0.0
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        while True:
            with suppress(subprocess.TimeoutExpired):
                output, _ = process.communicate(timeout=0.2)
                break
            peak = max(peak, _largest_peak(process.pid))
    if process.returncode:
        raise SystemExit(f"Failed: {' '.join(command)}")
    return Finished(output, time.perf_counter() - began, peak)


def _largest_peak(pid: int) -> float:
    """The kernel's high-water marks. `wait4` would miss the workers: nothing waits for them."""
    kilobytes = [0]
    with suppress(OSError, psutil.Error):
        for each in [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]:
            status = Path(f"/proc/{each.pid}/status").read_text()
            kilobytes += map(int, re.findall(r"VmHWM:\s*(\d+)", status))
    return max(kilobytes) * 1024 / 1e9
