"""How strongly the cues join superpixels, within a section and across sections."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from neuropil.decoding.affinities import Affinities
from neuropil.decoding.agglomeration import MergeTree, agglomerate
from neuropil.decoding.diffusion import graph_links
from neuropil.decoding.region_graph import BINS, RegionGraph
from neuropil.models.hypergraph.superpixels import SectionPartition

_TWO_BEFORE = (-2, 0, 0)


def strengths(graph: RegionGraph, power: float) -> np.ndarray:
    """Sum each edge's affinities after raising them to `power`, so that doubtful ones vanish."""
    return graph.histogram @ ((np.arange(BINS) + 0.5) / BINS) ** power


@dataclass(frozen=True)
class Contacts:
    """The region adjacency graphs of superpixels, with the cues' affinities on their edges."""

    within: RegionGraph
    """Superpixels that touch in a section."""
    across: RegionGraph
    """Those that overlap in adjacent sections."""
    skipping: RegionGraph
    """Those that overlap two sections apart."""
    interiors: np.ndarray
    """The area of each superpixel in pixels, without its membranes."""

    @classmethod
    def of(cls, superpixels: SectionPartition, cues: Affinities, borders: np.ndarray) -> "Contacts":
        """Measure the contacts, given the cues and their (z, y, x) membrane probabilities.

        A superpixel that lies in the cues' padding has none.
        """
        ids, count = superpixels.ids, len(superpixels)
        if _TWO_BEFORE in cues.offsets:
            far = cues.values[cues.offsets.index(_TWO_BEFORE), 2:]
        else:
            far = 1 - np.maximum(borders[2:], borders[:-2])
        graphs = [
            RegionGraph.of(ids, cues, (1, 2)),
            RegionGraph.of(ids, cues, (0,)),
            RegionGraph.of_pairs(count, ids[2:], ids[:-2], far),
        ]
        if cues.padding is not None:
            tissue = np.bincount(ids[~cues.padding], minlength=count) > 0
            graphs = [graph.with_edges(tissue[graph.edges].all(axis=1)) for graph in graphs]
        within, across, skipping = graphs
        return cls(within, across, skipping, np.bincount(ids.ravel(), 1 - borders.ravel()))

    @cached_property
    def _hierarchy(self) -> MergeTree:
        return agglomerate(self.within)

    def profiles(self, level: float) -> np.ndarray:
        """Return each superpixel's 2D profile, after merging above this mean affinity."""
        return self._hierarchy.cut(level)

    def links(self, power: float, skip: float = 0) -> sparse.csr_array:
        """Build the pairwise graph of the contacts' `strengths`, as a (node, node) matrix.

        Contacts that skip a section are multiplied by `skip`.
        """
        kinds = [(self.within, 1), (self.across, 1), *([(self.skipping, skip)] if skip else [])]
        edges = np.concatenate([graph.edges for graph, _ in kinds])
        weights = np.concatenate([factor * strengths(graph, power) for graph, factor in kinds])
        return graph_links(len(self.interiors), edges, weights)

    def overlaps(
        self, profiles: np.ndarray, power: float, skip: float = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """List the profiles that overlap, as (pair, 2) with the earlier first, and their IoU.

        `profiles` has the profile of each superpixel. A shared pixel counts by its affinity to the
        `power`. The IoU of profiles that lie two sections apart is multiplied by `skip`.
        """
        areas, pairs, shares = np.bincount(profiles, self.interiors), [], []
        for graph, factor in [(self.across, 1), *([(self.skipping, skip)] if skip else [])]:
            merged = graph.contracted(profiles)
            shared = strengths(merged, power)
            union = np.maximum(areas[merged.edges].sum(axis=1) - shared, shared)
            pairs.append(merged.edges)
            shares.append(factor * shared / union)
        return np.concatenate(pairs), np.concatenate(shares)

    def joined(self, labels: np.ndarray, threshold: float, quantile: float = 0.75) -> np.ndarray:
        """Merge the superpixels' labels where a `quantile` of their contact is above `threshold`.

        Label 0 joins no other. The rest are renumbered from 1.
        """
        graph = RegionGraph.union([self.within, self.across])
        graph = graph.with_edges(labels[graph.edges].all(axis=1)).contracted(labels)
        return agglomerate(graph, quantile).cut(threshold)[labels]
