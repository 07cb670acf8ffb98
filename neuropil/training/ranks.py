"""Training in several processes: starting them, and keeping them in step outside of Lightning."""

import atexit
import logging
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from pytorch_lightning import Trainer
from torch import distributed, multiprocessing

from neuropil.artifacts.run_folder import RunFolder
from neuropil.cores import usable_cores
from neuropil.errors import UserError
from neuropil.hardware import keep_freed_memory
from neuropil.training.heartbeat import watching_other_ranks
from neuropil.training.slurm import LOOPBACK, SlurmStep

T = TypeVar("T")
_PATIENCE = timedelta(days=1)  # the others wait while the first rank validates or tunes
_GPU_PATIENCE = timedelta(minutes=30)  # so those waits are on gloo, and not on NCCL
_GRACE = 10  # seconds in which a rank may clear up
_SUPERVISED = "NEUROPIL_SUPERVISED"  # set where one parent has all ranks, and stops them itself


def _environment(trainer: Trainer) -> Any:
    return getattr(trainer.strategy, "cluster_environment", None)


def must_start(trainer: Trainer) -> bool:
    """Tell whether we must start the ranks: there are several, and no torchrun or srun has."""
    return trainer.world_size > 1 and not _environment(trainer).creates_processes_externally


def start(train: Callable[[Any], object], config: Mapping[str, Any], trainer: Trainer) -> None:
    """Run `train(config)` in each of this node's ranks. If one fails, the others are stopped."""
    environment = _environment(trainer)
    by_srun = isinstance(environment, SlurmStep) and environment.tasks > 1
    by_hand = {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= set(os.environ)
    if trainer.num_nodes > 1 and not (by_srun or by_hand):
        raise UserError(
            "On several nodes, use srun, or set MASTER_ADDR, MASTER_PORT and NODE_RANK."
        )
    threads = max(1, min(torch.get_num_threads(), usable_cores()) // trainer.num_devices)
    with tempfile.TemporaryDirectory() as folder:
        arguments = train, config, Path(folder), trainer.num_nodes == 1, threads
        started = multiprocessing.start_processes(_rank, arguments, trainer.num_devices, join=False)
        try:
            while not started.join():
                pass
        except multiprocessing.ProcessExitedException as error:
            if error.exit_code in (128 + signal.SIGINT, 128 + signal.SIGTERM):
                raise SystemExit(error.exit_code) from None
            advice = RunFolder(Path(config["run_dir"])).how_to_resume
            raise UserError(f"A rank ended: {error}. {advice}") from error
        except multiprocessing.ProcessRaisedException as error:
            if (mistake := Path(folder) / "mistake").exists():
                raise UserError(mistake.read_text("utf-8")) from error
            raise
        finally:
            _stop(started.processes)


def _stop(processes: Sequence[Any]) -> None:
    """End the ranks that still run, as they do after a signal that only their parent got."""
    for process in processes:
        process.terminate()
    deadline = time.monotonic() + _GRACE
    for process in processes:
        process.join(max(0, deadline - time.monotonic()))
        process.kill()


def _rank(
    index: int, train: Callable[[Any], object], config: Any, folder: Path, alone: bool, threads: int
) -> None:
    os.environ["LOCAL_RANK"] = str(index)
    if alone:  # so nothing listens beyond loopback
        os.environ["NEUROPIL_RENDEZVOUS"] = (folder / "rendezvous").as_uri()
        os.environ[_SUPERVISED] = "1"
        _stay_on_loopback()
    torch.set_num_threads(threads)
    keep_freed_memory()
    logging.getLogger("neuropil").setLevel(logging.INFO)
    logging.getLogger("neuropil").addHandler(logging.StreamHandler())
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))  # to clear up first
    try:
        train(config)
    except KeyboardInterrupt:  # PyTorch would exit with 0
        sys.exit(128 + signal.SIGINT)
    except UserError as error:
        with suppress(FileExistsError), (folder / "mistake").open("x", encoding="utf-8") as file:
            file.write(str(error))  # the first is the cause of any others
        raise


@contextmanager
def joined(trainer: Trainer) -> Iterator[None]:
    """Work as one of the trainer's ranks, and end this process if another dies."""
    if trainer.world_size == 1:
        yield
        return
    join(trainer)
    with nullcontext() if _SUPERVISED in os.environ else watching_other_ranks():
        yield
    # Not at once, since the next run of a sweep takes the group over.
    atexit.unregister(_leave)
    atexit.register(_leave)


def _leave() -> None:
    _on_cpus.cache_clear()
    if distributed.is_initialized():
        distributed.destroy_process_group()


def backend_for(device: torch.device) -> tuple[str, timedelta]:
    """Give the backend that averages gradients, and how long it waits for a rank."""
    if device.type == "cuda" and distributed.is_nccl_available():  # Windows has none
        return "nccl", _GPU_PATIENCE
    return "gloo", _PATIENCE


def join(trainer: Trainer) -> None:
    """Initialise the process group now, before Lightning would."""
    if trainer.world_size == 1 or distributed.is_initialized():
        return
    if not trainer.is_global_zero:
        logging.getLogger("neuropil").setLevel(logging.ERROR)
    environment, device = _environment(trainer), trainer.strategy.root_device
    if device.type == "cuda":
        torch.cuda.set_device(device)  # or each rank would also take memory on the first GPU
    backend, patience = backend_for(device)
    meeting: dict[str, Any]
    if address := os.environ.get("NEUROPIL_RENDEZVOUS"):
        meeting = {"init_method": address}
    elif isinstance(environment, SlurmStep) and environment.main_address == LOOPBACK:
        meeting = {"store": _loopback_store(environment.main_port, trainer)}
    else:
        meeting = {"init_method": f"tcp://{environment.main_address}:{environment.main_port}"}
    size, rank = trainer.world_size, trainer.global_rank
    distributed.init_process_group(backend, timeout=patience, world_size=size, rank=rank, **meeting)


def _loopback_store(port: int, trainer: Trainer) -> Any:
    """Make a store that listens only on loopback, where PyTorch's would on every interface."""
    _stay_on_loopback()
    first = trainer.is_global_zero
    listener = socket.create_server((LOOPBACK, port)).detach() if first else None
    return distributed.TCPStore(
        LOOPBACK, port, trainer.world_size, first, _GPU_PATIENCE, master_listen_fd=listener
    )


def _stay_on_loopback() -> None:
    if interface := {"linux": "lo", "darwin": "lo0"}.get(sys.platform):
        for name in ("GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"):
            os.environ.setdefault(name, interface)


@cache
def _on_cpus() -> Any:
    return distributed.new_group(timeout=_PATIENCE, backend="gloo")


def from_first(value: T) -> T:
    """Broadcast a picklable value from rank 0, and return it on every rank."""
    values = [value]
    if distributed.is_initialized():
        distributed.broadcast_object_list(values, 0, _on_cpus())
    return values[0]


def wait_for_all() -> None:
    """Wait until every rank has come here. In a single process it does nothing."""
    if distributed.is_initialized():
        distributed.barrier(_on_cpus())
