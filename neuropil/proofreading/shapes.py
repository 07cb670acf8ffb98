"""An object's mask as a surface and as a skeleton."""

import io
import math
from collections.abc import Callable, Iterable
from functools import partial

import bioimage_cpp as bic
import numpy as np
import yaml
from scipy import sparse

from neuropil.conf.composing import CONF
from neuropil.errors import UserError
from neuropil.proofreading.surfaces import Surfaces, blocks_of
from neuropil.publishing import objects, skeletons
from neuropil.volumes import Box, Shape, VoxelSize
from neuropil.volumes.blocks import Grid
from neuropil.volumes.geometry import as_shape

_LARGEST_MASK = 2**25  # voxels
_BLOCK_BITS = 23  # as in publishing


def object_files(surfaces: Surfaces, members: np.ndarray, origin: Shape) -> tuple[str, str]:
    """Return the OBJ and the SWC text of some supervoxels, whose volume starts at voxel `origin`.

    An object with a large bounding box is meshed block by block.
    """
    fragments, voxel_size = surfaces.fragments, surfaces.voxel_size
    if not fragments.sizes[members].any():
        raise UserError(f"Segment {fragments.segments[members[0]]} has no voxel, and so no shape.")
    chosen = np.zeros(len(fragments.segments), bool)
    chosen[members], bounds = True, fragments.bounds(members)

    def read(box: Box) -> np.ndarray:
        mask, part = np.zeros(box.shape, bool), box & bounds
        mask[part.relative_to(box).slices] = chosen[fragments.supervoxels[part.slices]]
        return mask

    skeleton = _skeleton(
        read, partial(blocks_of, fragments, members), fragments.box.shape, voxel_size
    )
    swc = _swc(skeleton, origin, voxel_size)
    if math.prod(bounds.shape) <= _LARGEST_MASK:
        return as_obj(read(bounds), as_shape(np.add(bounds.start, origin)), voxel_size), swc
    vertices, faces = surfaces.mesh(members)
    return _obj(vertices + origin, faces, voxel_size), swc


def mesh(mask: np.ndarray, start: Shape, voxel_size: VoxelSize) -> tuple[np.ndarray, np.ndarray]:
    """Mesh a boolean (z, y, x) mask whose corner is the voxel `start`, by marching cubes.

    In thick sections, pixels are first pooled until the voxels are nearly cubes.

    Returns:
        (vertex, 3) positions in (z, y, x) voxels, whose centres are whole numbers, and (triangle,
        3) indices of vertices.
    """
    steps = (max(voxel_size) / 1.5 // np.array(voxel_size)).clip(1, 32).astype(int)
    padded = np.pad(
        mask, [(n, n + -length % n) for n, length in zip(steps, mask.shape, strict=True)]
    )
    shares = sum(
        padded[z :: steps[0], y :: steps[1], x :: steps[2]] for z, y, x in np.ndindex(*steps)
    )
    vertices, faces, normals, _ = bic.mesh.marching_cubes(shares, np.max(shares) * 0.45)
    vertices, _ = bic.mesh.smooth_mesh(vertices, normals, faces, 2)
    return (vertices - 1) * steps + (steps - 1) / 2 + start, faces


def as_obj(mask: np.ndarray, start: Shape, voxel_size: VoxelSize) -> str:
    """Return the text of an OBJ file of the mask's `mesh`, in (x, y, z) nanometres."""
    return _obj(*mesh(mask, start, voxel_size), voxel_size)


def _obj(vertices: np.ndarray, faces: np.ndarray, voxel_size: VoxelSize) -> str:
    text = io.StringIO()
    np.savetxt(text, (vertices * voxel_size)[:, ::-1], "v %.1f %.1f %.1f", header="units: nm")
    np.savetxt(text, faces + 1, "f %d %d %d")
    return text.getvalue()


def as_swc(mask: np.ndarray, start: Shape, voxel_size: VoxelSize) -> str:
    """Skeletonise a (z, y, x) mask by TEASAR, and return an SWC file's text, in micrometres.

    `start` is the voxel of the mask's corner. Each connected piece is a tree, rooted where it is
    thickest.
    """
    rim = _tracing(voxel_size)[0]  # at a face of the volume, the object would seem to go on
    padded = np.pad(mask, np.transpose([rim, rim]))
    shape = as_shape(padded.shape)

    def indices(block: Shape) -> Iterable[Shape]:
        return map(as_shape, np.ndindex(*Grid(Box.of(shape), block).counts))

    skeleton = _skeleton(lambda box: padded[box.slices], indices, shape, voxel_size)
    return _swc(skeleton, as_shape(np.subtract(start, rim)), voxel_size)


def _tracing(voxel_size: VoxelSize) -> tuple[Shape, float]:
    """Give the voxels of a cell and the shortest branch that `neuropil publish` has by default."""
    defaults = yaml.safe_load((CONF / "publish.yaml").read_text("utf-8"))
    return objects.pooling(voxel_size, defaults["skeleton_resolution"]), defaults["min_branch"]


def _skeleton(
    read: Callable[[Box], np.ndarray],
    indices: Callable[[Shape], Iterable[Shape]],
    shape: Shape,
    voxel_size: VoxelSize,
) -> skeletons.Skeleton:
    """Trace an object as `neuropil publish` does by default, so that both give it one length.

    Args:
        read: gives the object's mask in a box of the volume.
        indices: gives for a shape of blocks those in the grid that may hold a part of the object.
        shape: of the volume.
        voxel_size: in nanometres.
    """
    from neuropil.publishing.pyramid import Level  # late, since tensorstore is slow to import

    (cell, min_branch), whole = _tracing(voxel_size), Box.of(shape)
    cube = np.array(Level(whole, voxel_size).cube(_BLOCK_BITS))
    edges = as_shape(-(-cube // cell) * cell)
    # A block also traces the first plane of cells in the blocks after it.
    own = {
        as_shape(np.subtract(index, back))
        for index in indices(edges)
        for back in np.ndindex(2, 2, 2)
    }
    pieces = []
    for index in sorted(index for index in own if min(index) >= 0):
        block = Box.of(edges, np.multiply(index, edges)) & whole
        ids = read(Box.of(np.add(block.shape, cell), block.start) & whole).view(np.uint8)
        for _, mask in objects.masks(ids, block.start, np.array([1]), cell):
            pieces.append(
                skeletons.skeleton_piece(mask, block, shape, voxel_size, cell, min_branch)
            )
    if not (found := [piece for piece in pieces if piece is not None]):
        raise UserError("A segment has no voxel where its graph says. Copy the graph again.")
    return skeletons.join(found, voxel_size, cell, min_branch)


def _swc(skeleton: skeletons.Skeleton, start: Shape, voxel_size: VoxelSize) -> str:
    """`start` is the voxel of the volume's corner."""
    nodes, edges, radii = skeleton
    corner = np.subtract(start, 0.5) * voxel_size  # here, the centres of voxels are whole numbers
    count = len(radii)
    graph = sparse.csr_matrix((np.ones(len(edges)), edges.astype(int).T), (count, count))
    pieces, thickest = sparse.csgraph.connected_components(graph, False)[1], np.argsort(-radii)
    roots = thickest[np.unique(pieces[thickest], return_index=True)[1]]
    depths, parents, _ = sparse.csgraph.dijkstra(graph, False, roots, True, min_only=True)
    order = np.argsort(depths, kind="stable")  # SWC names a parent before its children
    names = np.append(np.argsort(order) + 1, -1)
    micrometres = np.column_stack([(nodes + corner)[:, ::-1], radii]) / 1e3
    rows = np.column_stack([names[:-1], micrometres, names[np.maximum(parents, -1)]])[order]
    text = io.StringIO()
    np.savetxt(text, rows, "%d 0 %.4f %.4f %.4f %.4f %d", header="units: um")
    return text.getvalue()
