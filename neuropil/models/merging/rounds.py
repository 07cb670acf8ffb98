"""Agglomeration in rounds, in which each pair is classified again as its segments grow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from neuropil.decoding.ranking import best_in_groups
from neuropil.models.merging.evidence import Evidence
from neuropil.volumes.graph import components

LEVELS = (0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2)
"""The probability thresholds. All merges above one are made before any at the next."""


@dataclass(frozen=True)
class State:
    """The agglomeration once no pair is left whose probability is above `level`."""

    level: float
    clusters: np.ndarray
    """The cluster of each supervoxel."""
    edges: np.ndarray
    features: np.ndarray


def merge_in_rounds(
    evidence: Evidence,
    clusters: np.ndarray,
    judge: Callable[[np.ndarray], np.ndarray],
    threshold: float,
) -> Iterator[State]:
    """Merge segments by falling probability, and yield the state at each level.

    Args:
        evidence: the statistics of the supervoxels.
        clusters: the cluster that each supervoxel starts in.
        judge: maps (edge, feature) rows to the probability that each pair is one object.
        threshold: the last level. The first is 1, and those between are `LEVELS`.
    """
    levels = [1.0, *(level for level in LEVELS if level > threshold), threshold]
    evidence = evidence.contracted(clusters)
    while levels:
        chosen = evidence.candidates()
        edges, features = evidence.edges[chosen], evidence.features(chosen)
        probabilities = judge(features)
        while levels and not (probabilities > levels[0]).any():
            yield State(levels.pop(0), clusters, edges, features)
        if levels:
            likely = probabilities > levels[0]
            pairs = _best_merges(edges[likely], probabilities[likely], evidence.voxels[:, 0])
            merged = components(len(evidence.voxels), pairs)
            evidence, clusters = evidence.contracted(merged), merged[clusters]


def _best_merges(edges: np.ndarray, probabilities: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Pick each segment's best edge if it leads to a larger one, so no chain joins large ones."""
    ends, probabilities = np.concatenate([edges, edges[:, ::-1]]), np.tile(probabilities, 2)
    best = ends[best_in_groups(ends[:, 0], probabilities)]
    upward = best[sizes[best[:, 0]] <= sizes[best[:, 1]]]
    return upward if len(upward) else edges[[probabilities.argmax()]]
