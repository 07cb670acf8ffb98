"""All scores of whole volumes, counted block by block."""

import math

import numpy as np
from torch import nn

from neuropil.annotations.skeletons import Skeletons
from neuropil.errors import UserError
from neuropil.metrics.borders import border_pixels, near_borders
from neuropil.metrics.conventions import Conventions
from neuropil.metrics.pixel_error import PixelError
from neuropil.metrics.segmentation import SegmentationScores
from neuropil.metrics.skeleton import SkeletonScores
from neuropil.volumes import Shape, Volume

BLOCK = (16, 1024, 1024)


class Scorer(nn.Module):
    """Pools all scores over whole volumes, which it reads in blocks of `block` voxels.

    Call `add` for each volume, and then `compute`. Memory depends only on the block's size and the
    number of overlaps.
    """

    def __init__(
        self,
        conventions: Conventions | None = None,
        block: Shape = BLOCK,
        pixel_error: bool = True,
        skeletons: bool = False,
        sync_on_compute: bool = True,
    ) -> None:
        super().__init__()
        self.conventions, self.block = conventions or Conventions(), block
        self.segments = SegmentationScores(self.conventions, sync_on_compute=sync_on_compute)
        self.pixels = PixelError(sync_on_compute=sync_on_compute) if pixel_error else None
        self.skeletons = SkeletonScores(sync_on_compute=sync_on_compute) if skeletons else None

    def add(
        self, prediction: Volume, truth: Volume, mask: Volume | None = None, volume: int = 0
    ) -> None:
        """Count one volume, where `mask` is not 0. Give each its own number, or their ids mix."""
        for other in (prediction, mask):
            if other and other.shape != truth.shape:
                raise UserError(
                    f"{other.name} has shape {other.shape}, but {truth.name} has {truth.shape}. "
                    "If one is a part of the other, say where with start=[z,y,x]."
                )
        border_nm, voxel_size, reach = self.conventions.border_nm, truth.voxel_size, 1
        if border_nm:
            if voxel_size is None:
                raise UserError(f"{truth.name} states no voxel size. Add voxel_size=[z,y,x].")
            reach += math.ceil(border_nm / min(voxel_size[1:]))
        for box in truth.box.blocks(self.block):
            outer = box.grow((0, reach, reach)) & truth.box
            core = box.relative_to(outer).slices
            predicted, true = prediction.read_ids(outer), truth.read_ids(outer)
            counted = mask.read(box) != 0 if mask else None
            if self.pixels is not None:
                borders = border_pixels(predicted)[core], border_pixels(true)[core]
                self.pixels.update(*borders, counted)
            if border_nm and voxel_size:
                clear = ~near_borders(true, border_nm, voxel_size)[core]
                counted = clear if counted is None else np.logical_and(clear, counted)
            self.segments.update(predicted[core], true[core], counted, volume)

    def add_skeletons(self, prediction: Volume, skeletons: Skeletons | None) -> None:
        """Count one volume's skeletons, if there are any and this scorer was made for them."""
        if self.skeletons is not None and skeletons:
            self.skeletons.update(skeletons.look_up(prediction), skeletons)

    def compute(self) -> dict[str, float]:
        """Return every score by name, pooled over all that was added."""
        scores = {name: float(value) for name, value in self.segments.compute().items()}
        if self.pixels is not None:
            scores["pixel_error"] = float(self.pixels.compute())
        if self.skeletons is not None:
            scores |= {name: float(value) for name, value in self.skeletons.compute().items()}
        return scores
