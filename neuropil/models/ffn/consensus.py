"""Oversegmentation consensus: a merger stands only if it happens from both directions."""

import numpy as np

from neuropil.models.ffn.flood import FloodContext
from neuropil.models.ffn.segment_all import FloodedVolume, segment_all


def consensus(scene: FloodContext, first: FloodedVolume) -> np.ndarray:
    """Flood again with the accepted seeds in reverse order, and split wherever either run does.

    Args:
        scene: the context that `first` was flooded in.
        first: the result of `segment_all`.

    Returns:
        (z, y, x) ids of the context's shape.
    """
    second = segment_all(scene, [each.seed for each in first.objects[::-1]], first.objects)
    return intersect(first.labels, second.labels, scene.settings.min_voxels)


def intersect(a: np.ndarray, b: np.ndarray, min_voxels: int) -> np.ndarray:
    """Split the segments of `a` by those of `b`. Both, and the result, are (z, y, x) ids.

    Each pair of ids that shares at least `min_voxels` becomes a segment, except where `a` is 0. The
    largest piece of each segment of `a` keeps its id.
    """
    base = int(b.max()) + 1
    pairs, index, sizes = np.unique(
        a.astype(np.int64) * base + b, return_inverse=True, return_counts=True
    )
    ids, used, spare = np.zeros(len(pairs), a.dtype), set(), int(a.max())
    for pair in np.argsort(-sizes, kind="stable"):
        if (owner := pairs[pair] // base) and sizes[pair] >= min_voxels:
            spare += owner in used
            ids[pair] = spare if owner in used else owner
            used.add(owner)
    return ids[index]
