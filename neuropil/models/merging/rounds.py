"""Merging in rounds, with every pair judged anew as its segments grow."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from neuropil.decoding.ranking import best_in_groups
from neuropil.models.merging.evidence import Evidence
from neuropil.volumes.graph import components

LEVELS = (0.95, 0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3, 0.2)
"""Of the probability. All merges above one are made before any at the next."""


@dataclass(frozen=True)
class State:
    """When no pair above `level` is left."""

    level: float
    clusters: np.ndarray
    """Of each supervoxel."""
    edges: np.ndarray
    features: np.ndarray


def merge_in_rounds(
    evidence: Evidence,
    clusters: np.ndarray,
    judge: Callable[[np.ndarray], np.ndarray],
    threshold: float,
) -> Iterator[State]:
    """From `clusters` at level 1 down to `threshold`. `judge` turns features into probabilities."""
    levels = [1.0, *(level for level in LEVELS if level > threshold), threshold]
    evidence = evidence.contracted(clusters)
    while levels:
        chosen = evidence.candidates()
        edges, features = evidence.edges[chosen], evidence.features(chosen)
        chances = judge(features)
        while levels and not (chances > levels[0]).any():
            yield State(levels.pop(0), clusters, edges, features)
        if levels:
            likely = chances > levels[0]
            pairs = _favourites(edges[likely], chances[likely], evidence.voxels[:, 0])
            merged = components(len(evidence.voxels), pairs)
            evidence, clusters = evidence.contracted(merged), merged[clusters]


def _favourites(edges: np.ndarray, chances: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each segment's best edge, if that leads to a larger one. So no chain joins two large ones."""
    ends, chances = np.concatenate([edges, edges[:, ::-1]]), np.tile(chances, 2)
    best = ends[best_in_groups(ends[:, 0], chances)]
    upward = best[sizes[best[:, 0]] <= sizes[best[:, 1]]]
    return upward if len(upward) else edges[[chances.argmax()]]
