"""Stitching blocks by a model that judges each merge, across faces as it does inside."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.ranking import best_in_groups
from neuropil.decoding.region_graph import RegionGraph
from neuropil.decoding.subgraph import Decision, Subgraph, Verdicts
from neuropil.inference.blockwise.joining import Arrays, ids_in
from neuropil.inference.blockwise.overrides import own_maps
from neuropil.inference.blockwise.region_joining import BySupervoxels, shells
from neuropil.inference.graph_tables import pairs_within, touching
from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.protocols import JudgesMerges
from neuropil.models.segmenter import Block, Segmenter
from neuropil.volumes import Box, Shape
from neuropil.volumes.geometry import as_shape

MOST_DEFERRED_EDGES = 2**19
"""A group with at most so many edges decides none. In a larger one, few edges lie near a face."""
NEAR, NEAR_IN_SECTIONS = (24, 24, 24), (4, 48, 48)
"""Links within so many voxels of a face are judged again once that face has been joined."""


@dataclass(frozen=True)
class ByClassifier(BySupervoxels):
    """Stitches by the model's own rounds of merging, on statistics that add up across blocks.

    Far affinities link supervoxels that do not touch, even in blocks that share only a corner. A
    block sums those links up against its own watershed of the overlap, whose pieces are called
    ghosts. Later, each ghost is replaced by the neighbour's supervoxel that covers most of it.
    """

    model: JudgesMerges
    reach: Shape
    """How far links are followed into the overlap. It is no more than a block."""
    lowest: float | None = None
    overridden: bool = False

    steps = tuple(map(as_shape, itertools.product((-1, 0, 1), repeat=3)))[:13]

    @property
    def threshold(self) -> float:
        return self.model.merge_threshold

    @property
    def decoder(self) -> str:
        return "learned"

    def segment(self, block: Block, own: Box) -> tuple[Arrays, Arrays]:
        wide, affinities = self.model.oversegment(block)
        stored = self.own_part(wide, affinities, own, self.model.reach)
        labels, count = stored["labels"], int(stored["count"])
        ids, used = np.zeros(wide.shape, np.int32), count
        ids[own.slices] = labels
        for step in self.steps:
            zone = self._beyond(own, step) & Box.of(wide.shape)
            if 0 not in zone.shape:
                pieces, ghosts = np.unique(wide[zone.slices], return_inverse=True)
                ids[zone.slices] = stored[_name(step)] = (ghosts + used + 1).astype(np.int32)
                used += len(pieces)
        graph = self.model.merge_evidence(block, ids, affinities)
        low, high = graph.edges.T
        inner, outer = (low > 0) & (high <= count), (low > 0) & (low <= count) & (high > count)
        stored |= {"edges": graph.edges[inner], "sums": graph.sums[inner]}
        stored |= {"ghost_edges": graph.edges[outer], "ghost_sums": graph.sums[outer]}
        margin = np.maximum(
            NEAR if affinities.voxel_size.is_isotropic else NEAR_IN_SECTIONS, self.reach
        )
        stored["near"] = ids_in(shells(labels, as_shape(margin)), count)
        stored["node_sums"] = graph.node_sums[: count + 1]
        if self.lowest is not None:
            values = affinities.values[:3, *own.slices]
            contacts = RegionGraph.of(labels, Affinities(values, NEAREST, affinities.voxel_size))
            stored |= touching(contacts, pairs_within(labels, values))
        maps = {name: each[own.slices] for name, each in affinities.outline_maps().items()}
        maps |= own_maps(cast(Segmenter, self.model), block, own) if self.overridden else {}
        return stored, maps

    def _beyond(self, own: Box, step: Sequence[int]) -> Box:
        """Give the box of the voxels within reach that belong to the block a `step` away."""
        edges = np.array(
            [np.subtract(own.start, self.reach), own.start, own.stop, own.grow(self.reach).stop]
        )
        return Box(*(as_shape(edges[np.add(step, n), range(3)]) for n in (1, 2)))

    def within(self, block: Arrays, count: int) -> Subgraph:
        return Subgraph.of(block["edges"], block["sums"], block["node_sums"])

    def across(self, before: Arrays, block: Arrays, step: Sequence[int]) -> Subgraph:
        ghosts, edges, sums = block[_name(step)], block["ghost_edges"], block["ghost_sums"]
        spans = [
            slice(-n, None) if s < 0 else slice(n) for s, n in zip(step, ghosts.shape, strict=True)
        ]
        real = before[f"stop{list(step).index(-1)}"][*spans]
        ghost, piece, shared = count_overlaps(real, ghosts.astype(np.uint32)).astype(np.int64).T
        names = np.zeros(max(ghosts.max(), edges.max(initial=0)) + 1, np.int64)
        best = best_in_groups(ghost, shared)
        names[ghost[best]] = piece[best]
        edges = np.stack([names[edges[:, 1]], edges[:, 0]], axis=1)
        links = Subgraph.of(edges, sums, 0).with_edges(edges[:, 0] != 0)
        return self.stitched(links, before, block, step, np.arange(sums.shape[1]) < 2)

    def decide(self, graph: Subgraph, unfinished: np.ndarray) -> Decision:
        if unfinished.any() and len(graph.edges) <= MOST_DEFERRED_EDGES:
            return Decision(Verdicts(), nodes := np.arange(graph.nodes), graph.contracted(nodes))
        return self.model.decide_merges(graph, unfinished, self.lowest)

    def strengths(self, graph: Subgraph) -> np.ndarray:
        return graph.sums[:, 2].astype(np.float32)


def _name(step: Sequence[int]) -> str:
    return "ghosts" + "".join("-0+"[each + 1] for each in step)
