"""Seeds: at a user's points, in the profiles where objects begin, or the paper's superpixels."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from neuropil.decoding.diffusion import graph_links
from neuropil.errors import UserError
from neuropil.models.hypergraph.appearance import Appearance
from neuropil.models.hypergraph.superpixels import SectionPartition
from neuropil.models.hypergraph.tracing import Seeds, Tracer

_STEPS = 300
_SUPERPIXELS_PER_TARGET = 8
_MAY_BELONG = 0.6  # the affinity above which a point's neighbours are not taken for background


def profile_seeds(tracer: Tracer) -> tuple[np.ndarray, Seeds]:
    """Seed each profile in which an object begins, and return the targets' ids and the seeds."""
    assert tracer.cues
    chosen = first_profiles(tracer.profiles, tracer.cues.values[0], tracer.settings.begin_below)
    return _as_seeds(chosen, tracer.profiles.ids)


def unlike_seeds(tracer: Tracer) -> tuple[np.ndarray, Seeds]:
    """Seed as the paper does, and return the targets' ids and the seeds."""
    nodes = tracer.superpixels
    count = tracer.settings.targets or -(-nodes.starts[1] // _SUPERPIXELS_PER_TARGET)
    return _as_seeds(unlike_superpixels(nodes, tracer.appearance, count), nodes.ids[:1])


def _as_seeds(chosen: np.ndarray, pieces: np.ndarray) -> tuple[np.ndarray, Seeds]:
    targets = np.full(pieces.max() + 1, -1)
    targets[chosen] = np.arange(len(chosen)) + 1
    return np.arange(len(chosen) + 1), dict(enumerate(targets[pieces]))


def point_seeds(tracer: Tracer, points: np.ndarray) -> tuple[np.ndarray, Seeds]:
    """Seed the profile of each of the (point, 3) voxels, and return the targets' ids and the seeds.

    In the first section that has a point, all else is background.
    """
    profiles, nodes, first = tracer.profiles.ids, tracer.superpixels.ids, points[:, 0].min()
    seeds = {
        z: np.full(nodes[z].shape, 0 if z == first else -1) for z in set(points[:, 0].tolist())
    }
    if tracer.by_affinity:  # a profile may be only a part of its object
        coarse = tracer.contacts.profiles(_MAY_BELONG)
        seeds[first][np.isin(coarse, coarse[nodes[*points.T]])[nodes[first]]] = -1
    marks = np.bincount(profiles[*points.T])
    for target, (z, y, x) in enumerate(points.tolist(), start=1):
        profile = profiles[z, y, x]  # one with several points is left to diffusion to share out
        seeds[z][profiles[z] == profile] = target if marks[profile] == 1 else -1
    for target, (z, y, x) in enumerate(points.tolist(), start=1):
        if (other := seeds[z][y, x]) not in (-1, target):
            raise UserError(f"Points {other} and {target} lie in one superpixel. Move or drop one.")
        seeds[z][nodes[z] == nodes[z, y, x]] = target
    return np.arange(len(points) + 1), seeds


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
