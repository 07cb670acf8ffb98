"""Automatic seeds: the paper's superpixels, or the profiles in which objects begin."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from neuropil.decoding.diffusion import graph_links
from neuropil.models.hypergraph.appearance import Appearance
from neuropil.models.hypergraph.superpixels import SectionPartition

_STEPS = 300


def first_profiles(profiles: SectionPartition, across: np.ndarray, least: float) -> np.ndarray:
    """Return the ids of the profiles in which an object begins.

    Those are the profiles of the first section, and all whose mean affinity to the section before
    is below `least`. `across` holds these affinities as (z, y, x).
    """
    begins = np.bincount(profiles.ids.ravel(), across.ravel()) < least * profiles.areas
    begins[profiles.span(0, 0)] = True
    return np.flatnonzero(begins)


def unlike_superpixels(
    superpixels: SectionPartition, appearance: Appearance, count: int
) -> np.ndarray:
    """Choose `count` superpixels of the first section that are dissimilar and far apart."""
    centres = superpixels.centres(0)
    sigma = np.sqrt(superpixels.ids[0].size / count) / 2
    pairs = KDTree(centres).query_pairs(3 * sigma, output_type="ndarray")
    squares = np.square(centres[pairs[:, 0]] - centres[pairs[:, 1]]).sum(axis=1)
    weights = appearance.weights(pairs) * np.exp(-squares / (2 * sigma**2))
    return least_similar(graph_links(len(centres), pairs, weights), min(count, len(centres)))


def least_similar(similarity: sparse.csr_array, count: int) -> np.ndarray:
    """Choose the `count` nodes that are least similar to each other, and return their indices.

    With A the (node, node) `similarity`, it minimises z^T A z subject to sum z = count and 0 <= z
    <= 1 by projected gradient, and rounds. A's diagonal is the same for every choice. It starts at
    1, which spreads z, and falls to 0, which drives z to whole numbers.
    """
    z = np.full(similarity.shape[0], count / similarity.shape[0])
    rate = 1 / (1 + similarity.sum(axis=1).max())
    for diagonal in np.linspace(1, -1, _STEPS).clip(min=0):
        z = _project(z - rate * (similarity @ z + diagonal * z), count)
    return np.sort(np.argsort(-z, kind="stable")[:count])


def _project(z: np.ndarray, total: int) -> np.ndarray:
    low, high = z.min() - 1, z.max()
    for _ in range(30):
        shift = (low + high) / 2
        low, high = (shift, high) if (z - shift).clip(0, 1).sum() > total else (low, shift)
    return (z - low).clip(0, 1)
