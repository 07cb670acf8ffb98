"""Giving every voxel a segment."""

import bioimage_cpp as bic
import numpy as np
from scipy import ndimage

from neuropil.hardware import in_threads
from neuropil.volumes import VoxelSize


def nearest_segments(labels: np.ndarray, voxel_size: VoxelSize) -> tuple[np.ndarray, np.ndarray]:
    """Each voxel's nearest non-zero id, and the distance to it in nanometres."""
    if not labels.any():
        return labels, np.zeros(labels.shape)
    distance, nearest = ndimage.distance_transform_edt(labels == 0, voxel_size, return_indices=True)
    return labels[tuple(nearest)], distance


def grow_segments(labels: np.ndarray, boundaries: np.ndarray, by_section: bool) -> np.ndarray:
    """Let segments grow into 0 until they meet, on the ridges of a boundary map."""
    if by_section:
        return np.stack(in_threads(bic.segmentation.watershed, boundaries, labels))
    return bic.segmentation.watershed(boundaries, labels)
