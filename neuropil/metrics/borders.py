"""Where objects meet, section by section."""

import numpy as np
from scipy import ndimage

from neuropil.volumes import VoxelSize
from neuropil.volumes.geometry import paired_slices


def border_pixels(labels: np.ndarray) -> np.ndarray:
    """True where the label is 0, or another object lies in the in-plane 3 x 3 window."""
    inside = labels != 0
    border = ~inside
    for step in [(0, 1), (1, 0), (1, 1), (1, -1)]:
        here, there = paired_slices((0, *step))
        touching = (labels[here] != labels[there]) & inside[here] & inside[there]
        border[here] |= touching
        border[there] |= touching
    return border


def near_borders(labels: np.ndarray, distance_nm: float, voxel_size: VoxelSize) -> np.ndarray:
    """CREMI's mask: pixels within `distance_nm` of one that has another label beside it."""
    near = np.zeros(labels.shape, bool)
    for step in [(0, 1), (1, 0)]:
        here, there = paired_slices((0, *step))
        differs = labels[here] != labels[there]
        near[here] |= differs
        near[there] |= differs
    for section in near:
        if section.any():  # without a border the distances mean nothing
            section[:] = ndimage.distance_transform_edt(~section, voxel_size[1:]) <= distance_nm
    return near
