"""Giving every voxel a segment."""

import bioimage_cpp as bic
import numpy as np
import skimage  # which imports its parts only when they are used
import torch
from scipy import ndimage
from torch.nn import functional

from neuropil.decoding.finite import check_finite
from neuropil.hardware import in_threads
from neuropil.volumes import VoxelSize


def nearest_segments(labels: np.ndarray, voxel_size: VoxelSize) -> tuple[np.ndarray, np.ndarray]:
    """Find each voxel's nearest non-zero id, and the distance to it in nanometres.

    `labels` and both results are (z, y, x).
    """
    if not labels.any():
        return labels, np.zeros(labels.shape)
    distance, nearest = ndimage.distance_transform_edt(labels == 0, voxel_size, return_indices=True)
    return labels[tuple(nearest)], distance


def grow_segments(labels: np.ndarray, boundaries: np.ndarray, by_section: bool) -> np.ndarray:
    """Grow segments into the background (0) by a seeded watershed on a boundary map.

    `labels`, `boundaries` and the result have one shape. With `by_section`, that is (z, y, x), and
    each section is flooded on its own.
    """
    check_finite(boundaries, "the boundary map")
    if by_section:
        return np.stack(in_threads(bic.segmentation.watershed, boundaries, labels))
    return bic.segmentation.watershed(boundaries, labels)


def finer_outlines(
    labels: np.ndarray, boundaries: np.ndarray, factor: int, *, walled: bool = False
) -> np.ndarray:
    """Upsample labels in y and x, with outlines on the ridges of the interpolated boundary map.

    `labels` and `boundaries` are (z, y, x), and the result is (z, factor * y, factor * x). If
    `walled`, 0 marks walls, which no object enters or passes.
    """

    def enlarge(section: np.ndarray, ridges: np.ndarray) -> np.ndarray:
        blocky = section.repeat(factor, 0).repeat(factor, 1)
        inner = np.where(skimage.segmentation.find_boundaries(blocky, connectivity=2), 0, blocky)
        smooth = functional.interpolate(
            torch.from_numpy(ridges)[None, None], blocky.shape, mode="bicubic"
        )
        if not inner.any():
            return blocky
        if not walled:
            return bic.segmentation.watershed(smooth[0, 0].numpy(), inner)
        flooded = bic.segmentation.watershed(smooth[0, 0].numpy(), inner, mask=blocky != 0)
        return np.where(flooded != 0, flooded, blocky)

    return labels if factor == 1 else np.stack(in_threads(enlarge, labels, boundaries))
