"""Any number of skeletons as one graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from neuropil.annotations.coordinates import within
from neuropil.annotations.points import ids_at
from neuropil.volumes.geometry import Box, VoxelSize
from neuropil.volumes.volume import Volume


@dataclass(frozen=True)
class Skeletons:
    """The nodes and edges of any number of skeletons, in the voxels of one volume."""

    nodes: np.ndarray
    """(node, 3) positions in voxels, as (z, y, x). A whole number is the centre of a voxel."""
    edges: np.ndarray
    """(edge, 2) indices of nodes."""
    owners: np.ndarray
    """(node,) the number of each node's skeleton."""
    voxel_size: VoxelSize

    @classmethod
    def join(cls, parts: Sequence["Skeletons"]) -> "Skeletons":
        """Put several sets into one graph. Skeletons of different parts get different numbers."""
        firsts = np.cumsum([0, *(len(part.nodes) for part in parts)])
        owners = [np.unique(part.owners, return_inverse=True)[1] for part in parts]
        return cls(
            np.concatenate([part.nodes for part in parts]),
            np.concatenate(
                [part.edges + first for part, first in zip(parts, firsts, strict=False)]
            ),
            np.concatenate([each + first for each, first in zip(owners, firsts, strict=False)]),
            parts[0].voxel_size,
        )

    @property
    def voxels(self) -> np.ndarray:
        """The voxel that each node lies in, as (node, 3) int64."""
        return np.floor(self.nodes + 0.5).clip(-1, 2**62).astype(np.int64)

    @property
    def lengths(self) -> np.ndarray:
        """The length of each edge, as (edge,) nanometres."""
        a, b = self.edges.T
        return np.linalg.norm((self.nodes[a] - self.nodes[b]) * self.voxel_size, axis=1)

    def keep(self, kept: np.ndarray) -> "Skeletons":
        """Keep the nodes that the (node,) booleans mark, and the edges between them."""
        edges = (np.cumsum(kept) - 1)[self.edges[kept[self.edges].all(axis=1)]]
        return Skeletons(self.nodes[kept], edges, self.owners[kept], self.voxel_size)

    def crop(self, box: Box) -> "Skeletons":
        """Keep what lies in `box`, and count the positions from its start."""
        inside = self.keep(within(self.voxels, box))
        return replace(inside, nodes=inside.nodes - box.start)

    def masked(self, mask: Volume | None) -> "Skeletons":
        """Keep the nodes at which the (z, y, x) mask is not 0, or all if there is no mask."""
        return self.keep(self.look_up(mask) != 0) if mask else self

    def look_up(self, labels: Volume) -> np.ndarray:
        """Read the (z, y, x) labels at the nodes, and return (node,) uint64 ids."""
        return ids_at(labels, self.voxels)
