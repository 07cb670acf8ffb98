"""Output patches: the labels in the middle of a larger piece of image."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from neuropil.datamodules.sampling import Centres, Example, UniformCentres
from neuropil.datamodules.stacks import Patch
from neuropil.losses.affinity import affinity_targets
from neuropil.metrics.borders import border_pixels
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import paired_slices
from neuropil.volumes.graph import NEAREST, numbered

INTERIOR: Shape = (0, 0, 0)
"""Among the offsets of a network's outputs, this one stands for the map of cell interiors."""

Border = Literal["thick", "thin"]


def output_centres(stacks: Sequence[Patch], shape: Shape, output: Shape) -> Centres:
    """Sample centres so that the output patch fits in a stack. Beyond it the image is mirrored."""
    return UniformCentres(stacks, output)


def thin_borders(labels: np.ndarray) -> np.ndarray:
    """Mark label 0, and a line one pixel wide wherever two profiles of (z, y, x) touch.

    The line is taken from the larger profile, so that a thin neurite keeps its interior.
    """
    numbers = numbered(labels)[1]
    areas = np.stack([np.bincount(section.ravel())[section] for section in numbers])
    border = labels == 0
    for step in [(0, 1, 0), (0, 0, 1)]:
        here, there = paired_slices(step)
        touching = (labels[here] != labels[there]) & (labels[here] != 0) & (labels[there] != 0)
        larger = areas[here] >= areas[there]
        border[here] |= touching & larger
        border[there] |= touching & ~larger
    return border


def output_offsets(affinities: bool, z_affinity: bool) -> tuple[Shape, ...]:
    """Give the offset that each channel of a boundary net's logits stands for."""
    return NEAREST if affinities else (INTERIOR, NEAREST[0]) if z_affinity else (INTERIOR,)


def output_patch(
    patch: Patch,
    margin: Shape,
    stride: int,
    affinities: bool,
    z_affinity: bool = False,
    border: Border = "thick",
) -> Example:
    """Make the inputs of a patch, and the targets of all but its `margin`.

    `targets` has a channel for each offset, and is true inside cells or on edges within them.
    """
    output = Box.of(patch.image.shape).grow(np.negative(margin))
    offsets = output_offsets(affinities, z_affinity)
    targets, known = affinity_targets(patch.labels, patch.mask, offsets)
    if INTERIOR in offsets:
        borders = thin_borders if border == "thin" else border_pixels
        targets[offsets.index(INTERIOR)] = ~borders(patch.labels)
    labels = patch.labels.astype(np.int64)
    truth: dict[str, Any] = {
        "targets": targets,
        "known": known,
        "labels": labels,
        "mask": patch.mask,
    }
    inputs = [patch.image] if patch.cue is None else [patch.image, patch.cue]
    return {"inputs": np.stack(inputs)} | {
        name: array[..., *output.slices][..., ::stride, ::stride].copy()
        for name, array in truth.items()
    }
