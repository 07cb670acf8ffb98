"""Which supervoxels touch, and how strongly."""

from dataclasses import dataclass

import numpy as np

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
        nodes = int(supervoxels.max()) + 1
        pairs, weights = [], []
        for offset, channel in zip(NEAREST, affinities.values, strict=False):
            here, there = paired_slices(offset)
            cut = supervoxels[here] != supervoxels[there]
            a, b = supervoxels[here][cut].astype(np.int64), supervoxels[there][cut].astype(np.int64)
            pairs.append(np.minimum(a, b) * nodes + np.maximum(a, b))
            weights.append(channel[here][cut])
        keys, edge = np.unique(np.concatenate(pairs), return_inverse=True)
        values = np.concatenate(weights)
        bins = np.minimum((values * BINS).astype(np.int64), BINS - 1)
        histogram = np.bincount(edge * BINS + bins, minlength=len(keys) * BINS).reshape(-1, BINS)
        edges = np.stack(np.divmod(keys, nodes), axis=1)
        return cls(nodes, edges, histogram.sum(axis=1), np.bincount(edge, values), histogram)

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.contact
