"""A user's image and labels as a stack, cut to what is labelled."""

import logging
import math
import shlex
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from neuropil.datamodules.label_check import misfit_message
from neuropil.datamodules.label_size import check_label_size
from neuropil.datamodules.stacks import Stack
from neuropil.errors import UserError
from neuropil.progress import progress
from neuropil.volumes import Box, Volume, VoxelSize, open_volume
from neuropil.volumes.derived import computed
from neuropil.volumes.geometry import as_shape
from neuropil.volumes.label_fit import find_misfit
from neuropil.volumes.placing import overlapping, place_of, with_place_of
from neuropil.volumes.truth import known_voxels, open_labels

log = logging.getLogger(__name__)

_SEARCHED = 10**9  # voxels. Trying each orientation of larger labels may take minutes


def open_stack(
    image_source: str,
    labels_source: str,
    mask_source: str | None = None,
    voxel_size: VoxelSize | None = None,
    fallback: VoxelSize | None = None,
    warn: Callable[[str], None] = log.warning,
    region: Box | None = None,
) -> Stack:
    """Open an image, its labels and any mask, cropped to the labelled part of their overlap.

    It calls `warn` if the labels miss the membranes. Without `voxel_size` (z, y, x in nanometres),
    the stack has the one that the files state, or else the `fallback`. Given a `region` of the
    image, it searches only that for labels.
    """
    image = open_volume(image_source)
    labels = open_labels(labels_source, image)
    voxel_size = voxel_size or image.voxel_size or labels.voxel_size or fallback
    if voxel_size is None:
        raise UserError(
            f"{image.name} states no voxel size. Give it in nanometres (z, y, x), as in "
            "voxel_size=[40,4,4]; for training, data.voxel_size=[40,4,4]."
        )
    _refuse_transposed(image, labels, voxel_size)
    mask = with_place_of(open_volume(mask_source), labels) if mask_source else None
    under, (covered, mask) = overlapping(image, labels, mask)
    assert covered is not None
    if covered.shape != labels.shape:
        others = "the image and the mask" if mask else image.name
        warn(f"Only {covered.shape} of the {labels.shape} voxels of {labels.name} lie in {others}.")
    known = known_voxels(covered, mask)
    stack = Stack(under, covered, voxel_size, known)
    if region:
        labelled = Box.of(under.shape, under.origin)
        if 0 in (region & labelled).shape:
            raise UserError(f"The region holds no label. They lie in {labelled}.")
        stack = stack.crop((region & labelled).relative_to(labelled))
    check_label_size(labels.name, stack.labels.shape)
    stack = _trimmed(stack, mask_source, " in the region" if region else "")
    if region and math.prod(labels.shape) > _SEARCHED:
        if find_misfit(stack.image, stack.labels, stack.mask, (0, 0, 0), voxel_size):
            warn(f"In the region, the labels of {labels.name} miss the membranes of {image.name}.")
        return stack
    counted = known if covered.shape == labels.shape else known_voxels(labels)
    if message := misfit_message(image, labels, counted, place_of(labels, image), voxel_size):
        warn(message)
    return stack


def _refuse_transposed(image: Volume, labels: Volume, voxel_size: VoxelSize) -> None:
    """Refuse labels whose shape is a permutation of the image's, and say which order fits."""
    if labels.shape == image.shape or sorted(labels.shape) != sorted(image.shape):
        return
    message = misfit_message(image, labels, None, image.box, voxel_size)
    reversed_axes = shlex.quote(f"{labels.name}@transpose=xyz")  # that is @axes=xyz
    if message and not message.endswith(reversed_axes):
        raise UserError(message)


def _trimmed(stack: Stack, mask: str | None, where: str) -> Stack:
    """Crop a stack to its labels, so that both sides of a validation split have some.

    Unless a mask says otherwise, a section without any object counts as not labelled.
    """
    known = stack.mask
    assert known
    counts = [np.zeros(length, np.int64) for length in known.shape]
    known_in = np.zeros(known.shape[0], np.int64)
    for box in progress(list(known.box.blocks((16, 1024, 1024))), f"Reading {stack.labels.name}"):
        part = known.read(box)
        known_in[box.slices[0]] += part.sum(axis=(1, 2))
        part = part if mask else stack.labels.read_ids(box) != 0
        for along, span, others in zip(counts, box.slices, [(1, 2), (0, 2), (0, 1)], strict=True):
            along[span] += part.sum(axis=others)
    if not counts[0].any():
        remedy = "Make it 1 where labels are complete." if mask else "It has no labelled object."
        raise UserError(f"{mask or stack.labels.name} is 0 everywhere{where}. {remedy}")
    used, labelled = list(map(np.flatnonzero, counts)), counts[0] > 0
    region = Box(as_shape(u[0] for u in used), as_shape(u[-1] + 1 for u in used))
    share = counts[0].sum() / np.minimum(known_in[labelled], np.prod(region.shape[1:])).sum()
    if share < 0.4:
        log.warning(
            "Only %.0f%% of %s lies in an object, and the rest is learned as lying between cells. "
            "If it is just not labelled, add @unlabelled=0 to that name.",
            *(100 * share, stack.labels.name),
        )
    whole = (known_in * labelled == np.prod(known.shape[1:]))[region.slices[0]].all()
    mended = computed(known, lambda b: known.read(b) & labelled[b.slices[0], None, None], bool)
    return replace(stack, mask=None if whole else mended).crop(region)
