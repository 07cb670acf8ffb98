"""The decoders behind one interface, and the search for their thresholds."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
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
        self, affinities: Affinities, seed_threshold: float = 0.75, quantile: float = 0.75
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


def search_threshold(error: Callable[[float], float], decoder: Decoder) -> tuple[float, float]:
    """The best threshold and its error. The slow decoders get a coarser search.

    A little below the best threshold, large objects begin to merge, and where that starts varies
    between volumes. So the fine search judges each threshold together with its two neighbours.
    """
    measure = cache(lambda threshold: float(np.nan_to_num(error(threshold), nan=np.inf)))

    def best(candidates: Sequence[float], around: Sequence[float]) -> tuple[float, float]:
        errors = {c: np.mean([measure(round(c + step, 3)) for step in around]) for c in candidates}
        # A tie goes to the higher threshold: splits are easier to mend than mergers.
        chosen = min(errors, key=lambda threshold: (errors[threshold], -threshold))
        return chosen, float(errors[chosen])

    if decoder in ("mutex", "multicut"):
        rough, _ = best([0.25, 0.5, 0.75], [0])
        return best([rough - 0.125, rough, rough + 0.125], [0])
    return best([n / 20 for n in range(2, 19)], [-0.05, 0, 0.05])
