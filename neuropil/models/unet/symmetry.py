"""Test-time augmentation: averaging affinities over mirrored and transposed views."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from neuropil.volumes import Shape
from neuropil.volumes.geometry import as_shape, paired_slices


def average_over_views(
    predict: Callable[[np.ndarray], np.ndarray],
    image: np.ndarray,
    offsets: Sequence[Shape],
    transpose: bool,
) -> np.ndarray:
    """The mean affinities over 8 flips; 16 views if y and x may also be swapped.

    An affinity belongs to an edge, not a voxel. A view turns each offset, so its channel may
    stand for another channel, or for the same edge seen from its other end.
    """
    total = np.zeros((len(offsets), *image.shape), np.float32)
    views = np.zeros(total.shape, np.uint8)
    orders = [(0, 1, 2), (0, 2, 1)] if transpose else [(0, 1, 2)]
    for order, signs in itertools.product(orders, itertools.product((1, -1), repeat=3)):
        flipped = tuple(axis for axis in range(3) if signs[axis] < 0)
        predicted = predict(np.flip(image, flipped).transpose(order))
        for offset, channel in zip(offsets, predicted, strict=True):
            values = np.flip(channel.transpose(order), flipped)
            turned = np.take(offset, order) * signs
            here, there = paired_slices(turned)
            for candidate, end in [(as_shape(turned), here), (as_shape(-turned), there)]:
                if candidate in offsets:
                    total[offsets.index(candidate)][end] += values[here]
                    views[offsets.index(candidate)][end] += 1
    total /= np.maximum(views, 1)
    return total
