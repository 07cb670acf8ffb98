"""Giving every voxel a segment."""

import numpy as np
from scipy import ndimage

from neuropil.volumes import VoxelSize


def nearest_segments(labels: np.ndarray, voxel_size: VoxelSize) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's nearest non-zero id, and the distance to it in nanometres."""
    if not labels.any():
        return labels, np.zeros(labels.shape)
    distance, nearest = ndimage.distance_transform_edt(labels == 0, voxel_size, return_indices=True)
    return labels[tuple(nearest)], distance
