"""Which supervoxels touch, and how strongly."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.volumes.geometry import paired_slices

BINS = 64


@dataclass(frozen=True)
class RegionGraph:
    """Every statistic is a sum over pairs of voxels, so edges merge by adding."""

    nodes: int
    edges: np.ndarray
    """(edge, 2) supervoxel ids, the smaller first."""
    contact: np.ndarray
    """The number of touching pairs of voxels."""
    total: np.ndarray
    """The sum of their affinities."""
    histogram: np.ndarray
    """(edge, BINS) counts of their affinities."""

    @classmethod
    def of(cls, supervoxels: np.ndarray, affinities: Affinities) -> "RegionGraph":
        ends, weights = [], []
        for offset, channel in zip(NEAREST, affinities.values, strict=False):
            here, there = paired_slices(offset)
            cut = supervoxels[here] != supervoxels[there]
            a, b = supervoxels[here][cut], supervoxels[there][cut]
            ends.append([np.minimum(a, b), np.maximum(a, b)])
            weights.append(channel[here][cut])
        low, high = map(np.concatenate, zip(*ends, strict=True))
        del ends
        return cls.of_pairs(int(supervoxels.max()) + 1, low, high, np.concatenate(weights))

    @classmethod
    def of_pairs(
        cls, nodes: int, a: np.ndarray, b: np.ndarray, values: np.ndarray
    ) -> "RegionGraph":
        """From the two ids and the affinity of each pair of voxels."""
        keys, edge = np.unique(a.astype(np.int64) * nodes + b.astype(np.int64), return_inverse=True)
        bins = np.minimum((values * BINS).astype(np.int64), BINS - 1)
        histogram = np.bincount(edge * BINS + bins, minlength=len(keys) * BINS).reshape(-1, BINS)
        edges = np.stack(np.divmod(keys, nodes), axis=1)
        return cls(nodes, edges, histogram.sum(axis=1), np.bincount(edge, values), histogram)

    def with_edges(self, kept: np.ndarray) -> "RegionGraph":
        statistics = self.edges, self.contact, self.total, self.histogram
        return RegionGraph(self.nodes, *(each[kept] for each in statistics))

    def contracted(self, clusters: np.ndarray) -> "RegionGraph":
        """The graph of the clusters that the nodes are in."""
        ends = np.sort(clusters[self.edges].astype(np.int64), axis=1)
        kept = np.flatnonzero(ends[:, 0] != ends[:, 1])
        edges, group = np.unique(ends[kept], axis=0, return_inverse=True)
        add = sparse.csr_array((np.ones_like(kept), (group, kept)), (len(edges), len(ends)))
        sums = (add @ each for each in (self.contact, self.total, self.histogram))
        return RegionGraph(int(clusters.max()) + 1, edges, *sums)

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.contact
