"""Training in several processes: starting them, and keeping them in step outside of Lightning."""

import logging
import os
import sys
import tempfile
from collections.abc import Callable, Mapping
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import torch
from pytorch_lightning import Trainer
from torch import distributed, multiprocessing

from neuropil.errors import UserError
from neuropil.hardware import keep_freed_memory

T = TypeVar("T")
_PATIENCE = timedelta(days=1)  # the others wait while the first rank validates or tunes


def _environment(trainer: Trainer) -> Any:
    return getattr(trainer.strategy, "cluster_environment", None)


def must_start(trainer: Trainer) -> bool:
    """Tell whether we must start the ranks: there are several, and no torchrun or srun has."""
    return trainer.world_size > 1 and not _environment(trainer).creates_processes_externally


def start(train: Callable[[Any], object], config: Mapping[str, Any], trainer: Trainer) -> None:
    """Run `train(config)` in each of this node's ranks. If one fails, the others are stopped."""
    if trainer.num_nodes > 1 and not {"MASTER_ADDR", "MASTER_PORT", "NODE_RANK"} <= set(os.environ):
        raise UserError(
            "On several nodes, use srun, or set MASTER_ADDR, MASTER_PORT and NODE_RANK."
        )
    threads = max(1, torch.get_num_threads() // trainer.num_devices)
    with tempfile.TemporaryDirectory() as folder:
        arguments = train, config, Path(folder), trainer.num_nodes == 1, threads
        try:
            multiprocessing.start_processes(_rank, arguments, trainer.num_devices)
        except multiprocessing.ProcessExitedException as error:
            raise UserError(
                f"A rank ended: {error}. To carry on, repeat the command with "
                f"run_dir={config['run_dir']} and without overwrite=true."
            ) from error
        except multiprocessing.ProcessRaisedException as error:
            if (mistake := Path(folder) / "mistake").exists():
                raise UserError(mistake.read_text("utf-8")) from error
            raise


def _rank(
    index: int, train: Callable[[Any], object], config: Any, folder: Path, alone: bool, threads: int
) -> None:
    os.environ["LOCAL_RANK"] = str(index)
    if alone:  # so nothing listens beyond loopback
        os.environ["NEUROPIL_RENDEZVOUS"] = (folder / "rendezvous").as_uri()
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    torch.set_num_threads(threads)
    keep_freed_memory()
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    logging.getLogger("neuropil").setLevel(logging.INFO)
    logging.getLogger("neuropil").addHandler(logging.StreamHandler())
    try:
        train(config)
    except UserError as error:
        (folder / "mistake").write_text(str(error), "utf-8")
        raise


def join(trainer: Trainer) -> None:
    """Initialise the process group now, before Lightning would."""
    if trainer.world_size == 1 or distributed.is_initialized():
        return
    if not trainer.is_global_zero:
        logging.getLogger("neuropil").setLevel(logging.ERROR)
    environment = _environment(trainer)
    meeting = os.environ.get("NEUROPIL_RENDEZVOUS")
    distributed.init_process_group(
        "nccl" if trainer.strategy.root_device.type == "cuda" else "gloo",
        meeting or f"tcp://{environment.main_address}:{environment.main_port}",
        _PATIENCE,
        trainer.world_size,
        trainer.global_rank,
    )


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
