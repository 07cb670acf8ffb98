"""Affinity targets and their loss."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor
from torch.nn import functional

from neuropil.volumes import Shape
from neuropil.volumes.geometry import paired_slices


def affinity_targets(
    labels: np.ndarray, mask: np.ndarray, offsets: Sequence[Shape]
) -> tuple[np.ndarray, np.ndarray]:
    """Compute whether voxels v and v + offset lie in one object, and whether that is known.

    Args:
        labels: (z, y, x) ids. Label 0 is joined to nothing, not even to itself.
        mask: boolean (z, y, x), true where the labels are known.
        offsets: each channel's (z, y, x) offset in voxels.

    Returns:
        The targets and their mask, both boolean (offset, z, y, x).
    """
    joined, known = np.zeros((2, len(offsets), *labels.shape), bool)
    inside = labels != 0
    for channel, offset in enumerate(offsets):
        here, there = paired_slices(offset)
        joined[channel][here] = (labels[here] == labels[there]) & inside[here]
        known[channel][here] = mask[here] & mask[there]
    return joined, known


def masked_cross_entropy(logits: Tensor, targets: Tensor, known: Tensor) -> Tensor:
    """Compute the mean binary cross-entropy over the `known` entries, or 0 if there are none.

    All three tensors have one shape.
    """
    total = functional.binary_cross_entropy_with_logits(
        logits.float(), targets.float(), known.float(), reduction="sum"
    )
    return total / known.sum().clamp(min=1)
