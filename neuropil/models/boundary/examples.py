"""Output patches: the labels in the middle of a larger piece of image."""

from collections.abc import Sequence

import numpy as np

from neuropil.datamodules.sampling import Centres, Example, UniformCentres
from neuropil.datamodules.stacks import Patch
from neuropil.decoding.affinities import NEAREST
from neuropil.losses.affinity import affinity_targets
from neuropil.metrics.borders import border_pixels
from neuropil.volumes import Box, Shape


def output_centres(stacks: Sequence[Patch], shape: Shape, output: Shape) -> Centres:
    """Only the output patch must fit in a stack. Beyond it the image is mirrored."""
    return UniformCentres(stacks, output)


def output_patch(patch: Patch, margin: Shape, stride: int, affinities: bool) -> Example:
    """`targets` is true inside cells, or on edges within them. Objects that touch are parted."""
    output = Box.of(patch.image.shape).grow(np.negative(margin))
    near = output.grow((1, 1, 1)) & Box.of(patch.image.shape)
    labels, mask = patch.labels[near.slices], patch.mask[near.slices]
    if affinities:
        targets, known = affinity_targets(labels, mask, NEAREST)
    else:
        targets, known = ~border_pixels(labels)[None], mask[None]
    truth = {"targets": targets, "known": known, "labels": labels.astype(np.int64), "mask": mask}
    z, y, x = output.relative_to(near).slices
    inputs = [patch.image] if patch.cue is None else [patch.image, patch.cue]
    return {"inputs": np.stack(inputs)} | {
        name: array[..., z, y, x][..., ::stride, ::stride].copy() for name, array in truth.items()
    }
