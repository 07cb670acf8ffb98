"""The two ways of stitching the segments of single blocks into those of the whole volume."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.agglomeration import settle
from neuropil.decoding.multicut import multicut
from neuropil.decoding.region_graph import RegionGraph
from neuropil.decoding.watershed import supervoxels
from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.dense import DenseModel
from neuropil.models.protocols import GivesAffinities, SetsContainment, supports
from neuropil.models.segmenter import Block, Segmenter
from neuropil.volumes import Box, Shape
from neuropil.volumes.graph import numbered

Arrays = Mapping[str, np.ndarray]
"""A block's `labels` have ids from 1 to `count`. Links have `edges` (edge, 2) between such ids."""

_MATCH = 0.5  # of each of two segments in an overlap, which must lie in the other
_LEAST_SHARED = 20  # voxels
_COLUMNS = ("edges", "total", "histogram")


class Joining(ABC):
    """A way of stitching blocks. The first id of each link is in the earlier of its two blocks."""

    @abstractmethod
    def segment(self, block: Block, own: Box) -> Arrays:
        """Segment a block, and return the arrays to store for it.

        The block's core includes the overlap. `own` is the part without it, relative to the core.
        """

    @abstractmethod
    def link(self, before: Arrays, after: Arrays, axis: int) -> Arrays:
        """Return the links across the face between two blocks that follow each other on `axis`."""

    def within(self, block: Arrays) -> list[Arrays]:
        """Return the undecided links inside one stored block. By default there are none."""
        return []

    @abstractmethod
    def join(
        self, links: Sequence[Arrays], unfinished: np.ndarray
    ) -> tuple[np.ndarray, list[Arrays]]:
        """Decide the links of a group of blocks, whose `unfinished` ids have more beyond it.

        Returns:
            The (pair, 2) ids that are one object, and the links that cannot be decided yet.
        """


def _has_graph(model: Segmenter) -> TypeGuard[DenseModel]:
    if not supports(model, GivesAffinities) or model.settings.sections:
        return False
    return model.settings.decoder in ("mean", "quantile", "multicut")


def joining_for(model: Segmenter, overlap: Shape) -> Joining:
    """Choose the stitching: by region graph if the model's decoder has one, or else by overlap."""
    return ByRegionGraph(model) if _has_graph(model) else ByAgreement(model, overlap)


def usual_overlap(model: Segmenter) -> Shape:
    """Return the default (z, y, x) overlap of blocks, in voxels at the model's scale.

    Stitching by region graph needs only enough for the watershed.
    """
    if model.preprocessing.model_voxel_size.is_isotropic:
        return (8, 8, 8) if _has_graph(model) else (16, 16, 16)
    return (1, 16, 16) if _has_graph(model) else (2, 32, 32)


@dataclass(frozen=True)
class ByRegionGraph(Joining):
    """Stitches by agglomerating one graph of all supervoxels.

    Each group of blocks passes on only the edges that it cannot decide.
    """

    model: DenseModel

    def segment(self, block: Block, own: Box) -> Arrays:
        settings, wide = self.model.settings, self.model.affinities(block)
        _, pieces = numbered(supervoxels(wide, settings.seed_threshold)[own.slices])
        values = wide.values[:3, *own.slices]
        graph = RegionGraph.of(pieces, Affinities(values, NEAREST, wide.voxel_size))
        clusters, graph = self._settle(graph, _cut_off(pieces, own, block.core.shape))
        labels = clusters.astype(np.uint32)[pieces]
        stored = {"labels": labels, "count": labels.max(), **_stored(graph)}
        for axis in range(3):
            stored[f"face{axis}"] = values[axis].take([0], axis)
            stored[f"start{axis}"], stored[f"stop{axis}"] = (
                labels.take([n], axis) for n in (0, -1)
            )
        return stored

    def _settle(self, graph: RegionGraph, unfinished: np.ndarray) -> tuple[np.ndarray, RegionGraph]:
        decoder, threshold = self.model.settings.decoder, self.model.settings.tuned_threshold
        if decoder != "multicut":
            quantile = self.model.settings.quantile if decoder == "quantile" else None
            return settle(graph, unfinished, threshold, quantile)
        if len(unfinished):  # no part of a multicut is safe until all is known
            return np.arange(graph.nodes), graph
        return _from_first(multicut(graph, threshold)), graph.with_edges(np.zeros(0, int))

    def link(self, before: Arrays, after: Arrays, axis: int) -> Arrays:
        shift = int(before["count"])
        ends = before[f"stop{axis}"], after[f"start{axis}"] + np.uint32(shift)
        graph = RegionGraph.of_pairs(shift + int(after["count"]) + 1, *ends, after[f"face{axis}"])
        return {**_stored(graph), "edges": graph.edges - (0, shift)}

    def within(self, block: Arrays) -> list[Arrays]:
        return [{name: block[name] for name in _COLUMNS}]

    def join(
        self, links: Sequence[Arrays], unfinished: np.ndarray
    ) -> tuple[np.ndarray, list[Arrays]]:
        edges, total, histogram = (np.concatenate([a[name] for a in links]) for name in _COLUMNS)
        if not len(edges):
            return edges, []
        ids, edges = np.unique(edges, return_inverse=True)
        graph = RegionGraph(len(ids), edges, histogram.sum(axis=1), total, histogram)
        clusters, graph = self._settle(graph, np.flatnonzero(np.isin(ids, unfinished)))
        names = np.zeros(int(clusters.max()) + 1, ids.dtype)
        names[clusters] = ids  # an unfinished id is alone in its cluster, and so keeps its name
        pairs = np.stack([ids, names[clusters]], axis=1)[ids != names[clusters]]
        return pairs, [{**_stored(graph), "edges": names[graph.edges]}]


@dataclass(frozen=True)
class ByAgreement(Joining):
    """Stitches two segments if they mostly coincide where their blocks overlap."""

    model: Segmenter
    overlap: Shape

    def segment(self, block: Block, own: Box) -> Arrays:
        ids, labels = numbered(block.erase_padding(self.model.segment_block(block).labels))
        labels, count = labels.astype(np.uint32), len(ids) - 1
        stored = {"labels": labels[own.slices], "count": np.array(count)}
        for axis, overlap in enumerate(self.overlap):
            reach = -(-overlap // 2)  # only the inner half: a model is least sure at the far end
            for side, face in [("start", own.start[axis]), ("stop", own.stop[axis])]:
                zone = list(own.slices)
                zone[axis] = slice(max(face - reach, 0), face + reach)
                stored[f"{side}{axis}"] = labels[*zone]
        return stored

    def link(self, before: Arrays, after: Arrays, axis: int) -> Arrays:
        a, b = before[f"stop{axis}"], after[f"start{axis}"]
        first, second, shared = count_overlaps(b, a).astype(np.int64).T
        sizes = np.bincount(first, shared)[first], np.bincount(second, shared)[second]
        containment = self.model.containment if supports(self.model, SetsContainment) else _MATCH
        enough = np.minimum(_MATCH * np.maximum(*sizes), containment * np.minimum(*sizes))
        agree = (shared > enough) & (shared >= _LEAST_SHARED)
        return {"edges": np.stack([first, second], axis=1)[agree & (first != 0) & (second != 0)]}

    def join(
        self, links: Sequence[Arrays], unfinished: np.ndarray
    ) -> tuple[np.ndarray, list[Arrays]]:
        return np.concatenate([each["edges"] for each in links]), []


def _cut_off(pieces: np.ndarray, own: Box, outer: Shape) -> np.ndarray:
    """The ids at the faces beyond which another block lies."""
    faces = [pieces.take(0, axis) for axis in range(3) if own.start[axis]]
    faces += [pieces.take(-1, axis) for axis in range(3) if own.stop[axis] < outer[axis]]
    return np.unique(np.concatenate([np.zeros(0, int), *(face.ravel() for face in faces)]))


def _stored(graph: RegionGraph) -> Arrays:
    return {name: getattr(graph, name) for name in _COLUMNS}


def _from_first(clusters: np.ndarray) -> np.ndarray:
    """Renumbered so that node 0, which a block never uses, is in cluster 0."""
    return np.where(clusters == clusters[0], 0, np.where(clusters == 0, clusters[0], clusters))
