"""Starting a new model from a checkpoint: as its first weights, or as its earlier stage."""

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from neuropil.artifacts.building import build_model, check_earlier, locate
from neuropil.artifacts.checkpoints import (
    Trust,
    check_stored,
    classes_in,
    load_model,
    load_weights,
    read_checkpoint,
    stored_preprocessing,
)
from neuropil.artifacts.untrusted import guarded, mark_files
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError
from neuropil.models.protocols import AdaptsToVoxels, WarmStarts, supports
from neuropil.models.segmenter import Segmenter

log = logging.getLogger(__name__)


def start_from(
    name: str, config: Mapping[str, Any], preprocessing: Preprocessing, trust: Trust = False
) -> Segmenter:
    """Build the model of `config` for fine-tuning, from the checkpoint `name`.

    The architecture, weights and earlier stage are the checkpoint's. If only an earlier stage of
    the checkpoint is of the config's class, it takes that one. It also keeps the checkpoint's fixed
    mean and deviation, unless `preprocessing` has its own.
    """
    checkpoint = read_checkpoint(name)
    stored, weights = (
        guarded(checkpoint["neuropil"]["model"], name, trust),
        checkpoint["state_dict"],
    )
    prepared = stored_preprocessing(checkpoint, name, trust)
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
        preprocessing = replace(preprocessing, mean=prepared.mean, std=prepared.std)
    kind = locate(config["_target_"], Segmenter)
    check_stored(stored, preprocessing, weights, name=name, trust=trust, kind=kind)
    network = config.get("architecture", {}).get("network")
    if network and network != stored["architecture"].get("network"):
        raise UserError(f"init={name} has another network than {network}. Leave out one of them.")
    options = {**config, "architecture": stored["architecture"], "earlier": stored.get("earlier")}
    model = build_model(options, preprocessing)
    load_weights(model, weights, name)
    if model.earlier:
        mark_files(model.earlier, stored["earlier"])
    if supports(model, AdaptsToVoxels):
        model.adapt_from(prepared.model_voxel_size)
    return model


def build_on(
    model: Segmenter, name: "str | os.PathLike[str]", trust: Trust, take_weights: bool = True
) -> None:
    """Make a checkpoint the earlier stage of `model`. Both see the same prepared image."""
    earlier = load_model(name, trust)
    check_earlier(type(model), earlier)
    for option in ("downscale", "resampling", "mean", "std"):
        theirs = getattr(earlier.preprocessing, option)
        if theirs != getattr(model.preprocessing, option):
            theirs = str(list(theirs)).replace(" ", "") if option == "resampling" else theirs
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
    if take_weights and supports(model, WarmStarts):
        model.start_from_earlier()
