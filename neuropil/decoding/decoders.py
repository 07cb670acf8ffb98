"""The decoders behind one interface, and the search for their thresholds."""

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from neuropil.decoding.affinities import Affinities
from neuropil.decoding.agglomeration import MergeTree, agglomerate
from neuropil.decoding.multicut import multicut
from neuropil.decoding.mutex import mutex_watershed
from neuropil.decoding.region_graph import RegionGraph
from neuropil.decoding.watershed import supervoxels

Decoder = Literal["mean", "quantile", "mutex", "multicut"]


class Decoding:
    """Decodes one set of affinities in any way, sharing the work between thresholds."""

    def __init__(
        self, affinities: Affinities, seed_threshold: float = 0.5, quantile: float = 0.75
    ) -> None:
        self.affinities, self.seed_threshold, self.quantile = affinities, seed_threshold, quantile
        self._trees: dict[Decoder, MergeTree] = {}

    @cached_property
    def supervoxels(self) -> np.ndarray:
        return supervoxels(self.affinities, self.seed_threshold)

    @cached_property
    def graph(self) -> RegionGraph:
        return RegionGraph.of(self.supervoxels, self.affinities)

    def labels(self, decoder: Decoder, threshold: float) -> np.ndarray:
        """uint64 ids from 1. `threshold` is an affinity: a higher one merges less."""
        if decoder == "mutex":
            return mutex_watershed(self.affinities, threshold)
        if decoder == "multicut":
            clusters = multicut(self.graph, threshold)
        else:
            if decoder not in self._trees:
                quantile = self.quantile if decoder == "quantile" else None
                self._trees[decoder] = agglomerate(self.graph, quantile)
            clusters = self._trees[decoder].cut(threshold)
        ids = np.unique(clusters[1:], return_inverse=True)[1] + 1  # there is no supervoxel 0
        return np.append(0, ids).astype(np.uint64)[self.supervoxels]


def search_threshold(error: Callable[[float], float], decoder: Decoder) -> float:
    """The threshold of least error. The slow decoders get a coarser search."""
    slow = decoder in ("mutex", "multicut")
    errors: dict[float, float] = {}

    def best(candidates: np.ndarray) -> float:
        for threshold in map(float, candidates.round(3)):
            if threshold not in errors:
                errors[threshold] = float(np.nan_to_num(error(threshold), nan=np.inf))
        # A tie goes to the higher threshold: splits are easier to mend than mergers.
        return min(errors, key=lambda threshold: (errors[threshold], -threshold))

    if slow:
        return best(best(np.array([0.25, 0.5, 0.75])) + np.array([-0.125, 0.125]))
    return best(np.arange(0.05, 0.96, 0.05))
