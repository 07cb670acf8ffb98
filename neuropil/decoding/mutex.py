"""The mutex watershed, on voxels (Wolf et al. 2018)."""

import bioimage_cpp as bic
import numpy as np

from neuropil.decoding.affinities import Affinities

_CRUMB = 50  # voxels; membranes fall into pieces smaller than this


def mutex_watershed(affinities: Affinities, threshold: float) -> np.ndarray:
    """Nearest neighbours attract and longer edges repel; the two tie at affinity `threshold`."""
    weights = affinities.values - np.float32(threshold)
    weights[3:] *= -1
    weights += 1
    strides = (3, 3, 3) if affinities.voxel_size.is_isotropic else (1, 4, 4)
    labels = bic.segmentation.mutex_watershed(weights, affinities.offsets, 3, strides=strides)
    large = np.bincount(labels.ravel().view(np.int64)) >= _CRUMB
    if not large.any():
        return labels
    seeds = np.where(large, np.cumsum(large), 0).astype(np.uint64)[labels]
    return bic.segmentation.watershed(affinities.boundaries(), seeds)
