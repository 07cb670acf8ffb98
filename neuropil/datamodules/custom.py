"""A user's own volumes."""

from dataclasses import dataclass

import numpy as np

from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.stacks import Splits, Stack
from neuropil.errors import UserError
from neuropil.volumes import Box, VoxelSize, open_volume
from neuropil.volumes.geometry import as_shape

Sources = str | list[str]


@dataclass(kw_only=True, eq=False)
class Custom(StackDataModule):
    """One volume, or a list of them. Each is `path` or `path:key`."""

    image: Sources
    labels: Sources
    mask: str | list[str | None] | None = None
    """Non-zero where the labels are complete. Elsewhere nothing is learned or scored."""
    voxel_size: VoxelSize | None = None
    """By default, what the files state."""
    validation_share: float = 0.2
    """The last part of each labelled region, unless there are validation volumes."""
    validation_image: Sources | None = None
    validation_labels: Sources | None = None
    validation_mask: str | list[str | None] | None = None

    def open_splits(self) -> Splits:
        stacks = self._stacks("")
        if self.validation_image or self.validation_labels:
            return Splits(stacks, self._stacks("validation_"))
        if not 0 < self.validation_share < 1:
            raise UserError("data.validation_share must lie between 0 and 1.")
        halves = [stack.hold_out(self.validation_share) for stack in stacks]
        return Splits([train for train, _ in halves], [validation for _, validation in halves])

    def _stacks(self, prefix: str) -> list[Stack]:
        def sources(name: str) -> list:
            value = getattr(self, prefix + name)
            return [value] if isinstance(value, str) else list(value or [])

        images, labels = sources("image"), sources("labels")
        masks = sources("mask") or [None] * len(images)
        if not len(images) == len(labels) == len(masks) > 0:
            raise UserError(
                f"data.{prefix}image names {len(images)} volumes. Give as many in "
                f"data.{prefix}labels, and in data.{prefix}mask if there is one."
            )
        return list(map(self._stack, images, labels, masks))

    def _stack(self, image_source: str, labels_source: str, mask_source: str | None) -> Stack:
        image, labels = open_volume(image_source), open_volume(labels_source)
        voxel_size = self.voxel_size or image.voxel_size or labels.voxel_size
        if voxel_size is None:
            raise UserError(
                f"{image.name} states no voxel size. Give it in nanometres, as in "
                "data.voxel_size=[40,4,4] (z, y, x)."
            )
        if mask_source is None:
            return Stack(image, labels, voxel_size)
        mask = open_volume(mask_source)
        stack = Stack(image, labels, voxel_size, mask)
        known = [np.zeros(length, bool) for length in mask.shape]
        for box in mask.box.blocks((16, 1024, 1024)):
            part = mask.read(box) != 0
            for along, span, others in zip(
                known, box.slices, [(1, 2), (0, 2), (0, 1)], strict=True
            ):
                along[span] |= part.any(axis=others)
        if not known[0].any():
            raise UserError(f"{mask.name} is 0 everywhere. Make it 1 where labels are complete.")
        # Cropping to the mask puts labelled voxels on both sides of the validation split.
        used = list(map(np.flatnonzero, known))
        return stack.crop(Box(as_shape(u[0] for u in used), as_shape(u[-1] + 1 for u in used)))
