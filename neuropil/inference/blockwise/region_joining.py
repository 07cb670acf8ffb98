"""Stitching blocks by one region graph of all their supervoxels."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, logit

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.multicut import multicut
from neuropil.decoding.region_graph import BINS, RegionGraph
from neuropil.decoding.subgraph import Decision, Subgraph, merge_greedily
from neuropil.inference.blockwise.joining import (
    SIDES,
    Arrays,
    DamagedResult,
    Joining,
    cropped,
    ids_in,
)
from neuropil.inference.blockwise.overrides import own_maps
from neuropil.inference.graph_tables import pairs_within, touching
from neuropil.models.dense import DenseModel
from neuropil.models.segmenter import Block
from neuropil.volumes import Box, Shape

MOST_EXACT_EDGES = 2**21
"""A task with more edges than this decides those that lie a block or more from its faces."""

_CERTAIN = 1e6  # the voxels by which the two halves of a supervoxel count as touching


class BySupervoxels(Joining):
    """A way of stitching whose nodes are supervoxels, so that its graph can be stored."""

    lowest: float | None
    """If the graph is stored, the threshold down to which its merges are made."""
    overridden: bool
    """Whether the model has its `own_decoding`, whose segments must then be those of the graph."""

    @property
    @abstractmethod
    def decoder(self) -> str:
        """The decoder's name, for the stored graph."""

    def own_part(
        self, wide: np.ndarray, affinities: Affinities, own: Box, reach: Shape = (1, 1, 1)
    ) -> dict[str, np.ndarray]:
        """Give the arrays to store of the supervoxels in `own`. Padding gets the id 0."""
        pieces, padding = wide[own.slices].astype(np.uint32), affinities.padding
        if padding is not None:
            pieces[padding[own.slices]] = 0
        present = ids_in([pieces], int(pieces.max()))[:, 0]
        present[0] = False
        labels = present.cumsum(dtype=np.uint32)[pieces]
        stored = {"labels": labels, "count": np.array(present.sum())}
        values = affinities.values[:3, *own.slices]
        for side, zone in zip(SIDES, shells(labels, reach), strict=True):
            stored[side] = zone
        for axis in range(3):
            stored[f"face{axis}"] = values[axis].take([0], axis)
            for side, face in [("start", own.start[axis]), ("stop", own.stop[axis])]:
                if 0 < face < wide.shape[axis]:
                    around = list(own.slices)
                    around[axis] = slice(face - 1, face + 1)
                    same = np.equal(*np.split(wide[*around], 2, axis))
                    stored[f"continues_{side}{axis}"] = same
        return stored

    def touching_across(self, before: Arrays, block: Arrays, step: Sequence[int]) -> Arrays:
        """Find the supervoxels that touch across a face. Each side keeps its own block's ids."""
        if np.count_nonzero(step) > 1:
            none = np.zeros((0, 3), np.int64)
            return {"touching": none[:, :2], "touching_sums": none[:, :2], "touching_places": none}
        graph, pairs, shift = _face(before, block, list(step).index(-1))
        found = touching(graph, [(*pairs, (0, 0, 0))])
        return found | {"touching": found["touching"] - (0, shift)}

    def stitched(
        self, links: Subgraph, before: Arrays, block: Arrays, step: Sequence[int], row: np.ndarray
    ) -> Subgraph:
        """Add up repeated links, and add a `row` of sums to those within a supervoxel.

        A face has cut a supervoxel if the watersheds of both blocks cross it at mostly the same
        voxels.
        """
        shift, halves = int(before["count"]), np.zeros((0, 2), np.int64)
        axis = list(step).index(-1)
        names = f"continues_stop{axis}", f"continues_start{axis}"
        if np.count_nonzero(step) == 1 and names[0] in before and names[1] in block:
            a, b = _layers(before, block, axis)
            goes_on = before[names[0]] & block[names[1]] & (a != 0) & (b != 0)
            pairs = a[goes_on].astype(np.int64) << 32 | b[goes_on]
            keys, shared = np.unique(pairs, return_counts=True)
            first, second = keys >> 32, keys & 0xFFFFFFFF
            widths = np.bincount(a[before[names[0]]]), np.bincount(b[block[names[1]]])
            larger = np.maximum(widths[0][first], widths[1][second])
            halves = np.stack([first, second], axis=1)[shared > larger / 2]
        rows = np.tile(_CERTAIN * row, (len(halves), 1)).astype(links.sums.dtype)
        edges = np.concatenate([links.edges, halves]) + np.array([0, shift])
        nodes = shift + int(block["count"]) + 1
        graph = Subgraph.of(edges, np.concatenate([links.sums, rows]), nodes)
        graph = graph.contracted(np.arange(nodes))
        return replace(graph, edges=graph.edges - (0, shift))


def shells(labels: np.ndarray, widths: Sequence[int]) -> list[np.ndarray]:
    """Give the (z, y, x) labels within these `widths` of each face, in the order of `SIDES`."""
    spans = [slice(None, width) for width in widths] + [slice(-width, None) for width in widths]
    return [labels[*[slice(None)] * (face % 3), span] for face, span in enumerate(spans)]


def _layers(before: Arrays, block: Arrays, axis: int) -> tuple[np.ndarray, np.ndarray]:
    return before[f"stop{axis}"].take([-1], axis), block[f"start{axis}"].take([0], axis)


def _face(
    before: Arrays, block: Arrays, axis: int
) -> tuple[RegionGraph, tuple[np.ndarray, np.ndarray, np.ndarray], int]:
    """Give the graph across a face, its voxel pairs, and the shift of the later block's ids."""
    shift, (a, b) = int(before["count"]), _layers(before, block, axis)
    values = block[f"face{axis}"]
    if not (a.shape == b.shape == values.shape and (values >= 0).all() and (values < 2).all()):
        raise DamagedResult
    if not 0 <= a.min() <= a.max() <= shift or not 0 <= b.min() <= b.max() <= block["count"]:
        raise DamagedResult
    pairs = a * (b != 0), (b + np.uint32(shift)) * (a != 0) * (b != 0), values
    return RegionGraph.of_pairs(shift + int(block["count"]) + 1, *pairs), pairs, shift


@dataclass(frozen=True)
class ByRegionGraph(BySupervoxels):
    """Stitches by the decoders `mean`, `quantile` and `multicut`.

    Each group of blocks passes on only the edges that it cannot decide.
    """

    model: DenseModel
    lowest: float | None = None
    overridden: bool = False

    @property
    def threshold(self) -> float:
        return self.model.settings.tuned_threshold

    @property
    def decoder(self) -> str:
        return self.model.settings.decoder

    def segment(self, block: Block, own: Box) -> tuple[Arrays, Arrays]:
        wide = self.model.affinities(block)
        stored = self.own_part(self.model.settings.decoding(wide).supervoxels, wide, own)
        values = wide.values[:3, *own.slices]
        graph = RegionGraph.of(stored["labels"], Affinities(values, NEAREST, wide.voxel_size))
        if self.lowest is not None:
            stored |= touching(graph, pairs_within(stored["labels"], values))
        maps = {"affinities": wide.values, "boundaries": wide.boundaries()}
        maps = {name: cropped(each, own) for name, each in maps.items()}
        maps |= own_maps(self.model, block, own) if self.overridden else {}
        cut_off = np.concatenate([np.greater(own.start, 0), np.less(own.stop, block.core.shape)])
        return self.with_graph(stored, graph, cut_off), maps

    def with_graph(self, stored: Arrays, graph: RegionGraph, cut_off: np.ndarray) -> Arrays:
        """Add a block's graph to its arrays. If no graph is kept, first merge what is safe.

        `cut_off` tells for each of the `SIDES` whether another block lies beyond.
        """
        part = Subgraph.of(graph.edges, self._sums(graph), graph.nodes, near=1)
        part = part if graph.edges.all() else part.with_edges(graph.edges.min(axis=1) > 0)
        if self.lowest is not None:
            return {**stored, "edges": part.edges, "sums": part.sums}
        unfinished = ids_in([stored[side] for side in SIDES], graph.nodes - 1) @ cut_off
        decision = self.decide(part, unfinished)
        names, rest = decision.clusters.astype(np.uint32), decision.rest
        renamed = {name: names[stored[name]] for name in ("labels", *SIDES)}
        renamed["settled"] = np.array(True)
        return {**stored, **renamed, "count": names.max(), "edges": rest.edges, "sums": rest.sums}

    def _sums(self, graph: RegionGraph) -> np.ndarray:
        if self.decoder == "quantile":
            columns = [graph.total, graph.contact, graph.histogram]
            return np.hstack(
                [each.reshape(-1, *each.shape[1:] or [1]) for each in columns], dtype="f4"
            )
        if self.decoder == "multicut":  # whose costs add up as log odds
            odds = logit(graph.mean.clip(1e-3, 1 - 1e-3))
            return np.stack([odds * graph.contact, graph.contact], axis=1)
        return np.stack([graph.total, graph.contact], axis=1)

    def within(self, block: Arrays, count: int) -> Subgraph:
        edges = block["edges"]
        if "sums" in block:
            return Subgraph.of(edges, block["sums"], count + 1)
        histogram = block["histogram"]  # as version 1 stored it
        graph = RegionGraph(count + 1, edges, histogram.sum(axis=1), block["total"], histogram)
        return Subgraph.of(edges, self._sums(graph), count + 1)

    def across(self, before: Arrays, block: Arrays, step: Sequence[int]) -> Subgraph:
        graph, _, shift = _face(before, block, list(step).index(-1))
        links = Subgraph.of(graph.edges - (0, shift), self._sums(graph), 0)
        one, highest = np.ones(1), np.eye(BINS)[-1:]
        row = self._sums(RegionGraph(2, np.array([[0, 1]]), one, one, highest))
        return self.stitched(links, before, block, step, row)

    def decide(self, graph: Subgraph, unfinished: np.ndarray) -> Decision:
        exact = len(graph.edges) <= MOST_EXACT_EDGES
        if self.decoder == "multicut":
            return self._cut(graph, unfinished, exact)
        floor = self.threshold if self.lowest is None else self.lowest
        quantile = self.model.settings.quantile if self.decoder == "quantile" else None
        near = np.ones(graph.nodes, bool) if exact else graph.near_nodes()
        merges, clusters, frozen = merge_greedily(graph, unfinished, near, floor, quantile)
        waits = frozen[clusters]
        rest = graph.with_edges(waits[graph.edges[:, 0]] & waits[graph.edges[:, 1]])
        rest = rest.contracted(clusters)
        if not exact:
            rest = rest.with_edges((rest.near > 0) | (rest.scores(quantile) > floor))
        return Decision(merges, clusters, rest)

    def _cut(self, graph: Subgraph, unfinished: np.ndarray, exact: bool) -> Decision:
        """Solve the group, and keep the solution except next to its faces (Pape et al. 2017)."""
        graph = graph.contracted(np.arange(graph.nodes))
        contact, means = graph.sums[:, 1], expit(graph.scores())
        unused = np.zeros((len(means), 0))
        whole = RegionGraph(graph.nodes, graph.edges, contact, means * contact, unused)
        solution = multicut(whole, self.threshold).astype(np.int64)
        held = unfinished.copy()
        held[graph.edges[unfinished[graph.edges].any(axis=1)]] = True
        joined = np.equal(*solution[graph.edges.T])
        made = replace(graph, sums=np.stack([whole.total, contact], axis=1))
        made = made.with_edges(joined & ~held[graph.edges].any(axis=1))
        nobody = np.zeros(graph.nodes, bool)
        merges, clusters, _ = merge_greedily(made, nobody, nobody, -np.inf)
        merges = replace(
            merges, levels=np.full(len(merges.levels), np.nextafter(self.threshold, 2))
        )
        waits = np.isin(solution, solution[held])[graph.edges].all(axis=1)
        rest = graph.with_edges(waits & (exact | joined | (graph.near > 0)))
        return Decision(merges, clusters, rest.contracted(clusters))
