"""Skeletons from labels, as sparse and as central as a tracing."""

import bioimage_cpp as bic
import numpy as np
import scipy  # which imports scipy.sparse only when it is used

from neuropil.annotations.skeletons.graph import Skeletons
from neuropil.errors import UserError
from neuropil.volumes.geometry import VoxelSize
from neuropil.volumes.volume import Volume

_SPACING = 150.0  # nm between nodes
_DEPTH = 3  # voxels that a node lies from its object's border, at least


def skeletonise(labels: Volume, voxel_size: VoxelSize, mask: Volume | None = None) -> Skeletons:
    """Make a skeleton for each non-zero id, by TEASAR.

    A single node in the wrong segment counts as a merger, so nodes keep clear of borders, where
    the truth itself is uncertain. Edges span the thinner stretches.

    Args:
        labels: (z, y, x) ids, which are read whole.
        voxel_size: in nanometres.
        mask: (z, y, x). Voxels at which it is 0 belong to no object.

    Returns:
        The skeletons, with (node, 3) positions in voxels, about 150 nm apart.
    """
    ids = labels.read_ids() * (mask.read() != 0) if mask else labels.read_ids()
    trees = bic.skeleton.teasar_labels(ids, spacing=voxel_size, scale=2, constant=_SPACING)
    empty = Skeletons(np.empty((0, 3)), np.empty((0, 2), int), np.empty(0, int), voxel_size)
    parts = [empty]
    for positions, edges, radii in trees.values():
        owners = np.zeros(len(radii), int)
        dense = Skeletons(positions / voxel_size, edges.astype(int), owners, voxel_size)
        parts.append(_sparse(dense, radii) if len(edges) else empty)
    if not any(len(part.edges) for part in parts):
        raise UserError(f"No object in {labels.name} is long and thick enough for a skeleton.")
    return Skeletons.join(parts)


def _sparse(dense: Skeletons, radii: np.ndarray) -> Skeletons:
    """Keep the deepest node of each stretch, and join those whose stretches meet."""
    count, (a, b) = len(radii), dense.edges.T

    def graph(kept: np.ndarray | slice = slice(None)) -> "scipy.sparse.csr_matrix":
        return scipy.sparse.csr_matrix((dense.lengths[kept], (a[kept], b[kept])), (count, count))

    def deepest(kept: np.ndarray | slice = slice(None)) -> np.ndarray:
        order = np.argsort(-radii, kind="stable")
        pieces = scipy.sparse.csgraph.connected_components(graph(kept), directed=False)[1]
        return order[np.unique(pieces[order], return_index=True)[1]]

    stretch = scipy.sparse.csgraph.dijkstra(graph(), False, deepest(), min_only=True) // _SPACING
    chosen = deepest(stretch[a] == stretch[b])
    chosen = chosen[radii[chosen] >= _DEPTH * min(dense.voxel_size)]
    if not len(chosen):
        return dense.keep(np.zeros(count, bool))
    nearest = scipy.sparse.csgraph.dijkstra(graph(), False, chosen, True, min_only=True)[2]
    edges = np.unique(np.sort(nearest[dense.edges], axis=1), axis=0)
    edges = edges[edges[:, 0] != edges[:, 1]]
    joined = Skeletons(dense.nodes, edges, dense.owners, dense.voxel_size)
    return joined.keep(np.isin(np.arange(count), edges))
