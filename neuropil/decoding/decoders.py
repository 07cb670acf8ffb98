"""The decoders behind one interface, and the search for their thresholds."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Literal

import numpy as np

from neuropil.decoding.affinities import Affinities
from neuropil.decoding.agglomeration import MergeTree, agglomerate
from neuropil.decoding.exclusion import split_at_padding
from neuropil.decoding.filling import grow_segments
from neuropil.decoding.multicut import multicut
from neuropil.decoding.mutex import mutex_watershed
from neuropil.decoding.region_graph import RegionGraph
from neuropil.decoding.watershed import Seeding, supervoxels
from neuropil.decoding.zlateski import BasinGraph, Zlateski, basins, connected_components
from neuropil.hardware import in_threads

Decoder = Literal["mean", "quantile", "mutex", "multicut", "components", "zlateski"]

_ZLATESKI = Zlateski()
SINGLE_LINKAGE: tuple[Decoder, ...] = ("components", "zlateski")
"""One strong edge merges two objects, so these need thresholds near 1."""
LINKAGE_THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.98, 0.99)
_SIZES = (16, 64, 256, 1024, 4096)


class Decoding:
    """Turns one volume's affinities into labels with any decoder, caching the shared work.

    Args:
        affinities: the graph to decode.
        seed_threshold: the mean affinity above which the watershed may place seeds.
        quantile: the one that the `quantile` decoder scores contacts by.
        fill: whether the segments of `components` and `zlateski` grow into the background.
        faint: lower peaks than `seed_threshold` are seeds too, down to this.
        seeding: how the watershed finds its seeds.
    """

    def __init__(
        self,
        affinities: Affinities,
        seed_threshold: float = 0.75,
        quantile: float = 0.75,
        fill: bool = True,
        faint: float | None = None,
        seeding: Seeding = "distance",
    ) -> None:
        self.affinities, self.seed_threshold, self.quantile = affinities, seed_threshold, quantile
        self.fill, self.faint, self.seeding = fill, faint, seeding
        self._trees: dict[Decoder, MergeTree] = {}
        self._basins: dict[tuple[float, float], BasinGraph] = {}

    @cached_property
    def supervoxels(self) -> np.ndarray:
        """The watershed's oversegmentation: uint64 (z, y, x) ids from 1."""
        return supervoxels(self.affinities, self.seed_threshold, self.faint, self.seeding)

    @cached_property
    def graph(self) -> RegionGraph:
        """The region adjacency graph of the supervoxels. That of any padding has no edge."""
        graph = RegionGraph.of(self.supervoxels, self.affinities)
        if self._padding is None:
            return graph
        return graph.with_edges(graph.edges[:, 1] != graph.nodes - 1)

    @cached_property
    def _padding(self) -> np.ndarray | None:
        padding = self.affinities.padding
        return padding if padding is not None and padding.any() else None

    @cached_property
    def _boundaries(self) -> np.ndarray:
        return self.affinities.boundaries()

    @cached_property
    def _sections(self) -> list["Decoding"]:
        sections = map(self.affinities.section, range(self.affinities.values.shape[1]))
        options = self.seed_threshold, self.quantile, self.fill, self.faint, self.seeding
        return [Decoding(each, *options) for each in sections]

    def section_labels(
        self, decoder: Decoder, threshold: float, zlateski: Zlateski = _ZLATESKI
    ) -> np.ndarray:
        """Decode each section on its own, as `labels` does. No id occurs in two sections."""
        decoded = in_threads(lambda s: s.labels(decoder, threshold, zlateski), self._sections)
        labels = np.concatenate(decoded)
        used = np.cumsum(labels.max(axis=(1, 2)))[:-1, None, None]
        np.add(labels[1:], used, out=labels[1:], where=labels[1:] != 0)
        return labels

    def labels(
        self, decoder: Decoder, threshold: float, zlateski: Zlateski = _ZLATESKI
    ) -> np.ndarray:
        """Decode the volume into uint64 (z, y, x) ids from 1, with 0 for any background.

        `threshold` is an affinity: a higher one merges less.
        """
        if decoder in SINGLE_LINKAGE:
            return self._confined(self._single_linkage(decoder, threshold, zlateski))
        if decoder == "mutex":
            return self._confined(mutex_watershed(self.affinities, threshold))
        if decoder == "multicut":
            clusters = multicut(self.graph, threshold)
        else:
            if decoder not in self._trees:
                quantile = self.quantile if decoder == "quantile" else None
                self._trees[decoder] = agglomerate(self.graph, quantile)
            clusters = self._trees[decoder].cut(threshold)
        ids = np.unique(clusters[1:], return_inverse=True)[1] + 1  # there is no supervoxel 0
        return relabelled(self.supervoxels, np.append(0, ids))

    def _confined(self, labels: np.ndarray) -> np.ndarray:
        """A flood fills all voxels in the end, and so also gets over a wall."""
        return labels if self._padding is None else split_at_padding(labels, self._padding)

    def _single_linkage(self, decoder: Decoder, threshold: float, zlateski: Zlateski) -> np.ndarray:
        values, levels = self.affinities.values[:3], (zlateski.low, zlateski.high)
        if decoder == "components":
            labels = connected_components(values, threshold)
        else:
            if levels not in self._basins:
                self._basins[levels] = BasinGraph.of(basins(values, *levels), values)
            labels = self._basins[levels].merge(zlateski, threshold)
        if not self.fill:
            return labels
        return grow_segments(labels, self._boundaries, 0 not in self.affinities.thin_axes)


def relabelled(supervoxels: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Give each of the uint64 (z, y, x) supervoxels its entry in `ids`, on several threads."""
    labels, ids = np.empty(supervoxels.shape, np.uint64), ids.astype(np.uint64)
    in_threads(lambda a, b: ids.take(a.view(np.int64), out=b, mode="clip"), supervoxels, labels)
    return labels


def search_threshold(error: Callable[[float], float], decoder: Decoder) -> tuple[float, float]:
    """Find the threshold that minimises `error`, and return it with its error.

    A little below the best threshold, large objects begin to merge, and where that starts varies
    between volumes. So for `mean` and `quantile`, each threshold's error is averaged with those of
    its two neighbours. The slow decoders get a coarser search.
    """
    measure = cache(lambda threshold: float(np.nan_to_num(error(threshold), nan=np.inf)))

    def best(candidates: Sequence[float], around: Sequence[float]) -> tuple[float, float]:
        errors = {c: np.mean([measure(round(c + step, 3)) for step in around]) for c in candidates}
        # A tie goes to the higher threshold: splits are easier to mend than mergers.
        chosen = min(errors, key=lambda threshold: (errors[threshold], -threshold))
        return chosen, float(errors[chosen])

    if decoder in SINGLE_LINKAGE:
        return best(LINKAGE_THRESHOLDS, [0])
    if decoder in ("mutex", "multicut"):
        rough, _ = best([0.25, 0.5, 0.75], [0])
        return best([rough - 0.125, rough, rough + 0.125], [0])
    return best([n / 20 for n in range(2, 19)], [-0.05, 0, 0.05])


def search_zlateski(
    error: Callable[[float, Zlateski], float], settings: Zlateski
) -> tuple[float, Zlateski]:
    """Find the threshold and the size limit that minimise `error`, by coordinate descent.

    It searches the threshold, then the size unless `settings` fix it, then the threshold again.
    """
    error = cache(error)
    sizes = _SIZES if settings.size is None else [settings.size]
    candidates = [replace(settings, size=size) for size in sizes]
    first, _ = search_threshold(lambda t: error(t, candidates[len(sizes) // 2]), "zlateski")
    chosen = min(candidates, key=lambda each: np.nan_to_num(error(first, each), nan=np.inf))
    return search_threshold(lambda t: error(t, chosen), "zlateski")[0], chosen
