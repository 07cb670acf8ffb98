"""Bringing an image to the scale that a model was trained on."""

import logging

import numpy as np

from neuropil.datamodules.preprocessing import Preprocessing
from neuropil.errors import UserError
from neuropil.volumes import VoxelSize

log = logging.getLogger(__name__)


def adapted(trained: Preprocessing, name: str, size: VoxelSize | None) -> Preprocessing:
    """Choose the `downscale` for the volume `name`, and warn if its voxels still do not fit."""
    if size is None:
        log.info("%s states no voxel size; taking the model's, %s", name, trained.voxel_size)
        return trained
    scale = trained.for_voxels(size)
    if scale.downscale > 64:
        raise UserError(f"Voxels of {size} are too small. Give voxel_size in nanometres.")
    if scale.downscale != trained.downscale:
        log.info(
            "%s has voxels of %s, so it is shrunk by %d, not %d",
            name,
            size,
            scale.downscale,
            trained.downscale,
        )
    if not np.allclose(size, scale.voxel_size, rtol=0.2):
        log.warning(
            "%s has voxels of %s, but the model was trained on %s. Expect more errors.",
            *(name, size, trained.voxel_size),
        )
    return scale
