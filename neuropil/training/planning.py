"""An experiment config that suits a labelled stack and this machine."""

import json
import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import psutil
import torch
from torch.utils.data import default_collate

from neuropil.artifacts.building import build_model
from neuropil.artifacts.checkpoints import load_model, start_from
from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.datamodules.stacks import Patch, Stack
from neuropil.hardware import autocast, choose_device
from neuropil.models.segmenter import Segmenter
from neuropil.volumes import Shape, VoxelSize
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.location import Location
from neuropil.weights import SHIPPED, find_checkpoint

_PIXEL = 12  # nm: membranes are still resolved, and a patch sees whole profiles
_VALIDATED = 3e7  # voxels. More would take time, and tell little more
_PATCH_BYTES = 4000  # on a GPU, for each voxel of a batch: an estimate

_CONFIG = """\
# @package _global_
# Edit this, then run: neuropil train experiment=THIS_FILE
defaults:
  - override /data: custom
  - override /model: unet

init: {init}  # a checkpoint to fine-tune, or null for a random start
data:
  image: {image}
  labels: {labels}
  mask: {mask}
  voxel_size: {voxel_size}  # z, y, x in nm
  downscale: {downscale}  # the model sees voxels of {seen}
  validation_share: {share}  # the last {held_out} of the {shape} labelled voxels
  memory_gb: {memory}
model:
  recipe:
    patch: {patch}
    batch_size: {batch_size}
    learning_rate: {rate}
trainer:
  max_steps: {steps}  # a step took {seconds:.2f} s on this machine's {device}
  val_check_interval: {interval}
"""


def plan_experiment(
    stack: Stack,
    sources: Mapping[str, str | None],
    config: Mapping[str, Any],
    init: str | None,
    minutes: float,
    trust: bool,
) -> str:
    """Write the text of an experiment config that trains for about `minutes` on this machine.

    Args:
        stack: the labelled data.
        sources: the names of its `image`, `labels` and `mask`.
        config: the model's config.
        init: a checkpoint to fine-tune.
        minutes: the time to spend on training steps.
        trust: whether that checkpoint may import classes outside neuropil.
    """
    size, device = stack.voxel_size, choose_device()
    if init:
        downscale = load_model(init, trust).preprocessing.for_voxels(size).downscale
        model = start_from(init, config, Preprocessing(size, downscale), trust)
    else:
        wanted = Preprocessing(VoxelSize(size.z, *[min(_PIXEL, size.z)] * 2))
        model = build_model(config, Preprocessing(size, wanted.for_voxels(size).downscale))
    share = round(
        float(np.clip(_VALIDATED / np.prod(stack.image.shape, dtype=float), 0.01, 0.2)), 2
    )
    train, validation = stack.hold_out(share)
    patch, batch_size = _batch(model, model.preprocessing.model_box(train.image.box).shape, device)
    model.recipe = replace(model.recipe, patch=patch, batch_size=batch_size)
    seconds = _seconds_a_step(model.to(device))
    steps = max(1, int(float(f"{60 * minutes / seconds:.2g}")))
    if init and find_checkpoint(init).parent != SHIPPED:
        init = str(find_checkpoint(init).resolve())
    return _CONFIG.format(
        **{
            name: _quoted(text and str(Location.parse(text).absolute()))
            for name, text in sources.items()
        },
        init=_quoted(init),
        voxel_size=list(size),
        downscale=model.preprocessing.downscale,
        seen=model.preprocessing.model_voxel_size,
        share=share,
        held_out=list(validation.image.shape),
        shape=list(stack.image.shape),
        memory=max(1, round(psutil.virtual_memory().total / 4e9)),
        patch=list(patch),
        batch_size=batch_size,
        rate=model.recipe.learning_rate / (4 if init else 1),
        steps=steps,
        seconds=seconds,
        device="GPU" if device.type == "cuda" else "CPU",
        interval=-(-steps // 4),
    )


def _quoted(text: str | None) -> str:
    return json.dumps(text and text.replace("${", "\\${"), ensure_ascii=False)


def _batch(model: Segmenter, available: Shape, device: torch.device) -> tuple[Shape, int]:
    """A patch that the stack can fill, and how many to take at once."""
    usual, count = np.array(model.patch_request().shape), model.recipe.batch_size
    if device.type == "cuda":
        usual = usual * 2
        memory = torch.cuda.get_device_properties(device).total_memory
        count = int(np.clip(memory / 2 / _PATCH_BYTES / usual.prod(), 1, 8))
    multiple = np.array(getattr(model, "multiple", (1, 1, 1)))
    patch = np.maximum(np.minimum(usual, available) // multiple, 1) * multiple
    return as_shape(patch), min(count * max(1, int(usual.prod() / patch.prod())), 16)


def _seconds_a_step(model: Segmenter) -> float:
    request, times = model.train().patch_request(), []
    ones = np.ones(request.shape, np.uint64)
    example = request.targets(Patch(ones.astype(np.float32), ones, ones > 0))
    batch = {
        k: v.to(model.device) for k, v in default_collate([example] * request.batch_size).items()
    }
    for _ in range(4):
        began = time.perf_counter()
        with autocast("auto", model.device):
            loss: Any = model.training_step(batch, 0)
        loss.backward()
        loss.item()  # waits for a GPU
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))
