"""The two ways from the ids of single blocks to those of the whole volume."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
from scipy import sparse

from neuropil.decoding.affinities import NEAREST, Affinities
from neuropil.decoding.agglomeration import agglomerate
from neuropil.decoding.multicut import multicut
from neuropil.decoding.region_graph import RegionGraph
from neuropil.decoding.watershed import supervoxels
from neuropil.metrics.overlaps import count_overlaps
from neuropil.models.dense import DenseModel
from neuropil.models.segmenter import Block, Segmenter
from neuropil.volumes import Box, Shape

Arrays = Mapping[str, np.ndarray]
"""A block's `labels` have ids from 1 to `count`. Links have `edges` (edge, 2) between such ids."""

_AGREEMENT = 0.5  # of the smaller of two segments in an overlap, which must lie in the other
_LEAST_SHARED = 20  # voxels


class Joining(ABC):
    """The first of a link's ids is in the earlier of its two blocks."""

    @abstractmethod
    def segment(self, block: Block, own: Box) -> Arrays:
        """What to store of a block whose core is its `own` part, relative to that, and overlaps."""

    @abstractmethod
    def link(self, before: Arrays, after: Arrays, axis: int) -> Arrays:
        """Across the face between two blocks."""

    def within(self, block: Arrays) -> list[Arrays]:
        return []

    @abstractmethod
    def cluster(self, nodes: int, links: Iterable[Arrays]) -> np.ndarray:
        """Each node's object, from links between nodes."""


def _has_graph(model: Segmenter) -> TypeGuard[DenseModel]:
    if not isinstance(model, DenseModel) or model.settings.sections:
        return False
    return model.settings.decoder in ("mean", "quantile", "multicut")


def joining_for(model: Segmenter, overlap: Shape) -> Joining:
    return ByRegionGraph(model) if _has_graph(model) else ByAgreement(model, overlap)


def usual_overlap(model: Segmenter) -> Shape:
    """At the model's scale. A graph needs only enough for the watershed."""
    if model.preprocessing.model_voxel_size.is_isotropic:
        return (8, 8, 8) if _has_graph(model) else (16, 16, 16)
    return (1, 16, 16) if _has_graph(model) else (2, 32, 32)


@dataclass(frozen=True)
class ByRegionGraph(Joining):
    """A block makes only its surest merges, which keeps the graph small. The rest are global."""

    model: DenseModel

    def segment(self, block: Block, own: Box) -> Arrays:
        settings, wide = self.model.settings, self.model.affinities(block)
        pieces, _ = _renumbered(supervoxels(wide, settings.seed_threshold)[own.slices])
        values = wide.values[:3, *own.slices]
        graph = RegionGraph.of(pieces, Affinities(values, NEAREST, wide.voxel_size))
        whole = np.isin(graph.edges, _cut_off(pieces, own, block.core.shape)).sum(axis=1) == 0
        sure = agglomerate(graph.with_edges(whole), self._quantile).cut(
            (1 + settings.tuned_threshold) / 2
        )
        graph = graph.contracted(sure)
        faces = {f"face{axis}": values[axis].take(0, axis) for axis in range(3)}
        labels = sure.astype(np.uint32)[pieces]
        return {"labels": labels, "count": sure.max(), **faces, **_stored(graph)}

    @property
    def _quantile(self) -> float | None:
        settings = self.model.settings
        return settings.quantile if settings.decoder == "quantile" else None

    def link(self, before: Arrays, after: Arrays, axis: int) -> Arrays:
        ends = before["labels"].take(-1, axis).ravel(), after["labels"].take(0, axis).ravel()
        nodes = int(max(before["count"], after["count"])) + 1
        return _stored(RegionGraph.of_pairs(nodes, *ends, after[f"face{axis}"].ravel()))

    def within(self, block: Arrays) -> list[Arrays]:
        return [{name: block[name] for name in ("edges", "total", "histogram")}]

    def cluster(self, nodes: int, links: Iterable[Arrays]) -> np.ndarray:
        columns = zip(*((a["edges"], a["total"], a["histogram"]) for a in links), strict=True)
        edges, total, histogram = map(np.concatenate, columns)
        graph = RegionGraph(nodes, edges, histogram.sum(axis=1), total, histogram)
        settings = self.model.settings
        if settings.decoder == "multicut":
            return multicut(graph, settings.tuned_threshold)
        return agglomerate(graph, self._quantile).cut(settings.tuned_threshold)


@dataclass(frozen=True)
class ByAgreement(Joining):
    """Two segments are one if they mostly coincide where their blocks overlap."""

    model: Segmenter
    overlap: Shape

    def segment(self, block: Block, own: Box) -> Arrays:
        labels, count = _renumbered(self.model.segment_block(block).labels)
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
        agree = (shared > _AGREEMENT * np.minimum(*sizes)) & (shared >= _LEAST_SHARED)
        return {"edges": np.stack([first, second], axis=1)[agree & (first != 0) & (second != 0)]}

    def cluster(self, nodes: int, links: Iterable[Arrays]) -> np.ndarray:
        a, b = np.concatenate([np.zeros((0, 2), int), *(each["edges"] for each in links)]).T
        graph = sparse.coo_array((np.ones(len(a), bool), (a, b)), (nodes, nodes))
        return sparse.csgraph.connected_components(graph, directed=False)[1]


def _cut_off(pieces: np.ndarray, own: Box, outer: Shape) -> np.ndarray:
    """The ids at the faces beyond which another block lies."""
    faces = [pieces.take(0, axis) for axis in range(3) if own.start[axis]]
    faces += [pieces.take(-1, axis) for axis in range(3) if own.stop[axis] < outer[axis]]
    return np.unique(np.concatenate([[0], *(face.ravel() for face in faces)]))


def _renumbered(labels: np.ndarray) -> tuple[np.ndarray, int]:
    ids = np.union1d(np.unique_values(labels), np.zeros(1, labels.dtype))
    return np.searchsorted(ids, labels).astype(np.uint32), len(ids) - 1


def _stored(graph: RegionGraph) -> Arrays:
    histogram = graph.histogram.astype(np.uint32)
    return {"edges": graph.edges, "total": graph.total, "histogram": histogram}
