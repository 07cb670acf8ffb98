"""Hyperedges, which group superpixels that should share a label: bottom-up and top-down."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from neuropil.decoding.ranking import best_in_groups
from neuropil.models.hypergraph.appearance import Appearance
from neuropil.models.hypergraph.contacts import Contacts
from neuropil.models.hypergraph.superpixels import SectionPartition


@dataclass(frozen=True)
class Hyperedges:
    """A set of weighted hyperedges. `+` joins two sets, and `*` scales the weights."""

    incidence: sparse.csr_array
    """H: (node, hyperedge)."""
    weights: np.ndarray

    @classmethod
    def none(cls, nodes: int) -> "Hyperedges":
        """Return the empty set over so many nodes."""
        return cls(sparse.csr_array((nodes, 0)), np.zeros(0))

    def __mul__(self, factor: float) -> "Hyperedges":
        return _weighty(self.incidence, factor * self.weights)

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
    alone = Hyperedges(sparse.eye_array(count, format="csr"), np.ones(count))
    paths = alone + shortest_paths(count, np.stack([upper, lower], axis=1), steps, length)
    inside = (superpixels.shares(ids, count) > 0.5).astype(float)
    return Hyperedges(inside @ paths.incidence, paths.weights)


def strongest_contacts(links: sparse.csr_array, count: int) -> Hyperedges:
    """Make hyperedges of each node and its 1, 2, ... `count` most strongly linked neighbours.

    `links` is a weighted (node, node) adjacency matrix. A hyperedge weighs, for each of its nodes,
    as much as its weakest neighbour is stronger than the next. One hyperedge of all would tie a
    thin process to whatever surrounds it.
    """
    nodes, entries = links.shape[0], links.tocoo()
    kept = best_in_groups(entries.row, entries.data, count)
    centre, other, strength = entries.row[kept], entries.col[kept], entries.data[kept]
    rank = np.arange(len(kept)) - np.searchsorted(centre, centre)
    ranked = np.zeros((nodes, count + 1))
    ranked[centre, rank] = strength
    result = Hyperedges.none(nodes)
    for last in range(count):
        members = _ones(other[rank <= last], centre[rank <= last], nodes) + sparse.eye_array(nodes)
        result += _weighty(members, (last + 2) * (ranked[:, last] - ranked[:, last + 1]))
    return result


def profile_paths(
    contacts: Contacts, level: float, length: int, power: float, skip: float
) -> Hyperedges:
    """Make hyperedges of the shortest paths from each profile at one level of segmentation.

    Args:
        contacts: those of the superpixels, which are the nodes.
        level: the mean affinity above which superpixels are one profile.
        length: the most steps that a path has.
        power: a pixel that two profiles share counts by its affinity to this power.
        skip: the factor on a step that passes over a section, or 0 for no such steps.
    """
    profiles = contacts.profiles(level)
    nodes, count = len(profiles), int(profiles.max()) + 1
    paths = shortest_paths(count, *contacts.overlaps(profiles, power, skip), length)
    inside = sparse.csr_array((np.ones(nodes), (np.arange(nodes), profiles)))
    return Hyperedges(inside @ paths.incidence, paths.weights)


def shortest_paths(count: int, pairs: np.ndarray, steps: np.ndarray, length: int) -> Hyperedges:
    """Find the best paths of 1 to `length` steps down and up from each of `count` profiles.

    `pairs` are (pair, 2) with the earlier profile first. A path weighs the product of its `steps`,
    so the best is the shortest by the costs -ln step. The result's nodes are the profiles.
    """
    itself, result = sparse.eye_array(count, format="csr"), Hyperedges.none(count)
    for source, target in [pairs.T, pairs.T[::-1]]:
        members = itself
        weights: np.ndarray = np.ones(count)
        for _ in range(length):  # the sections are layers, so each path extends a shorter one
            offers = steps * weights[target]
            best = best_in_groups(source, offers, 1)
            members = members @ _ones(target[best], source[best], count) + itself
            weights = np.bincount(source[best], offers[best], count)
            result += _weighty(members, weights)
    return result


def _weighty(incidence: sparse.csr_array, weights: np.ndarray) -> Hyperedges:
    return Hyperedges(incidence[:, weights > 0], weights[weights > 0])


def _ones(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
