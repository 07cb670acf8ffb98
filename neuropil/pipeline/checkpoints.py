"""Checkpoints: one file from which a model is rebuilt. docs/formats.md has the layout."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import neuropil
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError
from neuropil.models.segmenter import Segmenter
from neuropil.pipeline.building import build, parse, plain
from neuropil.volumes.atomic import atomic

CHECKPOINT_FORMAT = 1
SHIPPED = Path(neuropil.__file__).parent / "weights"


def describe(model: Segmenter, config: Mapping[str, Any]) -> dict[str, Any]:
    """The `neuropil` entry of a checkpoint. `config` is kept for the record alone."""
    parts = {name: plain(getattr(model, name)) for name in ("architecture", "recipe", "settings")}
    return {
        "format": CHECKPOINT_FORMAT,
        "version": neuropil.__version__,
        "model": {"_target_": f"{type(model).__module__}.{type(model).__name__}", **parts},
        "preprocessing": plain(model.preprocessing),
        "config": dict(config),
    }


def save_model(model: Segmenter, path: Path, config: Mapping[str, Any], step: int = 0) -> None:
    weights = {name: tensor.cpu() for name, tensor in model.state_dict().items()}
    checkpoint = {"neuropil": describe(model, config), "state_dict": weights, "global_step": step}
    write_checkpoint(checkpoint, path)


def write_checkpoint(checkpoint: Mapping[str, Any], path: Path) -> None:
    with atomic(path) as draft, draft.open("wb") as file:
        torch.save(checkpoint, file)


def find_checkpoint(name: "str | os.PathLike[str]") -> Path:
    """A file, or the name of weights that ship in the package."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.ckpt"))}
    if (path := Path(name).expanduser()).is_file():
        return path
    if str(name) in shipped:
        return shipped[str(name)]
    raise UserError(
        f"There is no checkpoint {name}. Give a .ckpt file, such as RUN/checkpoints/best.ckpt, "
        f"or the name of shipped weights: {', '.join(shipped)}."
    )


def read_checkpoint(name: "str | os.PathLike[str]") -> dict[str, Any]:
    """The checkpoint's contents. No code in the file is ever run."""
    path = find_checkpoint(name)
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = int(checkpoint["neuropil"]["format"])
    except Exception as error:  # torch has many ways to refuse a file
        raise UserError(f"{path} is damaged, or is no neuropil checkpoint.") from error
    if version > CHECKPOINT_FORMAT:
        raise UserError(
            f"{path} has format {version}, and this neuropil reads up to {CHECKPOINT_FORMAT}. "
            "Upgrade neuropil."
        )
    return checkpoint


def load_model(name: "str | os.PathLike[str]", trust: bool = False) -> Segmenter:
    """Rebuild a model, on the CPU. Classes outside neuropil are imported only with `trust`."""
    checkpoint = read_checkpoint(name)
    header = checkpoint["neuropil"]
    target = header["model"]["_target_"]
    if not (trust or target.startswith("neuropil.models.")):
        raise UserError(
            f"{name} needs {target}, which is not part of neuropil. Importing it runs its code. "
            "If you trust the file, add trust=true."
        )
    preprocessing = parse(Preprocessing, header["preprocessing"], "preprocessing")
    model = build(header["model"], Segmenter, "model", preprocessing=preprocessing)
    model.load_state_dict(checkpoint["state_dict"])
    return model.eval()


def start_from(name: str, config: Mapping[str, Any], preprocessing: Preprocessing) -> Segmenter:
    """The model that `config` describes, with the architecture and weights of a checkpoint.

    It also keeps the checkpoint's fixed mean and deviation, unless `preprocessing` has its own.
    """
    checkpoint = read_checkpoint(name)
    stored, prepared = (checkpoint["neuropil"][part] for part in ("model", "preprocessing"))
    if stored["_target_"] != config["_target_"]:
        theirs, ours = (each["_target_"].rpartition(".")[2] for each in (stored, config))
        raise UserError(
            f"init={name} is of the class {theirs}, not {ours}. Add the model= that fits."
        )
    if preprocessing.mean is None:
        preprocessing = replace(preprocessing, mean=prepared["mean"], std=prepared["std"])
    options = {**config, "architecture": stored["architecture"]}
    model = build(options, Segmenter, "model", preprocessing=preprocessing)
    model.load_state_dict(checkpoint["state_dict"])
    return model
