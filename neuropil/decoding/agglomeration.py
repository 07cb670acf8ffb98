"""Greedy merging of the most strongly joined supervoxels (Funke et al. 2019).

The order of the merges does not depend on the threshold, so it is found once and cut anywhere.
"""

import heapq
from dataclasses import dataclass

import numba
import numpy as np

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
    level = -1.0 if quantile is None else float(quantile)
    merged, scores = _merge(
        graph.edges.copy(), statistics.astype(np.float64), level, waiting, float(floor)
    )
    return MergeTree(graph.nodes, graph.edges[merged], scores)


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
def _merge(
    ends: np.ndarray, statistics: np.ndarray, quantile: float, waiting: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the contracted edges and their scores, in order. All three arrays are changed."""
    neighbours = [{node: node for node in range(0)} for _ in waiting]  # neighbour -> edge
    for edge in range(len(ends)):
        neighbours[ends[edge, 0]][ends[edge, 1]] = edge
        neighbours[ends[edge, 1]][ends[edge, 0]] = edge
    scores = np.array([_score(row, quantile) for row in statistics])
    alive = np.ones(len(ends), np.bool_)
    queue = [(-scores[edge], edge) for edge in range(len(ends))]
    heapq.heapify(queue)
    order = []
    while queue:
        priority, edge = heapq.heappop(queue)
        if not alive[edge] or -priority != scores[edge]:
            continue
        if scores[edge] <= floor:
            break
        kept, gone = ends[edge]
        if waiting[kept] or waiting[gone]:
            waiting[kept] = waiting[gone] = True
            continue
        alive[edge] = False
        order.append(edge)
        if len(neighbours[kept]) < len(neighbours[gone]):
            kept, gone = gone, kept
        del neighbours[kept][gone], neighbours[gone][kept]
        for other, moved in neighbours[gone].items():
            del neighbours[other][gone]
            if other in neighbours[kept]:
                twin = neighbours[kept][other]
                alive[moved] = False
                statistics[twin] += statistics[moved]
                scores[twin] = _score(statistics[twin], quantile)
                heapq.heappush(queue, (-scores[twin], twin))
            else:
                neighbours[kept][other] = neighbours[other][kept] = moved
                ends[moved] = kept, other
    merged = np.array(order, np.int64)
    return merged, scores[merged]
