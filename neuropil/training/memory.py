"""Refusing a training or a tuning that would run out of memory only after hours."""

import math

from neuropil.datamodules.base import StackDataModule
from neuropil.datamodules.stacks import Splits, Stack
from neuropil.inference.blockwise.engine import bytes_to_segment
from neuropil.models.segmenter import Segmenter
from neuropil.volumes.limits import check_memory

_HELD_BYTES = 13  # of image, label and mask, for each training voxel at the model's scale
_SCORING_BYTES = 70  # measured, for each voxel of the file, while a result is scored and reported


def check_training_fits(
    model: Segmenter, data: StackDataModule, splits: Splits, trains: bool
) -> None:
    """Refuse a run that cannot hold its training stacks and score its largest other stack."""
    voxels = sum(
        math.prod(map(float, each.image.shape)) / model.for_stack(each).preprocessing.factors.prod()
        for each in splits.train
    )
    held = min(_HELD_BYTES * voxels, 1e9 * data.memory_gb) if trains else 0
    check_memory(
        "Training and validating",
        needed=held + max(_bytes_to_score(model, each) for each in splits.validation),
        remedy="Lower data.memory_gb, which sizes both, or raise data.downscale.",
    )
    for stack in splits.test:
        check_memory(
            f"Testing on {stack.image.name} after training",
            needed=held + _bytes_to_score(model, stack),
            remedy="Leave out test=true, and then run neuropil infer and neuropil evaluate on it.",
        )


def check_tuning_fits(model: Segmenter, stack: Stack) -> None:
    """Refuse to tune on a stack that is too large to be segmented and scored in one piece."""
    check_memory(
        f"Tuning on {stack.image.shape} voxels of {stack.image.name}",
        needed=_bytes_to_score(model, stack),
        remedy="Choose a smaller region with start=[z,y,x] and size=[z,y,x].",
    )


def _bytes_to_score(model: Segmenter, stack: Stack) -> float:
    segmenting = bytes_to_segment(model.for_stack(stack), stack.image.box)
    return max(segmenting, _SCORING_BYTES * math.prod(map(float, stack.image.shape)))
