"""The region adjacency graph: which supervoxels touch, and how strongly."""

from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np
from scipy import sparse

from neuropil.decoding.affinities import Affinities
from neuropil.decoding.finite import check_finite
from neuropil.hardware import in_threads
from neuropil.volumes.geometry import paired_slices

BINS = 64


@dataclass(frozen=True)
class RegionGraph:
    """A region adjacency graph, with the statistics of each edge's affinities.

    Every statistic is a sum over pairs of voxels, so edges merge by adding.
    """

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
    def of(
        cls, supervoxels: np.ndarray, affinities: Affinities, channels: Sequence[int] = (0, 1, 2)
    ) -> "RegionGraph":
        """Build the graph of (z, y, x) supervoxels from these `channels` of the affinities.

        The default channels are those of the nearest neighbours.
        """
        nodes = int(supervoxels.max()) + 1

        def along(channel: int) -> "RegionGraph":
            here, there = paired_slices(affinities.offsets[channel])
            values = affinities.values[channel][here]
            return cls.of_pairs(nodes, supervoxels[here], supervoxels[there], values)

        return cls.union(in_threads(along, channels))

    @classmethod
    def of_pairs(
        cls, nodes: int, a: np.ndarray, b: np.ndarray, values: np.ndarray
    ) -> "RegionGraph":
        """Build the graph from the two ids and the affinity of voxel pairs, all (z, y, x)."""
        keys, total, histogram = _tally(nodes, a, b, values)
        check_finite(total, "the affinities")
        edges = np.stack(np.divmod(keys, nodes), axis=1)
        return cls(nodes, edges, histogram.sum(axis=1), total, histogram)

    @classmethod
    def union(cls, graphs: Sequence["RegionGraph"]) -> "RegionGraph":
        """Combine graphs over the same ids, adding the statistics of edges that they share."""
        columns = zip(*(graph._columns for graph in graphs), strict=True)
        nodes = max(graph.nodes for graph in graphs)
        return cls(nodes, *map(np.concatenate, columns)).contracted(np.arange(nodes))

    @property
    def _columns(self) -> tuple[np.ndarray, ...]:
        return self.edges, self.contact, self.total, self.histogram

    def with_edges(self, kept: np.ndarray) -> "RegionGraph":
        """Keep only the edges that the mask or indices `kept` select, and all nodes."""
        return RegionGraph(self.nodes, *(each[kept] for each in self._columns))

    def contracted(self, clusters: np.ndarray) -> "RegionGraph":
        """Return the graph after merging, where `clusters` gives each node's new id."""
        edges, add = contraction(self.edges, clusters)
        return RegionGraph(int(clusters.max()) + 1, edges, *(add @ a for a in self._columns[1:]))

    @property
    def mean(self) -> np.ndarray:
        """The mean affinity of each edge."""
        return self.total / self.contact


def contraction(edges: np.ndarray, clusters: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
    """Contract (edge, 2) pairs of nodes, where `clusters` gives each node's new id.

    Returns:
        The (new edge, 2) pairs of distinct clusters, and the (new edge, edge) matrix that adds up
        the statistics of the old edges.
    """
    ends = np.ascontiguousarray(clusters[edges], np.int64).reshape(-1, 2)
    pairs, members, firsts = _grouped(ends, int(clusters.max()) + 1)
    ones = np.ones(len(members), np.uint8)
    return pairs, sparse.csr_array((ones, members, firsts), (len(pairs), len(edges)))


@numba.njit(cache=True, nogil=True)
def _grouped(ends: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the distinct pairs of unequal `ends` in order, their rows, and where each one's start.

    It is a counting sort by the larger end, and then by the smaller. `ends` is changed.
    """
    rows, count = np.empty(len(ends), np.int64), 0
    places = np.zeros((2, nodes + 1), np.int64)
    for row in range(len(ends)):
        low, high = min(ends[row, 0], ends[row, 1]), max(ends[row, 0], ends[row, 1])
        if low != high:
            ends[row, 0], ends[row, 1], rows[count] = low, high, row
            places[0, low + 1] += 1
            places[1, high + 1] += 1
            count += 1
    for side in (1, 0):
        for node in range(nodes):
            places[side, node + 1] += places[side, node]
        ordered = np.empty(count, np.int64)
        for index in range(count):
            node = ends[rows[index], side]
            ordered[places[side, node]] = rows[index]
            places[side, node] += 1
        rows = ordered
    pairs, firsts, found = np.empty((count, 2), np.int64), np.empty(count + 1, np.int64), 0
    for index in range(count):
        low, high = ends[rows[index], 0], ends[rows[index], 1]
        if found == 0 or low != pairs[found - 1, 0] or high != pairs[found - 1, 1]:
            pairs[found, 0], pairs[found, 1], firsts[found] = low, high, index
            found += 1
    firsts[found] = count
    return pairs[:found], rows, firsts[: found + 1]


@numba.njit(cache=True, nogil=True)
def _tally(
    nodes: int, first: np.ndarray, second: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each pair of unequal ids as one number, with the sum and histogram of its values."""
    rows: dict = {key: key for key in range(0)}
    # The pairs that differ are listed first, so that the tables' size is known.
    places, listed = np.empty(values.size, np.int32), np.empty(values.size, values.dtype)
    count, last, row = 0, np.int64(-1), 0
    for z, y in np.ndindex(values.shape[:2]):
        here, there, line = first[z, y], second[z, y], values[z, y]
        for x in range(len(line)):
            a, b = np.int64(here[x]), np.int64(there[x])
            if a != b:
                key = min(a, b) * nodes + max(a, b)
                if key != last:  # most pairs repeat the one before
                    last, row = key, rows.setdefault(key, len(rows))
                places[count], listed[count] = row, line[x]
                count += 1
    total, histogram = np.zeros(len(rows)), np.zeros((len(rows), BINS), np.uint32)
    for pair in range(count):
        total[places[pair]] += listed[pair]
        column = int(min(listed[pair] * BINS, BINS - 1)) if listed[pair] > 0 else 0  # also NaN
        histogram[places[pair], column] += 1
    return np.array(list(rows.keys()), np.int64), total, histogram
