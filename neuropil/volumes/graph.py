"""Voxels as the nodes of a graph."""

import numba
import numpy as np

from neuropil.volumes.geometry import Shape

NEAREST: tuple[Shape, ...] = ((-1, 0, 0), (0, -1, 0), (0, 0, -1))


@numba.njit(cache=True)
def find_root(parents: np.ndarray, node: int) -> int:
    """The root of a node in a union-find forest. Halves the path on the way."""
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node
