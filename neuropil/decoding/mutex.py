"""The mutex watershed, on voxels (Wolf et al. 2018)."""

import bioimage_cpp as bic
import numpy as np

from neuropil.decoding.affinities import Affinities
from neuropil.decoding.exclusion import blocked_edges
from neuropil.volumes.geometry import paired_slices

_MIN_VOXELS = 50  # membranes fall into pieces smaller than this


def mutex_watershed(affinities: Affinities, threshold: float) -> np.ndarray:
    """Segment by the mutex watershed, and return uint64 (z, y, x) ids.

    Edges to nearest neighbours attract and longer edges repel. The two tie at the affinity
    `threshold`. Tiny segments are absorbed by their neighbours.
    """
    weights = affinities.values - np.float32(threshold)
    weights[3:] *= -1
    weights += 1
    if (padding := affinities.padding) is not None:
        for channel, offset in zip(weights[3:], affinities.offsets[3:], strict=True):
            passes = blocked_edges(padding, offset) & ~padding
            here, there = paired_slices(offset)
            channel[here][passes[here] & ~padding[there]] = 0  # an object may go around a wall
    strides = (3, 3, 3) if affinities.voxel_size.is_isotropic else (1, 4, 4)
    labels = bic.segmentation.mutex_watershed(weights, affinities.offsets, 3, strides=strides)
    large = np.bincount(labels.ravel().view(np.int64)) >= _MIN_VOXELS
    if not large.any():
        return labels
    seeds = np.where(large, np.cumsum(large), 0).astype(np.uint64)[labels]
    return bic.segmentation.watershed(affinities.boundaries(), seeds)
