"""A user's own volumes."""

from dataclasses import dataclass

from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.own_stacks import open_stack
from neuropil.datamodules.stacks import Splits, Stack
from neuropil.errors import UserError
from neuropil.volumes import VoxelSize
from neuropil.volumes.survey import warn_of_flaws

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
        stacks = [
            open_stack(*each, self.voxel_size) for each in zip(images, labels, masks, strict=True)
        ]
        for stack in stacks:
            warn_of_flaws(stack.image)
        return stacks
