"""Supervoxels: pieces that should never straddle two objects."""

from collections.abc import Callable
from functools import partial
from typing import Literal

import bioimage_cpp as bic
import numpy as np
from scipy import ndimage

from neuropil.decoding.affinities import Affinities
from neuropil.decoding.exclusion import split_at_padding
from neuropil.decoding.finite import check_finite
from neuropil.decoding.threshold_watershed import threshold_watershed
from neuropil.hardware import in_threads
from neuropil.volumes.graph import numbered

Seeding = Literal["distance", "threshold"]


def supervoxels(
    affinities: Affinities,
    seed_threshold: float = 0.75,
    faint: float | None = None,
    seeding: Seeding = "distance",
) -> np.ndarray:
    """Oversegment by a seeded watershed, and return uint64 (z, y, x) ids from 1.

    It runs in 3D, or section by section if the voxels are anisotropic. `seeded_watershed` explains
    the two thresholds, and with `seeding="threshold"` the quicker `threshold_watershed` takes its
    place. All padding is the last supervoxel, so that it weighs in no contact of others, and no
    other reaches over it.
    """
    method = seeded_watershed if seeding == "distance" else threshold_watershed
    labels = _flooded(affinities, partial(method, seed_threshold=seed_threshold, faint=faint))
    if affinities.padding is None or not affinities.padding.any():
        return labels
    labels = split_at_padding(labels, affinities.padding)
    labels[affinities.padding] = labels.max() + np.uint64(1)
    return numbered(labels)[1].astype(np.uint64)


def _flooded(affinities: Affinities, method: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    if affinities.voxel_size.is_isotropic:
        return method(affinities.interior((0, 1, 2))).astype(np.uint64, copy=False)

    def flood(z: int) -> np.ndarray:
        return method(affinities.section(z).interior((1, 2))[0])

    labels, used = np.empty(affinities.values.shape[1:], np.uint64), 0
    for z, section in enumerate(in_threads(flood, range(len(labels)))):
        np.add(section, used, out=labels[z], dtype=np.uint64, casting="unsafe")
        used += int(section.max())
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
    inside = check_finite(interior, "the map to flood") > seed_threshold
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
