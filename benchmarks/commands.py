"""Running a command as a user would, with its time and peak memory. For Linux."""

import os
import subprocess
import sys
import time
from dataclasses import dataclass


@dataclass(frozen=True)
class Finished:
    output: str
    seconds: float
    gigabytes: float
    """Of the largest process, be it the command or one that it started and waited for."""

    @property
    def cost(self) -> str:
        return f"{self.seconds:.0f} s, {self.gigabytes:.2f} GB"


def neuropil(*words: str, **options: object) -> Finished:
    command = [sys.executable, "-m", "neuropil", *words, *(f"{k}={v}" for k, v in options.items())]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {' '.join(command)}")
    return Finished(output, time.perf_counter() - began, usage.ru_maxrss * 1024 / 1e9)
