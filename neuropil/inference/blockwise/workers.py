"""How many workers to start on a computer, and what a SLURM job of them asks for.

Reading, decoding and writing take up to half of a block's time on a CPU, and nearly all of it
beside a GPU. So a GPU gets several workers, and runs one's network while the others do the rest.
"""

from dataclasses import dataclass, replace
from typing import Any

from dask.utils import parse_bytes

from neuropil.cores import usable_cores
from neuropil.errors import UserError
from neuropil.gpus import free_memory, usable_gpus
from neuropil.hardware import choose_device
from neuropil.inference.blockwise.engine import IDLE_BYTES, Engine
from neuropil.volumes.limits import memory_limit

_WORKER_BYTES = 3e9
_WITH_CUDA_BYTES = 4e9  # its libraries take the host's memory too
_GPU_BYTES = 3e9  # a worker's CUDA context and the activations of one tile
_GPU_DIRECTIVES = ("--gres", "--gpus", "-G")


@dataclass(frozen=True)
class Workers:
    """The number of a run's workers, and of the GPUs of this computer that they share."""

    count: int
    gpus: int = 0


def fitted(engine: Engine, device: str, block_bytes: float, blocks: int) -> Engine:
    """Fill in the number of workers for blocks of this size. Refuses those that cannot fit."""
    engine.check_blocks_fit(block_bytes, blocks)
    if engine.name in ("auto", "local"):
        count = local_workers(engine, device, block_bytes).count
        return replace(engine, workers=count)
    if engine.name == "dask":
        return engine
    try:
        memory = parse_bytes(engine.slurm.get("memory", 0))
        processes = int(slurm_options(engine, device)["processes"])
    except (ValueError, TypeError, AttributeError) as error:
        raise UserError(f"engine.slurm: {error}") from error
    each = IDLE_BYTES + block_bytes
    if "processes" not in engine.slurm:
        processes = max(1, min(processes, int(memory / each)))
    if 0 < memory < processes * each:
        raise UserError(
            f"Each job would take about {processes * each / 1e9:,.1f} GB of memory. Raise "
            "engine.slurm.memory, or give a smaller engine.block."
        )
    return replace(engine, slurm=engine.slurm | {"processes": processes})


def local_workers(engine: Engine, device: str, block_bytes: float = 0) -> Workers:
    """Take the user's number of workers, or else as many as the cores and all memories allow."""
    fitting, chosen = usable_cores() // engine.threads, choose_device(device)
    least = _WITH_CUDA_BYTES if chosen.type == "cuda" else _WORKER_BYTES
    needed = max(least, least / 3 + block_bytes)  # a third is for the libraries and a tile
    fitting = min(fitting, int(memory_limit(of_one_process=False) / needed))
    if chosen.type != "cuda":
        return Workers(engine.workers or max(1, fitting))
    gpus = 1 if ":" in device else usable_gpus()
    # Asking a GPU takes some of its memory, so only the first is asked.
    each = max(1, int((free_memory(chosen) or 0) / _GPU_BYTES))
    count = engine.workers or max(1, min(fitting, each * gpus))
    return Workers(count, min(gpus, count))


def slurm_options(engine: Engine, device: str) -> dict[str, Any]:
    """Give the arguments of `SLURMCluster`. With `device=cuda`, a job's workers share one GPU."""
    options, processes = dict(engine.slurm), 1
    if device.startswith("cuda"):
        processes = max(1, int(parse_bytes(options.get("memory", 0)) / _WITH_CUDA_BYTES))
        if not asks_for_gpu(options):
            given = options.get("job_extra_directives") or []
            options["job_extra_directives"] = [*given, "--gpus-per-node=1"]
    processes = options.get("processes", processes)
    defaults = {
        "cores": processes,
        "processes": processes,
        "job_cpu": processes * engine.threads,
        "scheduler_options": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    return defaults | options


def asks_for_gpu(options: dict[str, Any]) -> bool:
    """Tell whether these arguments of `SLURMCluster` give each job a GPU."""
    directives = options.get("job_extra_directives") or []
    return any(str(each).startswith(_GPU_DIRECTIVES) for each in directives)
