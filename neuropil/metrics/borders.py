"""Where objects meet, section by section."""

import numpy as np
import scipy  # which imports scipy.ndimage only when it is used

from neuropil.volumes import VoxelSize
from neuropil.volumes.geometry import paired_slices


def border_pixels(labels: np.ndarray) -> np.ndarray:
    """Mark the pixels of (z, y, x) labels that are 0 or have another object in their 3 x 3 window.

    The window lies in the section, and the result is boolean (z, y, x).
    """
    inside = labels != 0
    border = ~inside
    for step in [(0, 1), (1, 0), (1, 1), (1, -1)]:
        here, there = paired_slices((0, *step))
        touching = (labels[here] != labels[there]) & inside[here] & inside[there]
        border[here] |= touching
        border[there] |= touching
    return border


def near_borders(labels: np.ndarray, distance_nm: float, voxel_size: VoxelSize) -> np.ndarray:
    """Mark the pixels within `distance_nm` of a change of label in their section, as CREMI does.

    `labels` and the boolean result are (z, y, x).
    """
    near = np.zeros(labels.shape, bool)
    for step in [(0, 1), (1, 0)]:
        here, there = paired_slices((0, *step))
        differs = labels[here] != labels[there]
        near[here] |= differs
        near[there] |= differs
    for section in near:
        if section.any():  # without a border the distances mean nothing
            distance = scipy.ndimage.distance_transform_edt(~section, voxel_size[1:])
            section[:] = distance <= distance_nm
    return near
