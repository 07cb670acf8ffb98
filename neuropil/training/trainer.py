"""Lightning's Trainer, from the user's options and those that the pipeline relies on."""

import inspect
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pydantic import PositiveInt
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.callbacks import Checkpoint, ProgressBar
from pytorch_lightning.plugins.environments import ClusterEnvironment

from neuropil.errors import UserError, suggest
from neuropil.gpus import why_unusable
from neuropil.hardware import choose_device, choose_dtype, counted, what_runs
from neuropil.options import parse
from neuropil.parts import build_arguments, build_part
from neuropil.training.activations import UnitHealth
from neuropil.training.budget import Deadline
from neuropil.training.callbacks import LastCheckpoint, Progress, TimeLimit
from neuropil.training.slurm import SlurmStep, in_slurm_job

LIGHTNING_PRECISION = {
    torch.float32: "32-true",
    torch.bfloat16: "bf16-mixed",
    torch.float16: "16-mixed",
}


def build_callbacks(parts: Mapping[str, Any], folder: Path) -> list[Callback]:
    """Make the callbacks that the user named. One that takes a `dirpath` gets one in `folder`."""
    return [
        build_part(part, Callback, f"callbacks.{name}", dirpath=str(folder / name))
        for name, part in parts.items()
        if part is not None
    ]


def build_trainer(options: Mapping[str, Any], callbacks: list[Callback]) -> Trainer:
    """Make a Trainer from the option `trainer`, whose values may be parts, such as a profiler."""
    known = [*inspect.signature(Trainer).parameters]
    if wrong := sorted(options.keys() - known):
        raise UserError(f"There is no option trainer.{wrong[0]}. {suggest(wrong[0], known)}")
    options = build_arguments(options, "trainer")
    more = options.pop("callbacks", None) or []
    callbacks = [*callbacks, *(more if isinstance(more, list) else [more])]
    callbacks.sort(key=lambda each: isinstance(each, LastCheckpoint))  # it saves the others' state
    for name in ("max_steps", "val_check_interval", "log_every_n_steps"):
        options[name] = parse(PositiveInt, options[name], f"trainer.{name}")
    device = _device_of(options["accelerator"])
    if options["accelerator"] == "auto":  # Lightning would also take MPS, or a GPU without kernels
        options["accelerator"] = device.type
    if options["precision"] == "auto":
        options["precision"] = LIGHTNING_PRECISION[choose_dtype("auto", device)]
    plugins = options.get("plugins") or []
    plugins = plugins if isinstance(plugins, list) else [plugins]
    slurm = None
    if in_slurm_job() and not any(isinstance(each, ClusterEnvironment) for each in plugins):
        options["plugins"] = [*plugins, slurm := SlurmStep()]
    own_bar = any(isinstance(each, ProgressBar) for each in callbacks)
    progress = Progress(
        options["log_every_n_steps"], options.pop("enable_progress_bar") and not own_bar
    )
    health = UnitHealth(options["log_every_n_steps"])
    fixed: dict[str, Any] = {
        "max_epochs": -1,
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "inference_mode": False,
        "enable_checkpointing": any(isinstance(each, Checkpoint) for each in callbacks),
        "enable_progress_bar": own_bar,
        "enable_model_summary": False,
        "logger": False,
    }
    try:
        limits = [TimeLimit(limit)] if (limit := options.pop("max_time")) else []
        layout = Trainer(**(fixed | options))
        if slurm:
            slurm.expect(layout.num_devices, layout.num_nodes)
        if layout.world_size > 1:  # a fixed earlier stage has no gradients
            fixed["strategy"] = "ddp_find_unused_parameters_true"
        callbacks = [progress, health, *limits, *callbacks]
        callbacks.sort(key=lambda each: not isinstance(each, Deadline))  # it sets what is logged
        trainer = Trainer(**(fixed | options), callbacks=callbacks)
    except UserError:
        raise
    except Exception as error:  # Lightning refuses options with several types of error
        raise UserError(f"trainer: {error}") from error
    connector: Any = trainer._logger_connector
    connector.log_metrics = partial(_log_at_global_step, connector)
    return trainer


def _log_at_global_step(
    connector: Any, metrics: Mapping[str, Any], step: int | None = None
) -> None:
    """Log what a model gave to `self.log` at the number of updates done, as `record` does.

    Lightning's own count is one less.
    """
    trainer = connector.trainer
    if metrics and "step" not in metrics and step is None:
        metrics, step = {"epoch": trainer.current_epoch, **metrics}, trainer.global_step
    type(connector).log_metrics(connector, metrics, step)


def _device_of(accelerator: Any) -> torch.device:
    """Give the device that an accelerator stands for. Lightning refuses any that is absent."""
    if accelerator == "cuda" and (cause := why_unusable()):
        raise UserError(f"trainer.accelerator=cuda is not available: {cause}")
    if accelerator == "mps":
        return torch.device("mps")
    return choose_device("cpu" if accelerator == "cpu" else "auto")


def describe_trainer(trainer: Trainer) -> str:
    """Give the line with which a run starts: its device, its precision and its ranks."""
    formats = {"bf16": torch.bfloat16, "16": torch.float16, "64": torch.float64}
    dtype = formats.get(str(trainer.precision).partition("-")[0], torch.float32)
    ranks = counted(trainer.world_size, "rank")
    ranks += f" on {trainer.num_nodes} nodes" if trainer.num_nodes > 1 else ""
    device, advice = trainer.strategy.root_device, "trainer=ddp takes all."
    return what_runs(device, dtype, ranks, trainer.num_devices, advice)
