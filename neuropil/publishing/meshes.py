"""An object's surface: made in pieces, welded, and encoded as Neuroglancer's Draco meshes.

Marching cubes works between the centres of cells, so neighbouring blocks share one plane of cells.
Their pieces have the same vertices on it, which stay locked until the pieces are welded.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import bioimage_cpp as bic
import DracoPy
import numpy as np

from neuropil.publishing.objects import Mask
from neuropil.publishing.simplification import Mesh, simplify
from neuropil.volumes import Box, Shape, VoxelSize
from neuropil.volumes.geometry import as_shape

_BITS = 16
_STEPS = 16  # vertices lie on a lattice this much finer than the cells, so that blocks agree
_SPAN = 2**_BITS // _STEPS  # the most cells along a fragment, whose steps then resolve that lattice

INFO: dict[str, Any] = {
    "@type": "neuroglancer_multilod_draco",
    "vertex_quantization_bits": _BITS,
    "transform": np.eye(3, 4, dtype=int).ravel().tolist(),
    "lod_scale_multiplier": 1,
}


def mesh_piece(
    mask: Mask, block: Box, voxel_size: VoxelSize, factors: Shape, error: float
) -> Mesh | None:
    """Mesh the part of an object that lies in a block, or give None if no surface does.

    Args:
        mask: the object in the block and in one more cell beyond its upper faces.
        block: in voxels. At the faces of the volume, the surface is closed.
        voxel_size: in nanometres.
        factors: the (z, y, x) voxels of a cell. A cell with any of the object counts as inside, so
            thin parts never break. The fewer they are, the nearer to its centre is the surface.
        error: as `simplify` takes it.

    Returns:
        A mesh in (z, y, x) nanometres from the volume's corner.
    """
    low = np.floor_divide(block.start, factors) - np.equal(block.start, 0)
    high = -np.floor_divide(block.stop, np.negative(factors))
    counts, box = mask.cells(factors, Box(as_shape(low), as_shape(high + 1)))
    if min(box.shape) < 2 or counts.all() or not counts.any():
        return None
    full = math.prod(factors)
    reach = np.round((np.arange(full + 1) / full - 0.5) * _STEPS).clip(min=1) / _STEPS
    heights = 1.002 * reach / (1 - reach)  # a little more, so that no saddle lies at exactly 0
    heights[0] = -1
    field = heights.astype(np.float32).take(counts)
    vertices, faces, _, _ = bic.mesh.marching_cubes(field, 0.0, gradient_direction="descent")
    locked = np.zeros(len(vertices), bool)
    for axis in range(3):
        along = vertices[:, axis]
        locked |= (along == low[axis] - box.start[axis]) | (along == high[axis] - box.start[axis])
    cells = np.rint(vertices * _STEPS) / _STEPS + np.add(box.start, 0.5)
    return simplify(Mesh.of(cells * np.multiply(voxel_size, factors), faces, locked), error)


def weld(pieces: Sequence[Mesh], error: float) -> Mesh:
    """Join an object's pieces into a closed mesh, and simplify their seams."""
    if len(pieces) == 1:
        return pieces[0]
    firsts = np.cumsum([0, *(len(piece.vertices) for piece in pieces[:-1])])
    faces = np.concatenate([each.faces + first for each, first in zip(pieces, firsts, strict=True)])
    vertices = np.concatenate([piece.vertices for piece in pieces])
    seam = np.flatnonzero(np.concatenate([piece.locked for piece in pieces]))
    _, chosen, twins = np.unique(vertices[seam], return_index=True, return_inverse=True, axis=0)
    names = np.arange(len(vertices))
    names[seam] = seam[chosen][twins.ravel()]
    kept, names = np.unique(names, return_inverse=True)
    quadrics = np.zeros((len(kept), 11))
    np.add.at(quadrics, names, np.concatenate([piece.quadrics for piece in pieces]))
    whole = Mesh(vertices[kept], names[faces].astype(np.int32), quadrics, np.zeros(len(kept), bool))
    return simplify(whole, error)


def encode(mesh: Mesh, corner: np.ndarray, cell: np.ndarray) -> tuple[bytes, bytes]:
    """Give the fragments of a mesh, one after the other, and its manifest.

    A fragment has only 16 bits for each axis, so a mesh that spans many cells is cut into several.

    Args:
        mesh: in (z, y, x) nanometres.
        corner: the (z, y, x) position in nanometres from which the vertices count.
        cell: the (z, y, x) edges in nanometres of the cells that were meshed.
    """
    vertices = (mesh.vertices + corner)[:, ::-1]
    origin = np.nextafter(vertices.min(axis=0).astype("<f4"), np.float32(-np.inf))
    counts = np.ceil((extent := vertices.max(axis=0) - origin) / (_SPAN * cell[::-1]))
    size = np.nextafter((extent / counts).astype("<f4"), np.float32(np.inf))
    top, fragments = 2**_BITS - 1, {}
    for place, points, faces in _cut((vertices - origin) / size, mesh.faces):
        points = np.rint(points * top).astype(np.float32)
        corners = points[faces]
        if (corners != np.roll(corners, 1, axis=1)).any(axis=2).all(axis=1).any():  # not a sliver
            fragments[place] = DracoPy.encode(
                points,
                faces.astype(np.uint32),
                quantization_bits=_BITS,  # so Draco's integers are ours, as Neuroglancer expects
                quantization_range=top,
                quantization_origin=[0, 0, 0],
                compression_level=1,
            )
    places = sorted(fragments, key=_morton_code)
    levels, scale, shift = np.array([1], "<u4"), np.ones(1, "<f4"), np.zeros(3, "<f4")
    lengths = [len(fragments[place]) for place in places]
    listed = np.array([len(places), *np.transpose(places).ravel(), *lengths], "<u4")
    parts = size.astype("<f4"), origin.astype("<f4"), levels, scale, shift, listed
    return b"".join(map(fragments.__getitem__, places)), b"".join(part.tobytes() for part in parts)


def _cut(vertices: np.ndarray, faces: np.ndarray) -> Iterator[tuple[Shape, np.ndarray, np.ndarray]]:
    """Cut a mesh at all whole coordinates. Yield each unit cube's corner, vertices and faces."""
    if vertices.max() <= 1:
        yield (0, 0, 0), vertices, faces
        return
    triangles = vertices[faces]
    for axis in range(3):
        triangles = _split(triangles, axis)
    places, cubes = np.unique(triangles.mean(axis=1) // 1, return_inverse=True, axis=0)
    groups = np.split(np.argsort(cubes, kind="stable"), np.bincount(cubes).cumsum()[:-1])
    for place, group in zip(places, groups, strict=True):
        points, names = np.unique(triangles[group].reshape(-1, 3), return_inverse=True, axis=0)
        yield as_shape(place), points - place, names.reshape(-1, 3)


def _split(triangles: np.ndarray, axis: int) -> np.ndarray:
    """Split (triangle, corner, 3) until none has corners on both sides of a whole coordinate."""
    done = []
    while len(triangles):
        along = triangles[..., axis]
        first, last = np.floor(along.min(axis=1)) + 1, np.ceil(along.max(axis=1)) - 1
        done.append(triangles[~(crosses := first <= last)])
        triangles, plane = triangles[crosses], ((first + last) // 2)[crosses]
        rows = np.arange(len(triangles))
        low, high = along[crosses].argmin(axis=1), along[crosses].argmax(axis=1)
        start, step = triangles[rows, low], triangles[rows, high] - triangles[rows, low]
        middle = start + step * ((plane - start[:, axis]) / step[:, axis])[:, None]
        middle[:, axis] = plane
        lower, upper = triangles.copy(), triangles
        lower[rows, high] = upper[rows, low] = middle
        triangles = np.concatenate([lower, upper])
    return np.concatenate(done)


def _morton_code(place: Shape) -> int:
    """Give the rank of an (x, y, z) place on the Z-order curve, by which fragments are listed."""
    bits = range(max(place).bit_length())
    return sum((n >> bit & 1) << 3 * bit + axis for axis, n in enumerate(place) for bit in bits)
