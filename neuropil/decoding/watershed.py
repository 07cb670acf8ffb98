"""Supervoxels: pieces that should never straddle two objects."""

import bioimage_cpp as bic
import numpy as np
from scipy import ndimage

from neuropil.decoding.affinities import Affinities
from neuropil.hardware import in_threads
from neuropil.volumes.graph import numbered


def supervoxels(
    affinities: Affinities, seed_threshold: float = 0.75, faint: float | None = None
) -> np.ndarray:
    """Oversegment by a seeded watershed, and return uint64 (z, y, x) ids from 1.

    It runs in 3D, or section by section if the voxels are anisotropic. `seeded_watershed` explains
    the two thresholds. All padding is one supervoxel, so that it weighs in no contact of others.
    """
    labels = _flooded(affinities, seed_threshold, faint)
    if affinities.padding is None or not affinities.padding.any():
        return labels
    labels[affinities.padding] = labels.max() + np.uint64(1)
    return numbered(labels)[1].astype(np.uint64)


def _flooded(affinities: Affinities, seed_threshold: float, faint: float | None) -> np.ndarray:
    if affinities.voxel_size.is_isotropic:
        return seeded_watershed(affinities.interior((0, 1, 2)), seed_threshold, faint)

    def flood(z: int) -> np.ndarray:
        return seeded_watershed(affinities.section(z).interior((1, 2))[0], seed_threshold, faint)

    labels, used = np.empty(affinities.values.shape[1:], np.uint64), 0
    for z, section in enumerate(in_threads(flood, range(len(labels)))):
        np.add(section, np.uint64(used), out=labels[z])
        used = int(labels[z].max())
    return labels


def seeded_watershed(
    interior: np.ndarray, seed_threshold: float, faint: float | None = None
) -> np.ndarray:
    """Flood a 2D or 3D map from the peaks of its distance transform.

    Args:
        interior: values from 0 to 1, low on membranes.
        seed_threshold: distances are measured within the voxels above this.
        faint: a thin process may never reach the threshold. Its peaks above this are seeds too.

    Returns:
        uint64 ids from 1, of the map's shape.
    """
    inside = interior > seed_threshold
    if inside.all() or not inside.any():
        return np.ones(interior.shape, np.uint64)
    distance = bic.distance.distance_transform(inside)
    # Each piece of interior gets at least one seed, however near a wider neighbour it lies.
    pieces = bic.segmentation.label(inside, connectivity=1)
    widest = np.zeros(int(pieces.max()) + 1, np.float32)
    np.maximum.at(widest, pieces[inside], distance[inside])
    peaks = (distance == ndimage.maximum_filter(distance, 7)) | (distance == widest[pieces])
    seeds = np.where(peaks, pieces, 0)
    if faint is not None:
        summits = (interior == ndimage.maximum_filter(interior, 3)) & (interior > faint)
        seeds[summits & ~inside] = len(widest)
    return bic.segmentation.watershed(1 - interior, bic.segmentation.label(seeds))
