"""Keeping objects from passing through padding, which includes what a user has excluded."""

import bioimage_cpp as bic
import numpy as np

from neuropil.volumes import Shape
from neuropil.volumes.geometry import as_shape, paired_slices
from neuropil.volumes.graph import NEAREST


def blocked_edges(padding: np.ndarray, offset: Shape) -> np.ndarray:
    """Mark the voxels whose edge along an offset starts in, ends in or passes the padding.

    An edge follows a staircase of face neighbours, so a slanted one cannot slip between two
    voxels that touch only at a corner. `padding` and the result are boolean (z, y, x).
    """
    stairs = [((k + 0.5) / abs(n), axis) for axis, n in enumerate(offset) for k in range(abs(n))]
    blocked, reached = padding.copy(), np.zeros(3, int)
    for _, axis in sorted(stairs):
        reached[axis] += np.sign(offset[axis])
        here, there = paired_slices(as_shape(reached))
        blocked[here] |= padding[there]
    return blocked


def split_at_padding(
    labels: np.ndarray,
    padding: np.ndarray,
    *,
    may_have_gaps: bool = False,
    seeds: np.ndarray | None = None,
) -> np.ndarray:
    """Erase the padding, and give a new id to each part of an object that it cuts off.

    Args:
        labels: (z, y, x) ids. The largest part of an object keeps its id.
        padding: boolean (z, y, x).
        may_have_gaps: whether an object's pieces were linked by edges that avoid the padding. Then
            only a wall that leaves no way around parts them. Otherwise no two pieces that both
            touch the padding stay together.
        seeds: a boolean (z, y, x) mask. An object that has a seed keeps its id in the parts that
            hold one, and its other parts are erased.
    """
    labels = labels * ~padding
    tissue = bic.segmentation.label(~padding, connectivity=1)
    if may_have_gaps and tissue.max() <= 1:
        return labels
    pieces = bic.segmentation.label(labels, connectivity=1).view(np.int64)
    sizes = np.bincount(pieces.ravel())
    keys = np.zeros((len(sizes), 3), np.uint64)  # of each piece: id, side, and own number or 0
    keys[pieces, 0], keys[pieces, 1] = labels, tissue
    keys[0] = 0
    seeded, touching = np.zeros((2, len(sizes)), bool)
    if seeds is not None:
        seeded[pieces[seeds]] = True
    for offset in () if may_have_gaps else NEAREST:
        here, there = paired_slices(offset)
        touching[pieces[here][padding[there]]] = touching[pieces[there][padding[here]]] = True
    ranked = np.lexsort((-sizes, ~seeded))
    rivals = ranked[touching[ranked]]
    rivals = np.delete(rivals, np.unique(keys[rivals], axis=0, return_index=True)[1])
    keys[rivals, 2] = rivals * ~seeded[rivals]

    parts, part_of = np.unique(keys, axis=0, return_inverse=True)
    ids, keeps = parts[:, 0], np.bincount(part_of, seeded) > 0
    has_seed = np.isin(ids, ids[keeps])
    by_size = np.argsort(-np.bincount(part_of, sizes), kind="stable")
    largest = by_size[np.unique(ids[by_size], return_index=True)[1]]
    keeps[largest] |= ~has_seed[largest]
    fresh = ids.max() + np.cumsum(~keeps, dtype=np.uint64)
    names = np.where(keeps, ids, fresh * ~has_seed)
    return names.astype(labels.dtype)[part_of][pieces]
