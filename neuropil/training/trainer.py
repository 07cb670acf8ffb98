"""Lightning's Trainer, from the user's options and those that the pipeline relies on."""

from collections.abc import Mapping
from typing import Any

import torch
from pydantic import PositiveInt
from pytorch_lightning import Callback, Trainer

from neuropil.artifacts.building import parse
from neuropil.errors import UserError
from neuropil.hardware import choose_device, choose_dtype
from neuropil.training.callbacks import Progress, TimeLimit

_LIGHTNING_PRECISION = {
    torch.float32: "32-true",
    torch.bfloat16: "bf16-mixed",
    torch.float16: "16-mixed",
}


def build_trainer(options: Mapping[str, Any], callbacks: list[Callback]) -> Trainer:
    options = dict(options)
    for name in ("max_steps", "val_check_interval", "log_every_n_steps"):
        options[name] = parse(PositiveInt, options[name], f"trainer.{name}")
    if options["precision"] == "auto":
        device = choose_device("cpu" if options["accelerator"] == "cpu" else "auto")
        options["precision"] = _LIGHTNING_PRECISION[choose_dtype("auto", device)]
    progress = Progress(options["log_every_n_steps"], options.pop("enable_progress_bar"))
    fixed: dict[str, Any] = {
        "max_epochs": -1,
        "check_val_every_n_epoch": None,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
        "inference_mode": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "logger": False,
    }
    try:
        limits = [TimeLimit(limit)] if (limit := options.pop("max_time")) else []
        if Trainer(**(fixed | options)).world_size > 1:  # a fixed earlier stage has no gradients
            fixed["strategy"] = "ddp_find_unused_parameters_true"
        return Trainer(**(fixed | options), callbacks=[progress, *limits, *callbacks])
    except Exception as error:  # Lightning refuses options with several types of error
        raise UserError(f"trainer: {error}") from error
