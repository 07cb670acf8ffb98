"""Where the two sides of a likely error meet."""

from collections.abc import Sequence

import numpy as np
from scipy import spatial

from neuropil.proofreading.edit_log import Edit
from neuropil.proofreading.editor import Editor
from neuropil.proofreading.fragments import Fragments
from neuropil.volumes import Box, Shape, VoxelSize
from neuropil.volumes.geometry import as_shape, paired_slices

_WINDOW = (32, 512, 512)  # the most that is read at a time
_MARGINS = (1, 4, 16, 64)  # in sections: how far apart two supervoxels are looked for


def strongest_edge(fragments: Fragments, sides: Sequence[np.ndarray]) -> int:
    """Return the edge that joins two linked sets of supervoxels most strongly."""
    between = _between(fragments, sides)
    total, contact = fragments.total[between], fragments.contact[between]
    return int(between[(total * (total / contact) ** 2).argmax()])  # not a long, faint membrane


def _between(fragments: Fragments, sides: Sequence[np.ndarray]) -> np.ndarray:
    edges = fragments.edges_at(min(sides, key=len))
    first, second = (np.isin(fragments.edges[edges], side).any(axis=1) for side in sides)
    return edges[first & second]


def place_of_edit(editor: Editor, edit: Edit, voxel_size: VoxelSize) -> Shape:
    """Return a (z, y, x) voxel where the two sides of an edit meet, or else amid the second."""
    fragments, (first, second) = editor.fragments, edit.pairs[0]
    a, b = (np.flatnonzero(editor.labels == editor.labels[end]) for end in (first, second))
    if second in a:
        b = np.array(edit.moved or [second])
    if len(_between(fragments, sides := (np.setdiff1d(a, b), b))):
        return find_contact(fragments, strongest_edge(fragments, sides), voxel_size)[0]
    return _middle(fragments.bounds(np.array([second])))


def find_contact(fragments: Fragments, edge: int, voxel_size: VoxelSize) -> tuple[Shape, Shape]:
    """Return a (z, y, x) voxel of each of an edge's supervoxels, in the middle of their contact.

    If the edge links them across a gap, the voxels are the nearest two.
    """
    u, v = fragments.edges[edge].tolist()
    boxes = [fragments.bounds(np.array([end])) for end in (u, v)]
    for margin in _MARGINS:
        reach = np.ceil(margin * max(voxel_size) / np.array(voxel_size)).astype(int)
        shared = boxes[0].grow(reach) & boxes[1].grow(reach) & fragments.box
        nearest = []
        for window in shared.even_blocks(_WINDOW) if 0 not in shared.shape else ():
            window = window.grow((1, 1, 1)) & shared
            ids = fragments.supervoxels[window.slices]
            a, b = ids == u, ids == v
            if (pair := _middle_of_contact(a, b, voxel_size)) is not None:
                return as_shape(pair[0] + window.start), as_shape(pair[1] + window.start)
            if a.any() and b.any():
                nearest.append(_nearest(a, b, voxel_size) + window.start)
        if nearest:
            pair = min(nearest, key=lambda ends: np.square((ends[0] - ends[1]) * voxel_size).sum())
            return as_shape(pair[0]), as_shape(pair[1])
    return _middle(boxes[0]), _middle(boxes[1])


def _middle(box: Box) -> Shape:
    return as_shape(np.add(box.start, box.stop) // 2)


def _middle_of_contact(a: np.ndarray, b: np.ndarray, voxel_size: VoxelSize) -> np.ndarray | None:
    """Give two (2, 3) neighbours amid the larger contact: between sections, or within them."""
    pairs = []
    for step in [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1)]:
        here, there = paired_slices(step)
        voxels = _voxels(a[here] & b[there]) + np.maximum(np.negative(step), 0)
        pairs.append(np.stack([voxels, voxels + step], axis=1))
    across, within = np.concatenate(pairs[:2]), np.concatenate(pairs[2:])
    chosen = across if len(across) * voxel_size.y > len(within) * voxel_size.z else within
    if not len(chosen):
        return None
    places = chosen[:, 0] * voxel_size
    return chosen[np.square(places - places.mean(axis=0)).sum(axis=1).argmin()]


def _nearest(a: np.ndarray, b: np.ndarray, voxel_size: VoxelSize) -> np.ndarray:
    """Give the (2, 3) voxels of the masks that are nearest, or the middle one of such pairs."""
    first, second = (voxels[:: 1 + len(voxels) // 4000] for voxels in map(_voxels, (a, b)))
    distances, partners = spatial.KDTree(second * voxel_size).query(first * voxel_size)
    close = np.flatnonzero(distances <= 1.1 * distances.min())
    places = first[close] * voxel_size
    best = close[np.square(places - places.mean(axis=0)).sum(axis=1).argmin()]
    return np.stack([first[best], second[partners[best]]])


def _voxels(mask: np.ndarray) -> np.ndarray:
    """As `np.argwhere`, which is several times slower on a sparse volume."""
    return np.column_stack(np.unravel_index(np.flatnonzero(mask), mask.shape))
