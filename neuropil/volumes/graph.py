"""Voxels as the nodes of a graph."""

import numba
import numpy as np
from scipy import sparse

from neuropil.volumes.geometry import Shape

NEAREST: tuple[Shape, ...] = ((-1, 0, 0), (0, -1, 0), (0, 0, -1))


def components(nodes: int, pairs: np.ndarray) -> np.ndarray:
    """Give each node's connected component, from (n, 2) linked pairs.

    The components are numbered in the order of their first nodes.
    """
    links = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), (nodes, nodes))
    return sparse.csgraph.connected_components(links, directed=False)[1]


def numbered(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the ids in order, from 0 even if that is absent, and each voxel's index among them."""
    ids = np.union1d(np.unique_values(labels), np.zeros(1, labels.dtype))
    return ids, np.searchsorted(ids, labels)


@numba.njit(cache=True)
def find_root(parents: np.ndarray, node: int) -> int:
    """Find the root of a node in a union-find forest, and halve the path on the way."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
