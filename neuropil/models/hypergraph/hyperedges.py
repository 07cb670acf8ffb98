"""Hyperedges, which group superpixels that should share a label: bottom-up and top-down."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from neuropil.decoding.ranking import best_in_groups
from neuropil.models.hypergraph.appearance import Appearance
from neuropil.models.hypergraph.superpixels import SectionPartition


@dataclass(frozen=True)
class Hyperedges:
    """A set of weighted hyperedges. `+` joins two sets over the same nodes."""

    incidence: sparse.csr_array
    """H: (node, hyperedge)."""
    weights: np.ndarray

    def __add__(self, other: "Hyperedges") -> "Hyperedges":
        incidence = sparse.hstack([self.incidence, other.incidence], format="csr")
        return Hyperedges(incidence, np.append(self.weights, other.weights))

    def within(self, nodes: slice) -> "Hyperedges":
        """Restrict the hyperedges to a range of nodes, and drop those left with fewer than two."""
        incidence = self.incidence[nodes]
        kept = np.flatnonzero(incidence.sum(axis=0) > 1)
        return Hyperedges(incidence[:, kept], self.weights[kept])


def nearest_neighbours(appearance: Appearance, count: int) -> Hyperedges:
    """Make a hyperedge of each superpixel and the `count` neighbours that look most like it."""
    nodes = len(appearance.shares)
    centre, other = np.concatenate([appearance.neighbours, appearance.neighbours[:, ::-1]]).T
    kept = best_in_groups(centre, np.tile(appearance.neighbour_weights, 2), count)
    incidence = _ones(other[kept], centre[kept], nodes) + sparse.eye_array(nodes)
    return Hyperedges(incidence, appearance.group_weights(incidence))


def top_down(
    superpixels: SectionPartition, profiles: SectionPartition, across: np.ndarray, length: int
) -> Hyperedges:
    """Make a hyperedge of each 2D profile, and of its shortest paths down and up the stack.

    A path has up to `length` steps. `across` is the (z, y, x) affinity of each voxel to the one in
    the section before. A step costs -ln of the two profiles' IoU, in which each shared pixel counts
    by that affinity. A path's weight is exp(-cost).
    """
    count, ids = len(profiles), profiles.ids
    overlaps = (across[1:].ravel(), (ids[:-1].ravel(), ids[1:].ravel()))
    shared = sparse.csr_array(overlaps, (count, count)).tocoo()
    upper, lower = shared.coords
    steps = shared.data / (profiles.areas[upper] + profiles.areas[lower] - shared.data)

    alone: tuple[sparse.csr_array, np.ndarray] = (
        sparse.eye_array(count, format="csr"),
        np.ones(count),
    )
    chains = [alone]
    for source, target in [(upper, lower), (lower, upper)]:
        members, weights = alone
        for _ in range(length):  # the sections are layers, so each path extends a shorter one
            offers = steps * weights[target]
            best = best_in_groups(source, offers, 1)
            members = members @ _ones(target[best], source[best], count) + alone[0]
            weights = np.bincount(source[best], offers[best], count)
            chains.append((members, weights))

    inside = (superpixels.shares(ids, count) > 0.5).astype(float)
    incidence = inside @ sparse.hstack([members for members, _ in chains], format="csr")
    weights = np.concatenate([weights for _, weights in chains])
    return Hyperedges(incidence[:, weights > 0], weights[weights > 0])


def _ones(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
