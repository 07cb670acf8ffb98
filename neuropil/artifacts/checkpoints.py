"""Checkpoints: one file from which a model is rebuilt. docs/formats.md has the layout."""

import logging
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import neuropil
from neuropil.artifacts.building import build_model, check_earlier, parse, plain
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError
from neuropil.models.dense import DenseModel
from neuropil.models.segmenter import Segmenter
from neuropil.volumes.atomic import atomic

log = logging.getLogger(__name__)

CHECKPOINT_FORMAT = 1
SHIPPED = Path(neuropil.__file__).parent / "weights"

Trust = bool | Collection[str]
"""Whether classes outside neuropil may be imported, or which."""


def describe(model: Segmenter, config: Mapping[str, Any]) -> dict[str, Any]:
    """The `neuropil` entry of a checkpoint. `config` is kept for the record alone."""
    return {
        "format": CHECKPOINT_FORMAT,
        "version": neuropil.__version__,
        "model": _stage(model),
        "preprocessing": plain(model.preprocessing),
        "config": dict(config),
    }


def _stage(model: Segmenter) -> dict[str, Any]:
    parts = {name: plain(getattr(model, name)) for name in ("architecture", "recipe", "settings")}
    earlier = {"earlier": _stage(model.earlier)} if model.earlier else {}
    return {"_target_": f"{type(model).__module__}.{type(model).__name__}", **parts, **earlier}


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


def load_model(name: "str | os.PathLike[str]", trust: Trust = False) -> Segmenter:
    """Rebuild a model, on the CPU. Classes outside neuropil are imported only with `trust`."""
    checkpoint = read_checkpoint(name)
    header = checkpoint["neuropil"]
    _check_trust(name, header["model"], trust)
    preprocessing = parse(Preprocessing, header["preprocessing"], "preprocessing")
    model = build_model(header["model"], preprocessing)
    model.load_state_dict(checkpoint["state_dict"])
    return model.eval()


def load_cues(name: str, trust: Trust = False) -> DenseModel:
    return dense_stage(load_model(name, trust), f"cues={name}")


def dense_stage(model: Segmenter, name: str) -> DenseModel:
    """The last one that predicts boundaries or affinities."""
    if isinstance(model, DenseModel):
        return model
    if model.earlier is None:
        raise UserError(f"{name} predicts no boundaries. Give a U-Net or a boundary net.")
    return dense_stage(model.earlier, name)


def classes_in(stage: Mapping[str, Any] | None) -> list[str]:
    """Those that a model's config names, for itself and its earlier stages."""
    return [stage["_target_"], *classes_in(stage.get("earlier"))] if stage else []


def _check_trust(name: "str | os.PathLike[str]", stage: Mapping[str, Any], trust: Trust) -> None:
    for target in classes_in(stage):
        trusted = target in trust if isinstance(trust, Collection) else trust
        if not (trusted or target.startswith("neuropil.models.")):
            raise UserError(
                f"{name} needs {target}, which is not part of neuropil. Importing it runs its "
                "code. If you trust the file, add trust=true."
            )


def start_from(
    name: str, config: Mapping[str, Any], preprocessing: Preprocessing, trust: Trust = False
) -> Segmenter:
    """The model of `config`, with the architecture, weights and earlier stage of a checkpoint.

    If only an earlier stage of the checkpoint is of that class, it takes that one.
    It also keeps the checkpoint's fixed mean and deviation, unless `preprocessing` has its own.
    """
    checkpoint = read_checkpoint(name)
    stored, prepared = (checkpoint["neuropil"][part] for part in ("model", "preprocessing"))
    weights = checkpoint["state_dict"]
    while config["_target_"] in classes_in(stored)[1:] and stored["_target_"] != config["_target_"]:
        stored, own = stored["earlier"], (key for key in weights if key.startswith("earlier."))
        weights = {key.removeprefix("earlier."): weights[key] for key in own}
    if stored["_target_"] != config["_target_"]:
        theirs, ours = (each["_target_"].rpartition(".")[2] for each in (stored, config))
        raise UserError(
            f"init={name} is of the class {theirs}, not {ours}. Add the model= that fits."
        )
    theirs, ours = (each.get("architecture", {}).get("design") for each in (stored, config))
    if theirs != ours:
        raise UserError(f"init={name} is a {theirs}, not a {ours}. Add the model= that fits.")
    if preprocessing.mean is None:
        preprocessing = replace(preprocessing, mean=prepared["mean"], std=prepared["std"])
    _check_trust(name, stored.get("earlier"), trust)
    options = {**config, "architecture": stored["architecture"], "earlier": stored.get("earlier")}
    model = build_model(options, preprocessing)
    model.load_state_dict(weights)
    return model


def build_on(
    model: Segmenter, name: "str | os.PathLike[str]", trust: Trust, take_weights: bool = True
) -> None:
    """Make a checkpoint the earlier stage of `model`. Both see the same prepared image."""
    earlier = load_model(name, trust)
    check_earlier(type(model), earlier)
    for option in ("downscale", "mean", "std"):
        theirs = getattr(earlier.preprocessing, option)
        if theirs != getattr(model.preprocessing, option):
            raise UserError(
                f"earlier={name} was trained on images prepared otherwise. "
                f"Add data.{option}={'null' if theirs is None else theirs}."
            )
    sizes = earlier.preprocessing.voxel_size, model.preprocessing.voxel_size
    if not np.allclose(*sizes, rtol=0.2):
        log.warning("%s was trained on voxels of %s, not %s. Expect more errors.", name, *sizes)
    for stage in earlier.modules():
        if isinstance(stage, Segmenter):
            stage.preprocessing = model.preprocessing  # as when the checkpoint of both is loaded
    model.earlier = earlier
    if take_weights:
        model.start_from_earlier()
