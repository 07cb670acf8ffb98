"""A quick seeded watershed, which floods only the membranes and sorts them into buckets."""

import bioimage_cpp as bic
import numba
import numpy as np

from neuropil.decoding.finite import check_finite

_LEVELS = 256
_OUTSIDE = -1


def threshold_watershed(
    interior: np.ndarray, seed_threshold: float, faint: float | None = None
) -> np.ndarray:
    """Flood a 2D or 3D map from the connected pieces above a threshold.

    Args:
        interior: values from 0 to 1, low on membranes.
        seed_threshold: each connected piece above this is one seed.
        faint: a thin process may never reach the threshold. Its peaks above this are seeds too.

    Returns:
        int32 ids from 1, of the map's shape.
    """
    check_finite(interior, "the map to flood")
    seeds = bic.segmentation.label(interior > seed_threshold, connectivity=1).astype(np.int32)
    labels = np.pad(seeds, 1, constant_values=_OUTSIDE)
    heights = np.pad(interior.astype(np.float32, copy=False), 1)
    around = np.argwhere(np.ones((3,) * interior.ndim)) - 1
    steps, lengths = around @ labels.strides // labels.itemsize, abs(around).sum(axis=1)
    peaks = np.inf if faint is None else float(faint)
    _flood(labels.ravel(), heights.ravel(), tuple(steps[lengths == 1]), steps[lengths > 0], peaks)
    return np.maximum(labels[(slice(1, -1),) * interior.ndim], 1)  # one piece, if there is no seed


@numba.njit(cache=True, nogil=True)
def _flood(
    labels: np.ndarray, heights: np.ndarray, faces: tuple, around: np.ndarray, faint: float
) -> None:
    """Fill the zeros of flat `labels`. `faces` and `around` are the steps to neighbours."""
    count, unknown = labels.max(), np.flatnonzero(labels == 0)
    for voxel in unknown:
        height = heights[voxel]
        if height > faint:
            for step in around:  # on a plateau, the first voxel wins
                if heights[voxel + step] > height or (step < 0 and heights[voxel + step] == height):
                    break
            else:
                count += 1
                labels[voxel] = count

    # Each bucket is a queue, linked through `following`, in which -1 is a voxel not yet queued.
    # Its first entries, one for each level, are the heads of the queues.
    following, last = np.full(_LEVELS + len(labels), -1, np.int32), np.arange(_LEVELS)
    following[:_LEVELS] = 0
    for voxel in unknown:
        beside = 0
        for step in faces:
            beside = max(beside, labels[voxel + step])
        if beside and not labels[voxel]:
            level, entry = _level(heights[voxel]), _LEVELS + voxel
            following[last[level]], following[entry], last[level] = entry, 0, entry
    for top in range(_LEVELS - 1, -1, -1):
        done = following[top]
        while done:
            voxel, best = done - _LEVELS, np.float32(-np.inf)
            for step in faces:
                other, entry = voxel + step, done + step
                if labels[other] > 0:
                    if heights[other] > best:
                        labels[voxel], best = labels[other], heights[other]
                elif labels[other] == 0 and following[entry] < 0:
                    level = min(_level(heights[other]), top)
                    following[last[level]], following[entry], last[level] = entry, 0, entry
            done = following[done]


@numba.njit(cache=True, inline="always")
def _level(height: float) -> int:
    """The buckets are finest for low values, since the ridges of membranes lie there."""
    return int(min(np.sqrt(max(height, 0)) * _LEVELS, _LEVELS - 1))
