"""Meshing an object of any extent, from those blocks of the volume that hold a part of it."""

import itertools
from collections.abc import Mapping
from functools import lru_cache

import bioimage_cpp as bic
import numpy as np

from neuropil.errors import UserError
from neuropil.proofreading.fragments import Fragments
from neuropil.volumes import Box, Shape, VoxelSize
from neuropil.volumes.geometry import as_shape

Mesh = tuple[np.ndarray, np.ndarray]
"""(vertex, 3) positions in (z, y, x) voxels, whose centres are whole numbers, and (triangle, 3)."""

BLOCK = (16, 256, 256)
_LEVEL = 0.3  # the share of a cell at which the surface lies. A half would break thin processes.
_NEAR_BLOCKS = 48
_CACHED_BLOCKS = 1024
_MOST_BLOCKS = 2**20  # a real supervoxel reaches into a few, but a stranger's may claim any
_NO_MESH = np.zeros((0, 3)), np.zeros((0, 3), int)


def cell_shape(voxel_size: VoxelSize) -> Shape:
    """Return the (z, y, x) voxels that are pooled into a nearly cubic cell, in powers of 2."""
    powers = np.log2(max(voxel_size) / 1.2 / np.array(voxel_size)).clip(0, 3)
    return as_shape(2 ** powers.astype(int))


def pool(mask: np.ndarray, cell: Shape) -> np.ndarray:
    """Count the true voxels in each cell of a block's (z, y, x) mask, which may be cut short."""
    whole = np.pad(mask, Box.of(mask.shape).padding_to(Box.of(BLOCK))).view(np.uint8)
    counts = np.zeros(np.floor_divide(BLOCK, cell), np.min_scalar_type(np.prod(cell)))
    for z, y, x in np.ndindex(*cell):
        counts += whole[z :: cell[0], y :: cell[1], x :: cell[2]]
    return counts


def mesh_of_blocks(counts: Mapping[Shape, np.ndarray], cell: Shape) -> Mesh:
    """Make one closed surface from what `pool` gave for some blocks, keyed by their grid index."""
    if not (fullest := max((int(each.max()) for each in counts.values()), default=0)):
        return _NO_MESH
    level, cells = np.floor(_LEVEL * fullest) + 0.5, np.floor_divide(BLOCK, cell)
    corners = list(itertools.product((0, 1), repeat=3))
    # A block makes the cubes between its cells and those before them, so later blocks close it.
    indices = {as_shape(np.add(index, step)) for index in counts for step in corners}
    vertices, faces, count = [], [], 0
    for index in sorted(indices):
        values = np.zeros(cells + 1, np.uint16)
        for step in corners:
            if (part := counts.get(as_shape(np.subtract(index, step)))) is not None:
                target = tuple(slice(0, 1) if back else slice(1, None) for back in step)
                values[target] = part[tuple(slice(-back or None, None) for back in step)]
        if not (inside := values > level).any() or inside.all():
            continue
        box = bounding_box(inside).grow((1, 1, 1)) & Box.of(values.shape)
        points, triangles, *_ = bic.mesh.marching_cubes(values[box.slices], level)
        vertices.append(points + (np.multiply(index, cells) - 1 + box.start))
        faces.append(triangles + count)
        count += len(points)
    points, triangles = _welded(np.concatenate(vertices), np.concatenate(faces))
    points, _ = bic.mesh.smooth_mesh(points, np.zeros_like(points), triangles, 2, n_threads=1)
    return points * cell + np.subtract(cell, 1) / 2, triangles


def _welded(vertices: np.ndarray, faces: np.ndarray) -> Mesh:
    """Merge the vertices that two blocks have each made on an edge of the grid."""
    edges = (np.floor(vertices) + np.ceil(vertices)).astype(np.int64)
    edges -= edges.min(axis=0)
    keys = np.ravel_multi_index(tuple(edges.T), edges.max(axis=0) + 1)
    _, first, renamed = np.unique(keys, return_index=True, return_inverse=True)
    return vertices[first], renamed[faces]


def bounding_box(mask: np.ndarray) -> Box:
    """Return the box around the true voxels of a (z, y, x) mask, which must have some."""
    spans = [np.flatnonzero(mask.any(axis=others)) for others in [(1, 2), (0, 2), (0, 1)]]
    return Box(as_shape(span[0] for span in spans), as_shape(span[-1] + 1 for span in spans))


def blocks_of(fragments: Fragments, members: np.ndarray, block: Shape) -> dict[Shape, list[int]]:
    """List by its grid index each block that some supervoxels' boxes reach into, with those."""
    members = members[fragments.sizes[members] > 0]
    corners = fragments.corners[members]
    firsts, stops = corners[:, 0] // block, -(-corners[:, 1] // block)
    if (stops - firsts).prod(axis=1, dtype=float).sum() > len(members) * 64 + _MOST_BLOCKS:
        raise UserError("This segment's supervoxels reach too far for it to be given a shape.")
    blocks: dict[Shape, list[int]] = {}
    for member, first, stop in zip(*(a.tolist() for a in (members, firsts, stops)), strict=True):
        for z, y, x in itertools.product(*map(range, first, stop)):
            blocks.setdefault((z, y, x), []).append(member)
    return blocks


class Surfaces:
    """Meshes sets of supervoxels. After an edit, it reads only the blocks where a set changed."""

    def __init__(self, fragments: Fragments, voxel_size: VoxelSize) -> None:
        self.fragments, self.voxel_size, self.cell = fragments, voxel_size, cell_shape(voxel_size)
        self._pooled = lru_cache(_CACHED_BLOCKS)(self._pool)

    def _pool(self, index: Shape, members: tuple[int, ...]) -> np.ndarray:
        chosen = np.zeros(len(self.fragments.segments), bool)
        chosen[list(members)] = True
        block = Box.of(BLOCK, np.multiply(index, BLOCK))
        box, mask = block & self.fragments.bounds(np.array(members)), np.zeros(BLOCK, bool)
        mask[box.relative_to(block).slices] = chosen[self.fragments.supervoxels[box.slices]]
        return pool(mask, self.cell)

    def counts(self, members: np.ndarray, near: Shape | None = None) -> dict[Shape, np.ndarray]:
        """Pool the supervoxels' voxels in each block, or only in the blocks `near` a voxel."""
        indices = list(blocks := blocks_of(self.fragments, members, BLOCK))
        if near and len(indices) > _NEAR_BLOCKS:
            away = (np.add(indices, 0.5) * BLOCK - near) * self.voxel_size
            indices = [indices[i] for i in np.square(away).sum(axis=1).argsort()[:_NEAR_BLOCKS]]
        pooled = ((index, self._pooled(index, tuple(blocks[index]))) for index in indices)
        return {index: counts for index, counts in pooled if counts.any()}

    def mesh(self, members: np.ndarray, near: Shape | None = None) -> Mesh:
        """Mesh some supervoxels. With `near`, a large object is cut off far from that voxel."""
        return mesh_of_blocks(self.counts(members, near), self.cell)
