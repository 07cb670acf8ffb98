"""Greedy merging of the most strongly joined supervoxels (Funke et al. 2019).

The order of the merges does not depend on the threshold, so it is found once and cut anywhere.
"""

import heapq
from dataclasses import dataclass

import numba
import numpy as np

from neuropil.decoding.finite import check_finite
from neuropil.decoding.region_graph import RegionGraph
from neuropil.volumes.graph import components


@dataclass(frozen=True)
class MergeTree:
    """The merges of a hierarchical agglomeration of `nodes` supervoxels, with their scores."""

    nodes: int
    pairs: np.ndarray
    """(merge, 2) supervoxels, one from each side, in the order of merging."""
    scores: np.ndarray

    def above(self, threshold: float) -> np.ndarray:
        """Return the (merge, 2) pairs that merge before the score first falls to `threshold`."""
        return self.pairs[np.minimum.accumulate(self.scores) > threshold]

    def cut(self, threshold: float) -> np.ndarray:
        """Return each node's cluster after the merges above `threshold`."""
        return components(self.nodes, self.above(threshold))


def agglomerate(graph: RegionGraph, quantile: float | None = None) -> MergeTree:
    """Merge supervoxels greedily, the strongest contact first, and return the whole hierarchy.

    A contact is scored by its mean affinity, or by a `quantile` (0 to 1) of its affinities.
    """
    return _tree(graph, quantile, np.zeros(graph.nodes, bool))


def settle(
    graph: RegionGraph, unfinished: np.ndarray, threshold: float, quantile: float | None = None
) -> tuple[np.ndarray, RegionGraph]:
    """Make those merges in a part of a graph that the whole would make too (Lu et al. 2021).

    The `unfinished` nodes have edges outside the part. They are frozen, and so is any node whose
    best edge leads to a frozen one. Two edges together never score above both, so the other merges
    above `threshold` are safe.

    Returns:
        Each node's cluster, and the graph of the frozen clusters.
    """
    waiting = np.isin(np.arange(graph.nodes), unfinished)
    clusters = _tree(graph, quantile, waiting, threshold).cut(threshold)
    graph = graph.contracted(clusters)
    return clusters, graph.with_edges(np.logical_and(*np.isin(graph.edges.T, clusters[waiting])))


def _tree(
    graph: RegionGraph, quantile: float | None, waiting: np.ndarray, floor: float = -np.inf
) -> MergeTree:
    if quantile is None:
        statistics = np.stack([graph.total, graph.contact], axis=1)
    else:
        statistics = graph.histogram
    near = np.ones(graph.nodes, bool)
    merged, scores = merge_order(graph.edges, statistics, quantile, waiting, near, floor)
    return MergeTree(graph.nodes, graph.edges[merged], scores)


def edge_scores(statistics: np.ndarray, quantile: float | None) -> np.ndarray:
    """Score edges by the mean of (edge, 2) totals and contacts, or by a quantile of histograms."""
    rows = check_finite(np.ascontiguousarray(statistics, np.float64), "the region graph")
    return _scores(rows, -1.0 if quantile is None else float(quantile))


def merge_order(
    edges: np.ndarray,
    statistics: np.ndarray,
    quantile: float | None,
    frozen: np.ndarray,
    near: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Merge greedily down to the score `floor`, and return the edges and their scores, in order.

    Args:
        edges: (edge, 2) nodes, each pair once.
        statistics: each edge's total affinity and contact, or with a `quantile` its histogram.
        quantile: by which an edge is scored, if not by its mean.
        frozen: a mask of the nodes. No two of them merge. It is changed as more nodes freeze.
        near: a mask of the nodes that freeze, rather than merge, when their best edge leads to a
            frozen one.
        floor: no merge is made at or below this.
    """
    level = -1.0 if quantile is None else float(quantile)
    statistics = np.array(statistics, np.float64, order="C")
    scores = edge_scores(statistics, quantile)
    queue = np.flatnonzero(scores > floor)
    queue = queue[np.argsort(-scores[queue], kind="stable")]
    ends = np.array(edges, np.int64, order="C")
    merged = _merge(ends, statistics, level, scores, queue, frozen, near.copy(), float(floor))
    return merged, scores[merged]


@numba.njit(cache=True)
def _score(statistics: np.ndarray, quantile: float) -> float:
    if quantile < 0:
        return statistics[0] / statistics[1]
    remaining = quantile * statistics.sum()
    for index, count in enumerate(statistics):
        if count > 0 and count >= remaining:
            return (index + remaining / count) / len(statistics)
        remaining -= count
    return 1.0


@numba.njit(cache=True)
def _scores(statistics: np.ndarray, quantile: float) -> np.ndarray:
    scores = np.empty(len(statistics))
    for edge in range(len(scores)):
        scores[edge] = _score(statistics[edge], quantile)
    return scores


@numba.njit(cache=True)
def _slot(table: np.ndarray, ends: np.ndarray, a: int, b: int) -> int:
    """Find the edge between two nodes in a hash table of edges, or else a free slot for it."""
    mixed = (min(a, b) * 0x1E3779B97F4A7C15 + max(a, b)) * 0x2545F4914F6CDD1D
    slot = (mixed >> 28) & (len(table) - 1)
    while table[slot] >= 0:
        first, second = ends[table[slot], 0], ends[table[slot], 1]
        if (first == a and second == b) or (first == b and second == a):
            break
        slot = (slot + 1) & (len(table) - 1)
    return slot


@numba.njit(cache=True)
def _fill(table: np.ndarray, ends: np.ndarray, alive: np.ndarray) -> None:
    table[:] = -1
    for edge in range(len(ends)):
        if alive[edge]:
            table[_slot(table, ends, ends[edge, 0], ends[edge, 1])] = edge


@numba.njit(cache=True, nogil=True)
def _merge(
    ends: np.ndarray,
    statistics: np.ndarray,
    quantile: float,
    scores: np.ndarray,
    queue: np.ndarray,
    frozen: np.ndarray,
    near: np.ndarray,
    floor: float,
) -> np.ndarray:
    """Return the contracted edges, in order. All arrays but the `queue` are changed.

    Each node has a linked list of half edges. An edge that has ended stays in the lists and in the
    hash table, where its ends name a node that is gone.
    """
    heads, degrees = np.full(len(frozen), -1), np.zeros(len(frozen), np.int64)
    following = np.empty(2 * len(ends), np.int64)
    for half in range(len(following)):
        node = ends[half // 2, half % 2]
        following[half], heads[node] = heads[node], half
        degrees[node] += 1
    alive = np.ones(len(ends), np.bool_)
    table = np.empty(4 << int(np.log2(len(ends) + 1) + 0.5), np.int32)
    _fill(table, ends, alive)
    room = len(table) * 2 // 3 - len(ends)
    first_scores, taken = scores[queue], 0
    changed: list = [(0.0, 0) for _ in range(0)]  # a heap of the edges that were scored again
    order, count = np.empty(len(frozen), np.int64), 0
    while taken < len(queue) or changed:
        if taken < len(queue) and not (
            changed and changed[0] < (-first_scores[taken], queue[taken])
        ):
            priority, edge = -first_scores[taken], queue[taken]
            taken += 1
        else:
            priority, edge = heapq.heappop(changed)
        if not alive[edge] or -priority != scores[edge]:
            continue
        kept, gone = ends[edge, 0], ends[edge, 1]
        either = frozen[kept] or frozen[gone]
        if either and (frozen[kept] or near[kept]) and (frozen[gone] or near[gone]):
            frozen[kept] = frozen[gone] = True
            continue
        alive[edge], order[count] = False, edge
        count += 1
        if degrees[kept] < degrees[gone]:
            kept, gone = gone, kept
        frozen[kept], near[kept] = either, near[kept] or near[gone]
        degrees[kept] -= 1
        half = heads[gone]
        while half >= 0:
            moved, after = half // 2, following[half]
            if alive[moved]:
                other = ends[moved, 0] + ends[moved, 1] - gone
                slot = _slot(table, ends, kept, other)
                twin = np.int64(table[slot])
                if twin >= 0:
                    alive[moved] = False
                    degrees[other] -= 1
                    for column in range(statistics.shape[1]):
                        statistics[twin, column] += statistics[moved, column]
                    scores[twin] = _score(statistics[twin], quantile)
                    if scores[twin] > floor:
                        heapq.heappush(changed, (-scores[twin], twin))
                else:
                    ends[moved, 0], ends[moved, 1], table[slot] = kept, other, moved
                    following[half], heads[kept] = heads[kept], half
                    degrees[kept] += 1
                    room -= 1
                    if room <= 0:
                        _fill(table, ends, alive)
                        room = len(table) * 2 // 3 - len(ends)
            half = after
    return order[:count]
