"""Any number of skeletons as one graph."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from neuropil.annotations.points import ids_at
from neuropil.volumes.geometry import Box, VoxelSize
from neuropil.volumes.volume import Volume


@dataclass(frozen=True)
class Skeletons:
    nodes: np.ndarray
    """(node, 3) positions in voxels. A whole number is the centre of a voxel."""
    edges: np.ndarray
    """(edge, 2) indices of nodes."""
    owners: np.ndarray
    """For each node, the number of its skeleton."""
    voxel_size: VoxelSize

    @classmethod
    def join(cls, parts: Sequence["Skeletons"]) -> "Skeletons":
        """Skeletons of different parts stay different."""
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
        return np.floor(self.nodes + 0.5).clip(-1, 2**62).astype(np.int64)

    @property
    def lengths(self) -> np.ndarray:
        """Of the edges, in nanometres."""
        a, b = self.edges.T
        return np.linalg.norm((self.nodes[a] - self.nodes[b]) * self.voxel_size, axis=1)

    def keep(self, kept: np.ndarray) -> "Skeletons":
        """The nodes that `kept` marks, and the edges between them."""
        edges = (np.cumsum(kept) - 1)[self.edges[kept[self.edges].all(axis=1)]]
        return Skeletons(self.nodes[kept], edges, self.owners[kept], self.voxel_size)

    def crop(self, box: Box) -> "Skeletons":
        """What lies in `box`, in its coordinates."""
        within = (self.voxels >= box.start) & (self.voxels < box.stop)
        inside = self.keep(np.asarray(within.all(axis=1)))
        return replace(inside, nodes=inside.nodes - box.start)

    def masked(self, mask: Volume | None) -> "Skeletons":
        return self.keep(self.look_up(mask) != 0) if mask else self

    def look_up(self, labels: Volume) -> np.ndarray:
        """The id at each node."""
        return ids_at(labels, self.voxels)
