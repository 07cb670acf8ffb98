"""A user's own volumes."""

import logging
import os
from dataclasses import dataclass, replace
from functools import cached_property

from pydantic import PositiveInt

from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.holding_out import split_stack, validation_caveats, with_context
from neuropil.datamodules.label_layout import Ids, marks_segments, with_ids, with_rim
from neuropil.datamodules.own_stacks import open_stack
from neuropil.datamodules.stacks import Splits, Stack
from neuropil.errors import UserError
from neuropil.volumes import VoxelSize
from neuropil.volumes.survey import warn_of_flaws

log = logging.getLogger(__name__)

Sources = str | list[str]


@dataclass(kw_only=True, eq=False)
class Custom(StackDataModule):
    """A dataset of a user's own volumes. Each is `path` or `path:key`, alone or in a list."""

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
    test_image: Sources | None = None
    test_labels: Sources | None = None
    test_mask: str | list[str | None] | None = None
    ids: Ids = "objects"
    """Whether an id names a 3D object or a profile in one section. `auto` looks at the labels."""
    context: bool = False
    """Whether patches and validation see the unlabelled image around narrow labels."""
    validation_side: PositiveInt | None = None
    """The most pixels along y and x of each part that is held out. Its middle is taken."""

    @cached_property
    def validation_caveats(self) -> list[str]:
        return validation_caveats(self.splits)

    def open_splits(self) -> Splits:
        splits = self._split()
        train = [with_rim(s) if self.context and marks_segments(s) else s for s in splits.train]
        return replace(splits, train=train)

    def _split(self) -> Splits:
        stacks = self._stacks("")
        tests = self.test_image or self.test_labels or self.test_mask
        test = self._stacks("test_") if tests else []
        if self.validation_image or self.validation_labels or self.validation_mask:
            given = stacks, self._stacks("validation_"), test
            return Splits(*(list(map(self._in_context, each)) for each in given))
        if not 0 < self.validation_share < 1:
            raise UserError("data.validation_share must lie between 0 and 1.")
        how = self.validation_share, self.context, self.validation_side
        halves = [split_stack(stack, *how) for stack in stacks]
        test = list(map(self._in_context, test))
        return Splits([train for train, _ in halves], [held for _, held in halves], test)

    def _in_context(self, stack: Stack) -> Stack:
        return with_context(stack) if self.context else stack

    def _stacks(self, prefix: str) -> list[Stack]:
        def sources(name: str) -> list:
            value = getattr(self, prefix + name)
            given = [value] if isinstance(value, str | os.PathLike) else value or []
            return [each and os.fspath(each) for each in given]

        images, labels = sources("image"), sources("labels")
        masks = sources("mask") or [None] * len(images)
        if prefix and not (images or labels):
            raise UserError(f"data.{prefix}mask needs data.{prefix}image and data.{prefix}labels.")
        if prefix and not images:
            raise UserError(
                f"data.{prefix}labels needs data.{prefix}image. Add it, even if it is the same "
                "volume as data.image."
            )
        if not len(images) == len(labels) == len(masks) > 0:
            raise UserError(
                f"data.{prefix}image names {len(images)} volumes. Give as many in "
                f"data.{prefix}labels, and in data.{prefix}mask if there is one."
            )
        size = None if self.voxel_size is None else VoxelSize(*map(float, self.voxel_size))
        stacks = [open_stack(*each, size) for each in zip(images, labels, masks, strict=True)]
        stacks = [with_ids(stack, self.ids) for stack in stacks]
        for stack in stacks:
            warn_of_flaws(stack.image)
            if stack.profiles:
                log.info("%s is taken as 2D profiles, and scored so", stack.labels.name)
        return stacks
