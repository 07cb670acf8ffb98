"""Linking 2D profiles into objects, by the votes of a network that follows them across sections."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numba
import numpy as np
from scipy import sparse

from neuropil.decoding.agglomeration import MergeTree, agglomerate
from neuropil.decoding.finite import check_finite
from neuropil.decoding.region_graph import BINS, RegionGraph, contraction
from neuropil.volumes.graph import find_root


@dataclass(frozen=True)
class ProfileVotes:
    """Votes on which profiles are one object. A vote is a pixel, and matrices are (source, target).

    The source is the profile that was followed, and the target the one that it reached or missed.
    """

    regions: np.ndarray
    """(z, y, x) ids of the profiles, from 1 and unique across sections."""
    votes_for: sparse.csr_array
    votes: sparse.csr_array
    """All votes, for and against."""
    prior: np.ndarray | None = None
    """For each profile, a number of votes against. A pair gets the smaller of its two."""

    def graph(self, agreement: float = 0.0) -> RegionGraph:
        """Give the graph of profiles. An edge's `contact` is its votes, and `mean` their share for.

        With an `agreement` of 0, the votes of both directions are pooled. With 1, an edge has the
        share of its weaker direction.
        """
        both = sparse.triu(self.votes + self.votes.T).tocoo()
        edges, total = np.stack(both.coords, axis=1).astype(np.int64), both.data.astype(float)
        no_histogram = np.zeros((len(edges), 0))
        if not both.nnz:
            return RegionGraph(both.shape[0], edges, total, total, no_histogram)
        ways = [tuple(edges.T), tuple(edges.T[::-1])]
        votes_for, votes = (np.stack([m[w] for w in ways]) for m in (self.votes_for, self.votes))
        weaker = total * (votes_for / np.maximum(votes, 1e-9)).min(axis=0)
        support = (1 - agreement) * votes_for.sum(axis=0) + agreement * weaker
        if self.prior is not None:
            total = total + self.prior[edges].min(axis=1)
        return RegionGraph(both.shape[0], edges, total, support, no_histogram)

    def merge_tree(self, agreement: float = 0.0) -> MergeTree:
        """Rank merges by the share of all votes between two clusters that are in favour."""
        graph = self.graph(agreement)
        if not len(graph.edges):
            return MergeTree(graph.nodes, graph.edges, np.zeros(0))
        return agglomerate(graph)

    def between(self, segments: np.ndarray, agreement: float = 0.0) -> RegionGraph:
        """Give the votes between the segments of another model, as a graph on their ids.

        `segments` are (z, y, x) ids like `regions`. A profile counts for the segment that covers
        most of it.
        """
        graph, nodes = self.graph(agreement), int(segments.max()) + 1
        pairs = self.regions.ravel().astype(np.int64), segments.ravel().astype(np.int64)
        overlaps = sparse.csr_array((np.ones(segments.size, np.int64), pairs), (graph.nodes, nodes))
        owners = overlaps.argmax(axis=1)
        edges, add = contraction(graph.edges, owners)
        return RegionGraph(
            nodes, edges, add @ graph.contact, add @ graph.total, np.zeros((len(edges), 0))
        )


def quantile_tree(votes: RegionGraph, contacts: RegionGraph, quantile: float) -> MergeTree:
    """Rank merges by a quantile of the votes and the affinities between two clusters.

    Each of the `votes` counts with the share in favour on its edge, and each pair of touching
    voxels in `contacts` with its affinity. So profiles of one section can merge too, and a good
    link is not drowned by a long, idle contact.
    """
    histogram = np.zeros((len(votes.edges), BINS))
    bins = (check_finite(votes.mean, "the votes") * BINS).clip(0, BINS - 1).astype(np.int64)
    histogram[np.arange(len(bins)), bins] = votes.contact
    return agglomerate(RegionGraph.union([replace(votes, histogram=histogram), contacts]), quantile)


def link_profiles(
    regions: np.ndarray,
    merges: np.ndarray,
    links: np.ndarray,
    orphan_voxels: int,
    given: Mapping[int, int] | None = None,
) -> np.ndarray:
    """Join profiles into objects, and return a uint64 table from profile id to object id.

    Args:
        regions: (z, y, x) ids of the profiles.
        merges: (n, 2) profiles that are joined, in this order.
        links: (n, 2) profiles, the best link first. Along these, orphans are then joined.
        orphan_voxels: an object of fewer voxels is an orphan.
        given: the id that some profiles must keep. No two of these are joined.
    """
    given, pairs = given or {}, np.concatenate([merges, links]).astype(np.int64)
    sizes = np.bincount(regions.ravel().astype(np.int64), minlength=pairs.max(initial=0) + 1)
    named = np.isin(np.arange(len(sizes)), list(given))
    roots, index = np.unique(
        _join(pairs, len(merges), orphan_voxels, sizes, named), return_inverse=True
    )
    taken = np.array(list(given.values()), np.uint64)
    ids = np.setdiff1d(np.arange(len(roots) + len(taken), dtype=np.uint64), taken)[: len(roots)]
    ids[index[list(given)]] = taken
    return ids[index]


@numba.njit(cache=True)
def _join(
    pairs: np.ndarray, merges: int, orphan_voxels: int, sizes: np.ndarray, named: np.ndarray
) -> np.ndarray:
    """Return each profile's root. `sizes` and `named` are used up."""
    parents = np.arange(len(sizes))
    for index in range(len(pairs)):
        a, b = find_root(parents, pairs[index, 0]), find_root(parents, pairs[index, 1])
        is_wanted = index < merges or min(sizes[a], sizes[b]) < orphan_voxels
        if a != b and is_wanted and not (named[a] and named[b]):
            if index < merges and b < a:
                a, b = b, a
            parents[b] = a
            sizes[a] += sizes[b]
            named[a] |= named[b]
    return np.array([find_root(parents, profile) for profile in range(len(sizes))])
